"""Writes the simulated sets in sample_data: python -m tests.make_samples"""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from tests import closed_form as cf
from tests.machines import edited, perturbed

FOLDER = Path(__file__).parent.parent / "sample_data"


def write(folder, name, table, units):
    table = table.rename(columns=lambda column: f"{column} [{units.get(column, 'mm')}]")
    table.to_csv(folder / name, index=False, float_format="%.4f", lineterminator="\n")


def start(kind, old_name, new_name, folder_name, rng):
    folder = FOLDER / folder_name
    folder.mkdir(exist_ok=True)
    nominal = edited(kind, old_name, new_name)
    (folder / "machine.toml").write_text(nominal.text)
    return folder, cf.values(perturbed(nominal, rng))


def tracked(p, poses, rng):
    """Poses as a tracker to one side would report them."""
    table, tracker = cf.hexapod_table(p, poses, rng), Rotation.from_euler("z", 35, degrees=True)
    table[cf.POSE[:3]] = tracker.apply(table[cf.POSE[:3]].to_numpy().copy()) + np.array([1500, -400, -250])
    table["yaw"] += 35
    return table


def main():
    rng, angles = np.random.default_rng(2026), dict.fromkeys(cf.POSE[3:], "deg")
    folder, p = start("hexapod", "My hexapod", "Simulated hexapod", "hexapod-simulated", rng)
    write(folder, "poses.csv", tracked(p, cf.hexapod_poses(60, rng), rng), angles)
    write(folder, "check.csv", tracked(p, cf.hexapod_poses(15, rng), rng), angles)
    folder, p = start("planar-redundant", "My redundant", "Simulated redundant", "planar-simulated", rng)
    write(
        folder,
        "encoders.csv",
        cf.planar_table(p, cf.planar_points(150, rng), rng),
        dict.fromkeys(cf.STRUTS, "deg"),
    )
    write_poor_run(np.random.default_rng(2026))


def write_poor_run(rng):
    """The same hexapod, hardly tilted, with play in q4 and one mistyped reading."""
    p = cf.values(perturbed(edited("hexapod"), rng))
    table = tracked(p, cf.hexapod_poses(60, rng, tilt=0.5), rng)
    table["q4"] += 0.06 * np.sign(table["q4"].diff().fillna(0))
    table.loc[20, "z"] += 1
    write(FOLDER / "hexapod-simulated", "poor-run.csv", table, dict.fromkeys(cf.POSE[3:], "deg"))


if __name__ == "__main__":
    main()
