"""The edges of cylindrical legs in a fixed camera's pictures."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.measurements.base import Channel, Measurement, Prediction, TwistDerivative
from calib.measurements.markers import rotation_vector_of
from calib.measurements.position import to_instrument_frame
from calib.measurements.setups import Unknown, point_unknowns, rotation_unknowns
from calib.model.derivatives import Assembly
from calib.model.machine import Machine
from calib.model.rotations import from_angles
from calib.tables.table import Table

POINTS = ("u1", "v1", "u2", "v2")
SIDES = ("left", "right")  # looking along the leg in the picture, from its start to its end

# The prior σ in pixels of each edge's own bias, as docs/methods.md states. A larger value lets the biases absorb real
# geometry and widens the error bars. A smaller one makes the error bars too optimistic. It is a round value chosen by
# judgement.
_EDGE_BIAS_SIGMA = 0.1


class LegImage(Measurement):
    """One edge of a leg in each row, given as two points on the edge.

    The points are in pixels from the image centre of an ideal pinhole camera with the row's `focal` length. The
    residuals are the points' distances from the predicted edge. They are scaled by the median `sigma` over the row's
    `sigma`, so that all rows have the same noise.

    The set-up is camera_from_base (a translation and a rotation vector), then one bias by which every edge seems to
    lie further out, and then a small bias for each edge.
    """

    kind = "leg-image"

    @classmethod
    def recognises(cls, table: Table, machine: Machine) -> bool:
        return table.has("u1") and table.has("side")

    def _columns(self, table: Table) -> tuple[Sequence[str], Sequence[str]]:
        return ["leg", "side", *POINTS, "focal", "sigma"], []

    def _read(self) -> None:
        require_camera(self.machine)
        table, self._rods = self.table, self.machine.structure.rods
        self._legs, self._sides = (
            table.choices("leg", [rod.name for rod in self._rods]),
            2 * table.choices("side", SIDES) - 1,
        )
        self._focal, sigmas = table.matrix(["focal", "sigma"], "px").T
        if (wrong := np.flatnonzero((self._focal <= 0) | (sigmas <= 0))).size:
            raise table.error("focal and sigma must be above zero", "Correct the row.", wrong[0])
        points = table.matrix(POINTS, "px").reshape(-1, 2, 2) / self._focal[:, None, None]
        self._rays, self._weights = np.dstack([points, np.ones((len(table), 2))]), np.median(sigmas) / sigmas
        self.pictures = (
            np.unique(table.labels("image"), return_inverse=True)[1] if table.has("image") else None
        )
        self.channels, self.measured = (
            [Channel("edge1", "px"), Channel("edge2", "px")],
            np.zeros((len(table), 2)),
        )
        self._layout = [
            *point_unknowns("camera"),
            *rotation_unknowns("camera"),
            Unknown("edge_bias", "px", small=True),
        ]
        # Each edge keeps much the same light and background, so part of its error is the same in every picture.
        self._layout += [
            Unknown(f"edge_bias[{rod.name} {side}]", "px", prior=_EDGE_BIAS_SIGMA)
            for rod in self._rods
            for side in SIDES
        ]

    def predict(self, assemblies: Sequence[Assembly], setup: Array, rows: Array) -> Prediction:
        assembly, legs = assemblies[0], self._legs[rows]
        frames = [[assembly.frame(chain) for chain in (rod.start, rod.end)] for rod in self._rods]
        ends = np.array([[assembly.position(frame) for frame in pair] for pair in frames])[
            legs, :, np.arange(len(rows))
        ]
        in_camera, by_camera, rotation = to_instrument_frame(setup[:6], ends.reshape(-1, 3))
        # Complex-step differentiation: a tiny imaginary step in each of the ends' six coordinates gives derivatives
        # that are exact to rounding.
        stepped = in_camera.reshape(-1, 6) + 1e-20j * np.eye(6)[:, None]
        normals = tangent_normals(
            stepped[..., :3], stepped[..., 3:], self._sides[rows], self.machine.camera.leg_radius
        )
        inside = -np.einsum("knj,npj->knp", normals, self._rays[rows]) * self._focal[rows, None]
        weights = self._weights[rows, None]
        by_ends = inside.imag.transpose(1, 2, 0) * 1e20 * weights[:, :, None]
        biases = (
            np.column_stack([np.ones(len(rows)), np.eye(len(setup) - 7)[self.feature_indices()[rows]]])
            * weights
        )
        by_setup = np.dstack([by_ends @ by_camera.reshape(-1, 6, 6), biases[:, None].repeat(2, axis=1)])
        twist_derivatives = [
            TwistDerivative(
                0,
                frame,
                by_ends[:, :, 3 * end : 3 * end + 3] @ rotation @ np.eye(3, 6) * (legs == leg)[:, None, None],
            )
            for leg in np.unique(legs)
            for end, frame in enumerate(frames[leg])
        ]
        return Prediction(
            inside[0].real * weights + (biases @ setup[6:])[:, None], by_setup, twist_derivatives
        )

    def guesses(self, assemblies: Sequence[Assembly], rows: Array) -> list[Array]:
        return [np.append(nominal_camera_setup(self.machine), np.zeros(len(self._layout) - 7))]

    def feature_indices(self) -> Array:
        return 2 * self._legs + (self._sides > 0)

    def errors(self, residuals: Array) -> Array:
        return residuals / self._weights[:, None]

    @property
    def pixel_size(self) -> float:
        """The size of a pixel in mm, at the camera's distance from the tool in the reference configuration."""
        camera, kinematics = self.machine.camera.pose, self.kinematics
        assert camera is not None
        return float(np.linalg.norm(kinematics.home_pose()[:3] - camera[:3]) / np.median(self._focal))


def is_picture_table(table: Table) -> bool:
    """Return whether the table only names pictures, whose edges are still to be found."""
    return table.has("image") and not any(
        map(table.has, ("u1", "x", "y", "z", "distance", "height", "reading"))
    )


def tangent_normals(starts: Array, ends: Array, sides: Array, radius: float | None) -> Array:
    """Return the normals of the planes through the camera's centre that are tangent to cylinders.

    `starts` and `ends` (..., 3) lie on the cylinders' axes, in the camera's frame. `sides` is −1 for the left edge
    and 1 for the right. Each normal points away from the leg, and is scaled so that its (x, y) part has length one.
    """

    def length(vectors: Array) -> Array:
        # np.linalg.norm takes absolute values, which would lose the complex step.
        return np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True))

    along = (ends - starts) / length(ends - starts)
    nearest = starts - along * (starts * along).sum(axis=-1, keepdims=True)
    sine = (radius or 0) / length(nearest)
    normals = sides[..., None] * np.sqrt(1 - sine**2) * np.cross(nearest, along) - sine * nearest
    return normals / length(normals[..., :2])


def require_camera(machine: Machine, with_pose: bool = True) -> None:
    """Raise InputError if the machine has no straight rods, or if its file does not describe the camera."""
    if not machine.structure.rods:
        raise InputError(
            "the machine has no rods for a camera to see", "Use another kind of measurement.", machine.file
        )
    machine.structure.require_straight_rods("the camera", machine.file)
    if machine.camera.leg_radius is None:
        raise InputError("[camera] has no leg_radius", "Add it, in mm.", machine.file)
    if with_pose and machine.camera.pose is None:
        raise InputError("[camera] has no pose", "Get a rough one with 'calib camera pose'.", machine.file)


def nominal_camera_setup(machine: Machine) -> Array:
    """Return the first seven set-up unknowns from the machine file: camera_from_base, and an edge bias of zero."""
    pose = machine.camera.pose
    assert pose is not None
    rotation = from_angles(pose[3:]).T
    return np.concatenate([-rotation @ pose[:3], rotation_vector_of(rotation), [0]])
