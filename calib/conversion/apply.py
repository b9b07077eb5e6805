"""Apply the choices of a conversion to tables in memory: names, angles, units, markers, and then the join."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from calib.conversion.angle_columns import no_orientation_error, orientation_headers
from calib.conversion.angles import Convention
from calib.conversion.columns import Sheet
from calib.conversion.joining import are_parts, join_frames
from calib.conversion.joining.parts import Part
from calib.conversion.mapping import duplicate_error, map_columns
from calib.conversion.markers import header_groups, name_markers, split_markers
from calib.conversion.orientations import convert_orientation, invert_poses, require_unit_quaternions
from calib.conversion.our_columns import AXIS_ANGLES, MATRIX, our_columns, scaled_joint_columns
from calib.conversion.probe_lists import as_probe_table
from calib.conversion.recipe import Recipe
from calib.conversion.recognition import recognise
from calib.conversion.ros_joints import require_configurations
from calib.conversion.scaling import RAW, default_units, settle_unit
from calib.conversion.shifting import shift_readings
from calib.errors import InputError, listing
from calib.model.commanded_poses import ANGLES, AXES
from calib.model.machine import Machine
from calib.tables.exports.motion_capture import is_note_on_choice

# The most columns that a note names. More would bury the other notes under those of a wide export, and fewer would
# hide a column that the user wanted. A round value chosen by judgement.
_MOST_NAMED = 60


def convert_frames(machine: Machine, frames: Sequence[pd.DataFrame], recipe: Recipe) -> list[pd.DataFrame]:
    """Return tables with only our columns: one if the `frames` are joined, or else one for each.

    Among several frames, one that has none of our columns is left out if it is a bag's stream.
    """
    ours = our_columns(machine)
    sheets = _converted_sheets(machine, frames, recipe)
    if not (recipe.join or are_parts(machine, [sheet.frame() for sheet in sheets])):
        for sheet in sheets:
            _pass_through(sheet, partial(as_probe_table, machine))
    if recipe.join:
        require_configurations(machine, [sheet.frame() for sheet in sheets])
    usable = [sheet for sheet in sheets if any(c.name in ours and c.name != "t" for c in sheet.columns)]
    for sheet in sheets:
        if not len(sheet.lines) and not _is_stream(sheet):
            raise sheet.error("there are no rows", "Add rows below the header.")
        if sheet not in usable and not (usable and _is_stream(sheet)):
            raise _nothing_chosen_error(machine, sheet)
        require_unit_quaternions(sheet)
        _note_unused(machine, sheet, len(sheets) > 1)
    tables = [sheet.frame() for sheet in usable]
    if recipe.join or are_parts(machine, tables):
        tables = [as_probe_table(machine, join_frames(machine, tables, recipe.join))]
    tables = [_only_ours(machine, table) for table in tables]
    tables[0].attrs["notes"] += [f"{sheet.file} was not used." for sheet in sheets if sheet not in usable]
    return tables


def stacked(machine: Machine, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return tables with the same columns one below the other. Raise InputError for any others."""
    first = tables[0]
    if len(tables) == 1:
        return first
    for other in tables[1:]:
        if list(other.columns) != list(first.columns) or other.attrs["units"] != first.attrs["units"]:
            raise _unlike_error(machine, first, other)
    notes = [note for table in tables for note in table.attrs["notes"]]
    notes.append(
        f"The {len(tables)} tables were put one below the other, so a fit gives them one placement of the "
        "instrument. If it was moved between them, convert each by itself."
    )
    table = pd.concat(tables, ignore_index=True)
    table.attrs = first.attrs | {"notes": list(dict.fromkeys(notes))}
    return table


def _unlike_error(machine: Machine, *tables: pd.DataFrame) -> InputError:
    """Return the error for converted tables that can be neither joined nor put one below the other."""
    contents = (
        f"{table.attrs['converted_from']} gives "
        + listing(
            (f"{name} [{table.attrs['units'].get(name)}]".removesuffix(" [None]") for name in table), 14
        )
        for table in tables
    )
    return InputError(
        f"the tables cannot be made into one: {', but '.join(contents)}",
        f"Convert each by itself. To be joined, one table must have {listing(machine.joints)} and no "
        "measurement, and the others only measurements.",
    )


def _nothing_chosen_error(machine: Machine, sheet: Sheet) -> InputError:
    """Return the error for a table without our columns. It says how the file was read, as the notes would have."""
    mend = f"Choose them by name or number, as in --column '{machine.joints[0]}=1' --column 'x=NAME [m]'."
    other = " but the time" * bool(sheet.named("t"))
    return sheet.error(
        f"no column{other} has one of our names, among {listing(sheet.headers(), 14)}",
        " ".join(sheet.notes if any(map(is_note_on_choice, sheet.notes)) else [*sheet.notes, mend]),
    )


def _is_stream(sheet: Sheet) -> bool:
    return bool(sheet.attrs.get("stream"))


def _converted_sheets(machine: Machine, frames: Sequence[pd.DataFrame], recipe: Recipe) -> list[Sheet]:
    ours, defaults = our_columns(machine), default_units(recipe.units)
    sheets = [Sheet.of(frame) for frame in frames]
    map_columns(machine, sheets, recipe.columns)
    if recipe.angles:
        _convert_orientations(machine, sheets, recipe.angles, defaults)
    for sheet in sheets:
        _require_convention(sheet, ours)
        if recipe.join == "time" and (clock := Part(machine, sheet.frame()).time_column):
            for column in sheet.columns:  # Under our name, the times get the unit that --units gives.
                column.name = "t" if column.name.lower() == clock else column.name
        if not set(AXES) & set(machine.joints):
            name_markers(sheet, ours)
        if any(column.chosen for axis in AXES for column in sheet.named(axis)):
            sheet.notes = [note for note in sheet.notes if not is_note_on_choice(note)]
        _settle_units(machine, sheet, defaults, only_chosen=True)
        split_markers(sheet, machine.joints)
        _pass_through(sheet, partial(recognise, machine))
        for name in ours:
            if len(columns := sheet.named(name)) > 1:
                raise duplicate_error(sheet, columns, columns[0].header, name)
        _settle_units(machine, sheet, defaults, only_chosen=False)
    if RAW in defaults and not scaled_joint_columns(machine):
        mend = "Give the readings in a length or an angle, or multiply each joint by its scale in the machine file."
        raise InputError(f"--units has '{defaults[RAW]}', but the machine file scales no joint", mend)
    if recipe.invert and not sum(map(invert_poses, sheets)):
        raise InputError(
            "--invert needs whole poses or all three angles, and no table has them",
            "Choose the missing columns with --column and --angles. Positions alone cannot be inverted.",
            listing(sheet.file for sheet in sheets),
        )
    if recipe.shift:
        shift_readings(sheets, machine.joints, recipe.shift)
    return sheets


def _convert_orientations(
    machine: Machine, sheets: Sequence[Sheet], names: str, defaults: Mapping[str, str]
) -> None:
    """Apply one convention to the measured orientation or else the commanded one, or two conventions to both."""

    def convert(convention: Convention, prefix: str) -> bool:
        return sum(convert_orientation(machine, sheet, convention, defaults, prefix) for sheet in sheets) > 0

    measured, comma, commanded = names.partition(",")
    convention = Convention.named(measured)
    if comma:
        for each, prefix in ((convention, ""), (Convention.named(commanded), "goal_")):
            if not convert(each, prefix):
                raise no_orientation_error(sheets, each, prefix)
    elif convert(convention, ""):
        for sheet in sheets:
            if sheet.named("goal_yaw") and not any(sheet.named(joint) for joint in machine.joints):
                sheet.notes.append(
                    "The commanded angles were taken as our roll, pitch and yaw. If they are not, name their "
                    f"convention second, as in --angles {convention.name},{convention.name}."
                )
    elif not convert(convention, "goal_"):
        raise no_orientation_error(sheets, convention, "")


def _settle_units(machine: Machine, sheet: Sheet, defaults: Mapping[str, str], only_chosen: bool) -> None:
    """Bring our columns to our units. With `only_chosen`, leave those that may yet be recognised as others."""
    ours, scaled = our_columns(machine), scaled_joint_columns(machine)
    for column in sheet.columns:
        needed = ours.get(column.name)
        if needed is not None and (column.chosen or column.marker or not only_chosen):
            settle_unit(sheet, column, needed, defaults, column.name in scaled)
            if column.origin:
                column.values, column.origin = column.values + column.origin, 0.0


def _require_convention(sheet: Sheet, ours: Mapping[str, str | None]) -> None:
    """Raise InputError for a chosen part of an orientation that needs --angles, and that --angles has not used."""
    for column in sheet.columns:
        if column.chosen and column.name not in ours:
            if column.name.endswith(AXIS_ANGLES):
                mend = "Name the convention, as in --angles xyz, --angles ZYX or --angles rotvec."
                raise InputError(f"--column chooses '{column.name}', but --angles does not use it", mend)
            needed = "matrix" if column.name.endswith(MATRIX) else "xyzw"
            mend = (
                f"Give --angles {needed}. If an orientation is measured too, give both, as in xyz,{needed}."
            )
            raise InputError(
                f"--column chooses '{column.name}', but --angles does not use it",
                mend if column.name.startswith("goal_") else f"Give --angles {needed}.",
            )


def _pass_through(sheet: Sheet, step: Callable[[pd.DataFrame], pd.DataFrame]) -> None:
    """Apply a step for DataFrames. The columns keep their place in the file, as far as that can be told."""
    frame = sheet.frame()
    if (changed := step(frame)) is frame:
        return
    before, after = sheet.columns, Sheet.of(changed)
    renamed_only = len(before) == len(after.columns)
    for index, column in enumerate(after.columns):
        former = before[index] if renamed_only else next((c for c in before if c.name == column.name), column)
        column.header, column.number = former.header, former.number
    sheet.columns, sheet.notes = after.columns, list(dict.fromkeys(sheet.notes + after.notes))
    if len(after.lines) != len(sheet.lines):
        sheet.lines = after.lines


def _note_unused(machine: Machine, sheet: Sheet, name_file: bool) -> None:
    """Name the columns that will be dropped, and say how to choose a position or an orientation among them."""
    ours = our_columns(machine)
    unused = [column for column in sheet.columns if column.name not in ours] + sheet.set_aside
    if unused:
        headers = [column.header for column in sorted(unused, key=lambda column: column.number)]
        owner = f" of {Path(sheet.file).name}" * name_file
        sheet.notes.append(f"These columns{owner} were dropped: {listing(headers, _MOST_NAMED)}.")
    if not any(map(sheet.named, AXES)) and (groups := header_groups(sheet, ours)):
        first = next(iter(groups.values()))
        flags = " ".join(f"--column '{axis}={c.name}'" for axis, c in zip(AXES, first, strict=True))
        sheet.notes.append(f"No measured position was chosen. If there is one, choose it as in {flags}.")
    if not any(map(sheet.named, (*ANGLES, "qw"))) and (headers := orientation_headers(machine, sheet)):
        sheet.notes.append(
            f"If {listing(headers, 9)} hold a measured orientation, name its convention with --angles."
        )


def _only_ours(machine: Machine, frame: pd.DataFrame) -> pd.DataFrame:
    """Return our columns in our order, each with its unit. Note the units that were assumed."""
    ours, stated = our_columns(machine), frame.attrs["units"]
    table = frame[[name for name in ours if name in frame]].reset_index(drop=True)
    numeric = [name for name in table.columns if ours[name] and table[name].dtype.kind in "fiu"]
    notes = list(frame.attrs.get("notes", ()))
    # A scaled joint that states no unit is read in its sensor's own, which is not ours.
    numeric = [name for name in numeric if name in stated or name not in scaled_joint_columns(machine)]
    if assumed := [name for name in numeric if name not in stated]:
        units = " and ".join(dict.fromkeys(str(ours[name]) for name in assumed))
        notes.append(
            f"No unit was stated for {listing(assumed, _MOST_NAMED)}, so they were taken to be in {units}. "
            "If they are not, give --units."
        )
    missing = [joint for joint in machine.joints if joint not in table and f"{joint}_a" not in table]
    commanded = any(name.startswith("goal_") or name == "posture" for name in table.columns)
    if missing and (len(missing) < len(machine.joints) or not commanded):
        notes.append(
            f"The table lacks {listing(missing)}. Choose a column as in --column '{missing[0]}=NAME'."
        )
    table.attrs = {
        "units": {name: stated.get(name, ours[name]) for name in numeric},
        "notes": notes,
        "name": f"{frame.attrs['name']}-converted",
        "converted_from": source.file if (source := frame.attrs.get("source")) else frame.attrs["name"],
        "folder": frame.attrs["folder"],
    }
    return table
