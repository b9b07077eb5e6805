import numpy as np
import pytest

import calib
from tests.machines import machine


@pytest.mark.parametrize("kind", ["linear-delta", "planar-redundant", "arm"])
def test_every_joint_arrives_from_both_sides_within_the_bounds(kind):
    subject = machine(kind)
    plan = calib.plan_poses(subject, "position", 6, both_sides=True)
    goals, starts, cells = (
        plan[[form.format(joint) for joint in subject.joints]].to_numpy()
        for form in ("{}", "via_{}", "{}_approach")
    )
    assert len(plan) == 12 and (goals[::2] == goals[1::2]).all()
    assert (cells == np.where(goals > starts, "+", "-")).all() and (cells[::2] != cells[1::2]).all()
    low, high = subject.limits()
    assert ((low <= starts) & (starts <= high)).all()
    for name, (low, high) in subject.workspace.items():
        assert plan[f"via_{name}"].between(low, high).all()
    assert np.hypot(plan["via_x"], plan["via_y"]).max() <= (subject.work_radius or np.inf)


def test_a_probe_has_only_one_side():
    with pytest.raises(calib.InputError, match="both sides"):
        calib.plan_poses(machine("linear-delta"), "probe", 6, both_sides=True)
