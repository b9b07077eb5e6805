"""Where a model says that the legs' edges lie in a picture."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates

from calib.arrays import Array
from calib.measurements.leg_image import tangent_normals
from calib.model.expressions import Values
from calib.model.machine import Machine
from calib.model.rotations import from_vector
from calib.model.structure import Placement
from calib.vision.lens import Lens

_STATIONS = 80
_CLEAR = 5.0  # pixels from another leg's edge


def leg_ends(machine: Machine, parameters: Values, states: Array) -> Array:
    """The ends of the rods' cylinders in the base frame, (rows, legs, 2, 3)."""
    ends = Placement(machine.structure, parameters, states).ends(machine.structure.rods)
    spans = ends[:, :, ::-1] - ends
    lengths = np.linalg.norm(spans, axis=3, keepdims=True)
    return ends + spans * np.minimum(machine.camera.leg_end_gap / lengths + 0.015, 0.4)


def in_camera(points: Array, setup: Array) -> Array:
    """Base-frame points (..., 3) in the frame of the camera that `setup` places."""
    return points @ from_vector(setup[3:6]).T + setup[:3]


@dataclass(frozen=True, eq=False)
class Silhouettes:
    """`ends` (legs, 2, 3) are in the camera's frame. Arrays are (legs, sides, stations, ..), in ideal pixels."""

    lens: Lens
    ends: Array
    radius: float

    @cached_property
    def _axis(self) -> Array:
        """(legs, stations, 3); any part behind the camera is put just before it, far out of the picture."""
        points = self.ends[:, :1] + np.linspace(0, 1, _STATIONS)[:, None] * (
            self.ends[:, 1:] - self.ends[:, :1]
        )
        return np.dstack([points[..., :2], np.maximum(points[..., 2], 1e-3)])

    @cached_property
    def centres(self) -> Array:
        """The axes, (legs, stations, 2)."""
        return self._axis[..., :2] / self._axis[..., 2:] * self.lens.focal

    @cached_property
    def _planes(self) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):  # a leg that points at the camera has no edges
            return np.nan_to_num(
                tangent_normals(self.ends[:, None, 0], self.ends[:, None, 1], np.array([-1, 1]), self.radius)
            )

    @property
    def outward(self) -> Array:
        """Unit vectors across each edge, (legs, sides, 1, 2)."""
        return self._planes[:, :, None, :2]

    @cached_property
    def half_widths(self) -> Array:
        """From the axis to the edge."""
        return -(self.outward * self.centres[:, None]).sum(axis=3) - self._planes[..., 2:] * self.lens.focal

    @cached_property
    def points(self) -> Array:
        """On the edges."""
        return self.centres[:, None] + self.outward * self.half_widths[..., None]

    @cached_property
    def visible(self) -> Array:
        """Stations that are in the picture, and neither behind another leg nor close to its edge."""
        real, size = self.lens.real(np.clip(self.points, -1e5, 1e5)), np.array(self.lens.size)
        # Far outside the field of view, a distortion polynomial folds back into it.
        shown = ((real > 8) & (real < size - 9)).all(axis=3) & (
            np.linalg.norm(self.points, axis=3) < 0.8 * np.hypot(*size)
        )
        for other, (centres, widths) in enumerate(
            zip(self.centres, self.half_widths.mean(axis=1), strict=True)
        ):
            span = centres[-1] - centres[0]
            along = (self.points - centres[0]) @ span / max(span @ span, 1e-9)
            station = np.clip(
                np.searchsorted((centres - centres[0]) @ span / max(span @ span, 1e-9), along),
                0,
                _STATIONS - 1,
            )
            beyond = (
                np.linalg.norm(self.points - centres[0] - np.clip(along, -0.1, 1.1)[..., None] * span, axis=3)
                - widths[station]
            )
            behind = self._axis[:, None, :, 2] > self._axis[other, station, 2]
            shown &= (
                ~((beyond < _CLEAR) & (behind | (beyond > -_CLEAR)))
                | (np.arange(len(shown)) == other)[:, None, None]
            )
        return (
            shown
            & (self.half_widths > 1.5)
            & (np.linalg.norm(np.ptp(self.centres, axis=1), axis=1) > 20)[:, None, None]
        )

    def profiles(self, picture: Array, points: Array, across: Array, offsets: Array) -> Array:
        """Values (points, offsets) at `offsets` along `across` from ideal `points` (points, 2)."""
        starts, further = self.lens.real(np.stack([points, points + across]))
        places = starts[:, None] + offsets[:, None] * (further - starts)[:, None]
        return map_coordinates(picture, [places[..., 1], places[..., 0]], order=1, mode="nearest")
