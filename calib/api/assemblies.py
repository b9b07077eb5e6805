"""Listing the ways in which a machine can be assembled with the same joint readings."""

import numpy as np

from calib.errors import InputError
from calib.files.records import jsonable
from calib.model.all_assemblies import Assemblies, all_assemblies
from calib.model.commanded_poses import POSE
from calib.model.machine import Machine
from calib.model.singularities.hold import can_be_singular
from calib.motion.pose_arguments import PoseArgument, parse_pose_argument, states_for_argument
from calib.reports.text.mobility import assemblies_summary
from calib.results.loading import ResultLike, machine_and_sigmas
from calib.results.mobility_record import assemblies_record
from calib.results.outcome import Outcome


def find_assemblies(machine: Machine | ResultLike, *, at: PoseArgument = "") -> Outcome:
    """List every pose that the platform can have with the same joint readings.

    These are the assembly modes, or the real solutions of the forward kinematics. They are sought from random starts
    until each has been found many times, which makes a miss unlikely but is no proof. Assemblies that differ only
    within a leg count as one. Links are not checked for collisions.

    Parameters
    ----------
    machine : Machine, Result, str or path-like
        A machine or the path of its file. A result of `fit`, or its folder, stands for the calibrated machine.
    at : str or dict, default ""
        The joints, such as ``"q1=900,q2=1000"``, or a pose whose joints are meant, such as ``{"yaw": 80}``, in mm
        and degrees. Whatever is not named keeps its value in the reference configuration.

    Returns
    -------
    Outcome
        It prints as a summary, is indexed like a dict, and has `to_dict()`. The keys are:

        - ``machine``, ``joints``: the machine's name, and the readings by joint. Redundant readings are first
          corrected so that they agree.
        - ``assemblies``: a list that starts with the assembly that `at` names, followed by the nearest others.
        - ``starts``, ``settled``: the number of random starts, and False if there may well be more assemblies.

        An assembly has:

        - ``pose``, ``passive``: the platform's pose and the passive joints, by name, in mm and degrees.
        - ``forward``: whether it is the one that `Machine.forward` gives.
        - ``same_mode``: False if the platform has left a coordinate that it normally keeps, as when a wrist's centre
          has come loose. That is another mode of operation.
        - ``within_limits``: whether all joints keep their limits.
        - ``hold``: how firmly the platform is held. It is 1 around the reference configuration, and 0 at a singularity.
        - ``singularity``: "drive" or "constraint" if it is near one, and otherwise None.
        - ``motion``: the platform's ``translations``, ``rotations`` and ``pitches`` as in `show`. It is None near a
          singularity.

    Raises
    ------
    InputError
        If the machine or `at` is wrong, or the machine cannot be assembled there at all.

    See Also
    --------
    show : Describe a machine's motions, and its nearest singularities.

    Examples
    --------
    The Orthoglide's three rods meet in two points:

    >>> found = calib.find_assemblies("sample_data/orthoglide/machine.toml")
    >>> [assembly["forward"] for assembly in found["assemblies"]]
    [True, False]
    """
    machine = machine_and_sigmas(machine)[0]
    kinematics, given = machine.kinematics, parse_pose_argument(at, [*machine.joints, *POSE])
    if set(given) <= set(machine.joints):
        readings = np.array(
            [given.get(*entry) for entry in zip(machine.joints, kinematics.home, strict=False)]
        )
        known = kinematics.forward(readings[None])
        known = known[~np.isnan(known[:, 0])]
    else:
        known = states_for_argument(machine, given, kinematics.home, "pose")[:1]
    if len(known):
        readings = known[0, : kinematics.sensed]
    found = (
        all_assemblies(kinematics, readings, known)
        if can_be_singular(kinematics)
        else Assemblies(known, 0, True)
    )
    if not len(found.states):
        raise InputError("the machine cannot be assembled with these joints", "Correct them.", machine.file)
    return Outcome(jsonable(assemblies_record(machine, found)), assemblies_summary)
