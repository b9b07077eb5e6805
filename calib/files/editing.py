"""Changing a few characters of a user's files and keeping every other byte."""

import difflib
import os
import re
import shutil
import time
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import NamedTuple

from calib.errors import InputError
from calib.files.text import MAX_SETTINGS_BYTES, decode, encoding_of, printable, read_bytes

MAX_INCLUDE_DEPTH = 20
_MOST_INCLUDES = 5000  # an import or an update follows each one twice

# Every replacement has the length of what it replaces, so that columns stay true.
_AS_TYPED = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": " ", "\x1a": " "})


class TextFile:
    """A file as lines, with pending edits. Bytes that are not valid text pass through unchanged."""

    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self.content = path, content
        decode(content, str(path))  # refuses what is not text at all
        encoding = encoding_of(content)
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if content[0] == 0xFF else "-be"
        self._encoding = encoding if encoding.startswith(("utf-16", "utf-32")) else "utf-8"
        text = content.decode(self._encoding, "surrogateescape")
        self._mark, text = ("\ufeff", text[1:]) if text.startswith("\ufeff") else ("", text)
        pieces = re.split(r"(\r*\n|\r)", text)
        self._lines, self._ends = pieces[::2], [*pieces[1::2], ""]
        self.lines = [line.translate(_AS_TYPED) for line in self._lines]  # for reading; no line ends
        self._edits: dict[int, dict[tuple[int, int], str]] = {}

    def replace(self, line: int, start: int, stop: int, text: str) -> None:
        """Put `text` in place of some columns of a line, counted from 1."""
        edits = self._edits.setdefault(line, {})
        edits[start, stop] = edits.get((start, stop), "") * (start == stop) + text

    def add_after(self, line: int, text: str) -> None:
        """Add a line, with the file's own line end."""
        width = len(self._lines[line - 1])
        self.replace(line, width, width, (self._ends[line - 1] or self._ends[0] or "\n") + text)

    def edited(self) -> bytes:
        """The content with the edits made."""
        lines = list(self._lines)
        for number, edits in self._edits.items():
            for (start, stop), text in sorted(edits.items(), reverse=True):
                lines[number - 1] = lines[number - 1][:start] + text + lines[number - 1][stop:]
        text = self._mark + "".join(line + end for line, end in zip(lines, self._ends, strict=True))
        return text.encode(self._encoding, "surrogateescape")


class Cell(NamedTuple):
    """Where a value is written."""

    file: TextFile
    line: int
    start: int
    stop: int

    @property
    def text(self) -> str:
        """The value as it is written."""
        return self.file.lines[self.line - 1][self.start : self.stop]

    def error(self, cause: str, mend: str) -> InputError:
        """An error on this line."""
        return InputError(cause, mend, str(self.file.path), self.line)

    def numbers(self, name: str, separator: str | None = ",") -> list[float]:
        """The value as a list of numbers; `name` is for the message if it is not."""
        try:
            values = [float(part) for part in self.text.split(separator)]
        except ValueError:
            values = []
        if not (values and all(abs(value) < 1e12 for value in values)):
            raise self.error(
                f"{name} is '{self.text:.40}', which is not a usable number", "Write it as a plain number."
            )
        return values

    def number(self, name: str) -> float:
        """The value as one number."""
        return self.numbers(name, "\n")[0]

    def write(self, text: str) -> None:
        """Replace the value."""
        self.file.replace(self.line, self.start, self.stop, text)


class Change(NamedTuple):
    """A file's content before and after."""

    path: Path
    old: bytes
    new: bytes

    def difference(self) -> Iterator[str]:
        """The lines of a unified diff."""
        old, new = (decode(content, str(self.path)).split("\n") for content in (self.old, self.new))
        return map(
            printable, difflib.unified_diff(old, new, str(self.path), str(self.path), n=1, lineterm="")
        )


class Files:
    """The files of one configuration, each read once. `contents` stands in for what is on disk."""

    def __init__(self, contents: Mapping[Path, bytes] | None = None) -> None:
        self._contents = {path.resolve(): content for path, content in (contents or {}).items()}
        self._open: dict[Path, TextFile] = {}
        self._includes = 0

    def open(self, path: Path) -> TextFile:
        """The file, with any edits made to it so far."""
        if (key := path.resolve()) not in self._open:
            self._open[key] = TextFile(
                path, self._contents[key] if key in self._contents else read_bytes(path, MAX_SETTINGS_BYTES)
            )
        return self._open[key]

    def included(self, path: Path, where: Cell, within: tuple[Path, ...]) -> TextFile:
        """Open a file that is included at `where`, by way of the files `within`."""
        if path.resolve() in [other.resolve() for other in within]:
            cycle = " -> ".join(other.name for other in (*within, path))
            raise where.error(f"the includes form a cycle: {cycle}", "Remove one of them.")
        if len(within) > MAX_INCLUDE_DEPTH:
            raise where.error(f"includes are nested more than {MAX_INCLUDE_DEPTH} deep", "Flatten them.")
        self._includes += 1
        if self._includes > _MOST_INCLUDES:  # a few files that each include the next twice would never end
            raise where.error("files are included thousands of times", "Include each one once.")
        return self.open(path)

    def changes(self) -> list[Change]:
        """The files whose content the edits change."""
        changes = (Change(file.path, file.content, file.edited()) for file in self._open.values())
        return [change for change in changes if change.new != change.old]

    def as_edited(self) -> "Files":
        """The same files as they will be, to be read again before anything is written."""
        return Files({path: file.edited() for path, file in self._open.items()})


def replace_files(changes: list[Change]) -> list[Path]:
    """Make all the changes or none, and return a backup of each file."""
    backups: list[Path] = []
    done: list[Change] = []
    try:
        for change in changes:
            if read_bytes(change.path) != change.old:
                raise InputError(
                    "has changed while it was being updated", "Run the command again.", str(change.path)
                )
            backups.append(_backup_name(change.path))
            shutil.copy2(change.path, backups[-1])
        for change in changes:
            replace_content(change.path, change.new)
            done.append(change)
    except BaseException as error:
        for undone in done:
            replace_content(undone.path, undone.old)
        for backup in backups:
            backup.unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise InputError(
                f"cannot be written ({error.strerror})", "Nothing was changed.", str(change.path)
            ) from None
        raise
    return backups


def _backup_name(path: Path) -> Path:
    # It must not end like the original, or a wildcard include would load it.
    stamp = time.strftime("%Y%m%d-%H%M%S")
    names = (path.with_name(f"{path.name}.{stamp}{f'-{n}' if n else ''}.bak") for n in count())
    return next(name for name in names if not name.exists())


def replace_content(path: Path, content: bytes) -> None:
    """Give a file new content in one step, keeping its permissions, its owner and any link that leads to it."""
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.new")
    try:
        with draft.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
            if hasattr(os, "geteuid") and os.geteuid() == 0:
                os.chown(draft, target.stat().st_uid, target.stat().st_gid)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
