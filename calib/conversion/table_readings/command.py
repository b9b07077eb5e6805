"""The `calib convert` command that reads a table in another way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.conversion.apply import convert_frames
from calib.conversion.our_columns import our_columns, scaled_joint_columns
from calib.conversion.recipe import Recipe
from calib.conversion.suggestion.advice import instruction
from calib.conversion.table_readings.reading import AS_GIVEN, Rescaling, TableReading
from calib.conversion.table_readings.table_values import TableValues
from calib.errors import InputError
from calib.tables.table import Table
from calib.tables.units import unit_conversion


class Origin(NamedTuple):
    """What a table was made from: the `files` (None for a DataFrame), their `frames`, and the user's `choices`."""

    files: Sequence[str | None]
    frames: Sequence[pd.DataFrame]
    choices: Recipe


def conversion_advice(values: TableValues, reading: TableReading, origin: Origin) -> str:
    """Return sentences that end with the command which applies `reading` to the user's own files.

    The command is tried in memory first. It can fail if the columns got our names only as the files were read.
    """
    lines = values.table.lines
    if reading.instrument.shift and len(origin.frames) > 1:  # The line is one of the instrument's own file.
        parts = (
            table
            for table in map(Table, origin.frames)
            if table.has((*values.lengths, *values.orientation)[0])
        )
        lines = next((table.lines for table in parts if len(table) == len(lines)), lines)
    recipe = replace(
        recipe_for(values, reading, lines), join=origin.choices.join, decimal=origin.choices.decimal
    )
    if _gives_reading(values, reading, origin, recipe):
        return instruction(recipe, values.machine.file, origin.files)
    return (
        "Make a plain table first; a fit of that table then prints the command that corrects it. "
        + instruction(origin.choices, values.machine.file, origin.files)
    )


def recipe_for(values: TableValues, reading: TableReading, lines: Array) -> Recipe:
    """Return the choices of `calib convert` that apply a reading to a table whose rows are on these `lines`."""
    machine, instrument = reading
    sources = dict(zip(values.settings, (values.settings[n] for n in machine.order), strict=False))
    centres = {reversal.column: reversal.centre for reversal in machine.reversals}
    centres |= dict.fromkeys(instrument.negated, 0.0)
    rescalings = {
        name: each for each in (*machine.rescalings, *instrument.rescalings) for name in each.columns
    }
    scaled = scaled_joint_columns(values.machine)
    # A unit cannot overrule a header, and means something else for a scaled joint. A factor can stand in for it.
    units = {
        name: each.unit
        for name, each in rescalings.items()
        if unit_conversion(each.unit)
        and name not in scaled
        and not values.states_unit(sources.get(name, name))
    }
    shared = _shared_units(values, units)
    columns = []
    for name in (*values.settings, *values.lengths, *values.orientation):
        source = sources.get(name, name)
        factor = 1.0 if name in units else rescalings.get(name, Rescaling((), 1.0)).factor
        sign = "" if source not in centres else f"{2 * centres[source]:.12g}-" if centres[source] else "-"
        prefix = sign + f"{factor:.12g}*" * (factor != 1)
        unit = f" [{units[name]}]" if name in units and units[name] not in shared else ""
        if prefix or unit or source != name:
            ends = values.suffixes if name in values.settings else ("",)
            columns += [f"{name}{end}={prefix}{source}{end}{unit}" for end in ends]
    shift = instrument.shift
    return Recipe(
        tuple(columns),
        ",".join(shared) or None,
        instrument.angles,
        instrument.invert,
        shift=f"{'down' if shift.down else 'up'}:{lines[shift.first]}" if shift else None,
    )


def _shared_units(values: TableValues, units: dict[str, str]) -> list[str]:
    """Return the units that --units can give, because every column of their quantity that states none has them."""
    shared = []
    for quantity in ("mm", "deg"):
        found = {
            units.get(name.removesuffix("_a").removesuffix("_b") if values.suffixes[1:] else name)
            for name, unit in our_columns(values.machine).items()
            if unit == quantity and values.table.has(name) and not values.states_unit(name)
        }
        shared += list(filter(None, found)) if len(found) == 1 else []
    return shared


def _gives_reading(values: TableValues, reading: TableReading, origin: Origin, recipe: Recipe) -> bool:
    """Return whether converting the user's files by `recipe` gives the numbers that `reading` does."""
    try:
        frame, *others = convert_frames(values.machine, origin.frames, recipe)
        converted = TableValues(values.machine, Table(frame))
    except InputError:
        return False
    if others or len(frame) != len(values.table):
        return False
    rows = np.arange(len(frame))
    wanted, found = (
        [each.configurations_under(how.machine, rows), *each.measured_under(how.instrument, rows)]
        for each, how in ((values, reading), (converted, AS_GIVEN))
    )
    return all(map(_agree, wanted, found))


def _agree(wanted: Array | None, found: Array | None) -> bool:
    if wanted is None or found is None:
        return wanted is found
    return wanted.shape == found.shape and np.allclose(wanted, found, atol=1e-6, equal_nan=True)
