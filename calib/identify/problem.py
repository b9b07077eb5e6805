"""The least-squares problem: its unknowns, its weights, and its linearisation in blocks of rows.

The unknowns are the free parameters, followed by each measurement's set-up and by the sizes of any effects. They are
handled as `offsets`: changes from the nominal values, divided by the prior σ. The prior of the offsets is thus a
standard normal distribution. To *whiten* residuals is to scale them so that their noise has unit variance.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from calib.arrays import Array, batch_matvec, row_blocks
from calib.identify.effects import EffectTerms, ModelledEffect, labelled_zeros, with_terms_added
from calib.identify.noise import NoiseGroup, noise_groups
from calib.identify.options import Options
from calib.measurements.base import Measurement
from calib.measurements.registration import find_setup
from calib.model.derivatives import GROWTH
from calib.model.machine import Machine
from calib.model.machine_file import DEFAULT_PRIOR, default_prior
from calib.model.winches import cable_per_reading

# Set-up unknowns get a prior too, so that all unknowns can be treated alike. A narrower prior would pull the set-up
# towards its first estimate. A much wider one would scale the Jacobian's columns badly. All three σ are round values
# chosen by judgement.
_SETUP_PRIOR_SIZES = 10  # for a length, in multiples of the machine's size
_SETUP_PRIOR_DEGREES = 1000.0  # for an angle: several full turns, so no orientation is favoured
_SETUP_PRIOR_PIXELS = 3.0  # for the bias that all edges in a picture share


class Point(NamedTuple):
    """Values of the unknowns, with the machine's states solved for those values.

    `states` has one array (rows, configurations, variables) for each measurement.
    """

    offsets: Array
    states: list[Array]


class Weighting(NamedTuple):
    """The weights that whiten the residuals.

    Residuals are first divided by their group's entry in `sigmas`. Where the joints' noise adds to the instrument's,
    they are then multiplied by a matrix from `per_row`.
    """

    sigmas: Array
    per_row: dict[int, Array]  # whitening matrices (rows, channels, channels), by measurement index


class Block(NamedTuple):
    """The whitened residuals (rows, channels) and their derivatives, for some rows of one measurement.

    `by_offsets` (rows, channels, unknowns) is the derivative with respect to the offsets. `by_extra`
    (configurations, rows, channels, names) is the derivative with respect to any extra joints or parameters.
    `covariance` (rows, channels, channels) is the covariance that noise alone gives `residuals`. It is a projection
    matrix, whose trace is the row's number of independent readings.
    """

    measurement: int
    rows: Array
    residuals: Array
    by_offsets: Array
    by_extra: Array
    covariance: Array


class Linearisation(NamedTuple):
    """The linearised problem, compressed to a size that does not grow with the number of rows.

    `triangles` (groups, unknowns + 1, unknowns + 1) holds each noise group's R from [residuals, Jacobian] = QR.
    `counts` holds each group's number of independent readings.
    """

    triangles: Array
    counts: Array
    weighting: Weighting


@dataclass(frozen=True, eq=False)
class Problem:
    """A machine, its measurements and the options of a fit.

    `free` names the parameters to fit. For each measurement, `used` holds the indices of the rows to fit, and
    `setups` holds the best set-up for the nominal geometry. `effects` are changes of the joints' zeros, and `modelled`
    are effects of the machine. Both are fitted along with the parameters. A global search sets `initial_point`, and so
    does the choice of effects. `known_changes` says by how much parameters are known to have changed since the machine
    file was written, as a joint's zero has after a jump. Their priors are wider by that much.
    """

    machine: Machine
    measurements: Sequence[Measurement]
    options: Options
    free: list[str]
    used: list[Array]
    setups: list[Array]
    effects: Sequence[EffectTerms] = ()
    initial_point: Point | None = None
    known_changes: Mapping[str, float] = field(default_factory=dict)
    modelled: Sequence[ModelledEffect] = ()

    @classmethod
    def of(cls, machine: Machine, measurements: Sequence[Measurement], options: Options) -> "Problem":
        """Return the problem that fits every usable row, finding each measurement's set-up first."""
        setups = [find_setup(m, machine.kinematics.parameters, m.states, m.rows) for m in measurements]
        return cls(
            machine,
            measurements,
            options,
            options.free_parameters(machine),
            [m.rows for m in measurements],
            setups,
            list(labelled_zeros(measurements)),
        )

    def with_rows(self, used: Sequence[Array]) -> "Problem":
        """Return the same problem with other rows to fit."""
        return replace(self, used=list(used))

    def starting_from(self, values: Array, setups: Sequence[Array], states: list[Array]) -> "Problem":
        """Return the same problem, to be started from other `values` of the free parameters than the nominal ones."""
        start = np.concatenate([values, *setups, self.nominal[self.effect_slice]])
        return replace(self, initial_point=Point((start - self.nominal) / self.priors, states))

    @cached_property
    def declared(self) -> dict[str, float]:
        """The declared σ of each column that has one. The options override the machine file's σ for a joint."""
        columns = [*self.machine.joints, *(channel.name for m in self.measurements for channel in m.channels)]
        in_file = {name: joint.sigma for name, joint in self.machine.sensors.items() if joint.sigma}
        return in_file | self.options.declared_noise(dict.fromkeys(columns))

    @cached_property
    def groups(self) -> list[NoiseGroup]:
        """The noise groups of all measurements."""
        return noise_groups(self.measurements, self.declared)

    @cached_property
    def nominal(self) -> Array:
        """The values of the unknowns when all offsets are zero."""
        parameters = [self.machine.settings[name].value for name in self.free]
        return np.concatenate([parameters, *self.setups, np.zeros(len(self._effect_priors))])

    @cached_property
    def _all_terms(self) -> list[EffectTerms]:
        return [*self.effects, *(modelled.terms for modelled in self.modelled)]

    @cached_property
    def _effect_priors(self) -> list[float]:
        return [effect.prior for effect in self._all_terms for _ in range(effect.terms)]

    @cached_property
    def gains(self) -> Array:
        """The size of one unit of each joint's reading, in the unit of the effects' sizes."""
        return cable_per_reading(self.machine.kinematics)

    @cached_property
    def priors(self) -> Array:
        """The prior σ of each unknown, in its own unit."""
        wide = {
            "mm": _SETUP_PRIOR_SIZES * self.machine.kinematics.size,
            "deg": _SETUP_PRIOR_DEGREES,
            "px": _SETUP_PRIOR_PIXELS,
        }
        setup = [unknown.prior or wide[unknown.unit] for m in self.measurements for unknown in m.unknowns]
        free = [np.hypot(self.machine.settings[n].sigma, self.known_changes.get(n, 0.0)) for n in self.free]
        return np.array(free + setup + self._effect_priors)

    @cached_property
    def natural_units(self) -> Array:
        """The natural unit of each unknown, expressed as an offset.

        A natural unit is the default prior σ: 5 mm, 1°, 1 px, or 1 % of a factor. Step limits and tolerances use it,
        so that they do not depend on the priors that the user gave.
        """
        parameters = [self.machine.settings[name] for name in self.free]
        sizes = [default_prior(p.unit, p.value) for p in parameters]
        sizes += [u.prior or DEFAULT_PRIOR[u.unit] for m in self.measurements for u in m.unknowns]
        return np.array(sizes + self._effect_priors) / self.priors

    def setup_slice(self, index: int) -> slice:
        """Return the slice of the unknowns that holds the set-up of measurement `index`."""
        first = len(self.free) + sum(map(len, self.setups[:index]))
        return slice(first, first + len(self.setups[index]))

    @property
    def effect_slice(self) -> slice:
        """The slice of the unknowns that holds the sizes of the effects."""
        return slice(len(self.nominal) - len(self._effect_priors), len(self.nominal))

    @property
    def modelled_slices(self) -> list[slice]:
        """The slice of the unknowns that belongs to each of the `modelled` effects. They come last."""
        counts = [modelled.terms.terms for modelled in self.modelled]
        ends = len(self.nominal) - sum(counts) + np.cumsum(counts)
        return [slice(end - count, end) for count, end in zip(counts, ends.tolist(), strict=True)]

    def corrected(self, index: int, offsets: Array) -> Measurement:
        """Return measurement `index` with the effects at `offsets` added to its joints' readings."""
        measurement = self.measurements[index]
        if not any(index in effect.shapes for effect in self._all_terms):
            return measurement
        sizes = self.values(offsets)[self.effect_slice]
        return with_terms_added(measurement, index, self._all_terms, sizes, self.gains)

    def values(self, offsets: Array) -> Array:
        """Return the unknowns at `offsets`, in their own units."""
        return self.nominal + offsets * self.priors

    def parameters(self, offsets: Array) -> dict[str, float]:
        """Return every parameter of the machine by name, with the free ones at `offsets`."""
        return {
            **self.machine.kinematics.parameters,
            **dict(zip(self.free, self.values(offsets).tolist(), strict=False)),
        }

    def start(self) -> Point:
        """Return the point where the fit starts: `initial_point` if there is one, or else the nominal geometry."""
        return self.initial_point or Point(np.zeros(len(self.nominal)), [m.states for m in self.measurements])

    def channel_values(self, index: int, by_group: Array) -> Array:
        """Return a value for each channel of measurement `index`, given a value for each noise group."""
        values = np.zeros(len(self.measurements[index].channels))
        for group, value in zip(self.groups, by_group, strict=True):
            if group.measurement == index:
                values[group.channels] = value
        return values

    def _joint_noise(self, index: int, sigmas: Array) -> Array | None:
        """Return each joint's σ as it is read if the channels of measurement `index` are the joints, or else None."""
        measurement = self.measurements[index]
        return self.channel_values(index, sigmas) / measurement.gains if measurement.noise_in_joints else None

    def solve_states(self, offsets: Array, near: Point, sigmas: Array, every_row: bool = False) -> Point:
        """Return the point at `offsets`, solving the states by starting from those of `near`.

        The states are NaN in rows where the machine cannot be assembled. Only the used rows are solved, unless
        `every_row` is set.
        """
        parameters, states = self.parameters(offsets), []
        for index in range(len(self.measurements)):
            measurement = self.corrected(index, offsets)
            rows = np.arange(len(measurement.table)) if every_row else self.used[index]
            start = np.where(np.isnan(near.states[index]), self.start().states[index], near.states[index])
            states.append(measurement.track(parameters, start, rows, self._joint_noise(index, sigmas)))
        return Point(offsets, states)

    def is_assembled(self, point: Point) -> bool:
        """Return whether the machine can be assembled in every used row of `point`."""
        return not any(
            np.isnan(states[rows]).any() for states, rows in zip(point.states, self.used, strict=True)
        )

    def residuals(self, point: Point) -> list[Array]:
        """Return each measurement's predicted minus measured values, (rows, channels).

        The states of `point` must have been solved for every row.
        """
        parameters, values = self.parameters(point.offsets), self.values(point.offsets)
        return [
            self.corrected(index, point.offsets).residuals(
                parameters, values[self.setup_slice(index)], states
            )
            for index, states in enumerate(point.states)
        ]

    def weighting(self, point: Point, sigmas: Array) -> Weighting:
        """Return the weights for the noise groups' `sigmas`.

        Declared joint noise is propagated to the instrument's readings to first order, which gives each row its own
        covariance. Ordinary least squares ignores the joint noise.
        """
        weighting = Weighting(sigmas, {})
        joint_sigmas = np.array([self.declared.get(joint, 0.0) for joint in self.machine.joints])
        if not joint_sigmas.any() or self.options.estimator == "ols":
            return weighting
        per_row: dict[int, Array] = {}
        for block in self.blocks(point, weighting, self.machine.joints, with_free=False):
            measurement, channels = self.measurements[block.measurement], block.residuals.shape[1]
            if not measurement.noise_in_joints:
                propagated = block.by_extra * joint_sigmas
                covariance = np.eye(channels) + np.einsum("pnaj,pnbj->nab", propagated, propagated)
                whitening = per_row.setdefault(
                    block.measurement, np.tile(np.eye(channels), (len(measurement.table), 1, 1))
                )
                whitening[block.rows] = np.linalg.inv(np.linalg.cholesky(covariance))
        return Weighting(sigmas, per_row)

    def blocks(
        self, point: Point, weighting: Weighting, extra: Sequence[str] = (), with_free: bool = True
    ) -> Iterator[Block]:
        """Yield the used rows in whitened blocks.

        `extra` names all the joints, and then any fixed parameters, whose derivatives are also wanted. Set `with_free`
        to False to skip the derivatives with respect to the offsets.
        """
        for index in range(len(self.measurements)):
            for rows in row_blocks(self.used[index]):
                yield self._block(index, rows, point, weighting, with_free, extra)

    def _block(
        self,
        index: int,
        rows: Array,
        point: Point,
        weighting: Weighting,
        with_free: bool,
        extra: Sequence[str],
    ) -> Block:
        free = self.free if with_free else []
        measurement, setup_slice = self.corrected(index, point.offsets), self.setup_slice(index)
        sigmas = self.channel_values(index, weighting.sigmas)
        # The effects need the derivatives by the joints. Callers that ask for extra derivatives list the joints first.
        with_effects = with_free and bool(self._all_terms)
        names = [*free, *(extra or self.machine.joints * with_effects)]
        names += [GROWTH] * (with_effects and not all(terms.joints for terms in self._all_terms))
        noise = self._joint_noise(index, weighting.sigmas)
        assemblies = measurement.assemblies(
            self.parameters(point.offsets), point.states[index][rows], names, noise
        )
        residuals, by_setup, by_names = measurement.compare(
            assemblies, self.values(point.offsets)[setup_slice], rows
        )

        by_offsets = np.zeros((*residuals.shape, len(self.nominal) if with_free else 0))
        if by_offsets.size:
            by_offsets[:, :, : len(free)], by_offsets[:, :, setup_slice] = (
                by_names[..., : len(free)].sum(axis=0),
                by_setup,
            )
            if with_effects:
                by_offsets[:, :, self.effect_slice] = self._by_effects(
                    index, rows, by_names[..., len(free) :]
                )
            by_offsets *= self.priors / sigmas[:, None]
        residuals, by_extra = (
            residuals / sigmas,
            by_names[..., len(free) : len(free) + len(extra)] / sigmas[:, None],
        )
        covariance = measurement.whitened_noise_covariance(assemblies, rows, sigmas)
        if index in weighting.per_row:
            whitening = weighting.per_row[index][rows]
            residuals, by_offsets, by_extra = (
                batch_matvec(whitening, residuals),
                whitening @ by_offsets,
                whitening @ by_extra,
            )
        return Block(index, rows, residuals, by_offsets, by_extra, covariance)

    def _by_effects(self, index: int, rows: Array, by_joints: Array) -> Array:
        """Return the derivatives (rows, channels, terms) of measurement `index` by the sizes of all effects."""
        parts = [
            (effect, effect.derivatives(index, rows, by_joints, self.gains)) for effect in self._all_terms
        ]
        return np.dstack(
            [
                np.zeros((*by_joints.shape[1:3], effect.terms)) if part is None else part
                for effect, part in parts
            ]
        )

    def squares(self, point: Point, weighting: Weighting) -> Array:
        """Return each noise group's sum of squared whitened residuals."""
        squares = np.zeros(len(self.groups))
        for block in self.blocks(point, weighting, with_free=False):
            for number, group in self._groups_of(block):
                squares[number] += (block.residuals[:, group.channels] ** 2).sum()
        return squares

    def linearise(self, point: Point, weighting: Weighting) -> Linearisation:
        """Return the linearisation at `point`, folding one block of rows at a time into each group's triangle."""
        width = len(self.nominal) + 1
        triangles, counts = np.zeros((len(self.groups), width, width)), np.zeros(len(self.groups))
        for block in self.blocks(point, weighting):
            joined = np.concatenate([block.residuals[:, :, None], block.by_offsets], axis=2)
            for number, group in self._groups_of(block):
                triangles[number] = qr_update(triangles[number], joined[:, group.channels].reshape(-1, width))
                counts[number] += block.covariance[:, group.channels, group.channels].sum()
        return Linearisation(triangles, counts, weighting)

    def _groups_of(self, block: Block) -> list[tuple[int, NoiseGroup]]:
        """Return the noise groups of the block's measurement, each with its index."""
        return [
            (number, group)
            for number, group in enumerate(self.groups)
            if group.measurement == block.measurement
        ]


def qr_update(triangle: Array, rows: Array) -> Array:
    """Return R from the QR factorisation of an upper `triangle` stacked on `rows`."""
    # 16 is LAPACK's block size, which affects the speed but not the mathematics.
    return lapack.dtpqrt(0, min(len(triangle), 16), triangle, rows)[0]
