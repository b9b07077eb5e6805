"""Optimal experiment design: choosing among candidate poses by the posterior covariance of the linearised fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Array, column_space
from calib.errors import InputError
from calib.identify.frame_ambiguity import tool_twists, undetectable_frame_changes
from calib.identify.options import Options
from calib.identify.problem import Problem
from calib.identify.tool_quantity import NOT_MODELLED, ORIENTATION, POSITION, Quantity, judged_quantity
from calib.measurements import bind, bind_all
from calib.model.commanded_poses import ANGLES
from calib.model.machine import Machine
from calib.planning.synthetic_tables import synthetic_table
from calib.tables.table import Table

# The σ of a reading, by unit, if the user declares none. The predicted error grows with it, and a larger σ makes the
# plan rely more on the priors. Round values chosen by judgement; docs/planning.md states the first two.
_DEFAULT_NOISE = {"mm": 0.02, "deg": 0.005, "px": 0.15}
# The observability indices O1 to O5, as Sun and Hollerbach (2008) number them; O1 is given as its logarithm. Each
# takes the singular values of the identifiable combinations in falling order, and larger is better.
OBSERVABILITY_INDICES: dict[str, Callable[[Array], Array]] = {
    "o1": lambda s: np.log(s).mean(axis=-1),
    "o2": lambda s: s[..., -1] / s[..., 0],
    "o3": lambda s: s[..., -1],
    "o4": lambda s: s[..., -1] ** 2 / s[..., 0],
    "o5": lambda s: 1 / (1 / s).sum(axis=-1),
}
# The most passes that try to exchange every chosen pose. Each pass costs as much as the first choice, and fewer
# leave more of the greedy choice's mistakes. Chosen by judgement.
_EXCHANGE_PASSES = 3
# Larger plans than this skip the exchange. A higher limit costs time, and a lower one gives up the exchange where
# single poses still matter. A round value chosen by judgement.
_MAX_EXCHANGED_POSES = 100
# O2 to O5 need an eigendecomposition for each candidate, so only this many candidates, the best by O1, are rated.
# More cost time, and fewer may miss the best one. A round value chosen by judgement.
_SHORTLIST = 40
# The estimator's very wide priors on the instrument and marker placement are narrowed by this factor. Wider priors
# only cost numerical precision here, and much narrower ones would treat the placement as known. Chosen by judgement.
_SETUP_PRIOR_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class PoseDesign:
    """The problem of choosing poses, with the n unknowns measured in units of their prior σ.

    `prior_information` (n, n) comes from the priors and from readings that every plan includes. `readings`
    (candidates, readings, n) is each candidate's whitened Jacobian. For a covariance C, the trace of
    C·`tool_error_matrix` is the tool's mean square error over the workspace, in the `judged` quantity.
    """

    prior_information: Array
    readings: Array
    tool_error_matrix: Array
    judged: Quantity = POSITION

    def information(self, chosen: Sequence[int]) -> Array:
        """Return the information matrix (n, n) after the `chosen` candidates are measured."""
        rows = self.readings[list(chosen)].reshape(-1, len(self.prior_information))
        return self.prior_information + rows.T @ rows

    def error(self, chosen: Sequence[int], repeats: float = 1) -> float:
        """Return the tool's expected rms error in mm or degrees, if every reading is taken `repeats` times."""
        eye = np.eye(len(self.prior_information))
        return float(
            np.sqrt(
                abs(
                    np.trace(
                        np.linalg.solve(
                            eye + repeats * (self.information(chosen) - eye), self.tool_error_matrix
                        )
                    )
                )
            )
        )

    @cached_property
    def _identifiable(self) -> Array:
        """A basis (n, rank) of the combinations that all candidates together determine better than the priors do."""
        values, directions = np.linalg.eigh(
            self.information(range(len(self.readings))) - np.eye(len(self.prior_information))
        )
        return column_space(directions[:, values > max(1e-13 * values.max(), 1)], 0.5)

    def undetermined_count(self, chosen: Sequence[int]) -> int:
        """Return the number of identifiable combinations about which the `chosen` candidates say nothing."""
        return int(
            (
                np.linalg.eigvalsh(self._identifiable.T @ self.information(chosen) @ self._identifiable)
                < 1.001
            ).sum()
        )

    @property
    def minimum_pose_count(self) -> int:
        """The fewest poses that give as many independent readings as there are identifiable combinations."""
        each = np.linalg.matrix_rank(self.readings[:5], 1e-6 * np.abs(self.readings[:5]).max() + 1e-300).max()
        return int(np.ceil(self._identifiable.shape[1] / max(each, 1)))

    def merits(self, chosen: Sequence[int], criterion: str) -> Array:
        """Return the merit of adding each candidate to those `chosen`, where larger is better.

        For the criterion 'tool', the merit is the decrease in the tool's mean square error. For 'o1' it is the
        increase in the log determinant of the information. The other indices use that too, until enough poses are
        chosen to determine every combination.
        """
        information, shape = self.information(chosen), self.readings.shape
        # The small diagonal term outweighs rounding when very precise readings leave some combinations to the priors.
        root = np.linalg.inv(np.linalg.cholesky(information + 1e-13 * np.diag(np.diag(information)))).T
        flat = self.readings.reshape(-1, shape[2]) @ root
        scaled = flat.reshape(shape)
        innovation = scaled @ scaled.swapaxes(1, 2) + np.eye(shape[1])
        if criterion == "tool":
            tool_effect = (flat @ (root.T @ self.tool_error_matrix @ root)).reshape(shape) @ scaled.swapaxes(
                1, 2
            )
            return np.einsum("nii->n", np.linalg.solve(innovation, tool_effect))
        log_determinants = np.linalg.slogdet(innovation)[1]
        if criterion == "o1" or len(chosen) < self.minimum_pose_count:
            return log_determinants
        merits, best = log_determinants - 1e6, np.argsort(-log_determinants)[:_SHORTLIST]
        added = self.readings[best] @ self._identifiable
        values = np.linalg.eigvalsh(
            self._identifiable.T @ information @ self._identifiable + added.swapaxes(1, 2) @ added
        )
        merits[best] = OBSERVABILITY_INDICES[criterion](np.sqrt(values[:, ::-1]))
        return merits

    def best_next(self, chosen: Sequence[int], criterion: str, allowed: Callable[[int], bool]) -> int:
        """Return the index of the best `allowed` candidate to add, or −1 if none is allowed.

        A candidate is repeated only after all allowed ones have been used.
        """
        merits = self.merits(chosen, criterion)
        used = np.bincount(np.array(chosen, dtype=int), minlength=len(merits))
        return next((int(index) for index in np.lexsort([-merits, used]) if allowed(int(index))), -1)

    def choose(
        self, count: int, criterion: str = "tool", allowed: Callable[[int], bool] = lambda _: True
    ) -> list[int]:
        """Return the indices of `count` candidates, or an empty list if none is allowed.

        They are chosen greedily, and then each is exchanged for its best replacement (Fedorov 1972).
        """
        chosen: list[int] = []
        for _ in range(count):
            if (best := self.best_next(chosen, criterion, allowed)) < 0:
                return []
            chosen.append(best)
        for _ in range(_EXCHANGE_PASSES if count <= _MAX_EXCHANGED_POSES else 0):
            before = set(chosen)
            for _ in range(count):
                chosen = [*chosen[1:], self.best_next(chosen[1:], criterion, allowed)]
            if set(chosen) == before:
                break
        return chosen


def design_for(
    machine: Machine,
    kind: str,
    pool: Array,
    workspace: Array,
    options: Options,
    taken: Sequence[Table] = (),
    anchor: Array | None = None,
    angles: Sequence[str] = ANGLES,
) -> PoseDesign:
    """Return the design for measurements of type `kind` at the states `pool`, for accuracy at the states `workspace`.

    The tables in `taken` count as measured already. The new readings share the instrument and marker placement of the
    first such table that has the same type and the same unknowns. `anchor` is where a draw wire is fixed.
    `angles` are those that the instrument of an orientation reads.
    """
    synthetic = synthetic_table(machine, kind, pool, anchor, angles)
    new = bind(machine, Table(synthetic.table), options.setting, kind)
    earlier = Problem.of(machine, bind_all(machine, taken, options.setting, [None] * len(taken)), options)
    shared = next(
        (n for n, m in enumerate(earlier.measurements) if (m.kind, m.unknowns) == (kind, new.unknowns)), None
    )
    setup = (
        np.append(synthetic.setup, np.zeros(len(new.unknowns) - len(synthetic.setup)))
        if shared is None
        else earlier.setups[shared]
    )
    measurements = [*earlier.measurements, new]
    problem = replace(
        earlier,
        measurements=measurements,
        used=[m.rows for m in measurements],
        setups=[*earlier.setups, setup],
    )
    rows = _whitened_jacobians(problem)
    # Move the new readings' derivatives to the columns of the placement that they share.
    if shared is not None:
        own = problem.setup_slice(len(measurements) - 1)
        rows[-1][:, :, problem.setup_slice(shared)] += rows[-1][:, :, own]
        rows[-1][:, :, own] = 0
    width = rows[-1].shape[2]
    fixed = np.concatenate(
        [part.reshape(-1, width) for part in (*rows[:-1], rows[-1][synthetic.pose_indices < 0])]
    )
    by_candidate = rows[-1][
        np.argsort(synthetic.pose_indices, kind="stable")[(synthetic.pose_indices < 0).sum() :]
    ].reshape(len(pool), -1, width)
    judged = judged_quantity(machine.kinematics, measurements)
    tool_errors = _tool_error_matrix(problem, workspace, judged)
    if judged is ORIENTATION and np.trace(tool_errors) < NOT_MODELLED**2:
        raise InputError(
            "no free parameter changes the tool's orientation, so its angles cannot calibrate this model",
            "Plan for another measurement type, or add the errors that turn the tool to the machine file.",
            machine.file,
        )
    return PoseDesign(np.eye(width) + fixed.T @ fixed, by_candidate, tool_errors, judged)


def _whitened_jacobians(problem: Problem) -> list[Array]:
    """Return each measurement's Jacobian (rows, channels, unknowns), in noise σ per prior σ."""
    point, noise = (
        problem.start(),
        np.array([group.declared or _DEFAULT_NOISE[group.unit] for group in problem.groups]),
    )
    blocks = list(problem.blocks(point, problem.weighting(point, noise)))
    shares = [1.0] * len(problem.free) + [
        1 if u.prior or u.unit == "px" else _SETUP_PRIOR_SHARE
        for m in problem.measurements
        for u in m.unknowns
    ]
    shares += [1.0] * (len(problem.nominal) - len(shares))  # the sizes of effects
    return [
        np.concatenate([b.by_offsets for b in blocks if b.measurement == n]) * shares
        for n in range(len(problem.measurements))
    ]


def _tool_error_matrix(problem: Problem, workspace: Array, judged: Quantity) -> Array:
    """Return the matrix (n, n) whose quadratic form is the tool's mean square error over `workspace`.

    Changes of the base and tool frames that the measurements cannot detect do not count as error. Neither does a
    change of scale, if only angles are measured.
    """
    kinematics, free, measurements = problem.machine.kinematics, len(problem.free), problem.measurements
    only_angles = all(channel.unit == "deg" for m in measurements for channel in m.channels)
    twists = tool_twists(
        kinematics,
        workspace,
        problem.free,
        undetectable_frame_changes(kinematics, measurements),
        only_angles,
        judged,
    )
    errors = twists[:, judged.part].reshape(-1, free) * problem.priors[:free]
    return np.pad(errors.T @ errors / len(workspace), (0, len(problem.priors) - free))
