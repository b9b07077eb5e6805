"""Propagate the parameters' covariance to the tool, at samples of the workspace.

The method follows mrcal's projection uncertainty: any change of the base and tool frames that the measurements leave
open is removed first.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Array, rms, subsample
from calib.errors import InputError
from calib.identify.estimator import Estimate
from calib.identify.frame_ambiguity import tool_twists, without_frame_changes
from calib.identify.identifiability import Identifiability
from calib.model.machine import Machine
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
        twists = tool_twists(self.machine.kinematics, states, problem.free, self.knowledge.frames, scaling)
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
            [twists, without_frame_changes(kinematics, assembly, np.dstack(by_terms), frames, scaling)]
        )

    def errors_where_measured(self, draws: int) -> Array:
        """Return the tool's position errors (draws, states) where it was measured, for draws from the posterior."""
        states = self.visited[subsample(np.arange(len(self.visited)), _FALLBACK_SAMPLES)]
        variances, directions = np.linalg.eigh(self._covariance)
        normal = np.random.default_rng(0).standard_normal((len(variances), draws))
        offsets = directions * np.sqrt(np.abs(variances)) @ normal
        return np.linalg.norm(
            self._with_effects(self._twists(states, False), states)[:, :3] @ offsets, axis=1
        ).T

    @cached_property
    def sigmas(self) -> tuple[Array, Array]:
        """The σ of position (mm) and of orientation (degrees) at each sample, in the worst direction."""
        return worst_direction_sigmas(
            self._with_effects(self.twists, self.workspace.states), self._covariance
        )

    @cached_property
    def typical_position_sigmas(self) -> tuple[float, float]:
        """The rms position σ over the workspace (mm): after the fit, and from the priors alone.

        If only angles were measured, the machine's overall size is not identifiable and is left out.
        """
        states, scaling, covariance = (
            self.workspace.states,
            bool(self.knowledge.scaling.size),
            self._covariance,
        )
        twists = self._with_effects(self._twists(states, True) if scaling else self.twists, states, scaling)
        return rms(worst_direction_sigmas(twists, covariance)[0]), rms(
            worst_direction_sigmas(twists, np.eye(len(covariance)))[0]
        )

    @cached_property
    def noise_at_tool(self) -> float:
        """The noise of one reading in mm: the instrument's, or the encoders' propagated to the tool. The largest
        counts.
        """
        problem, levels = self.fitted.problem, []
        assembly = self.machine.kinematics.assembly(self.workspace.states, self.machine.joints)
        for index, measurement in enumerate(problem.measurements):
            noise = problem.channel_values(index, self.fitted.noise) / measurement.gains
            if measurement.noise_in_joints:
                levels.append(
                    rms(worst_direction_sigmas(assembly.total_twist(assembly.platform), np.diag(noise**2))[0])
                )
            else:
                levels += [
                    sigma * (1 if channel.unit == "mm" else measurement.pixel_size)
                    for sigma, channel in zip(noise, measurement.channels, strict=True)
                    if channel.unit != "deg"
                ]
        return max(levels)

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
