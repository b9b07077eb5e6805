"""Checking an applied result with a short repeat of the procedure that produced it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from acquisition.devices.operator import Operator
from acquisition.runs.journal import Journal, header_for_result
from acquisition.runs.measuring import ROUTINES, measure
from acquisition.runs.wiring import Wiring
from acquisition.simulation.controller import virtual_url_beside
from calib.api.checking import check
from calib.model.machine_file import with_effects
from calib.reports.text.formatting import format_number
from calib.results.loading import as_geometry_result

# Upper limits on a procedure's options when it is repeated as a check. Nothing but the instrument's placement is
# fitted, so few readings do. Fewer poses give a less certain rms, and more keep the operator longer. Chosen by
# judgement.
_SHORT_RUN_LIMITS = {"repeats": 1, "count": 12}


def can_recheck(folder: Path) -> bool:
    """Return whether a guided procedure produced this result, and did so without a `source` of files or pictures."""
    header = header_for_result(folder, as_geometry_result(folder).nominal.text)
    return header.get("procedure") in ROUTINES and not header["options"].get("source")


def recheck(
    folder: Path, controller: str | None, gauges: Sequence[str], simulate: bool, operator: Operator
) -> str:
    """Measure a few poses again, and return a sentence that compares the errors of the present and old geometry.

    The journal of the check goes into a new folder check-N inside the result folder.
    """
    header = Journal(folder).header
    options = {
        name: min(value, _SHORT_RUN_LIMITS[name]) if name in _SHORT_RUN_LIMITS else value
        for name, value in header["options"].items()
    }
    if simulate:
        controller = virtual_url_beside(folder, header.get("seed", 0), header.get("hidden"))
    check_folder = next(path for path in (folder / f"check-{n}" for n in count(1)) if not path.exists())
    result, routine = as_geometry_result(folder), ROUTINES[header["procedure"]](**options)
    running, table = measure(routine, result.nominal, check_folder, Wiring(controller, gauges), operator)
    new_setup = routine.fit_options().get("frame") != "base"
    # A controller's kinematics are rigid, so the effects that a machine file declares must not lessen these errors.
    rigid = replace(result, nominal=with_effects(result.nominal, []), machine=with_effects(running, []))
    outcome = check(rigid, table, new_setup=new_setup)
    errors, unit = outcome["rms"], outcome["rms_unit"]
    sentence = (
        f"Error (rms) on {len(table)} new readings: {format_number(errors['after'], unit)} with the geometry that it "
        f"runs now, {format_number(errors['before'], unit)} with the old one"
    )
    if result.machine.effects:
        modelled = check(result, table, new_setup=new_setup)["rms"]["after"]
        # Where the controller compensates the effects, allowing for them again only adds to the error.
        if modelled < errors["after"]:
            sentence += (
                f". The calibrated machine with its effects predicts them to {format_number(modelled, unit)}. "
                "The rest comes from effects that the controller does not hold."
            )
    return sentence
