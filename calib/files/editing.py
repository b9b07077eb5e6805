"""Change single values in a user's configuration files, and keep every other byte as it is."""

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
from calib.files.drafts import draft_path, remove_abandoned_drafts
from calib.files.text import MAX_SETTINGS_BYTES, decode, encoding_of, printable, read_bytes, with_byte_order

# docs/conventions.md states both limits. They are round values chosen by judgement, and lower ones could refuse a
# real configuration.
# The deepest nesting of includes. It keeps the recursive readers far from Python's recursion limit.
MAX_INCLUDE_DEPTH = 20
# The most includes that are followed in all, which bounds the time. An import or an update may follow each twice.
_MAX_INCLUDES = 5000

# Typographic and invisible characters in ASCII. Each maps to one character, so that columns do not shift.
_TO_ASCII = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": " ", "\x1a": " "})


# A setting of this size or more is refused. A lower limit could refuse a real setting, and a much higher one would
# let later arithmetic overflow. A round value chosen by judgement.
_LARGEST_SETTING = 1e12


class TextFile:
    """A text file with a list of pending edits. Bytes that are not valid text pass through unchanged.

    `lines` holds the original lines for parsing, without line ends and with typographic characters in ASCII. Edits
    do not change `lines`, so positions in it stay valid.
    """

    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self.content = path, content
        decode(content, str(path))  # This raises InputError if the file is not text.
        encoding = with_byte_order(encoding_of(content), content)
        self._encoding = encoding if encoding.startswith(("utf-16", "utf-32")) else "utf-8"
        text = content.decode(self._encoding, "surrogateescape")
        self._byte_order_mark, text = ("\ufeff", text[1:]) if text.startswith("\ufeff") else ("", text)
        pieces = re.split(r"(\r*\n|\r)", text)
        self._lines, self._line_ends = pieces[::2], [*pieces[1::2], ""]
        self.lines = [line.translate(_TO_ASCII) for line in self._lines]
        self._edits: dict[int, dict[tuple[int, int], str]] = {}
        self._removed: set[int] = set()

    def replace(self, line: int, start: int, stop: int, text: str) -> None:
        """Record an edit that puts `text` in place of the slice `start:stop` of a `line`, counted from 1.

        A second edit of the same slice replaces the first. Insertions (`start == stop`) at one place accumulate.
        """
        edits = self._edits.setdefault(line, {})
        edits[start, stop] = edits.get((start, stop), "") * (start == stop) + text

    def add_after(self, line: int, text: str) -> None:
        """Record an edit that adds the line `text` after `line`, with the file's own line end."""
        width = len(self._lines[line - 1])
        self.replace(line, width, width, (self._line_ends[line - 1] or self._line_ends[0] or "\n") + text)

    def remove_line(self, line: int) -> None:
        """Record an edit that removes a whole `line`, with any other edits of it."""
        self._removed.add(line)

    def edited(self) -> bytes:
        """Return the file's bytes with all edits applied, in the original encoding."""
        lines = list(self._lines)
        for number, edits in self._edits.items():
            for (start, stop), text in sorted(edits.items(), reverse=True):
                lines[number - 1] = lines[number - 1][:start] + text + lines[number - 1][stop:]
        whole_lines = enumerate(zip(lines, self._line_ends, strict=True), start=1)
        text = self._byte_order_mark + "".join(
            line + end for number, (line, end) in whole_lines if number not in self._removed
        )
        return text.encode(self._encoding, "surrogateescape")


class ValueSpan(NamedTuple):
    """The place where a value is written: the slice `start:stop` of a `line` (counted from 1) of a file."""

    file: TextFile
    line: int
    start: int
    stop: int

    @property
    def text(self) -> str:
        """Return the value as it is written, before any edit."""
        return self.file.lines[self.line - 1][self.start : self.stop]

    def error(self, cause: str, mend: str) -> InputError:
        """Return an InputError that names this file and line."""
        return InputError(cause, mend, str(self.file.path), self.line)

    def numbers(self, name: str, separator: str | None = ",") -> list[float]:
        """Return the value as a list of numbers, or raise an InputError that calls the value `name`."""
        try:
            values = [float(part) for part in self.text.split(separator)]
        except ValueError:
            values = []
        if not (values and all(abs(value) < _LARGEST_SETTING for value in values)):
            raise self.error(
                f"{name} is '{self.text:.40}', which is not a usable number", "Write it as a plain number."
            )
        return values

    def number(self, name: str) -> float:
        """Return the value as one number, or raise an InputError that calls the value `name`."""
        return self.numbers(name, "\n")[0]

    def write(self, text: str) -> None:
        """Record an edit that replaces the value with `text`."""
        self.file.replace(self.line, self.start, self.stop, text)


class FileChange(NamedTuple):
    """A file's bytes before and after it is edited. A file that `is_created` has no old bytes."""

    path: Path
    old: bytes
    new: bytes
    is_created: bool = False

    def difference(self) -> Iterator[str]:
        """Return the lines of a unified diff, safe to print."""
        old, new = (decode(content, str(self.path)).split("\n") for content in (self.old, self.new))
        return map(
            printable, difflib.unified_diff(old, new, str(self.path), str(self.path), n=1, lineterm="")
        )


class ConfigFiles:
    """The files of one controller configuration, each read once, with their pending edits.

    A path in `contents` is read from there and not from the disk.
    """

    def __init__(self, contents: Mapping[Path, bytes] | None = None) -> None:
        self._contents = {path.resolve(): content for path, content in (contents or {}).items()}
        self._open: dict[Path, TextFile] = {}
        self._created: dict[Path, bytes] = {}
        self._includes = 0

    def open(self, path: Path) -> TextFile:
        """Return the file at `path`, with any edits recorded so far."""
        if (key := path.resolve()) not in self._open:
            self._open[key] = TextFile(
                path, self._contents[key] if key in self._contents else read_bytes(path, MAX_SETTINGS_BYTES)
            )
        return self._open[key]

    def create(self, path: Path, content: bytes) -> bool:
        """Record a new file, unless `path` is taken. Return whether `path` will hold that content."""
        if os.path.lexists(path):
            return path.is_file() and path.stat().st_size == len(content) and read_bytes(path) == content
        self._created[path] = content
        return True

    def included(self, path: Path, where: ValueSpan, within: tuple[Path, ...]) -> TextFile:
        """Return the file that the include at `where` names. Refuse cycles, and too many or too deep includes.

        `within` holds the files whose includes led here, the outermost first.
        """
        if path.resolve() in [other.resolve() for other in within]:
            cycle = " -> ".join(other.name for other in (*within, path))
            raise where.error(f"the includes form a cycle: {cycle}", "Remove one of them.")
        if len(within) > MAX_INCLUDE_DEPTH:
            raise where.error(f"includes are nested more than {MAX_INCLUDE_DEPTH} deep", "Flatten them.")
        self._includes += 1
        # If each file includes the next one twice, the count grows exponentially even without a cycle.
        if self._includes > _MAX_INCLUDES:
            raise where.error("files are included thousands of times", "Include each one once.")
        return self.open(path)

    def changes(self) -> list[FileChange]:
        """Return the old and new bytes of each file that the edits change.

        This is the last step before writing. It removes any draft that a killed write has left beside a file, since
        a rollback does not write the file that was never replaced.
        """
        for path in self._open.keys() - self._contents.keys():
            remove_abandoned_drafts(path.parent, path.name)
        changes = (FileChange(file.path, file.content, file.edited()) for file in self._open.values())
        # New files come first, so that no other file ever names one that is missing.
        created = [FileChange(path, b"", content, True) for path, content in self._created.items()]
        return created + [change for change in changes if change.new != change.old]

    def as_edited(self) -> "ConfigFiles":
        """Return the files with their edits applied in memory, so they can be checked before they are written."""
        return ConfigFiles({path: file.edited() for path, file in self._open.items()} | self._created)


def replace_files(changes: list[FileChange]) -> list[Path]:
    """Write all the changes or none of them, and return the path of each replaced file's backup.

    Raise InputError if a file has changed on disk since it was read, or cannot be written.
    """
    backups: list[Path] = []
    done: list[FileChange] = []
    try:
        for change in changes:
            if change.is_created and not change.path.exists():
                continue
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
            if undone.is_created:
                undone.path.unlink()
            else:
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
    """Return an unused name for a backup. It ends in '.bak', so that an include of '*.cfg' does not load it."""
    stamp = time.strftime("%Y%m%d-%H%M%S")
    names = (path.with_name(f"{path.name}.{stamp}{f'-{n}' if n else ''}.bak") for n in count())
    return next(name for name in names if not name.exists())


def replace_content(path: Path, content: bytes) -> None:
    """Replace a file's content atomically, by writing a temporary file and renaming it.

    The permissions and any symbolic link to the file are kept. So is the owner, when the process runs as root.
    """
    target = path.resolve()
    remove_abandoned_drafts(target.parent, target.name)
    temporary = draft_path(target)
    try:
        with temporary.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
            if hasattr(os, "geteuid") and os.geteuid() == 0:
                os.chown(temporary, target.stat().st_uid, target.stat().st_gid)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
