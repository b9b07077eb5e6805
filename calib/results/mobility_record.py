"""The records on how a machine can move: the mobility in `calib show`, and `calib analyze assemblies`."""

import numpy as np

from calib.arrays import Array
from calib.files.records import Record
from calib.model.all_assemblies import Assemblies
from calib.model.commanded_poses import POSE
from calib.model.kinematics import Kinematics
from calib.model.machine import Machine
from calib.model.parasitic_motion import pose_misses
from calib.model.redundant_constraints import straining_parameters
from calib.model.region import Region, independent_coordinates
from calib.model.screws import platform_twists, screw_system
from calib.model.singularities.cautions import home_cautions
from calib.model.singularities.hold import NEAR, can_be_singular, relative_hold, singularity_type
from calib.model.singularities.nearest import REACH_OF_ROTATION, REACH_OF_TRANSLATION, nearest_singularity

# The states at which the strain of each parameter is worked out. More find its worst more surely, and take longer.
_STRAIN_SAMPLES = 200
# Parasitic motion below this many mm or degrees is not reported. A smaller value would report rounding errors.
_NOTABLE_MOTION = 1e-3
# A coordinate has moved if it changes by this share of the machine's size, or of a radian. A smaller share would count
# the parasitic motion of a calibrated machine, and a larger one would overlook a nearby mode. Chosen by judgement.
_MOVED = 0.02
# An assembly is that of the forward kinematics if the poses agree to this many mm and degrees. They differ only by
# rounding if it is, so the value hardly matters.
_SAME_POSE = 0.01


def motion_record(kinematics: Kinematics, state: Array) -> Record:
    """Return the platform's translations, rotations and principal pitches at a `state` that is not singular."""
    system = screw_system(platform_twists(kinematics, state), kinematics.size)
    return system._asdict() | {"pitches": system.pitches.round(4) + 0.0}


def _pose_record(kinematics: Kinematics, state: Array) -> Record:
    return dict(zip(POSE, kinematics.poses(state[None])[0].round(3) + 0.0, strict=True))


def mobility_record(region: Region, states: Array) -> Record:
    """Return the entries of `calib show` on motions and constraints. `states` are spread over the workspace."""
    machine, kinematics = region.machine, region.machine.kinematics
    mobility = kinematics.mobility
    # Every configuration of an arm may be its [home], even a stretched one in which it has lost a motion.
    is_regular = bool(machine.structure.closures) and not home_cautions(kinematics)
    rates = straining_parameters(kinematics, np.vstack([kinematics.generic_states, states[:_STRAIN_SAMPLES]]))
    strains = kinematics.strain(np.vstack([kinematics.home, states])).max(axis=0) * mobility.is_elastic
    return {
        **motion_record(kinematics, kinematics.home if is_regular else kinematics.generic_states[0]),
        "idle": mobility.idle,
        "parasitic": _parasitic_motion(machine, states),
        "redundant_constraints": mobility.redundant_constraints,
        # The parameter that strains most within its tolerance comes first.
        "straining": {
            name: rates[name]
            for name in sorted(rates, key=lambda n: -round(rates[n] * machine.settings[n].sigma, 2))
        },
        "strain": strains.max(initial=0).round(6),
        "most_strained": machine.structure.closures[strains.argmax()].name
        if strains.round(6).any()
        else None,
    }


def _parasitic_motion(machine: Machine, states: Array) -> Record:
    """Return how far each coordinate that the machine does not control gets from its value at [home]."""
    kinematics = machine.kinematics
    others = ~independent_coordinates(kinematics, tuple(machine.workspace))
    largest = pose_misses(kinematics.poses(states), kinematics.home_pose()[None], others).max(axis=0)
    return {name: size for name, size in zip(POSE, largest.round(4), strict=True) if size > _NOTABLE_MOTION}


def singularity_record(region: Region) -> Record | None:
    """Return how near [home] and the workspace are to a singularity, or None if the machine can have none."""
    machine, kinematics = region.machine, region.machine.kinematics
    if not can_be_singular(kinematics):
        return None
    is_singular = bool(home_cautions(kinematics))
    record: Record = {
        "home": singularity_type(kinematics, kinematics.home) if is_singular else None,
        "workspace": None if is_singular else _workspace_record(region),
    }
    controlled = independent_coordinates(kinematics, tuple(machine.workspace))
    for name, axes, reach in (
        ("translation", controlled[:3], REACH_OF_TRANSLATION * kinematics.size),
        ("rotation", controlled[3:], np.degrees(REACH_OF_ROTATION)),
    ):
        record[name] = None
        if axes.any() and not is_singular:
            record[name] = {"searched": reach, **dict.fromkeys(("distance", "type", "pose", "within_limits"))}
            if found := nearest_singularity(kinematics, name == "rotation"):
                distance, state = found
                record[name] |= {
                    "distance": round(distance, 2),
                    "type": singularity_type(kinematics, state),
                    "pose": _pose_record(kinematics, state),
                    "within_limits": machine.within_limits(state[None])[0],
                }
    return record


def _workspace_record(region: Region) -> Record | None:
    """Return the least hold in the reachable part of the workspace, or None if the file does not bound that."""
    machine, (hold, _, beyond) = region.machine, region.standing
    if not (len(hold) and (machine.workspace or np.isfinite(machine.limits()).all())):
        return None
    return {
        "least_hold": 0.0 if beyond.any() else hold.min(),
        "singular_share": np.mean(beyond | (hold < NEAR)),
    }


def assemblies_record(machine: Machine, found: Assemblies) -> Record:
    """Return what `calib analyze assemblies --json` prints. The first state stays first."""
    kinematics, states = machine.kinematics, found.states
    poses = kinematics.poses(states)
    distances = np.linalg.norm((states - states[0]) / kinematics.scales, axis=1)
    states = states[np.lexsort((*poses.round(3).T, distances.round(3)))]
    holds, usual = relative_hold(kinematics, states), kinematics.forward(states[:1, : kinematics.sensed])
    is_usual = (
        pose_misses(kinematics.poses(states), kinematics.poses(usual), np.ones(6, dtype=bool)).max(axis=1)
        < _SAME_POSE
    )
    # In another mode of operation, the platform has moved in a coordinate that it keeps around [home].
    kept = ~kinematics.undetermined_coordinates(np.zeros(6, dtype=bool), _MOVED)
    changes = pose_misses(kinematics.poses(states), kinematics.home_pose()[None], kept)
    is_same_mode = (changes < _MOVED * np.repeat([kinematics.size, np.degrees(1)], 3)).all(axis=1)
    entries = [
        {
            "pose": _pose_record(kinematics, state),
            "passive": dict(zip(machine.structure.passive, state[kinematics.sensed :].round(4), strict=True)),
            "forward": is_usual[index],
            "same_mode": is_same_mode[index],
            "within_limits": machine.within_limits(state[None])[0],
            "hold": holds[index],
            "singularity": singularity_type(kinematics, state) if holds[index] < NEAR else None,
            "motion": None if holds[index] < NEAR else motion_record(kinematics, state),
        }
        for index, state in enumerate(states)
    ]
    return {
        "machine": machine.name,
        "joints": dict(zip(machine.joints, states[0], strict=False)),
        "assemblies": entries,
        "starts": found.starts,
        "settled": found.settled,
    }
