"""The assessment of a geometry fit as a record, and the tables of accuracy and residuals that are stored beside it."""

import numpy as np
import pandas as pd

from calib.arrays import rms
from calib.files.records import Record
from calib.identify.estimator import Estimate
from calib.identify.tool_quantity import NOT_MODELLED, POSITION
from calib.measurements.implied_encoders import encoders_of
from calib.model.commanded_poses import POSE, poses_of
from calib.results.common_record import verdict_entries
from calib.trust.assessment import Assessment
from calib.trust.bound import ErrorBound
from calib.trust.outliers import outlier_lines
from calib.trust.tool_uncertainty import ToolUncertainty
from calib.trust.unidentifiable import unidentifiable_groups
from calib.trust.verdict import is_change_significant

_NEXT_STEP_IF_CHANGED = (
    "Check it on new measurements with 'calib check', then use the calibrated machine.toml."
)
_NEXT_STEP_IF_UNCHANGED = "There is nothing to correct: the changes are within their error bars."


def trust_record(assessment: Assessment) -> Record:
    """Return the entries of result.json that say how far a fit can be trusted.

    They are the verdict with its warnings, the outliers and jumps, the effects, the error bound, the uncertainty at the
    tool, the unidentifiable combinations of parameters, the course of any global search, and the validation.
    """
    accuracy = assessment.accuracy
    measurements, significant = accuracy.fitted.problem.measurements, is_change_significant(accuracy.fitted)
    next_step = _NEXT_STEP_IF_CHANGED if significant else _NEXT_STEP_IF_UNCHANGED
    return {
        **verdict_entries(assessment.findings, next_step, change_is_significant=significant),
        "next_step": _next_step(assessment, next_step),
        "outliers": [
            {"file": measurement.table.name, "line": line}
            for index, measurement in enumerate(measurements)
            if not measurement.implied
            for line in outlier_lines(measurements, assessment.outliers, index)
        ],
        "jumps": [jump._asdict() for jump in assessment.jumps],
        "effects": list(assessment.effects),
        "bound": _bound_entry(assessment),
        "tool": _tool_uncertainty(accuracy),
        "unseen": [combination._asdict() for combination in unidentifiable_groups(accuracy)],
        "search": assessment.searched
        and {
            "method": accuracy.fitted.problem.options.search,
            "history": assessment.searched.history,
            "rivals": assessment.searched.rivals,
        },
        "validation": {
            "not_held_out": assessment.not_held_out or None,
            "halves": assessment.halves._asdict() if assessment.halves else None,
        },
    }


def _next_step(assessment: Assessment, if_clean: str) -> str:
    """Return the advice of the worst warning. For a good result, skip slight warnings and say how to use it."""
    if assessment.verdict != "good":
        return assessment.findings[0].mend
    if not (worthwhile := [finding.mend for finding in assessment.findings if not finding.slight]):
        return if_clean
    return worthwhile[0] + f" After that, {if_clean[0].lower()}{if_clean[1:]}" * (
        if_clean == _NEXT_STEP_IF_CHANGED
    )


def _bound_entry(assessment: Assessment) -> Record:
    """Return the error bound, the region in which it holds, and what is known of the rest of the workspace."""
    accuracy, bound = assessment.accuracy, assessment.bound
    if assessment.verdict == "rejected":
        bound = ErrorBound(why_not="the result is rejected")
    elif bound is None:
        bound = ErrorBound(why_not=assessment.not_held_out or "no row can be predicted from the others")
    names, _, visited = accuracy.coordinate_values
    outside = accuracy.is_extrapolated
    return bound._asdict() | {
        "why_not": bound.why_not or None,
        "readings": [entry._asdict() for entry in bound.readings],
        "region": {name: [values.min(), values.max()] for name, values in zip(names, visited.T, strict=True)},
        "outside": {
            "share": outside.mean(),
            "worst_position_std": accuracy.sigmas[0][outside].max()
            if outside.any() and accuracy.has_position
            else None,
            "worst_orientation_std": accuracy.sigmas[1][outside].max()
            if outside.any() and accuracy.sigmas[1].max() > NOT_MODELLED
            else None,
        },
    }


def _tool_uncertainty(accuracy: ToolUncertainty) -> Record:
    """Return the typical (rms) and the worst σ of the tool over the workspace, in mm and degrees.

    The orientation is None if no free parameter affects it, and so is the position if the fit is 'judged_by' the
    orientation. 'position_without_scale' is given only if the measurements cannot determine the machine's overall size.
    """
    position, orientation = ({"typical": rms(sigmas), "worst": sigmas.max()} for sigmas in accuracy.sigmas)
    return {
        "judged_by": accuracy.judged.name,
        "position": position if accuracy.has_position else None,
        "orientation": orientation if orientation["worst"] > NOT_MODELLED else None,
        "centre_wander": accuracy.centre_wander and accuracy.centre_wander._asdict(),
        "position_without_scale": accuracy.typical_sigmas[0]
        if accuracy.knowledge.scaling.size and accuracy.judged is POSITION
        else None,
        "frames_removed": accuracy.knowledge.frames.shape[1] > 0,
        "workspace": accuracy.workspace.source,
        "beyond_data": accuracy.is_extrapolated.mean(),
    }


def accuracy_table(accuracy: ToolUncertainty) -> pd.DataFrame:
    """Return the table `Result.accuracy`, which has a row for each sample of the workspace."""
    table = pd.DataFrame(accuracy.machine.kinematics.poses(accuracy.workspace.states), columns=list(POSE))
    position, orientation = accuracy.sigmas
    position = position if accuracy.has_position else np.full(len(position), np.nan)
    joints = {
        f"joint_{name}": values
        for name, values in zip(accuracy.machine.joints, accuracy.workspace.states.T, strict=False)
    }
    return table.assign(
        **joints, position_std=position, orientation_std=orientation, beyond_data=accuracy.is_extrapolated
    )


def residual_table(fitted: Estimate) -> pd.DataFrame:
    """Return the table `Result.residuals`, which has a row for each row of the user's tables that could be read."""
    measurements, parts = fitted.problem.measurements, []
    for index, measurement in enumerate(measurements):
        if measurement.implied:
            continue
        part = _residual_rows(fitted, index)
        if (found := encoders_of(measurements, index)) and len(found[1].extra_rows):
            number, encoders = found
            extra, times = encoders.extra_rows, encoders.run.times()
            # These rows have residuals of the joints, but no error in the sense of their table's rms.
            joints_only = _residual_rows(fitted, number).iloc[encoders.own_rows[extra, 0]]
            joints_only = joints_only.assign(
                table=index + 1, line=encoders.run.lines[extra], error_before=np.nan, error_after=np.nan
            )
            part = pd.concat([part, joints_only]).sort_values("line", kind="stable")
            part["t"] = np.nan if times is None else times
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def _residual_rows(fitted: Estimate, index: int) -> pd.DataFrame:
    """Return the rows of `residual_table` for measurement `index`."""
    problem = fitted.problem
    measurement = problem.measurements[index]
    table, states = measurement.table, fitted.point.states[index][:, 0]
    # Where the fit has no configuration for a row, the configuration of the nominal geometry stands in.
    states = np.where(np.isnan(states), measurement.states[:, 0], states)
    poses = problem.machine.kinematics.assembly(states, (), problem.parameters(fitted.point.offsets))
    times = table.times()
    columns = {
        "table": index + 1,
        "line": table.lines,
        "outlier": np.isin(np.arange(len(table)), np.setdiff1d(measurement.rows, problem.used[index])),
        "t": np.nan if times is None else times,
        **{
            f"joint_{n}": q for n, q in zip(problem.machine.joints, measurement.readings[:, 0].T, strict=True)
        },
        **{f"tool_{name}": values for name, values in zip(POSE, poses_of(poses).T, strict=True)},
        "error_before": _row_rms(measurement.errors(fitted.nominal_residuals[index])),
        "error_after": _row_rms(measurement.errors(fitted.residuals[index])),
        **{
            f"residual_{c.name}": r
            for c, r in zip(measurement.channels, fitted.residuals[index].T, strict=True)
        },
    }
    return pd.DataFrame(columns)


def _row_rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(errors**2, axis=1))
