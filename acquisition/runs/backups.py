"""Backups of a controller's geometry. Each is kept in the folder of the result that replaced that geometry."""

import json
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from acquisition.devices.controllers.base import Controller
from calib.arguments import is_number
from calib.errors import InputError
from calib.files.editing import replace_content
from calib.files.text import decode, read_bytes
from calib.files.toml_document import FORMAT, format_problem
from calib.formats.controllers.base import LoadedConfig
from calib.formats.controllers.compensation import JointCompensation, as_table

BACKUPS = "backups"


def back_up(folder: Path, device: Controller, reading: LoadedConfig, reason: str) -> Path:
    """Save the controller's present settings in a new numbered file, and return its path.

    `reason` is 'apply' or 'rollback', and ends the file's name.
    """
    path = (
        folder
        / BACKUPS
        / f"{len(backups_in(folder)) + 1:03}-{time.strftime('%Y%m%d-%H%M%S')}-before-{reason}.json"
    )
    content: dict[str, Any] = {
        "format": FORMAT,
        "controller": device.address.scheme,
        "kind": reading.kind,
        "settings": reading.settings,
    }
    if reading.compensation:
        content["compensation"] = [
            {"file": j.file, "type": j.file_type, "table": None if j.table is None else j.table.tolist()}
            for j in reading.compensation
        ]
    try:
        path.parent.mkdir(exist_ok=True)
        replace_content(path, json.dumps(content, indent=1).encode())
    except OSError as error:
        raise InputError(
            f"the backup cannot be written ({error.strerror})", "Nothing was changed.", str(path)
        ) from None
    return path


def backups_in(folder: Path) -> list[Path]:
    """Return the backups in a result folder, oldest first."""
    return sorted((folder / BACKUPS).glob("*.json"))


def read_backup(path: Path) -> dict:
    """Return the content of a backup file. Raise InputError if it is damaged or of an unknown format."""
    try:
        stored = json.loads(decode(read_bytes(path), str(path)))
        valid = all(map(is_number, stored["settings"].values()))
        valid &= all(map(_is_compensation, stored.get("compensation", [])))
    except (ValueError, KeyError, TypeError, AttributeError):
        valid = False
    if not valid:
        raise InputError(
            "is not a backup, or is damaged", "Name a file in a result's backups folder.", str(path)
        )
    if problem := format_problem(stored.get("format")):
        raise InputError(*problem, str(path))
    return stored


def _is_compensation(stored: dict) -> bool:
    """Return whether a backup's entry describes a joint's compensation. Its texts must be fit for an INI file."""
    texts = stored["file"] + stored["type"]
    has_table = stored["table"] is None or as_table(stored["table"]) is not None
    return has_table and texts.isprintable() and not {"#", ";"} & set(texts)


def compensation_in(stored: dict, present: Sequence[JointCompensation]) -> list[JointCompensation]:
    """Return the compensation to restore from a backup's content, on joints that have the `present` one.

    A backup that holds none is older than any table that we wrote, so it brings back the user's own.
    """
    own = [joint.replaced or joint for joint in present]
    if "compensation" not in stored:
        return own
    return [
        replace(joint, file=entry["file"], file_type=entry["type"], table=as_table(entry["table"]))
        if entry["file"]
        else joint.without_file()
        for joint, entry in zip(own, stored["compensation"], strict=True)
    ]
