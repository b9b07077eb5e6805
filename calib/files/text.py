"""Bytes to text, however the file was saved. Every reader starts here."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import TextIO

from calib.errors import InputError

MAX_BYTES = 500_000_000
MAX_SETTINGS_BYTES = 10_000_000  # of a machine file, a job, or a controller's file

_MARKS = [  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""}
)
_IN_ASCII = {
    "±": "+-",
    "σ": "sd",
    "→": "->",
    "−": "-",
    "×": "x",
    "°": " deg",
    "µ": "u",
    "·": ".",
    "χ": "chi",
    "²": "2",
}


def read_bytes(path: Path, most: int = MAX_BYTES) -> bytes:
    """The file's bytes as they are on disk."""
    try:
        with path.open("rb") as stream:
            return _bounded(stream, str(path), most)
    except FileNotFoundError:
        raise InputError("there is no such file", "Check the name and the folder.", str(path)) from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot be read ({getattr(error, 'strerror', error)})", "Name a readable file.", str(path)
        ) from None


def read_settings(path: Path) -> str:
    """The text of a machine file, a job, or a controller's file."""
    return decode(read_bytes(path, MAX_SETTINGS_BYTES), str(path))


def unpack(content: bytes, file: str) -> bytes:
    """`content` with gzip compression removed, if it has any."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return _bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), file, MAX_BYTES)
    except (OSError, EOFError, zlib.error):
        raise InputError("the gzip file is damaged or cut short", "Copy it again.", file) from None


def _bounded(stream: io.BufferedIOBase, file: str, most: int) -> bytes:
    content = bytearray()
    while piece := stream.read(1 << 20):
        content += piece
        if len(content) > most:
            raise InputError(
                f"holds more than {most // 10**6} MB", "Check that it is the right file, or thin it.", file
            )
    return bytes(content)


def encoding_of(content: bytes) -> str:
    """The encoding that a mark declares, or else the likeliest one."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:400]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page(content)
    return "utf-8"


def _code_page(content: bytes) -> str:
    # Statistics fail on a lone ° or µ among digits; only whole words of another script give them a hold.
    if re.search(rb"[\x80-\xff]{4}", content):
        from charset_normalizer import from_bytes

        if match := from_bytes(content).best():
            return match.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"


def decode(content: bytes, file: str) -> str:
    """Text with '\\n' line ends."""
    try:
        text = content.decode(encoding_of(content)).rstrip("\x00\x1a")
    except UnicodeDecodeError:
        text = "\x00"
    if "\x00" in text:
        raise InputError("this is not a text file, or it is damaged", "Save it as UTF-8 text.", file)
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def plain(text: str) -> str:
    """`text` with typeset minus signs and spaces turned into the ASCII ones."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def printable(text: str) -> str:
    """`text` on one line, with no character that a terminal or a controller would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def for_stream(stream: TextIO, text: str) -> str:
    """`text` in characters that the stream can encode, as a legacy console cannot all."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    spelt = {ord(sign): word for sign, word in _IN_ASCII.items() if not sign.encode(encoding, "ignore")}
    return text.translate(spelt).encode(encoding, "replace").decode(encoding)
