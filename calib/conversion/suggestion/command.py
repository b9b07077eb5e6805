"""Put the best guesses together as the choices of `calib convert`, and try them in memory."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from calib.choices import DecimalMark, JoinMethod
from calib.conversion.apply import convert_frames
from calib.conversion.needs import Need, has_orientation, is_complete, reaches_poses
from calib.conversion.probe_lists import as_probe_table
from calib.conversion.recipe import Recipe
from calib.conversion.recognition import recognise
from calib.conversion.suggestion import headers
from calib.conversion.suggestion.advice import Suggestion
from calib.conversion.suggestion.configurations import named_configurations, unnamed_configurations
from calib.conversion.suggestion.guesses import Choice, Guess, choices, factor, time_guess
from calib.conversion.suggestion.headers import FORCES, IRRELEVANT, Column, says
from calib.conversion.suggestion.marker_labels import columns_of_one_marker
from calib.conversion.suggestion.readings import commanded_pose, probe_list, reading_guesses, with_orientation
from calib.errors import InputError
from calib.model.commanded_poses import ANGLES
from calib.model.machine import Machine
from calib.tables.reader import column_key
from calib.tables.table import Table
from calib.tables.units import unit_conversion

# No command is sought for tables with more columns than this in all. The search takes time in proportion to them, and
# an export of many markers has some hundreds. A round value chosen by judgement.
_MOST_COLUMNS = 1000
_ORIENTATIONS = ("the angles", "the quaternion", "the rotation matrix")
# A column is chosen by its name only if the name cannot be taken for a number, a sign, a file or a unit.
_PLAIN_NAME = re.compile(r"(?!column \d)[^\W\d][\w ./]{0,60}")


def suggest_conversion(
    machine: Machine,
    frames: Sequence[pd.DataFrame],
    need: Need,
    join: JoinMethod | None = None,
    decimal: DecimalMark | None = None,
) -> Suggestion | None:
    """Return the conversion most likely to turn the `frames` into one table that meets a `need`.

    `join` and `decimal` are what the user has already chosen. Return None if no conversion is found that works, or
    that would work once a damaged row is corrected.
    """
    if not frames or not all(map(len, frames)) or sum(frame.shape[1] for frame in frames) > _MOST_COLUMNS:
        return None
    columns, labels = columns_of_one_marker([recognise(machine, frame) for frame in frames])

    def recipe_for(guesses: list[Guess], how: JoinMethod | None) -> Recipe:
        return replace(_recipe([*guesses, *labels], columns), join=how, decimal=decimal)

    blocked = None
    unlabelled = [column for column in columns if not any(column in guess.columns for guess in labels)]
    for found in _guesses(machine, unlabelled, need):
        for how, guesses in _with_joins(found, columns, len(frames), join):
            try:
                table = _converted(machine, frames, recipe_for(guesses, how), need)
            except InputError as error:
                if not blocked and _is_at_a_row(error, frames) and _is_confirmed(guesses):
                    obstacle = f"line {error.line} of {error.file}, where {error.cause}"
                    blocked = replace(_suggestion(recipe_for(guesses, how), guesses, join), obstacle=obstacle)
                continue
            if table is None:
                continue
            if reviewed := _reviewed(machine, table, guesses) if need == "measurements" else guesses:
                suggestion = _suggestion(recipe_for(reviewed, how), reviewed, join)
                return replace(suggestion, has_orientation=has_orientation(machine, list(table.columns)))
        if blocked:
            break
    return blocked


def _suggestion(recipe: Recipe, guesses: Sequence[Guess], asked_join: JoinMethod | None) -> Suggestion:
    subjects = {guess.subject: guess.confirmed for guess in guesses}
    if recipe.join and not asked_join:
        subjects[f"the pairing by {recipe.join}"] = any(subjects.values())
    return Suggestion(
        recipe,
        [subject for subject, confirmed in subjects.items() if confirmed],
        [subject for subject, confirmed in subjects.items() if not confirmed],
        rescales=any(factor(choice.unit) != 1 for guess in guesses for choice in guess.choices),
    )


def _is_at_a_row(error: InputError, frames: Sequence[pd.DataFrame]) -> bool:
    """Return whether the error names a row of one of the `frames`, and not its header or a whole file."""
    return any(error.file == table.file and error.line in table.lines for table in map(Table, frames))


def _reviewed(machine: Machine, table: pd.DataFrame, guesses: list[Guess]) -> list[Guess] | None:
    """Return the guesses as the converted `table` bears them out, or None if it contradicts a confirmed one.

    The rows of continuous logs can be compared with the kinematics only now that they are paired. Angles that were
    passed on as they stood may thus turn out to have another convention.
    """
    if "target" in table:
        table = table[table["target"] == table["target"].iloc[0]]
    columns = [c for c in headers.sampled_columns([table]) if c.is_numeric and c.name != "t"]
    again = _measurements(machine, columns)
    confirmed = {guess.subject for guess in again if guess.confirmed and not guess.invert}
    convention = next((guess.angles for guess in again if guess.angles and guess.confirmed), None)
    quaternion_agrees = "the quaternion" in confirmed and all(
        choice.name == choice.column.name for choice in again[-1].choices
    )
    reviewed = []
    for guess in guesses:
        if guess.subject in _ORIENTATIONS:
            agrees = convention == "xyz" or quaternion_agrees
            if convention and guess.angles == "xyz" and not guess.confirmed:
                guess, agrees = replace(guess, angles=convention), True
        else:
            agrees = guess.subject in confirmed
        if guess.confirmed and not agrees:
            return None
        reviewed.append(replace(guess, confirmed=agrees))
    return reviewed


def _converted(
    machine: Machine, frames: Sequence[pd.DataFrame], recipe: Recipe, need: Need
) -> pd.DataFrame | None:
    """Return the table that the recipe makes, or None unless it makes one table that meets the need."""
    table, *others = convert_frames(machine, frames, recipe)
    table = as_probe_table(machine, table) if need == "measurements" else table
    if others or not is_complete(machine, table, need):
        return None
    return table if need != "poses" or reaches_poses(machine, table) else None


def _guesses(machine: Machine, columns: Sequence[Column], need: Need) -> list[list[Guess]]:
    """Return the readings of the columns that are worth a try, the best first. Each has a guess at every subject."""
    usable = [
        column
        for column in columns
        if column.is_numeric and not says((column,), IRRELEVANT) and not headers.TIMES.fullmatch(column.key)
    ]
    if need == "poses":
        options = [commanded_pose(machine, usable)]
    elif need == "measurements":
        best = _measurements(machine, usable)
        # If the orientation is what fails, the position alone is still of use.
        plain = [guess for guess in best if guess.subject not in _ORIENTATIONS]
        is_usable = 1 < len(plain) < len(best) and not any(guess.invert for guess in best)
        options = [best, plain if is_usable else [], probe_list(usable)]
    else:
        options = [_logged(machine, columns, usable, need)]
    return [guesses for guesses in options if guesses]


def _logged(machine: Machine, columns: Sequence[Column], usable: Sequence[Column], need: Need) -> list[Guess]:
    """Return the joints, with the time and the forces if the `need` calls for them, or nothing if one is not found."""
    found = [guess for guess in named_configurations(machine, usable) if guess.subject == "the joints"]
    if not (found := found or unnamed_configurations(machine, usable)):
        return []
    joints = min(found, key=lambda guess: guess.doubt)
    if need == "joints":
        return [joints]
    rest = [column for column in columns if column not in joints.columns]
    if not (time := time_guess(rest)):
        return []
    if need == "motion":
        return [time, joints]
    forces = headers.families([c for c in rest if says((c,), FORCES) and c in usable], len(machine.joints))
    if not forces:
        return []
    named = all(re.fullmatch(r"(f|tau)\d+|force_.+", column.name) for column in forces[0])
    names = [c.name for c in forces[0]] if named else [f"force_{joint}" for joint in machine.joints]
    return [time, joints, Guess("the forces", choices(names, forces[0], None))]


def _measurements(machine: Machine, columns: Sequence[Column]) -> list[Guess]:
    """Return the configuration and the readings that agree best. Headers are passed over only if they do not help."""
    options = _with_readings(machine, columns, named_configurations(machine, columns))
    if not any(map(_is_confirmed, options)):
        unnamed = _with_readings(machine, columns, unnamed_configurations(machine, columns))
        options = list(filter(_is_confirmed, unnamed)) or options or unnamed
    if not options:
        return []
    configuration, *readings = min(options, key=lambda o: o[0].doubt + (o[1].doubt if o[1:] else 1))
    if len(readings) == 1 and readings[0].subject == "the position":
        assert configuration.nominal
        rest = [column for column in columns if column not in (*configuration.columns, *readings[0].columns)]
        readings = with_orientation(machine, configuration.nominal, readings[0], rest)
    return [replace(configuration, confirmed=_is_confirmed(readings)), *readings]


def _with_readings(
    machine: Machine, columns: Sequence[Column], configurations: Sequence[Guess]
) -> list[list[Guess]]:
    """Return each of the `configurations` followed by its best readings, unless it then measures nothing."""
    options = []
    for configuration in configurations:
        assert configuration.nominal
        rest = [column for column in columns if column not in configuration.columns]
        readings = reading_guesses(machine, configuration.nominal, rest)
        if readings or (machine.kinematics.redundancy and configuration.subject == "the joints"):
            options.append([configuration, *readings])
    return options


def _is_confirmed(guesses: Sequence[Guess]) -> bool:
    return any(guess.confirmed for guess in guesses)


def _with_joins(
    guesses: list[Guess], columns: Sequence[Column], tables: int, join: JoinMethod | None
) -> Iterator[tuple[JoinMethod | None, list[Guess]]]:
    """Yield each way to join the tables that is worth a try, with the guesses that it needs."""
    if join != "time":
        yield join, guesses
    if tables > 1 and join is None and _is_confirmed(guesses):
        yield "row", guesses
    if tables > 1 and join != "row":
        taken = {column for guess in guesses for column in guess.columns}
        used = sorted({column.table for column in taken})
        times = [time_guess([c for c in columns if c.table == table and c not in taken]) for table in used]
        if all(times):
            yield "time", [*filter(None, times), *guesses]


def _recipe(guesses: Sequence[Guess], columns: Sequence[Column]) -> Recipe:
    """Return the shortest recipe for the guesses. A unit that all columns of a quantity share is given once."""
    chosen = [choice for guess in guesses for choice in guess.choices]
    angles = next((guess for guess in guesses if guess.angles), None)
    if angles and {column.name for column in angles.columns} == set(ANGLES):
        # Our own three names are taken in the file's order.
        chosen = [c._replace(name=c.column.name) if c in angles.choices else c for c in chosen]
    by_quantity: dict[str, set[str]] = {}
    for choice in chosen:
        if choice.unit:
            by_quantity.setdefault((unit_conversion(choice.unit) or ("s",))[0], set()).add(choice.unit)
    shared = [unit for units in by_quantity.values() if len(units) == 1 for unit in units]
    texts = []
    for choice in chosen:
        unit = f" [{choice.unit}]" if choice.unit and choice.unit not in shared else ""
        if unit or not _passes_through(choice, chosen, columns):
            texts.append(f"{choice.name}={_source(choice.column, columns)}{unit}")
    is_plain = angles and angles.angles == "xyz" and [c.name for c in angles.columns] == list(ANGLES)
    return Recipe(
        tuple(texts),
        ",".join(shared) if any(factor(unit) != 1 or unit == "ns" for unit in shared) else None,
        angles.angles if angles and not is_plain else None,
        any(guess.invert for guess in guesses),
    )


def _passes_through(choice: Choice, chosen: Sequence[Choice], columns: Sequence[Column]) -> bool:
    """Return whether a column already has its name, and no other column claims that name."""
    rivals = [c for c in columns if c.table == choice.column.table or choice.name != "t"]
    claims = [c for c in rivals if column_key(c.name) == column_key(choice.name)]
    return claims == [choice.column] and (
        choice.name == "t" or sum(c.name == choice.name for c in chosen) == 1
    )


def _source(column: Column, columns: Sequence[Column]) -> str:
    """Return how --column names a column: by its name if that is safe, or else by its number."""
    namesakes = [other for other in columns if column_key(other.name) == column_key(column.name)]
    in_table = [other for other in namesakes if other.table == column.table]
    by_name = len(in_table) == 1 and _PLAIN_NAME.fullmatch(column.name)
    if by_name and len(namesakes) == 1:
        return column.name
    table = f"{column.table + 1}:" if columns[-1].table else ""
    return table + (column.name if by_name else str(column.place + 1))
