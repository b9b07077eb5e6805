"""Run in the peers' own environment: the tracker case by pybotics and robotkinecal. Prints seconds and test rms.

Neither finds the instrument's frame from nothing, so each is handed a rigid fit of it, outside the timing.
"""

import json
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

FOLDER = Path(sys.argv[1])
VALUES = tomllib.loads((FOLDER / "machine.toml").read_text())["parameters"]
TABLE = np.array(
    [[VALUES[f"{name}{n}"] for name in ("alpha", "a", "theta", "d")] for n in range(1, 7)], float
)
TABLE[:, [0, 2]] = np.radians(TABLE[:, [0, 2]])


def rows(name):
    table = np.loadtxt(FOLDER / name, delimiter=",", skiprows=1)
    angles = np.radians(table[:, :6]) * [1, 1, -1, -1, -1, -1]
    angles[:, 2] -= angles[:, 1]
    return angles, table[:, 6:]


def set_up(angles, points):
    """The tool point, and a function that takes the tracker's points to the base frame."""
    from pybotics.robot import Robot

    frames = np.array([Robot.from_parameters(TABLE).fk(row) for row in angles])

    def aligned(tool):
        own = frames[:, :3, :3] @ tool + frames[:, :3, 3]
        turn = Rotation.align_vectors(own - own.mean(axis=0), points - points.mean(axis=0))[0]
        return own, lambda seen: turn.apply(seen - points.mean(axis=0)) + own.mean(axis=0)

    tool = least_squares(lambda tool: (aligned(tool)[0] - aligned(tool)[1](points)).ravel(), np.ones(3)).x
    return tool, aligned(tool)[1]


def by_pybotics(tool, angles, points):
    from pybotics.optimization import OptimizationHandler, optimize_accuracy
    from pybotics.robot import Robot

    robot = Robot.from_parameters(TABLE)
    robot.tool.position = tool
    handler = OptimizationHandler(robot, True, [True] * 3 + [False] * 3, True)
    found = least_squares(
        optimize_accuracy,
        handler.generate_optimization_vector(),
        args=(handler, angles, points),
        max_nfev=100,
    )
    handler.apply_optimization_vector(found.x)
    return lambda row: handler.robot.fk(row)[:3, 3]


def by_robotkinecal(tool, angles, points):
    import roboticstoolbox as rtb
    from robotkinecal import SerialRobotKineCal

    links, step = [], rtb.ET
    for n, (alpha, a, theta, d) in enumerate(TABLE):
        chain = step.Rx(alpha) * step.tx(a / 1000) * step.Rz(theta) * step.tz(d / 1000) * step.Rz()
        links.append(rtb.Link(chain, name=f"link{n}", parent=links[-1] if links else None))
    end = step.tx(tool[0] / 1000) * step.ty(tool[1] / 1000) * step.tz(tool[2] / 1000)
    calibration = SerialRobotKineCal(
        rtb.Robot([*links, rtb.Link(end, name="tool", parent=links[-1])]), "tool"
    )
    calibration.set_observations(list(angles), list(points / 1000))
    calibration.solve()
    return lambda row: 1000 * calibration.forward_kinematics(7, row).t


def main():
    (angles, points), (test_angles, test_points), figures = rows("train.csv"), rows("test.csv"), {}
    tool, to_base = set_up(angles, points)
    for name, fit in (("pybotics", by_pybotics), ("robotkinecal", by_robotkinecal)):
        for _ in range(2 if name == "robotkinecal" else 1):  # the first run pays for slow imports
            start = time.perf_counter()
            place = fit(tool, angles, to_base(points))
            seconds = time.perf_counter() - start
        errors = np.array([place(row) for row in test_angles]) - to_base(test_points)
        figures[name] = seconds, float(np.sqrt((errors**2).sum(axis=1).mean()))
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
