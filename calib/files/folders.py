"""Folders that are written whole or not at all."""

import shutil
import uuid
from collections.abc import Collection, Mapping
from pathlib import Path

from calib.errors import InputError


def require_room(folder: Path, overwrite: bool, marker: str) -> None:
    """Refuse `folder` unless it is new or empty, or holds the file `marker` and may be overwritten."""
    try:
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
            return
        ours = (folder / marker).is_file()
    except OSError as error:
        raise _unwritable(folder, error) from None
    if not ours:
        raise InputError("is already there and holds other files", "Name a new folder.", str(folder))
    if not overwrite:
        mend = "Name a new folder, or replace it with --overwrite (overwrite=True)."
        raise InputError("already holds an earlier result", mend, str(folder))


def write_folder(folder: Path, files: Mapping[str, bytes], keep: Mapping[str, Path] | None = None) -> None:
    """Make `folder` hold `files`, by relative path, and copies of `keep`, and nothing else.

    Everything is written beside the folder first and then renamed into place.
    """
    target = folder.resolve()
    draft, former = (target.with_name(f".{uuid.uuid4().hex[:12]}.{end}") for end in ("new", "old"))
    try:
        for name, content in files.items():
            _prepared(draft / name).write_bytes(content)
        for name, source in (keep or {}).items():
            shutil.copy2(source, _prepared(draft / name), follow_symlinks=False)
        if target == Path.cwd():
            raise InputError("is the current folder", "Name a folder inside or beside it.", str(folder))
        _swap(draft, target, former)
    except OSError as error:
        raise _unwritable(folder, error) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    shutil.rmtree(former, ignore_errors=True)


def add_files(folder: Path, files: Mapping[str, bytes], stale: Collection[str] = ()) -> None:
    """Put `files` into a folder that may hold others, and remove the `stale` ones that they do not replace."""
    if not folder.exists():
        write_folder(folder, files)
        return
    drafts = {name: folder / f".{uuid.uuid4().hex[:12]}.new" for name in files}
    try:
        for name, draft in drafts.items():
            draft.write_bytes(files[name])
        for name, draft in drafts.items():
            draft.replace(_prepared(folder / name))
        for name in set(stale) - set(files):
            (folder / name).unlink()
    except OSError as error:
        raise _unwritable(folder, error) from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def write_file(path: Path, content: bytes) -> None:
    """One file, whole or not at all."""
    add_files(path.absolute().parent, {path.name: content})


def _prepared(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _swap(draft: Path, target: Path, former: Path) -> None:
    if target.exists():
        target.rename(former)
    try:
        draft.rename(target)
    except BaseException:
        if former.exists():
            former.rename(target)
        raise


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"cannot be written ({error.strerror})", "Choose another folder.", str(folder))
