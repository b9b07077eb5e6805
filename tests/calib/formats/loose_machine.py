"""A simulated machine with play, error curves, sag and growth, written without the model under test."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

GRAVITY = 9.81


def jacobian(function, points):
    steps = 1e-4 * np.eye(points.shape[1])
    return np.stack([function(points + step) - function(points - step) for step in steps], axis=2) / 2e-4


def solved(function, values, near):
    """The points near `near` at which `function` takes the `values`."""
    rates, points = jacobian(function, near), near
    inverse = np.linalg.inv(rates)
    for _ in range(8):
        points = points + np.einsum("nij,nj->ni", inverse, values - function(points))
    np.testing.assert_allclose(function(points), values, atol=1e-6)
    return points


def commanded_points(program):
    return np.array(
        [re.findall(r"[XYZABC](\S+)", line.split(";")[0]) for line in program.splitlines() if " X" in line],
        dtype=float,
    )


def finely(points, step):
    """Points along a polyline, at most `step` apart and at least eight on each piece."""
    pieces = [
        np.linspace(a, b, 8 + int(np.linalg.norm(b - a) / step), endpoint=False) for a, b in pairwise(points)
    ]
    return np.vstack([*pieces, points[-1:]])


def distances(points, corners):
    """The distance of each point from the polyline through the `corners`."""
    found = []
    for a, b in pairwise(corners):
        along = np.clip((points - a) @ (b - a) / max((b - a) @ (b - a), 1e-30), 0, 1)
        found.append(np.linalg.norm(points - a - along[:, None] * (b - a), axis=1))
    return np.min(found, axis=0)


@dataclass
class LooseMachine:
    """`joints(p, poses)` is the closed-form inverse, `nominal` the controller's `p`, and `real` the true one.

    Each motor turns a screw with the error `lead(readings)`. The screw drags a nut that has `play`. The leg behind the
    nut yields by `sag` mm for each newton that 1 kg on the platform puts on it. The whole has grown by `growth`.
    """

    joints: object
    nominal: dict
    real: dict
    play: np.ndarray
    lead: object = np.zeros_like
    sag: np.ndarray = field(default_factory=lambda: np.zeros(1))
    growth: float = 0.0

    def real_joints(self, poses):
        return self.joints(self.real, poses)

    def follow(self, readings, near, slack=0.0):
        """The tool's poses as the motors go through `readings`. The nuts start `slack` half plays from the middle."""
        screws = readings + self.lead(readings)
        nuts, nut = np.empty_like(screws), screws[0] + slack * self.play / 2
        for row, (low, high) in enumerate(zip(screws - self.play / 2, screws + self.play / 2, strict=True)):
            nuts[row] = nut = np.minimum(np.maximum(nut, low), high)
        near = solved(self.real_joints, nuts, near)
        loads = -GRAVITY * np.linalg.inv(jacobian(self.real_joints, near))[:, 2]
        poses = solved(self.real_joints, nuts + self.sag * loads, near)
        poses[:, :3] *= 1 + self.growth
        return poses

    def run(self, points, step=0.1, slack=0.0):
        """The tool's poses as the controller moves in straight lines through the commanded `points`."""
        commanded = finely(points, step)
        return self.follow(self.joints(self.nominal, commanded), commanded, slack)

    def visit(self, points):
        """The tool's poses as the controller moves each joint straight to each of the commanded `points`."""
        return self.follow(self.joints(self.nominal, points), points)
