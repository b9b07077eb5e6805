"""`compare`, `history` and `show` for machines with effects."""

from itertools import product

import numpy as np
import pytest

import calib
from calib.results.machine_or_result import workspace_states
from tests import closed_form
from tests.machines import edited, machine


def with_backlash(kind, **sizes):
    entry = '\n[[effects]]\nname = "backlash"\njoint = "{}"\nsize = {}\n'
    return edited(kind, end="".join(entry.format(*pair) for pair in sizes.items()))


def test_the_tool_moves_by_the_change_of_backlash_from_both_sides(tmp_path):
    first, second = with_backlash("arm", q1=0.02), with_backlash("arm", q1=0.06, q3=0.05)
    (tmp_path / "worn.toml").write_text(second.text)
    change = calib.compare(first, tmp_path / "worn.toml")
    p, readings = closed_form.values(first), workspace_states(first)
    moves = [
        closed_form.arm_poses(p, readings - [0.03 * a, 0, 0.025 * b, 0, 0, 0])[:, :3]
        - closed_form.arm_poses(p, readings - [0.01 * a, 0, 0, 0, 0, 0])[:, :3]
        for a, b in product((-1, 1), repeat=2)
    ]
    lengths = np.linalg.norm(moves, axis=2)
    expected = {"rms": np.sqrt(np.mean(lengths**2)), "worst": lengths.max()}
    assert change["position"] == pytest.approx(expected, rel=1e-3)
    assert [(e["joint"], e["first"], e["second"]) for e in change["effects"]] == [
        ("q1", 0.02, 0.06),
        ("q3", None, 0.05),
    ]
    assert "+0.04" in str(change)
    assert "not modelled" in str(change)
    assert calib.compare(second, second)["position"]["worst"] < 1e-9


def test_two_machines_are_compared_at_one_temperature():
    first, second = (
        edited("arm", end=f'[[effects]]\nname = "thermal"\nreference = {degrees}\ngrowth = 1e-5')
        for degrees in (30, 20)
    )
    reach = np.linalg.norm(
        closed_form.arm_poses(closed_form.values(first), workspace_states(first))[:, :3], axis=1
    )
    assert calib.compare(first, second)["with_frames"]["position"]["worst"] == pytest.approx(
        1e-4 * reach.max()
    )


def fitted_hexapod(backlash, seed, effects="backlash:q1"):
    """A fit to simulated poses of a hexapod whose first strut has that much backlash."""
    nominal, rng = machine("hexapod"), np.random.default_rng(seed)
    table = closed_form.hexapod_table(closed_form.values(nominal), closed_form.hexapod_poses(60, rng), rng)
    signs = rng.choice([-1, 1], len(table))
    table = table.assign(q1=table["q1"] + signs * backlash / 2, q1_approach=np.where(signs > 0, "+", "-"))
    return calib.fit(nominal, table, frame="base", free="offset*", effects=effects, validate=False)


def test_history_flags_growing_backlash_and_takes_no_missing_one_for_zero(tmp_path):
    results = [
        fitted_hexapod(0, 0, "none"),
        fitted_hexapod(0.1, 1),
        fitted_hexapod(0.1, 2),
        fitted_hexapod(0.2, 3),
    ]
    folders = [tmp_path / str(number) for number in range(len(results))]
    for result, folder in zip(results, folders, strict=True):
        result.save(folder, report=False)
    history = calib.history(*folders)
    series = history["effects"]["backlash of q1"]
    assert series["values"][0] is None
    assert series["values"][1:] == pytest.approx([0.1, 0.1, 0.2], abs=3 * series["stds"][1])
    assert [step["changed"] for step in history["steps"]] == [[], [], ["backlash of q1"]]
    assert [step["flagged"] for step in history["steps"]] == [True, False, True]
    assert "not modelled" in str(history)


def test_show_lists_the_effects():
    end = '[[effects]]\nname = "scale"\njoint = "q2"\nsize = 0.002\n[[effects]]\nname = "backlash"'
    shown = calib.show(edited("arm", end=end))
    assert shown["effects"] == [{"name": "scale", "joint": "q2", "size": 2000, "unit": "ppm"}]
    assert "scale of q2  2000  ppm" in str(shown)
    assert "no size for backlash" in str(shown)
    assert "effect" not in str(calib.show(machine("arm")))
