"""Job files, which run a whole calibration without an operator. docs/scripts.md describes their keys."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from itertools import count
from pathlib import Path
from typing import Any

from acquisition.devices.operator import Operator
from acquisition.devices.urls import with_absolute_paths, without_secrets
from acquisition.runs.calibrating import calibrate, missed_target
from acquisition.runs.measuring import ROUTINES
from acquisition.runs.wiring import Wiring
from acquisition.runs.write_back import apply_with
from calib.api.checking import check
from calib.api.conversion import converted_tables
from calib.api.dynamics import identify_dynamics
from calib.api.fitting import fit
from calib.arguments import is_number
from calib.conversion.apply import stacked
from calib.conversion.recipe import Recipe
from calib.conversion.saved_choices import recipe_in
from calib.dynamics.identification import DynamicOptions
from calib.errors import CalibError, listing, suggest
from calib.files.text import read_settings
from calib.files.toml_document import Section, read_ignoring_key_case
from calib.identify.options import Options
from calib.identify.tool_quantity import judged_in
from calib.model.machine import Machine
from calib.model.machine_file import load_machine
from calib.results.geometry_result import Result
from calib.tables.reader import read_sources
from calib.tables.table import TableLike
from calib.trust.findings import VERDICTS

# The keys whose value is a list of coordinates. Any other list in a job holds strings.
_POINTS = ("centre", "facing")
# The TOML types that each key of [measure], [fit] and [identify] may have.
_TYPES: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(
        ("prior", "validate", "keep_outliers", "simulate", "by_hand", "both_sides", "physical"), (bool,)
    ),
    **dict.fromkeys(("frame", "estimator", "decimal", "controller", "source", "search", "reads"), (str,)),
    **dict.fromkeys(
        ("free", "fix", "kind", "gauge", "friction", "effects", "joints", "payload"), (str, list)
    ),
    **dict.fromkeys(("count", "repeats", "seed"), (int,)),
    **dict.fromkeys(("feed", "height", "bar", "target", "settle", "period", "cutoff"), (int, float)),
    "sigma": (str, list, dict),
    **dict.fromkeys(_POINTS, (list,)),
}


@dataclass
class Outcome:
    """What became of one job. `code` is its exit code, and `problems` says why that is not zero.

    `notes` says what was recognised, dropped or assumed in its tables.
    """

    job: str
    code: int = 0
    folder: str | None = None
    verdict: str | None = None
    applied: bool = False
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def run_job(path: Path, out: Path | None) -> Outcome:
    """Run one job into a new folder under `out`, or under `runs` beside the job file.

    Errors are not raised. They are reported in the outcome.
    """
    outcome = Outcome(str(path))
    try:
        folder = _new_folder(out or path.parent / "runs", path)
        read_ignoring_key_case(lambda job: _run(job, path, folder, outcome), read_settings(path), str(path))
    except CalibError as error:
        outcome.code, outcome.problems = error.exit_code, [*outcome.problems, str(error)]
    except Exception as error:  # even a bug in this program must not stop the other jobs
        outcome.code, outcome.problems = 2, [*outcome.problems, f"unexpected {error!r}"]
    return outcome


def _new_folder(parent: Path, job: Path) -> Path:
    """Return an unused path from the job's name and the time. A file job.toml takes its folder's name."""
    stem = f"{job.absolute().parent.name if job.stem == 'job' else job.stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    return next(
        folder for folder in (parent / (stem + f"-{n}" * (n > 1)) for n in count(1)) if not folder.exists()
    )


def _typed_values(section: Section, names: list[str]) -> dict[str, Any]:
    """Return the section's values for those of `names` that it has. Raise InputError for a wrong type."""
    values = {name: section.values[name] for name in names if name in section.values}
    for name, value in values.items():
        items_fit = not isinstance(value, list) or all(
            is_number(v) if name in (*_POINTS, "payload") else isinstance(v, str) for v in value
        )
        if (
            type(value) not in _TYPES[name]
            or not items_fit
            or (type(value) is float and not is_number(value))
        ):
            raise section.error(
                f"'{name}' is {without_secrets(repr(value)):.40}, which is of the wrong type",
                "See the manual's page on scripts.",
                name,
            )
    return values | {
        name: values[name].strip().lower() for name in values.keys() & {"frame", "estimator", "search"}
    }


def _field_names(options: Any) -> list[str]:
    return [option.name for option in fields(options)]


def _run(job: Section, path: Path, folder: Path, outcome: Outcome) -> None:
    """Check the job's keys, then measure or load the tables, fit, judge the result and perhaps apply it.

    `outcome` is filled in along the way, so that it keeps what was done if a later stage raises.
    """
    job.require_known_keys(
        ("format", "machine", "tables", "convert", "measure", "fit", "identify", "accept", "apply")
    )
    if "machine" not in job.values or ("tables" in job.values) == ("measure" in job.values):
        raise job.error(
            "a job needs 'machine', and either 'tables' or [measure]", "See the manual's page on scripts."
        )
    dynamic = "identify" in job.values
    if dynamic and {"fit", "measure"} & job.values.keys():
        raise job.error("[identify] takes its logs from 'tables'", "Remove [fit] and [measure].", "identify")
    section, known = (
        (job.section("identify"), _field_names(DynamicOptions))
        if dynamic
        else (job.section("fit"), _field_names(Options))
    )
    section.require_known_keys(known)
    keywords, limits = _typed_values(section, known), _acceptance_limits(job.section("accept"), dynamic)
    recipe = recipe_in(job, path.parent)
    if recipe and "measure" in job.values:
        mend = "Remove it. The choices for a check table go under [accept.convert]."
        raise job.error("'convert' applies to 'tables', and this job has none", mend, "convert")
    if recipe:
        recipe = recipe.over(Recipe(decimal=keywords.get("decimal")))
    machine, operator, wiring = (
        load_machine(path.parent / job.get("machine", str)),
        Operator(yes=True),
        Wiring(),
    )
    # The check table is read now, so that a fault in it is found before anything is measured.
    check_table = _check_table(machine, job.section("accept"), path.parent, recipe, outcome)
    applying = job.get("apply", bool, False)
    if "measure" in job.values:
        routine, wiring = _routine_and_wiring(job.section("measure"), path.parent)
        outcome.folder = str(folder)
        result: Any = calibrate(routine, machine, folder, wiring, operator, **keywords)
    elif applying:
        raise job.error("only what was measured in this job can be applied", "Use 'calib apply'.", "apply")
    else:
        tables = _tables(machine, [path.parent / name for name in job.strings("tables")], recipe, outcome)
        result = (
            identify_dynamics(machine, tables, **keywords) if dynamic else fit(machine, tables, **keywords)
        )
        outcome.folder = str(result.save(folder))
        if recipe is None:  # A conversion has already told how the tables were read.
            entries = result.to_dict()["tables"]
            outcome.notes += [f"{t['file']}: {note}" for t in entries for note in t.get("notes", ())]
    outcome.verdict, outcome.problems = result.verdict, _breaches(result, limits, check_table)
    outcome.problems += filter(None, [missed_target(folder)])
    outcome.code = int(bool(outcome.problems))
    if applying and not outcome.problems:
        outcome.applied = bool(apply_with(folder, wiring.controller, wiring.simulate, operator))


def _tables(
    machine: Machine, paths: list[Path], recipe: Recipe | None, outcome: Outcome
) -> Sequence[TableLike]:
    """Return the files, or their converted tables if there is a `recipe`. Their notes are added to `outcome`."""
    if recipe is None:
        return paths
    tables = converted_tables(machine, paths, recipe)
    notes = [*outcome.notes, *(note for table in tables for note in table.attrs["notes"])]
    outcome.notes = list(dict.fromkeys(notes))
    return tables


def _check_table(
    machine: Machine, accept: Section, folder: Path, recipe: Recipe | None, outcome: Outcome
) -> TableLike | None:
    """Return the table of [accept], if any. It is converted like the job's tables unless it has its own choices."""
    if "convert" in accept.values:
        recipe = recipe_in(accept, folder)
    paths = [folder / name for name in _check_files(accept)]
    if not paths:
        return None
    if recipe is None and len(paths) == 1:
        read_sources(paths[0])
        return paths[0]
    tables: Any = _tables(machine, paths, recipe or Recipe(), outcome)
    return stacked(machine, tables)


def _check_files(accept: Section) -> list[str]:
    """Return the file of the check table, or the files that are joined to make it."""
    is_list = isinstance(accept.values.get("table"), list)
    return accept.strings("table") if is_list else list(filter(None, [accept.get("table", str)]))


def _routine_and_wiring(section: Section, folder: Path) -> tuple[Any, Wiring]:
    """Return the routine and the wiring that [measure] describes. Relative paths are taken from `folder`."""
    section.require_case(["procedure"])
    name = section.get("procedure", str, "").strip().lower()
    if name not in ROUTINES:
        raise section.error(f"unknown procedure '{name}'", suggest(name, ROUTINES), "procedure")
    section.require_known_keys(["procedure", *_field_names(Wiring), *_field_names(ROUTINES[name])])
    own = _typed_values(section, _field_names(ROUTINES[name]))
    if "source" in own and not (own["source"].isdecimal() or "://" in own["source"]):
        own["source"] = str(folder / own["source"])
    wiring = _typed_values(section, _field_names(Wiring))
    wiring |= (
        {"controller": with_absolute_paths(wiring["controller"], folder)} if "controller" in wiring else {}
    )
    return ROUTINES[name](**own), Wiring(**wiring)


def _acceptance_limits(section: Section, dynamic: bool) -> dict[str, Any]:
    """Return the limits in [accept], with None for a number that is not given."""
    section.require_known_keys(
        ("verdict", "rms", "table", "convert", "tolerance", *(() if dynamic else ("tool", "change")))
    )
    if (verdict := section.get("verdict", str, "weak").strip().lower()) not in VERDICTS[:2]:
        raise section.error(f"unknown verdict '{verdict}'", suggest(verdict, VERDICTS[:2]), "verdict")
    if ("table" in section.values) != ("tolerance" in section.values):
        raise section.error("'table' and 'tolerance' go together", "Give both or neither.")
    numbers = {key: section.number(key, positive=True) for key in ("rms", "tool", "change", "tolerance")}
    return numbers | {"verdict": verdict, "table": listing(_check_files(section))}


def _breaches(result: Any, limits: dict[str, Any], check_table: TableLike | None) -> list[str]:
    """Return a message for each limit of [accept] that the result fails to meet."""
    problems = []
    if VERDICTS.index(result.verdict) > VERDICTS.index(limits["verdict"]):
        problems.append(f"the result is {result.verdict}: {result.warnings[0]['message']}")
    lengths = result.parameters.query("unit == 'mm'")
    figures = {
        "rms": ("the error", result.rms["held_out"] or result.rms["after"]),
        "change": ("the largest change of a length", (lengths["value"] - lengths["nominal"]).abs().max()),
    }
    if isinstance(result, Result):
        tool = result.to_dict()["tool"]
        # A σ that is not known meets no limit.
        figures["tool"] = (
            "the tool's worst σ",
            (tool[judged_in(tool).name] or {"worst": float("inf")})["worst"],
        )
    if check_table is not None:
        figures["tolerance"] = (
            f"the largest error on {limits['table']}",
            check(result, check_table)["worst"]["error"],
        )
    return problems + [
        f"{what} is {value:.3g}, over {limits[key]:g}"
        for key, (what, value) in figures.items()
        if limits[key] and value > limits[key]
    ]
