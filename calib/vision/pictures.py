"""Picture files as arrays. Pillow reads them: unlike OpenCV it takes any file name, and notices a cut file."""

import io
import os
import unicodedata
import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from calib.arrays import Array
from calib.errors import InputError
from calib.files.text import read_bytes

MAX_PIXELS = 100_000_000
_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "PPM", "WEBP")


def picture_path(folder: Path, name: str) -> Path:
    """The file that a table names, whichever system wrote its separators and accents."""
    name = name.strip().replace("\\", "/")
    spellings = (
        Path(os.path.normpath(folder / unicodedata.normalize(form, name))) for form in ("NFC", "NFD")
    )
    return next((path for path in spellings if path.is_file()), folder / name)


def read_picture(path: Path) -> Array:
    """Grey values from 0 to 1 (height, width), as the sensor lay: any note of orientation is ignored."""
    content = read_bytes(path)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(io.BytesIO(content), formats=_FORMATS) as picture,
        ):
            if picture.width * picture.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            if picture.mode.startswith("I"):
                return np.asarray(picture, dtype=np.float32) / 65535
            picture.draft("L", picture.size)
            return np.asarray(picture.convert("L"), dtype=np.float32) / 255
    except Image.DecompressionBombError:
        raise InputError(
            f"has more than {MAX_PIXELS // 10**6} million pixels", "Scale it down.", str(path)
        ) from None
    except (OSError, SyntaxError, ValueError):
        raise InputError("is cut short, damaged, or no picture", "Copy it again.", str(path)) from None


def encoded(picture: Array, form: str = "PNG") -> bytes:
    """A file of grey or colour values from 0 to 1."""
    stream = io.BytesIO()
    Image.fromarray((np.clip(picture, 0, 1) * 255).round().astype(np.uint8)).save(
        stream, form, compress_level=1, quality=88
    )
    return stream.getvalue()
