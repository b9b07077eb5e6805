"""Propagate the parameters' covariance to the tool, at samples of the workspace.

The method follows mrcal's projection uncertainty: any change of the base and tool frames that the measurements leave
open is removed first.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calib.arrays import Array, rms, subsample
from calib.errors import InputError
from calib.identify.estimator import Estimate
from calib.identify.frame_ambiguity import tool_twists, without_frame_changes
from calib.identify.identifiability import Identifiability
from calib.identify.tool_quantity import NOT_MODELLED, ORIENTATION, POSITION, Quantity, judged_quantity
from calib.model.machine import Machine
from calib.model.pointing import only_rotates, wander, wander_rates
from calib.model.region import WorkspaceSample, region_coordinates, sample_workspace

# The tuning values below are round values chosen by judgement, unless a comment gives another origin.

# A sample counts as extrapolated if it lies outside the measured region by this share of the workspace's width. A
# smaller margin flags the rim of a well-covered workspace. A larger one hides real gaps.
_EXTRAPOLATION_MARGIN = 0.1
# The most measured states that are used to describe the measured region. More take longer, and fewer may miss its
# extremes.
_MAX_VISITED = 5000
# The measured states that stand in for a workspace that cannot be sampled. This is about as many as a sampled
# workspace has. More take longer, and fewer may miss the worst pose.
_FALLBACK_SAMPLES = 300
# A wander below this, in mm, is the solver's tolerance and shows that the model holds the centre still.
_LEAST_WANDER = 1e-6


class CentreWander(NamedTuple):
    """How far the centre of rotation is from its mean place, in mm. The field names are keys of result.json.

    `rms` and `worst` are those of the calibrated machine, and `std` is the rms uncertainty of that motion.
    """

    rms: float
    worst: float
    std: float


def worst_direction_sigmas(twists: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the σ of position (mm) and of orientation (degrees) in the worst direction, for each row.

    `twists` (rows, 6, n) is the tool's Jacobian by n parameters, and `covariance` (n, n) is their covariance.
    """
    carried = twists @ covariance @ twists.swapaxes(1, 2)
    position, orientation = (
        np.sqrt(np.abs(np.linalg.eigvalsh(carried[:, own, own])[:, -1])) for own in (slice(3), slice(3, 6))
    )
    return position, orientation


@dataclass(frozen=True, eq=False)
class ToolUncertainty:
    """The uncertainty that a fit leaves at the tool, over the workspace.

    `machine` is the calibrated machine, and `knowledge` says which combinations of its parameters are identifiable.
    """

    fitted: Estimate
    machine: Machine
    knowledge: Identifiability

    @cached_property
    def judged(self) -> Quantity:
        """The half of the tool's pose by which the fit is judged."""
        return judged_quantity(self.fitted.problem.machine.kinematics, self.fitted.problem.measurements)

    @cached_property
    def visited(self) -> Array:
        """The states (all joint values) at which the fitted rows were measured, thinned if there are very many."""
        used = zip(self.fitted.point.states, self.fitted.problem.used, strict=True)
        states = np.concatenate([states[rows].reshape(-1, states.shape[2]) for states, rows in used])
        return states[subsample(np.arange(len(states)), _MAX_VISITED)]

    @cached_property
    def workspace(self) -> WorkspaceSample:
        """The samples at which the uncertainty is evaluated."""
        try:
            return sample_workspace(self.machine, self.visited)
        except InputError:
            # If the nominal machine cannot reach the workspace either, the machine file is at fault and the next
            # call raises. Otherwise only the fitted geometry fails, and the measured poses are used.
            nominal = self.fitted.problem
            sample_workspace(nominal.machine, nominal.measurements[0].states[:, 0])
            return WorkspaceSample(
                self.visited[subsample(np.arange(len(self.visited)), _FALLBACK_SAMPLES)], "the measured poses"
            )

    def _twists(self, states: Array, scaling: bool) -> Array:
        """Return the tool's Jacobian at `states`, as in `twists`. With `scaling`, a change of size is removed too."""
        problem = self.fitted.problem
        twists = tool_twists(
            self.machine.kinematics, states, problem.free, self.knowledge.frames, scaling, self.judged
        )
        return twists * problem.priors[: len(problem.free)]

    @cached_property
    def twists(self) -> Array:
        """The tool's Jacobian (samples, 6, free parameters), with each parameter in units of its prior σ.

        Motion that a change of the undetermined base and tool frames would absorb is removed.
        """
        return self._twists(self.workspace.states, False)

    @cached_property
    def _covariance(self) -> Array:
        """The covariance of the free parameters and then of the fitted effects, which can make up for each other."""
        problem = self.fitted.problem
        own = np.r_[(slice(len(problem.free)), *problem.modelled_slices)]
        return self.fitted.covariance[np.ix_(own, own)]

    def _with_effects(self, twists: Array, states: Array, scaling: bool = False) -> Array:
        """Return the parameters' `twists` at `states`, followed by those of the terms of the fitted effects."""
        if not (modelled := self.fitted.problem.modelled):
            return twists
        kinematics = self.machine.kinematics
        situation = self.machine.effects.situation(states[:, : kinematics.sensed], states)
        assembly = kinematics.assembly(states, self.machine.joints)
        by_joints = assembly.total_twist(assembly.platform)
        # The conditions are the reference ones, at which the machine has not grown.
        by_terms = [
            by_joints[:, :, [situation.number(effect.joint)]] * effect.errors(situation, root)[:, None]
            if effect.joint
            else np.zeros((len(states), 6, root.shape[1]))
            for effect, root, _ in modelled
        ]
        frames = self.knowledge.frames
        return np.dstack(
            [
                twists,
                without_frame_changes(
                    kinematics, assembly, np.dstack(by_terms), frames, scaling, self.judged
                ),
            ]
        )

    def errors_where_measured(self, draws: int, quantity: Quantity) -> Array:
        """Return the tool's errors (draws, states) where it was measured, for draws from the posterior."""
        states = self.visited[subsample(np.arange(len(self.visited)), _FALLBACK_SAMPLES)]
        variances, directions = np.linalg.eigh(self._covariance)
        normal = np.random.default_rng(0).standard_normal((len(variances), draws))
        offsets = directions * np.sqrt(np.abs(variances)) @ normal
        return np.linalg.norm(
            self._with_effects(self._twists(states, False), states)[:, quantity.part] @ offsets, axis=1
        ).T

    @cached_property
    def sigmas(self) -> tuple[Array, Array]:
        """The σ of position (mm) and of orientation (degrees) at each sample, in the worst direction."""
        return worst_direction_sigmas(
            self._with_effects(self.twists, self.workspace.states), self._covariance
        )

    @property
    def has_position(self) -> bool:
        """Whether the σ of the position means anything.

        It does not if the fit is judged by angles and nothing in the model can displace the tool.
        """
        return self.judged is POSITION or bool(self.sigmas[0].max() > NOT_MODELLED)

    @cached_property
    def typical_sigmas(self) -> tuple[float, float]:
        """The rms σ of the `judged` quantity over the workspace: after the fit, and from the priors alone.

        If the machine's overall size is not identifiable, it is left out.
        """
        states, scaling = self.workspace.states, bool(self.knowledge.scaling.size)
        twists = self._with_effects(self._twists(states, True) if scaling else self.twists, states, scaling)
        after, before = (
            rms(worst_direction_sigmas(twists, covariance)[self.judged is ORIENTATION])
            for covariance in (self._covariance, np.eye(len(self._covariance)))
        )
        return after, before

    @cached_property
    def centre_wander(self) -> CentreWander | None:
        """The wander of the centre over the workspace, or None unless the tool only rotates and the model has any."""
        if not only_rotates(self.fitted.problem.machine.kinematics):
            return None
        states = self.workspace.states
        placement = self.machine.kinematics.place(states)
        distances, rates = wander(placement), wander_rates(placement, self._with_effects(self.twists, states))
        std = float(np.sqrt(abs(np.sum(rates @ self._covariance * rates)) / len(states)))
        is_modelled = max(distances.max(), std) > _LEAST_WANDER
        return CentreWander(rms(distances), float(distances.max()), std) if is_modelled else None

    @cached_property
    def noise_at_tool(self) -> float:
        """The noise of one reading, in the unit of the `judged` quantity."""
        return self.noise_in(self.judged)

    def noise_in(self, quantity: Quantity) -> float:
        """Return the noise of one reading as an error of the tool. The largest among the tables counts.

        That of encoders is propagated to the tool. A table with readings in the quantity's own unit is judged by those.
        """
        problem, levels = self.fitted.problem, []
        assembly = self.machine.kinematics.assembly(self.workspace.states, self.machine.joints)
        for index, measurement in enumerate(problem.measurements):
            noise = problem.channel_values(index, self.fitted.noise) / measurement.gains
            units = np.array([channel.unit for channel in measurement.channels])
            if measurement.noise_in_joints:
                twists = assembly.total_twist(assembly.platform)
                levels.append(rms(worst_direction_sigmas(twists, np.diag(noise**2))[quantity is ORIENTATION]))
            elif quantity.unit in units:
                levels.append(noise[units == quantity.unit].max())
            elif quantity is ORIENTATION:
                levels.append(noise.max() / self._readings_per_degree(index))
            elif "px" in units:
                levels.append(noise.max() * measurement.pixel_size)
        return float(max(levels))

    def _readings_per_degree(self, index: int) -> float:
        """Return by how much a reading of the measurement `index` typically changes when the tool turns by a degree."""
        problem, point = self.fitted.problem, self.fitted.point
        measurement, rows = problem.measurements[index], subsample(problem.used[index], _FALLBACK_SAMPLES)
        kinematics = self.machine.kinematics
        assemblies = measurement.assemblies(
            kinematics.parameters, point.states[index][rows], self.machine.joints
        )
        setup = problem.values(point.offsets)[problem.setup_slice(index)]
        readings = measurement.compare(assemblies, setup, rows).by_names[0]
        turns = assemblies[0].total_twist(assemblies[0].platform)[:, 3:]
        moved, turned = (np.linalg.norm(rates * kinematics.joint_scales) for rates in (readings, turns))
        return max(float(moved), NOT_MODELLED) / max(float(turned), NOT_MODELLED)

    @cached_property
    def coordinate_values(self) -> tuple[list[str], Array, Array]:
        """The names of the workspace's coordinates, their values at the samples, and their values at `visited`."""
        names, sampled = region_coordinates(self.machine, self.workspace.states)
        return names, sampled, region_coordinates(self.machine, self.visited)[1]

    @cached_property
    def is_extrapolated(self) -> Array:
        """A mask of the samples that lie outside the measured region, along a coordinate or a principal axis."""
        _, sampled, visited = self.coordinate_values
        widths = np.maximum(np.ptp(np.vstack([sampled, visited]), axis=0), 1e-6)
        sampled, visited = ((values - visited.mean(axis=0)) / widths for values in (sampled, visited))
        axes = np.hstack([np.eye(len(widths)), np.linalg.eigh(visited.T @ visited)[1]])
        sampled, visited = sampled @ axes, visited @ axes
        return np.asarray(
            (
                (sampled < visited.min(axis=0) - _EXTRAPOLATION_MARGIN)
                | (sampled > visited.max(axis=0) + _EXTRAPOLATION_MARGIN)
            ).any(axis=1)
        )
