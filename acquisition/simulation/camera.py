"""The virtual machine's camera, which ray-traces the legs as lit cylinders in front of a cluttered wall."""

import cv2
import numpy as np
import tomlkit

from acquisition.devices.cameras.base import PictureSource
from acquisition.simulation.controller import VirtualController
from calib.arrays import Array
from calib.model.commanded_poses import POSE
from calib.model.machine import Machine
from calib.model.machine_file import parse_machine
from calib.model.rotations import from_angles, to_angles
from calib.vision.lens import lens_of

_LIGHT = np.array([0.4, -0.5, -0.77])  # the direction towards the light, in the camera's frame
# The σ of the lens blur in pixels. Less gives edges sharper than a real lens does, and more washes out thin legs.
# Chosen by judgement.
_BLUR = 0.8
# The σ of the pixel noise on the grey scale from 0 to 1, about 1.5 levels of an 8-bit picture. Less flatters the
# method, and more hides faint edges. Chosen by judgement.
_NOISE = 0.006


def with_camera(machine: Machine) -> Machine:
    """Return the machine with made-up values for whatever [camera] lacks, so that a dry run is possible.

    The made-up camera looks at the middle of the rods, from a distance that scales with their extent.
    """
    if not machine.structure.rods:
        return machine
    joints = machine.kinematics.at_home().ends(machine.structure.rods).reshape(-1, 3)
    centre, extent = (joints.min(axis=0) + joints.max(axis=0)) / 2, float(np.ptp(joints, axis=0).max())
    # The camera looks down steeply on a planar machine, and from the side at any other.
    flat = np.ptp(joints[:, 2]) < 0.1 * extent
    forward = from_angles(np.array([0, 60.0 if flat else 15.0, 200.0]))[:, 0]
    right = np.cross(forward, [0, 0, 1]) / np.hypot(*forward[:2])
    pose = [
        *(centre - 2.3 * extent * forward),
        *to_angles(np.column_stack([right, np.cross(forward, right), forward])),
    ]
    made_up = {
        "intrinsics": {"width": 960, "height": 720, "focal": 1100},
        "pose": {name: round(float(value), 1) for name, value in zip(POSE, pose, strict=True)},
        "leg_radius": round(extent / 40, 1),
        "leg_end_gap": round(extent / 20),
    }
    document = tomlkit.parse(machine.text)
    camera = document.setdefault("camera", tomlkit.table())
    for key in (key for key in made_up if key not in camera):
        camera[key] = made_up[key]
    return parse_machine(tomlkit.dumps(document), machine.file)


class VirtualCamera(PictureSource):
    """Renders the virtual machine's true geometry.

    The camera stands a few millimetres and about half a degree from its pose in the machine file, as a real one
    would.
    """

    def __init__(self, virtual: VirtualController) -> None:
        self._virtual, self._camera, rng = (
            virtual,
            virtual.machine.camera,
            np.random.default_rng(virtual.seed),
        )
        self._lens = lens = lens_of(virtual.machine)
        self._pose = np.asarray(self._camera.pose) + rng.normal(size=6) * np.repeat([3, 0.5], 3)
        # Lens distortion is smooth, so it is computed at every eighth pixel and interpolated.
        coarse = np.dstack(np.meshgrid(*(np.arange(3.5, length + 4, 8) for length in lens.size)))
        ideal = cv2.resize(lens.ideal(coarse), None, fx=8, fy=8)[: lens.size[1], : lens.size[0]]
        self._rays = np.dstack([ideal / lens.focal, np.ones(ideal.shape[:2])]).astype(np.float32)
        self._wall = np.full(lens.size[::-1], 0.1, dtype=np.float32)
        for left, top, width, height in (
            rng.uniform(size=(25, 4)) * [1, 1, 0.3, 0.3] * np.tile(lens.size, 2)
        ).astype(int):
            self._wall[top : top + height, left : left + width] = rng.uniform(0.02, 0.25)

    def take(self, step: int) -> Array:
        picture, depths = self._wall.copy(), np.full(self._wall.shape, np.inf, dtype=np.float32)
        ends = self._virtual.true_ends(self._virtual.machine.structure.rods)
        rods = (ends - self._pose[:3]) @ from_angles(self._pose[3:])
        for start, end in sorted(rods, key=lambda ends: -ends[:, 2].mean()):
            self._draw(picture, depths, start, end)
        noise = np.random.default_rng([self._virtual.seed, step]).standard_normal(
            picture.shape, dtype=np.float32
        )
        return cv2.GaussianBlur(picture, (0, 0), _BLUR) ** (1 / self._camera.gamma) + _NOISE * noise

    def _draw(self, picture: Array, depths: Array, start: Array, end: Array) -> None:
        """Draw one leg into `picture` and the depth buffer `depths`. Its ends are given in the camera's frame."""
        radius, gap, length = (
            self._camera.leg_radius or 0,
            self._camera.leg_end_gap,
            np.linalg.norm(end - start),
        )
        along = (end - start) / length
        normal = np.cross(start, along).astype(np.float32)
        # The ray's distance from the axis is |ray·(start × along)| / |ray × along|.
        # The numerator alone picks out the pixels near the leg, so that only those are traced.
        near = np.nonzero(np.abs(self._rays @ normal) < 1.7 * radius)
        rays = self._rays[near].astype(float)
        across = np.cross(rays, along)
        sines = np.linalg.norm(across, axis=1)
        distances, depth = np.abs(rays @ normal) / sines, across @ np.cross(start, along) / sines**2
        hits = rays * (depth - np.sqrt(np.maximum(radius**2 - distances**2, 0)) / sines)[:, None] - start
        along_leg = hits @ along
        light = 0.45 + 0.45 * np.maximum(
            (hits - along_leg[:, None] * along) @ _LIGHT / np.maximum(distances, radius), 0
        )
        coverage = np.clip(0.5 + (radius - distances) * self._lens.focal / np.maximum(depth, 1), 0, 1)
        coverage *= (along_leg > gap) & (along_leg < length - gap) & (depth > 0) & (depth < depths[near])
        picture[near] += coverage * (light - picture[near])
        depths[near] = np.where(coverage == 1, depth, depths[near])
