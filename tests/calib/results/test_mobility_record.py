"""What `calib show` says of a machine's motions, constraints and singularities."""

import numpy as np
import pytest

import calib
from tests import machines
from tests.book_machines import CUBE_UPU, RADIAL_UPU, machine_of

pytestmark = pytest.mark.slow


def counts(description):
    return tuple(
        description["mobility"][key] for key in ("translations", "rotations", "redundant_constraints")
    )


def test_a_constraint_singular_home_is_named_and_the_machine_still_translates():
    description = calib.show(machine_of(RADIAL_UPU))
    assert description["coordinates"] == ["x", "y", "z"] and counts(description) == (3, 0, 0)
    assert description["workspace"]["z"] == [350, 450]
    assert description["singularities"]["home"] == "constraint"
    assert "[home] is at a constraint singularity" in str(description)


def test_the_cube_upu_has_three_translations_and_parasitic_rotations():
    description = calib.show(machine_of(CUBE_UPU))
    assert description["coordinates"] == ["x", "y", "z"] and counts(description) == (3, 0, 0)
    assert list(description["mobility"]["parasitic"]) == ["roll", "pitch", "yaw"]
    assert description["singularities"]["home"] is None


def test_the_parasitic_yaw_of_the_3rps_is_that_of_its_closed_form():
    description, tilt = calib.show(machines.machine("3-rps")), np.radians(15)
    yaw = np.degrees(np.arctan(np.sin(tilt) ** 2 / (2 * np.cos(tilt))))
    assert counts(description) == (1, 2, 0)
    assert description["mobility"]["parasitic"]["yaw"] == pytest.approx(yaw, rel=1e-3)


def test_the_parameters_that_are_named_are_those_that_strain_the_loops():
    nominal = machines.machine("3-pcr")
    perfect = calib.show(nominal)
    assert counts(perfect) == (3, 0, 3) and perfect["mobility"]["strain"] == 0
    straining, kinematics = perfect["mobility"]["straining"], nominal.kinematics
    assert not [name for name in straining if nominal.settings[name].unit == "mm"]
    states = kinematics.generic_states
    for name, setting in nominal.settings.items():
        changed = kinematics.with_parameters({**kinematics.parameters, name: setting.value + 0.01})
        strain = changed.strain(kinematics.track(states[:, :3], states, changed.parameters)).max()
        assert (strain > 1e-5) == (name in straining), name
    name = next(iter(straining))
    bent = calib.show(machines.changed(nominal, **{name: 0.1}))
    assert bent["mobility"]["strain"] == pytest.approx(0.1 * straining[name], rel=0.1)
    assert counts(bent) == (3, 0, 3) and "a strain of up to" in str(bent)


def test_a_workspace_that_holds_a_singularity_is_told():
    description = calib.show(machines.edited("hexapod", "yaw = [-12, 12]", "yaw = [-120, 120]"))
    # The machine is singular at a yaw of about ±90°.
    assert description["singularities"]["workspace"]["singular_share"] == pytest.approx(0.3, abs=0.12)
    assert "of the workspace is near a singularity or beyond one" in str(description)


def test_an_arm_has_no_parallel_singularities():
    description = calib.show(machines.machine("scara"))
    assert counts(description) == (3, 1, 0) and description["singularities"] is None
