"""What a fault is, and how an error of a joint or of an instrument becomes terms of the linearised fit."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from calib.arrays import Array
from calib.identify.effects import EffectTerms
from calib.identify.estimator import Estimate
from calib.identify.fitted_effects import situations_of, terms_of
from calib.model.effects.kinds import Effect, Scale, Situation
from calib.model.winches import cable_per_reading, gearing
from calib.trust.findings import two_digit_text
from calib.trust.linearised_fit import linearise_fit
from calib.trust.run_order import run_orders
from calib.trust.significance import Regression, TermTest

# The tuning values below are round values chosen by judgement.

# A fitted fault above its limit is not reported, because it more likely stands in for an error of the model. Higher
# limits give such false diagnoses, and lower ones hide gross real faults.
LARGEST_ERROR = 0.04  # backlash, drift or cyclic error, as a share of the joint's scale
LARGEST_OFFSET = 0.1  # a missing constant, as a share of the joint's scale
LARGEST_SCALE = 0.3  # the relative error of a scale factor


class Fault(NamedTuple):
    """One possible fault, ready to be tested.

    `code` is the warning code, and `subject` names the joint, parameter or table. `terms` are the columns that the
    fault adds to the regression. `describe` turns their fitted coefficients into a message, and `advise` turns the
    outcome of their test into what the user should do.
    """

    code: str
    subject: str
    terms: Array
    describe: Callable[[Array], str]
    advise: Callable[[TermTest], str]
    # The largest believable size. A larger one points to some other error of the model.
    limit: float = np.inf
    # The number of alternatives (periods, pictures) among which this fault was the best.
    tries: int = 1
    # Labels of rows that may share an error; see Regression.test.
    clusters: Array | None = None
    # The parameter of the machine file that has the wrong value, if the fault is one.
    parameter: str = ""

    @property
    def is_parameter(self) -> bool:
        """Whether another fit removes the fault, with no work at the machine."""
        return bool(self.parameter)


class FaultCatalogue:
    """A fit and its regression, with the means to build the terms of any fault.

    The regression's linearised fit must hold extra derivatives by all the joints and then by the `fixed` parameters.
    Throughout, `index` is the number of a measurement and `joint` is the number of a joint.
    """

    def __init__(self, fitted: Estimate, regression: Regression, fixed: Sequence[str]) -> None:
        self.fitted, self.regression, self.fixed = fitted, regression, fixed
        self.machine, self.measurements = fitted.problem.machine, fitted.problem.measurements
        self.parts = regression.linearised.parts
        self.units, self.scales = self.machine.structure.units, self.machine.kinematics.scales
        self.runs = run_orders(self.measurements)
        self.gains = cable_per_reading(self.machine.kinematics)
        # These are the joint values as the fit corrected them, where it did. Raw readings share their noise with the
        # residuals, so terms built from them would correlate with the residuals without any fault.
        self.readings = [states[:, :, : len(self.machine.joints)] for states in fitted.point.states]

    def with_effects_advised(self, advice: str, purpose: str = "To compensate for it instead") -> str:
        """Return the `advice`, followed by that to fit effects, unless this fit has sought them already."""
        if "auto" in self.fitted.problem.options.effects:
            return advice
        return f"{advice} {purpose}, fit with --effects auto."

    @classmethod
    def of(cls, fitted: Estimate, rows: Sequence[Array], fixed: Sequence[str] = ()) -> Self:
        """Return the catalogue for the fit, linearised at the given `rows` of each measurement."""
        extra = [*fitted.problem.machine.joints, *fixed]
        return cls(fitted, Regression(linearise_fit(fitted, rows, extra)), fixed)

    def joint_groups(self) -> Iterator[tuple[str, str, list[int]]]:
        """Yield (name, unit, joint numbers) for each joint alone, and for all joints if they share a unit."""
        joints = self.machine.joints
        yield from ((name, self.error_unit(number), [number]) for number, name in enumerate(joints))
        if len(joints) > 1 and len({self.units[name] for name in joints}) == 1:
            yield "all joints alike", self.error_unit(0), list(range(len(joints)))

    def joint_error_terms(self, joints: Sequence[int], error: Callable[[int], Array]) -> Array:
        """Return the terms for an error that is added to each of `joints`.

        `error(index)` gives the error's shape (rows, configurations, terms) in one measurement.
        """
        return self.effect_terms(
            EffectTerms(joints, {index: error(index) for index in range(len(self.parts))})
        )

    def effect_terms(self, effect: EffectTerms) -> Array:
        """Return the terms by which an effect changes the residuals."""
        return self.regression.stack_terms(
            [
                effect.derivatives(index, part.rows, part.by_extra, self.gains)
                for index, part in enumerate(self.parts)
            ]
        )

    def reading_error_terms(self, index: int, errors: Array) -> Array:
        """Return the terms for `errors` (rows, channels, terms) in the instrument's readings of one measurement."""
        part = self.parts[index]
        whitened = (
            errors * (part.shares / self.fitted.problem.channel_values(index, self.fitted.noise))[:, :, None]
        )
        if (mixing := self.fitted.weighting.per_row.get(index)) is not None:
            whitened = mixing[part.rows] @ whitened
        return self.regression.stack_terms(
            [whitened if other == index else None for other in range(len(self.parts))]
        )

    @cached_property
    def situations(self) -> list[list[Situation]]:
        """The situation of each configuration of each measurement, in all its rows."""
        return situations_of(self.fitted)

    def terms_of(self, effect: Effect) -> Array:
        """Return the terms of an effect, one for each of its sizes, in the unit of its joint's errors."""
        terms = terms_of(effect, self.situations)
        # A scale is a fraction whatever the joint reads in. Other sizes are wanted in mm of cable.
        return self.effect_terms(terms) / (1 if isinstance(effect, Scale) else self.gains[terms.joints[0]])

    def error_unit(self, joint: int) -> str:
        """Return the unit of a fitted error in the joint."""
        return "mm" if self.gains[joint] != 1 else self.reading_unit(self.machine.joints[joint])

    def error_scale(self, joint: int) -> float:
        """Return the joint's scale in the unit of its errors."""
        return float(self.scales[joint] * self.gains[joint])

    def reading_unit(self, joint: str) -> str:
        """Return the unit for messages about a joint: '(as read)' if its scale factor is over about 20 % from 1."""
        raw = (
            self.machine.structure.is_scaled(joint)
            and abs(np.log(gearing(self.machine.kinematics, joint))) > 0.2
        )
        return "(as read)" if raw else self.units[joint]


def more_or_less(fraction: float) -> str:
    """Return a relative error in words, such as '0.3 % more'."""
    return f"{two_digit_text(abs(100 * fraction), '%')} {'more' if fraction > 0 else 'less'}"
