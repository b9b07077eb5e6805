"""The record of `calib show`, which describes a machine file."""

from collections import Counter

import numpy as np

from calib.files.records import Record
from calib.model.commanded_poses import POSE
from calib.model.effects import Conditions
from calib.model.region import Region, independent_coordinates
from calib.model.singularities.cautions import home_cautions
from calib.planning.candidate_poses import CandidatePoses
from calib.results.cables_record import cables_record
from calib.results.effect_sizes import effect_sizes
from calib.results.mobility_record import mobility_record, singularity_record

# Share of [workspace] that may be out of reach without a note. With less, a clipped corner would draw a note. With
# more, a wrong limit or dimension could go unnoticed. A round value chosen by judgement.
_NOTABLE_UNREACHABLE_SHARE = 0.02


def machine_record(region: Region, pool: CandidatePoses, notes: list[str]) -> Record:
    """Return the description of a machine that `calib show --json` prints.

    `pool` holds poses sampled from `region`, and tells how much of the region is out of reach. The record's notes
    start with `notes`.
    """
    machine = region.machine
    kinematics, closures = machine.kinematics, Counter(closure.kind for closure in machine.structure.closures)
    if pool.unreachable > _NOTABLE_UNREACHABLE_SHARE and machine.workspace:
        notes = [
            *notes,
            f"{pool.unreachable:.0%} of [workspace] is out of reach, blocked, past a limit or nearly singular.",
        ]
    notes = [*notes, *home_cautions(kinematics)]
    if machine.borrowed:
        notes = [
            *notes,
            f"The file gives no value for {len(machine.borrowed)} dimensions; the kind's stand in.",
        ]
    # With no rows, the effects' notes are only those on the machine file itself.
    notes = [*notes, *machine.effects.notes(Conditions.unknown(0, kinematics.sensed))]
    return {
        "name": machine.name,
        "kind": machine.kind,
        "freedoms": kinematics.sensed - kinematics.redundancy,
        "coordinates": np.array(POSE)[independent_coordinates(kinematics, tuple(machine.workspace))],
        "sensors": kinematics.sensed,
        "redundancy": kinematics.redundancy,
        "rods": closures["rod"],
        "balls": closures["ball"],
        "welds": closures["weld"],
        "passive": len(machine.structure.passive),
        "parameters": len(machine.settings),
        "free": sum(not p.fixed for p in machine.settings.values()),
        "home_pose": dict(zip(POSE, kinematics.home_pose().round(3), strict=True)),
        "home_joints": dict(zip(machine.joints, kinematics.home.round(3), strict=False)),
        "workspace": {
            name: [m - h, m + h]
            for name, m, h in zip(region.names, region.middle, region.half_width, strict=True)
        },
        "mobility": mobility_record(region, pool.states),
        "singularities": singularity_record(region),
        "effects": list(effect_sizes(machine, pool.states).values()),
        "cables": cables_record(region),
        "notes": notes,
    }
