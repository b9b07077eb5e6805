"""The effects that the virtual machine really has, and the payload and temperature at which it works."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from acquisition.devices.urls import Address
from calib.errors import InputError
from calib.files.text import read_settings
from calib.files.toml_document import Section, read_ignoring_key_case
from calib.model.effects import Effects
from calib.model.effects.conditions import PAYLOAD, TEMPERATURE, read_conditions
from calib.model.effects.effects_file import effect_entry, read_effects
from calib.model.machine import Machine
from calib.tables.table import Table

EFFECTS_OPTION = "effects"
OPTIONS = (EFFECTS_OPTION, PAYLOAD, TEMPERATURE)


def true_effects(address: Address, machine: Machine) -> Effects:
    """Return the effects in the file that the URL names, or else those of the machine file.

    The file's effects replace the machine's own, so that a run with a calibrated file meets the same true machine.
    """
    if EFFECTS_OPTION not in address.options:
        return machine.effects
    if not address.options[EFFECTS_OPTION]:
        raise address.error("effects names no file", "Write effects=FILE.")
    path = Path(address.options[EFFECTS_OPTION]).expanduser()

    def read(document: Section) -> Effects:
        document.require_case(["effects"])
        entries, unsized = read_effects(machine.structure, document)
        if unsized:
            cause = f"the {unsized[0].name} effect has no size"
            raise document.error(cause, "Give the joint and the size that it is to have.", "effects")
        if not entries:
            raise InputError("it has no [[effects]]", "Write them as in a machine file.", str(path))
        return replace(machine.effects, entries=entries, unsized=())

    return read_ignoring_key_case(read, read_settings(path), str(path))


def stated_conditions(address: Address, machine: Machine) -> dict[str, float]:
    """Return the payload in kg and the temperature in °C, as far as the URL gives them."""
    stated = {
        name: address.number(name, 0, positive=False)
        for name in (PAYLOAD, TEMPERATURE)
        if name in address.options
    }
    try:  # They become columns, so they must be values that a table may hold.
        if stated:
            directions = np.zeros((1, len(machine.joints)))
            read_conditions(machine.kinematics, Table(pd.DataFrame([stated])), directions, stated)
    except InputError as error:
        raise address.error(error.cause, "Give the payload in kg, and the temperature in °C.") from None
    return stated


def journal_entry(address: Address, machine: Machine) -> dict[str, Any] | None:
    """Return what a journal must hold to resume or repeat a run with these options, or None if there are none."""
    entry: dict[str, Any] = dict(stated_conditions(address, machine))
    if EFFECTS_OPTION in address.options:
        entry["sizes"] = [effect_entry(effect) for effect in true_effects(address, machine)]
        entry[EFFECTS_OPTION] = str(Path(address.options[EFFECTS_OPTION]).expanduser().resolve())
    return entry or None
