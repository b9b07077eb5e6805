"""The effects that a machine's measurements could show, each with the priors that are worth trying for it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Array, rms
from calib.model.effects.conditions import MIN_MOVE
from calib.model.effects.kinds import Backlash, Compliance, Curve, Cyclic, Effect, Scale, Situation, Thermal
from calib.model.effects.loads import MOMENTS, PLATFORM, mass_points
from calib.trust.effects.curves import TURN, Travel, curve_spectra, curve_waves

# The values below are round values chosen by judgement.

# A joint needs this many distinct positions for a curve or a wave, which would match almost any error at fewer. A
# higher limit leaves coarse grids without them.
_MIN_POSITIONS = 5
# Backlash needs this many arrivals from each side. With fewer, it cannot be told from the joint's error at those stops,
# however many rows are measured there while other joints move.
_MIN_ARRIVALS = 3
# The most waves in a curve. They reach the 64th harmonic of a turn, beyond the errors of common gears and encoders. The
# time of a fit grows with the square of their number.
MAX_WAVES = 128
# The largest prior σ of an effect, as a share of its joint's scale. An effect that the geometry can nearly imitate
# could otherwise take any size. A lower limit shrinks gross real effects.
_LARGEST_SIGMA = 0.01
# The largest prior σ of the slope of a curve or a wave. A steeper one is no error of a screw or a gear, but stands in
# for something else, as where a joint hardly moves. The trade-off is the same.
_LARGEST_SLOPE = 0.03
# A load counts as changing if it varies by this share of the largest on any joint. Smaller changes come from errors of
# the geometry, as when the first axis of an arm is not quite upright.
_MIN_LOAD_CHANGE = 0.01
# The temperature must vary by this much (K). Less is within the error of a workshop's thermometer.
_MIN_WARMING = 0.2
# The relative σ of the lesser terms of an effect: those of single masses beside the rough distribution of them all,
# and those of a centre of mass that is off the platform's origin.
_MINOR = 0.3


@dataclass(frozen=True, eq=False)
class Family:
    """One possible effect. Each column of `root` holds the sizes of one term, about as large as the joint's scale.

    `priors` holds, by label, the relative σ of the first terms. `tries` is the number of forms among which this one was
    the best. A curve also has the `travel` that it covers.
    """

    effect: Effect
    root: Array
    priors: Mapping[str, Array]
    tries: int = 1
    travel: Travel | None = None

    @property
    def key(self) -> tuple[str, str]:
        """The effect's name and joint. Only cyclic errors of different periods share them."""
        return self.effect.name, self.effect.joint

    @cached_property
    def largest_sigmas(self) -> dict[str, float]:
        """The largest believable factor on each of the `priors`."""
        return {label: self._largest_sigma(label) for label in self.priors}

    def _largest_sigma(self, label: str) -> float:
        effect, weights, slope = self.effect, self.priors[label], 0.0
        if isinstance(effect, Curve):
            slope = (
                rms(np.linalg.norm(np.diff(self.root[:, : len(weights)] * weights, axis=0), axis=1))
                / effect.step
            )
        elif isinstance(effect, Cyclic):
            slope = 2 * np.pi * self.root[0, 0] / effect.period
        return min(_LARGEST_SIGMA, _LARGEST_SLOPE / slope if slope else np.inf)

    def with_terms(self, count: int) -> "Family":
        """Return the family of the first `count` terms. A curve gets a table that is no finer than those need."""
        if not self.travel:
            return replace(self, root=self.root[:, :count])
        curve, waves = curve_waves(self.effect.joint, self.travel, count)
        size = np.abs(self.root[:, 0]).max() / np.abs(waves[:, 0]).max()
        return replace(self, effect=curve, root=waves * size)


def possible_families(
    situations: Sequence[Situation], names: Collection[str], max_waves: int
) -> Iterator[Family]:
    """Yield the families with these `names` that the measured `situations` could show."""
    kinematics = situations[0].kinematics
    for joint, scale in zip(kinematics.structure.joints, kinematics.joint_scales, strict=True):
        positions = np.concatenate([situation.position(joint) for situation in situations])
        if np.ptp(positions) > 10 * MIN_MOVE * scale:
            families = [
                *_along_travel(situations, joint, scale, positions, max_waves),
                *_backlash(situations, joint, scale),
            ]
            yield from (family for family in families if family.effect.name in names)
    if Compliance.name in names:
        yield from _compliances(situations)
    if Thermal.name in names:
        yield from _thermals(situations)


def _single(effect: Effect, size: float) -> Family:
    return Family(effect, size * np.eye(len(effect.sizes)), {"": np.ones(len(effect.sizes))})


def _middle(positions: Array) -> float:
    """Return the middle of the `positions`, rounded to read well in a file."""
    return round(float(positions.mean()), 2 - int(np.floor(np.log10(np.ptp(positions) or 1))))


def _along_travel(
    situations: Sequence[Situation], joint: str, scale: float, positions: Array, max_waves: int
) -> Iterator[Family]:
    """Yield the scale of a joint, its errors of once and twice a turn, and its curve."""
    yield _single(Scale(joint, np.zeros(1), _middle(positions)), scale / positions.std())
    travel = Travel.of(positions, situations[0].kinematics.structure.is_periodic(joint))
    places = (positions - travel.low) % (travel.repeat or np.inf)
    distinct = len(np.unique(np.round(places / (travel.width or np.inf) * 2 * MAX_WAVES)))
    if distinct < _MIN_POSITIONS:
        return
    for period in (TURN, TURN / 2) if travel.repeat else ():
        yield replace(wave_family(joint, scale, travel, period), priors={f"period {period}": np.ones(2)})
    curve, waves = curve_waves(joint, travel, count := min(distinct, max_waves))
    yield Family(curve, scale * waves, curve_spectra(count), travel=travel)


def wave_family(joint: str, scale: float, travel: Travel, period: float) -> Family:
    """Return the family of a cyclic error with this `period`, which fades outside the `travel`."""
    if travel.is_full_turn:
        return _single(Cyclic(joint, np.zeros(2), period), scale)
    measured = (float(f"{travel.low:.6g}"), float(f"{travel.high:.6g}"))
    return _single(Cyclic(joint, np.zeros(2), period, measured, travel.repeat), scale)


def _backlash(situations: Sequence[Situation], joint: str, scale: float) -> Iterator[Family]:
    """Yield the backlash of a joint, if it came to rest from each side often enough."""
    arrivals = []
    for own in situations:
        directions = own.conditions.directions[:, own.number(joint)]
        has_moved = np.abs(np.diff(own.position(joint), prepend=np.inf)) > MIN_MOVE * scale
        # A stated direction stands for an approach that the table does not show.
        arrivals.append(directions[has_moved] if joint in own.conditions.from_order else directions)
    if min((np.concatenate(arrivals) == side).sum() for side in (-1, 1)) >= _MIN_ARRIVALS:
        yield _single(Backlash(joint, np.zeros(1)), 2 * scale)


def _compliances(situations: Sequence[Situation]) -> Iterator[Family]:
    """Yield the compliance of each joint whose load changes."""
    kinematics = situations[0].kinematics
    joints, points = kinematics.structure.joints, [*mass_points(kinematics.structure), *MOMENTS]
    payloads = np.concatenate([own.conditions.payload for own in situations])
    known = payloads[~np.isnan(payloads)]
    reference = float(np.median(known).round(6)) if known.size else None
    further = np.nan_to_num(payloads - (reference or 0.0))[:, None]
    loads = {
        joint: np.nan_to_num(np.vstack([own.loads(joint, points) for own in situations])) for joint in joints
    }
    # A first moment of 1 kg·m would be a large one on a small machine, so it is taken at a tenth of the size.
    levers = np.where(np.isin(points, MOMENTS), kinematics.size / 10_000, 1.0)
    on_platform = np.isin(points, (PLATFORM, *MOMENTS))
    units = kinematics.structure.units
    for joint, scale in zip(joints, kinematics.joint_scales, strict=True):
        largest = max(np.abs(loads[other] * levers).max() for other in joints if units[other] == units[joint])
        least = max(_MIN_LOAD_CHANGE * largest, 1e-6)
        own = (loads[joint] * levers).std(axis=0) > least
        carried = on_platform & (
            (loads[joint] * levers * further).std(axis=0) > least * further.std() + 1e-12
        )
        if own.any() or carried.any():
            at_own, at_payload = (tuple(np.array(points)[marked].tolist()) for marked in (own, carried))
            effect = Compliance(joint, np.zeros(own.sum() + carried.sum()), at_own, at_payload, reference)
            shapes = np.hstack([loads[joint][:, own], loads[joint][:, carried] * further])
            yield _compliance_family(effect, shapes / scale, np.concatenate([levers[own], levers[carried]]))


def _compliance_family(effect: Compliance, shapes: Array, levers: Array) -> Family:
    """Return the family of a compliance whose sizes have these `shapes`, in units of the joint's scale.

    Its first term is that of equal masses at all points, which is roughly how a machine's weight is spread. The others
    are those of each mass, and of the payload.
    """
    is_own = np.arange(len(levers)) < len(effect.weights)
    is_mass = ~np.isin([*effect.weights, *effect.payloads], MOMENTS)
    root = np.column_stack([is_own & is_mass, np.diag(levers)])
    for part in (np.append(True, is_own), np.append(False, ~is_own)):
        root[:, part] /= (shapes @ root[:, part]).std(axis=0).max(initial=0) or 1
    of_payload = np.where(is_mass, 1, _MINOR) * ~is_own
    priors = {
        "rough": np.append(1, of_payload),
        "each mass": np.append(1, is_own * 1.0 + of_payload),
        "mostly payload": np.append(_MINOR**2, _MINOR**2 * is_own + of_payload),
    }
    return Family(
        effect,
        root,
        {label: own for label, own in priors.items() if effect.payloads or label != "mostly payload"},
    )


def _thermals(situations: Sequence[Situation]) -> Iterator[Family]:
    """Yield the growth of the whole machine and of each joint, if the temperature varies."""
    temperatures = np.concatenate([own.conditions.temperature for own in situations])
    known = temperatures[~np.isnan(temperatures)]
    if not known.size or np.ptp(known) < _MIN_WARMING:
        return
    kinematics, reference, spread = situations[0].kinematics, round(float(known.mean()), 1), known.std()
    yield _single(Thermal("", np.zeros(1), reference), 1 / spread)
    for joint, scale in zip(kinematics.structure.joints, kinematics.joint_scales, strict=True):
        positions = np.concatenate([own.position(joint) for own in situations])
        # A part that is as long as the joint's scale changes that joint's own scale by the same fraction.
        is_length = kinematics.structure.units[joint] == "mm"
        root = np.diag([scale, 1.0 * is_length])[:, : 1 + is_length] / spread
        yield Family(
            Thermal(joint, np.zeros(2), reference, _middle(positions)), root, {"": np.ones(1 + is_length)}
        )
