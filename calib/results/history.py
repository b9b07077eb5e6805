"""The record of `calib history`: how each parameter and effect changes over the results of one machine."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from calib.errors import InputError
from calib.files.records import Record
from calib.files.toml_document import FORMAT
from calib.identify.tool_quantity import ORIENTATION, judged_in
from calib.reports.parameters import shown_std
from calib.results.compare import comparison_record
from calib.results.effect_sizes import effects_with_stds
from calib.results.geometry_result import Result
from calib.results.machine_or_result import workspace_states

# The probability that noise alone flags any parameter between two results. A larger value raises more false alarms, and
# a smaller one misses small changes. The customary 1 % level, stated in docs/scripts.md.
_FALSE_ALARM_RATE = 0.01


def history_record(results: Sequence[tuple[str, Result]]) -> Record:
    """Return the history of `results`, which are (name, result) pairs, as `calib history --json` prints it.

    The results are ordered by date. Rejected results are listed, but take no part in the parameters' values or the
    steps.
    """
    if len({(result.machine.kind, tuple(result.machine.settings)) for _, result in results}) != 1:
        raise InputError(
            "the results are not all of one machine" if results else "there is no result",
            "Name one machine's result folders.",
        )
    ordered = sorted(results, key=lambda entry: entry[1].to_dict()["created"])
    entries = [
        {"name": name, **{k: result.to_dict()[k] for k in ("created", "verdict", "simulated")}}
        for name, result in ordered
    ]
    usable = [(name, result) for name, result in ordered if result.verdict != "rejected"]
    records = [result.to_dict() for _, result in usable]
    free = [
        name
        for name in results[0][1].machine.settings
        if any(r["parameters"][name]["status"] != "fixed" for r in records)
    ]
    series_by_name = {
        name: {
            "values": [r["parameters"][name]["value"] for r in records],
            "stds": [shown_std(r, name) for r in records],
            "unit": records[0]["parameters"][name]["unit"],
        }
        for name in free
    }
    effects = _effect_series([result for _, result in usable])
    steps = [
        _step_entry(index, *pair, series_by_name | effects) for index, pair in enumerate(pairwise(usable))
    ]
    return {
        "format": FORMAT,
        "results": entries,
        "shown": [name for name, _ in usable],
        "parameters": series_by_name,
        "effects": effects,
        "steps": steps,
    }


def _effect_series(results: Sequence[Result]) -> Record:
    """Return the course of each effect's size, with None where a result does not model the effect.

    All sizes are taken at the joint readings of the first result's workspace, so that they can be compared.
    """
    if not any(result.machine.effects for result in results):
        return {}
    readings = workspace_states(results[0])[:, : len(results[0].machine.joints)]
    states = [result.machine.kinematics.forward(readings) for result in results]
    sizes = [
        effects_with_stds(result, own[~np.isnan(own[:, 0])])
        for result, own in zip(results, states, strict=True)
    ]
    return {
        key: {
            "values": [own.get(key, {}).get("size") for own in sizes],
            "stds": [own.get(key, {}).get("std") for own in sizes],
            **{name: entry[name] for name in ("unit", "name", "joint")},
        }
        for found in sizes
        for key, entry in found.items()
    }


def _step_entry(
    index: int, earlier: tuple[str, Result], later: tuple[str, Result], series_by_name: Record
) -> Record:
    """Return what changed from usable result number `index` to the next one.

    Each parameter, and each effect that both model, gets a two-sided z-test, with Bonferroni's correction for their
    number. The movement of the tool is tested as well, because it can show a change that no single one of them does.
    """
    limit = -ndtri(_FALSE_ALARM_RATE / 2 / max(len(series_by_name), 1))
    changed = [
        name
        for name, series in series_by_name.items()
        if None not in (pair := series["values"][index : index + 2])
        and abs(pair[1] - pair[0]) > limit * np.hypot(*series["stds"][index : index + 2]) + 1e-9
    ]
    tool = comparison_record(earlier[1], later[1])
    return {
        "to": later[0],
        "changed": changed,
        "tool_moves": tool["position"] and tool["position"]["rms"],
        "tool_turns": tool["orientation"]["rms"] if judged_in(tool) is ORIENTATION else None,
        "flagged": bool(changed) or not tool["within_error_bars"],
    }
