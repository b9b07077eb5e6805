"""How large a table may be, checked before the memory for it is taken."""

import io
import re
import zipfile
import zlib

from calib.errors import InputError
from calib.files.text import MAX_BYTES

_ROWS, _COLUMNS, _CELLS = 5_000_000, 5000, 30_000_000
_THIN = "Split or thin it."


def require_few_rows(content: bytes, file: str) -> None:
    """For a text file's bytes."""
    if max(content.count(b"\n"), content.count(b"\r")) > _ROWS + 100:
        raise InputError(f"has more than {_ROWS:,} rows", _THIN, file)


def require_few_cells(cells: int, file: str, columns: int = 0) -> None:
    """Empty ones count too."""
    if columns > _COLUMNS:
        raise InputError(f"has more than {_COLUMNS:,} columns", "Give each reading a row.", file)
    if cells > _CELLS:
        raise InputError(
            f"spans more than {_CELLS:,} cells", "Remove stray cells, or save plain numbers.", file
        )


def require_small_workbook(content: bytes, file: str) -> None:
    """A sheet is read as one block, up to its furthest cell. What is no zip file is left to the reader."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise InputError(f"holds more than {MAX_BYTES // 10**6} MB", _THIN, file)
            for name in archive.namelist():
                require_few_cells(_extent(archive.read(name)), file)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        return


def _extent(sheet: bytes) -> int:
    rows, letters = 0, b""
    for cell in re.finditer(rb"""[<:]c\s[^<>]{0,200}?\br=["']([A-Z]{1,7})(\d{1,10})""", sheet):
        rows, letters = max(rows, int(cell[2])), max(letters, cell[1], key=lambda word: (len(word), word))
    return rows * sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
