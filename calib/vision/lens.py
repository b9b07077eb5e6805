"""A camera's intrinsics, and OpenCV's file of them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.files.text import decode, read_bytes
from calib.model.machine import Machine


@dataclass(frozen=True, eq=False)
class Lens:
    """OpenCV's model. *Ideal* pixels are those of a lens without distortion, counted from its centre."""

    size: tuple[int, int]  # width, height
    matrix: Array
    distortion: Array

    @property
    def focal(self) -> float:
        """Of the ideal lens, in pixels."""
        return float(self.matrix[0, 0])

    def real(self, ideal: Array) -> Array:
        """Where ideal pixels (..., 2) lie in the picture."""
        rays = np.column_stack([ideal.reshape(-1, 2) / self.focal, np.ones(ideal.size // 2)])
        return cv2.projectPoints(rays, np.zeros(3), np.zeros(3), self.matrix, self.distortion)[0].reshape(
            ideal.shape
        )

    def ideal(self, real: Array) -> Array:
        """The inverse of `real`."""
        ideal = (
            cv2.undistortPoints(real.reshape(-1, 1, 2).astype(float), self.matrix, self.distortion).reshape(
                real.shape
            )
            * self.focal
        )
        for _ in range(2):  # OpenCV stops after five steps, and its versions differ in how to ask for more
            ideal += real - self.real(ideal)
        return ideal

    def text(self, **more: float | Array) -> str:
        """As OpenCV's YAML, with `more` entries."""
        storage = cv2.FileStorage(".yml", cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
        entries: dict[str, Any] = {
            "image_width": self.size[0],
            "image_height": self.size[1],
            "camera_matrix": self.matrix,
        }
        for key, value in (entries | {"distortion_coefficients": self.distortion} | more).items():
            storage.write(key, value.reshape(len(value), -1) if isinstance(value, np.ndarray) else value)
        return storage.releaseAndGetString()


def parse_lens(content: bytes, file: str) -> Lens:
    """From OpenCV's YAML, XML or JSON."""
    text = decode(content, file).lstrip()
    text = text if text.startswith(("%YAML", "<", "{")) else f"%YAML:1.0\n---\n{text}"
    try:
        if (
            len(text) > 10**7 or text.count("[") + text.count("{") > 2000
        ):  # its parser recurses without a bound
            raise ValueError
        storage = cv2.FileStorage(text, cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        width, height = (int(storage.getNode(key).real()) for key in ("image_width", "image_height"))
        matrix = _entries(storage.getNode("camera_matrix")).reshape(3, 3)
        distortion = _entries(storage.getNode("distortion_coefficients"))
        sound = distortion.size in (4, 5, 8, 12, 14) and np.isfinite(matrix.sum() + distortion.sum())
    except (cv2.error, SystemError, ValueError, OverflowError):
        sound = False
    if not (sound and min(width, height, matrix[0, 0], matrix[1, 1]) > 0):
        mend = (
            "It needs image_width, image_height, camera_matrix and "
            "distortion_coefficients; see 'calib camera intrinsics'."
        )
        raise InputError("is not a file of intrinsics in OpenCV's form", mend, file)
    return Lens((width, height), matrix, distortion)


def _entries(matrix: cv2.FileNode) -> Array:
    """One by one: OpenCV's own `mat()` can abort the process if the stated size is wrong."""
    data = matrix.getNode("data")
    entries = [data.at(index) for index in range(min(data.size(), 20))]
    return np.array([entry.real() if entry.isReal() or entry.isInt() else np.nan for entry in entries])


def lens_file(machine: Machine) -> Path | None:
    """The file that [camera] names. A result folder keeps a copy among its data, which serves once that is gone."""
    if not isinstance(name := machine.camera.intrinsics, str):
        return None
    folder, path = Path(machine.file).parent, Path(name.replace("\\", "/"))
    return next(
        (p for p in (folder / path, folder / path.name, folder / "data" / path.name) if p.is_file()),
        folder / path,
    )


def lens_of(machine: Machine) -> Lens:
    """The one that [camera] describes."""
    if path := lens_file(machine):
        return parse_lens(read_bytes(path), str(path))
    if not isinstance(machine.camera.intrinsics, tuple):
        raise InputError(
            "[camera] has no intrinsics", "Name the file that 'calib camera intrinsics' writes.", machine.file
        )
    width, height, focal = machine.camera.intrinsics
    return Lens(
        (int(width), int(height)),
        np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]]),
        np.zeros(5),
    )
