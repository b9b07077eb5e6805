"""Faults of an instrument: a wrong scale, and a camera that was bumped."""

from collections.abc import Iterator

import numpy as np

from calib.arrays import subsample
from calib.identify.fitted_setups import by_setup_values
from calib.measurements.instrument_scale import INSTRUMENT_SCALE, INSTRUMENTS
from calib.trust.faults.catalogue import LARGEST_SCALE, Fault, FaultCatalogue, more_or_less

# The most pictures that are tried as the first after a bump of the camera. More place the bump more exactly in a
# long run, but each costs a test. This is a round value chosen by judgement.
_BUMP_CANDIDATES = 60


def instrument_faults(catalogue: FaultCatalogue) -> Iterator[Fault]:
    """Yield the faults that the instrument of each measurement could have."""
    for index, measurement in enumerate(catalogue.measurements):
        if not (
            measurement.noise_in_joints or measurement.has_free_scale or measurement.kind == "orientation"
        ):
            yield _instrument_scale(catalogue, index)
        if measurement.pictures is not None:
            yield from _camera_bump(catalogue, index)


def _instrument_scale(catalogue: FaultCatalogue, index: int) -> Fault:
    """Return the fault of an instrument whose lengths are all wrong by one factor."""
    measurement, rows = catalogue.measurements[index], catalogue.parts[index].rows
    lengths = [channel.unit == "mm" for channel in measurement.channels]
    predicted = np.nan_to_num(measurement.measured + catalogue.fitted.residuals[index])[rows] * lengths
    return Fault(
        "scale",
        measurement.table.name,
        catalogue.reading_error_terms(index, predicted[:, :, None]),
        lambda sizes: (
            f"wrong scale in {measurement.table.name}: lengths read {more_or_less(sizes[0])} than they are"
        ),
        lambda _: (
            "Check the instrument against a known length, and the temperature."
            + f" To fit its scale, add --free +{INSTRUMENT_SCALE}." * (measurement.kind in INSTRUMENTS)
        ),
        LARGEST_SCALE,
    )


def _camera_bump(catalogue: FaultCatalogue, index: int) -> Iterator[Fault]:
    """Yield the fault of a camera whose pose changed from one picture on, for the picture that explains most."""
    measurement, rows = catalogue.measurements[index], catalogue.parts[index].rows
    pictures = np.asarray(measurement.pictures)[rows]
    by_camera = by_setup_values(catalogue.fitted, index, rows)[:, :, :6]
    picture_starts = np.flatnonzero(np.diff(pictures)) + 1
    steps = {
        first: catalogue.reading_error_terms(
            index, by_camera * (np.arange(len(rows)) >= first)[:, None, None]
        )
        for first in subsample(picture_starts, _BUMP_CANDIDATES)
    }
    gains = {
        first: test.explained for first, terms in steps.items() if (test := catalogue.regression.test(terms))
    }
    if gains:
        first = max(gains, key=gains.__getitem__)
        name = measurement.table.raw("image").iloc[rows[first]]
        message = f"the camera was bumped before {name}"
        fix = "Fix it firmly, or fit the pictures before and after as two tables."
        yield Fault(
            "bumped", measurement.table.name, steps[first], lambda _: message, lambda _: fix, tries=len(steps)
        )
