"""Errors that grow steadily during a run, as those of a machine or an instrument that warms up."""

from collections.abc import Iterator

import numpy as np

from calib.arrays import Array
from calib.identify.effects import EffectTerms
from calib.trust.faults.catalogue import LARGEST_ERROR, Fault, FaultCatalogue
from calib.trust.findings import two_digit_text

# The tuning values below are round values chosen by judgement.

# the relative error of a scale factor
# The drift test cuts a run into this many time blocks, and counts each as one independent sample. With more blocks,
# slowly varying noise passes for drift. With fewer, the test loses power.
_TIME_BLOCKS = 24
# Time is confounded with the configuration if the joints explain all but this share of its variance. A higher share
# adds the caveat to more drift warnings. A lower one lets errors of the model pass for drift.
_CONFOUNDED_VARIANCE = 0.2

_ADVICE = "Let the machine and the instrument warm up, check that nothing slips, and measure again."


def drift_faults(catalogue: FaultCatalogue) -> Iterator[Fault]:
    """Yield the drifts that the run of each of the user's tables could show."""
    for index in catalogue.runs:
        yield from _drift(catalogue, index)


def _drift(catalogue: FaultCatalogue, index: int) -> Iterator[Fault]:
    """Yield faults that grow steadily over one table's run: in each joint, all joints, or the instrument.

    Time is scaled to run from −0.5 to 0.5, so a fitted size is the change over the whole run.
    """
    measurement = catalogue.measurements[index]
    table, rows = measurement.table, catalogue.parts[index].rows
    run_elapsed, in_run = catalogue.runs[index].elapsed, catalogue.runs[index].in_run
    elapsed = run_elapsed[in_run[index]]
    run_blocks = np.argsort(np.argsort(run_elapsed)) * _TIME_BLOCKS // len(run_elapsed)
    # Each row of another table gets a negative label, which keeps it out of this table's time blocks.
    time_blocks = np.concatenate(
        [run_blocks[in_run[n][p.rows]] if n in in_run else -1 - p.rows for n, p in enumerate(catalogue.parts)]
    )
    caveat = "; or an error that grows across the workspace, as the rows do" * _is_time_confounded(
        elapsed[rows], measurement.readings[rows, 0]
    )

    def fault(name: str, unit: str, terms: Array, limit: float = np.inf) -> Fault:
        def describe(sizes: Array) -> str:
            return (
                f"drift of {two_digit_text(float(np.linalg.norm(sizes)), unit)} "
                f"in {name} over the run of {table.name}{caveat}"
            )

        return Fault(
            "drift",
            f"{name} of {table.name}",
            terms,
            describe,
            lambda _: _ADVICE,
            limit,
            clusters=time_blocks,
        )

    shapes = {n: catalogue.measurements[n].visited_in_row(run_elapsed[own]) for n, own in in_run.items()}
    for name, unit, joints in catalogue.joint_groups():
        terms = catalogue.effect_terms(EffectTerms(joints, shapes))
        yield fault(name, unit, terms, LARGEST_ERROR * catalogue.error_scale(joints[0]))
    for unit in ("mm", "deg") if not measurement.noise_in_joints else ():
        if own := [number for number, channel in enumerate(measurement.channels) if channel.unit == unit]:
            terms = catalogue.reading_error_terms(
                index, elapsed[rows, None, None] * np.eye(len(measurement.channels))[:, own]
            )
            yield fault(
                f"the measured {', '.join(measurement.channels[number].name for number in own)}",
                unit,
                terms,
            )


def _is_time_confounded(times: Array, readings: Array) -> bool:
    """Return whether time is nearly a linear function of the joints, so that drift resembles a static error."""
    design = np.column_stack([np.ones(len(times)), readings])
    rest = times - design @ np.linalg.lstsq(design, times, rcond=None)[0]
    return bool(rest.var() < _CONFOUNDED_VARIANCE * times.var())
