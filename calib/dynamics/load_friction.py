"""Friction that grows with the load on a drive, as in a gear or a screw. It is kept if held-out forces show it."""

from dataclasses import replace

import numpy as np

from calib.arrays import Array
from calib.dynamics.regressor import LoadFriction, Regressor, force_unit
from calib.dynamics.signals import Signals
from calib.dynamics.term_selection import TermSelection
from calib.dynamics.term_trials import TermTrial

# The term must remove this share of its joint's held-out χ². A smaller value takes other model error for it, and a
# larger one leaves real friction out. Chosen by judgement.
_MIN_SHARE = 0.05
# The most friction per unit of load. Beyond 1 the drive could not be turned backwards, and the term is far more likely
# to stand in for a fault of the model. A lower bound would exclude worm gears and lead screws.
_MAX_COEFFICIENT = 1.0
# The loads are taken anew from the fit this many times, because the friction changes the fitted bodies a little. Each
# round costs one pass over the log, and leaves a fraction of the last one's error. Chosen by judgement.
_ROUNDS = 2


def fit_load_friction(selection: TermSelection, signals: Signals) -> TermSelection:
    """Return the selection with friction that grows with load, on each drive where that wins on held-out forces.

    A redundant machine gets none, because its drives also carry internal forces that the model does not know.
    """
    machine = selection.regressor.machine
    if machine.kinematics.redundancy:
        return selection
    regressor, columns = _candidates(selection, signals, machine.joints)
    if not (joints := _winning_joints(selection, np.array(list(columns.values())))):
        return selection
    loaded = selection.with_terms(
        regressor, {f"load_friction_{j}": columns[f"load_friction_{j}"] for j in joints}
    )
    for _ in range(_ROUNDS):
        regressor, columns = _candidates(loaded, signals, joints)
        loaded = selection.with_terms(regressor, columns)
    assert regressor.load_friction
    means = (
        f"{mean:.3g} {force_unit(machine, joint)}" for joint, mean in regressor.load_friction.means.items()
    )
    note = (
        f"Friction grows with the load on {', '.join(joints)}. "
        f"The Coulomb values there hold at the mean load: {', '.join(means)}."
    )
    return replace(loaded, notes=[*loaded.notes, note])


def _candidates(
    selection: TermSelection, signals: Signals, joints: list[str]
) -> tuple[Regressor, dict[str, Array]]:
    """Return the regressor with load friction on these joints, and those terms' filtered columns by name.

    The load is what the fitted bodies, payloads and springs ask of a drive. A spring's bias is its preload.
    """
    regressor, machine = replace(selection.regressor, load_friction=None), selection.regressor.machine
    fitted = dict(
        zip(selection.names(range(len(selection.leaders))), selection.fit.values.tolist(), strict=True)
    )
    names = selection.names(selection.indices_with_role("body", "payload", "spring"))
    names += [f"bias_{joint}" for joint in machine.dynamics.springs]
    values = {name: fitted[name] for name in names if name in fitted}
    loads = [regressor.forces(piece.motion, values).T for piece in signals.pieces]
    usable = np.hstack([piece.usable for piece in signals.pieces])
    sizes = np.abs(np.hstack(loads)) * regressor.gain_factors
    means = (sizes * usable).sum(axis=1) / np.maximum(usable.sum(axis=1), 1)
    friction = LoadFriction({joint: float(means[machine.joints.index(joint)]) for joint in joints}, values)
    regressor = replace(regressor, load_friction=friction)
    columns = np.concatenate(
        [
            piece.filtered(np.array([column for _, column in regressor.load_columns(piece.motion, load)]))
            for piece, load in zip(signals.pieces, loads, strict=True)
        ],
        axis=-1,
    )
    return regressor, {
        f"load_friction_{joint}": column for joint, column in zip(joints, columns, strict=True)
    }


def _winning_joints(selection: TermSelection, columns: Array) -> list[str]:
    """Return the joints whose column wins with a possible value, by dropping the worst one until all do."""
    trial, kept = TermTrial(selection.fit, columns), np.flatnonzero(columns.any(axis=(1, 2))).tolist()
    while kept:
        shares = [
            trial.share_explained([other for other in kept if other != joint], [joint], [joint])
            if 0 < value < _MAX_COEFFICIENT
            else -1.0
            for joint, value in zip(kept, trial.values(kept), strict=True)
        ]
        if min(shares) > _MIN_SHARE:
            break
        del kept[int(np.argmin(shares))]
    return [selection.regressor.machine.joints[joint] for joint in kept]
