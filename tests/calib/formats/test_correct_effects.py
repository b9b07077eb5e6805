"""Corrected targets and programs, run on a simulated machine that is written apart from the model."""

import io
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.machine_file import parse_machine
from calib.results.geometry_record import effects_checksum
from tests import closed_form as cf
from tests.calib.formats.helpers import calibrated
from tests.calib.formats.loose_machine import LooseMachine, commanded_points, distances
from tests.machines import machine

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PLAY = np.array([0.12, 0.05, 0.2])
TAKE_UP = "take up backlash"


def effect(name, joint, **keys):
    lines = [
        f'name = "{name}"',
        *[f'joint = "{joint}"'] * bool(joint),
        *(f"{k} = {v}" for k, v in keys.items()),
    ]
    return "\n[[effects]]\n" + "\n".join(lines) + "\n"


def backlash(sizes):
    return "".join(effect("backlash", f"q{n}", size=size) for n, size in enumerate(sizes, start=1))


@cache
def rigid(kind):
    changes = {
        "linear-delta": {"radius": 1, "arm1": 0.5, "offset2": -1},
        "hexapod": {"base1_x": 1, "offset5": 0.8},
    }
    return calibrated(machine(kind), **changes[kind])


def result_with(effects, kind="linear-delta"):
    calibrated = parse_machine(rigid(kind).machine.text + effects, "machine.toml")
    record = rigid(kind).to_dict() | {"effects_checksum": effects_checksum(calibrated)}
    return replace(rigid(kind), machine=calibrated, _record=record)


def simulated(result, play, **more):
    joints = cf.hexapod_joints if len(play) == 6 else cf.delta_joints
    return LooseMachine(joints, cf.values(result.nominal), cf.values(result.machine), np.array(play), **more)


def program(corners):
    lines = (" ".join(f"{a}{v:.4f}" for a, v in zip("XYZABC", corner, strict=False)) for corner in corners)
    return "".join(f"G1 {line}\n" for line in lines)


def corrected(result, tmp_path, text, **options):
    (tmp_path / "part.gcode").write_text(text)
    return calib.correct_program(result, tmp_path / "part.gcode", **options)


def lead_error(readings):
    return np.column_stack(
        [
            0.02 * np.sin(2 * np.pi * readings[:, 0] / 8),
            0.1 * np.sin(readings[:, 1] / 20),
            1e-3 * (readings[:, 2] + 250),
        ]
    )


CURVE = np.round(0.1 * np.sin(np.arange(-400, 0, 4) / 20), 7).tolist()
ALL_EFFECTS = (
    backlash(PLAY)
    + effect("cyclic", "q1", period=8, sine=0.02)
    + effect("curve", "q2", start=-400, step=4, errors=CURVE)
    + effect("scale", "q3", size=1e-3, about=-250)
    + effect("compliance", "q1", own_weight="{ platform = 0.03 }", payload="{ platform = 0.01 }")
    + effect("thermal", "", reference=20, growth=2e-5)
)


def delta_with_all_effects():
    """The result, and the true machine with a payload of 2 kg at 35 °C."""
    result = result_with(ALL_EFFECTS)
    return result, simulated(result, PLAY, lead=lead_error, sag=np.array([0.05, 0, 0]), growth=3e-4)


@pytest.mark.parametrize("tolerance", [0.002, 0.02])
def test_the_true_tool_stays_on_its_path(tmp_path, tolerance):
    result, true = delta_with_all_effects()
    corners = np.array([[-70, -20, 9], [-70, -20, 5], [70, -20, 5], [0, 70, 8], [0, -60, 8], [0, -60, 20]])
    text = corrected(result, tmp_path, program(corners), tolerance=tolerance, payload=2, temperature=35)
    tool = true.run(commanded_points(text))
    assert tolerance / 8 < distances(tool, corners).max() <= tolerance
    assert max(np.linalg.norm(tool - corner, axis=1).min() for corner in corners) <= tolerance
    geometry_only = corrected(rigid("linear-delta"), tmp_path, program(corners), tolerance=tolerance)
    assert distances(true.run(commanded_points(geometry_only), 0.5), corners).max() > 0.2


def test_a_hexapod_keeps_its_position_and_its_angles(tmp_path):
    play = [0.1, 0.3, 0.0, 0.05, 0.2, 0.1]
    result = result_with(backlash(play), "hexapod")
    corners = cf.hexapod_poses(4, np.random.default_rng(1), tilt=6).round(4)
    true, weights = (
        simulated(result, play),
        np.repeat([1, np.radians(0.1 * result.machine.kinematics.size)], 3),
    )
    for source, low, high in ((result, 0, 0.005), (rigid("hexapod"), 0.1, 1)):
        tool = true.run(commanded_points(corrected(source, tmp_path, program(corners))), 0.4)
        assert low < distances(tool * weights, corners * weights).max() <= high


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_programs_of_long_and_tiny_moves(tmp_path, seed):
    rng, (result, true) = np.random.default_rng(seed), delta_with_all_effects()
    steps = rng.normal(size=(30, 3)) * rng.choice([0, 1e-3, 0.02, 1, 12], (30, 1)) * [1, 1, seed % 2]
    corners = (np.cumsum(steps, axis=0) + np.array([0, 0, 50])).round(4)
    text = corrected(result, tmp_path, program(corners), tolerance=0.002, payload=2, temperature=35)
    assert distances(true.run(commanded_points(text), 0.05), corners).max() <= 0.002


def test_a_reversal_within_a_move_is_taken_up_while_the_tool_stands(tmp_path):
    result = result_with(effect("backlash", "q3", size=0.2))
    text = corrected(result, tmp_path, "G0 X-47 Y0 Z5\nG1 X60 F600\n")
    take_ups = [n for n, line in enumerate(text.splitlines()) if TAKE_UP in line]
    points = commanded_points(text)
    tool = simulated(result, [0, 0, 0.2]).visit(points)
    assert len(take_ups) == 2  # from the middle at the start, and where the tool passes tower 3
    motors = cf.delta_joints(cf.values(result.nominal), points)
    np.testing.assert_allclose(motors[take_ups[1]] - motors[take_ups[1] - 1], [0, 0, -0.2], atol=2e-4)
    np.testing.assert_allclose(tool[take_ups[1]], tool[take_ups[1] - 1], atol=2e-4)
    assert abs(tool[take_ups[1], 0]) < 0.5


def test_a_joint_that_hardly_moves_is_not_lost_in_its_backlash(tmp_path):
    result = result_with(backlash(PLAY))
    angles = np.radians(
        np.linspace(-115, -65, 60)
    )  # chords of a circle about tower 3, which reverses in each
    corners = np.column_stack([130 * np.cos(angles), 126 + 130 * np.sin(angles), np.full(60, 5)]).round(3)
    tool = simulated(result, PLAY).run(commanded_points(corrected(result, tmp_path, program(corners))))
    assert distances(tool, corners).max() <= 0.005


def test_a_wave_that_fits_a_move_a_whole_number_of_times_is_followed(tmp_path):
    result = result_with(effect("cyclic", "q1", period=2, sine=0.02))
    true = simulated(result, [0, 0, 0], lead=lambda q: 0.02 * np.sin(np.pi * q) * [1, 0, 0])
    corners = np.array([[0, 0, 5], [0, 0, 21]])
    tool = true.run(commanded_points(corrected(result, tmp_path, program(corners))), 0.02)
    assert distances(tool, corners).max() <= 0.005


def test_a_reversal_made_of_tiny_moves_is_taken_up_once(tmp_path):
    result = result_with(backlash(PLAY))
    heights = [5, 6, 6, 6, *(6 - 1e-4 * np.arange(100))]
    text = corrected(result, tmp_path, program([[0, 0, z] for z in heights]))
    assert text.count(TAKE_UP) == 2
    assert simulated(result, PLAY).run(commanded_points(text))[-1] == pytest.approx(
        [0, 0, heights[-1]], abs=3e-4
    )


@pytest.mark.parametrize("slack", [-1, 1])
def test_an_unknown_start_is_forgotten_once_the_joints_have_moved(tmp_path, slack):
    result, corners = result_with(backlash(PLAY)), np.array([[0, 0, 6], [0, 0, 5], [40, 0, 5]])
    tool = simulated(result, PLAY).run(
        commanded_points(corrected(result, tmp_path, program(corners))), slack=slack * np.array([1, -1, 1])
    )
    errors = distances(tool, corners)
    assert errors[0] > 0.05 and errors[tool[:, 2] < 5.5].max() <= 0.005


def test_homing_and_a_tool_change_lose_the_directions(tmp_path):
    text = "G0 X0 Y0 Z9\nZ5\nG28\nG0 X0 Y0 Z9\nZ5\nM6 T2\nZ5\n"
    with pytest.warns(UserWarning, match=r"directions are unknown .*\(line 1, 4, 7\).*middle"):
        lines = corrected(result_with(backlash(PLAY)), tmp_path, text).splitlines()
    middle = corrected(rigid("linear-delta"), tmp_path, text).splitlines()
    assert lines[0] == lines[lines.index("G28") + 1] == middle[0]
    assert lines[-1] == middle[-1] != lines[lines.index("M6 T2") - 1]


@pytest.mark.parametrize("mode", ["M82", "M83"])
def test_a_take_up_has_the_feed_and_no_extrusion(tmp_path, mode):
    text = corrected(
        result_with(backlash(PLAY)), tmp_path, f"{mode}\nG0 X-50 Y0 Z1\nG1 X50 E4 F600 M2 ; wall\n"
    )
    moves = text.splitlines()[2:]
    assert re.fullmatch(r"G1 X\S+ Y\S+ Z\S+ F600 ; wall ; take up.*", moves[0]) and moves[-1].endswith("M2")
    assert all((TAKE_UP in line) != (" E" in line) for line in moves)
    extruded = np.array(re.findall(r" E(\S+)", text), dtype=float)
    extruded = np.cumsum(extruded) if mode == "M83" else extruded
    tool = simulated(rigid("linear-delta"), PLAY).visit(commanded_points(text))[1:]
    np.testing.assert_allclose(extruded, (tool[[" E" in line for line in moves], 0] + 50) * 0.04, atol=1e-4)


def test_the_limits_hold_for_the_motor_with_its_backlash(tmp_path):
    result = result_with(backlash(PLAY))
    top = -cf.delta_joints(cf.values(result.machine), np.zeros((1, 3))).max()
    text = f"G0 X0 Y0 Z200\nZ{top - 0.01:.4f}\n"
    assert corrected(rigid("linear-delta"), tmp_path, text)
    with pytest.raises(calib.InputError, match=r"line 2: .*joint limits"):
        corrected(result, tmp_path, text)


def test_the_firmware_may_not_take_up_the_backlash_again(tmp_path):
    text = "G0 X0 Y0 Z5\nM425 F1\n"
    assert "M425 F1" in corrected(rigid("linear-delta"), tmp_path, text)
    with pytest.raises(calib.InputError, match=r"line 2: M425 .*twice"):
        corrected(result_with(backlash(PLAY)), tmp_path, text)


def test_a_wave_too_short_to_follow_is_refused(tmp_path):
    result = result_with(effect("cyclic", "q1", period=1e-5, sine=1e-7))
    with pytest.raises(calib.InputError, match=r"line 2: .*cannot be followed within 0.005 mm"):
        corrected(result, tmp_path, "G0 X0 Y0 Z5\nZ15\n")


def test_targets_are_reached_in_the_order_of_the_rows():
    result, true = delta_with_all_effects()
    wanted = np.random.default_rng(0).uniform([-50, -50, 5], [50, 50, 60], (12, 3))
    wanted = np.vstack(
        [wanted, wanted[-1] + np.outer([1, 1, 0.99], [0, 0, 1])]
    )  # a repeat, and a short reversal
    targets = calib.correct(
        result, pd.DataFrame(wanted, columns=list("xyz")).assign(payload=2, temperature=35)
    )
    np.testing.assert_allclose(true.visit(targets.to_numpy()[:, :3]), wanted, atol=1e-3)
    assert re.search("order of the rows.*unknown in 1 row.*only one way", " ".join(targets.attrs["notes"]))


def test_stated_directions_replace_the_order_of_the_rows():
    result, signs = result_with(backlash(PLAY)), np.array([[1, 1, -1], [-1, -1, 1]])
    wanted = pd.DataFrame({"x": 10, "y": 0, "z": [5, 9], "approach": ["+", "-"], "q3_approach": ["-", "+"]})
    targets = calib.correct(result, wanted)
    sent = cf.delta_joints(cf.values(result.nominal), targets.to_numpy())
    needed = cf.delta_joints(cf.values(result.machine), wanted[list("xyz")].to_numpy(float))
    np.testing.assert_allclose(sent - needed, signs * PLAY / 2, atol=1e-7)
    assert "order of the rows" not in " ".join(targets.attrs["notes"])


def test_the_command_takes_the_conditions_and_says_what_it_assumed(cli):
    result_with(ALL_EFFECTS).save("run", report=False)
    Path("part.gcode").write_text("G0 X0 Y0 Z5\nG1 X10 F600\n")
    plain, stated = (
        cli("correct", "run", "part.gcode", *o) for o in ((), ("--payload", 2, "--temperature", 35))
    )
    assert re.search("(?s)compensated twice.*0 kg was taken.*20 °C was taken", plain.stderr)
    assert "No payload" not in stated.stderr and "No temperature" not in stated.stderr
    assert (
        plain.stdout != stated.stdout == calib.correct_program("run", "part.gcode", payload=2, temperature=35)
    )
    for option, value in (("--payload", -1), ("--payload", "nan"), ("--temperature", 293)):
        assert f"the {option[2:]} in" in cli("correct", "run", "part.gcode", option, value, code=2).stderr
    Path("again.gcode").write_text(plain.stdout)
    assert "corrected already" in cli("correct", "run", "again.gcode", code=2).stderr
    Path("poses.csv").write_text("x,y,z\n0,0,5\n")
    assert "column 'payload'" in cli("correct", "run", "poses.csv", "--payload", 2, code=2).stderr
    table = cli("correct", "run", "poses.csv")
    assert len(pd.read_csv(io.StringIO(table.stdout))) == 1
    assert table.stderr.splitlines() == calib.correct("run", calib.read_table("poses.csv")).attrs["notes"]


def test_conditions_that_change_nothing_are_named(tmp_path):
    with pytest.warns(UserWarning) as caught:
        corrected(rigid("linear-delta"), tmp_path, "G0 X0 Y0 Z5\n", payload=1, temperature=30)
    assert sum("changes nothing" in str(warning.message) for warning in caught) == 2


def test_the_controller_is_taken_to_know_only_the_nominal_geometry():
    result, wanted = result_with(backlash(PLAY)), pd.DataFrame({"x": [0, 30], "y": 0, "z": 5})
    more = backlash(PLAY) + '\n[controller.notices]\nCOMP_FILE = "It is in force."\n'
    declared = calib.correct(
        replace(result, nominal=parse_machine(result.nominal.text + more, "m.toml")), wanted
    )
    np.testing.assert_array_equal(declared, calib.correct(result, wanted))
    assert re.search("COMP_FILE in force.*declares effects too.*twice", " ".join(declared.attrs["notes"]))


def test_python_gives_the_cautions_that_the_command_prints(cli):
    result = rigid("linear-delta")
    result.save("run", report=False)
    Path("part.gcode").write_text("G0 X0 Y0 Z5\n")
    caution = cli("correct", "run", "part.gcode").stderr.splitlines()[0]
    assert caution.startswith("Mind that")
    with pytest.warns(UserWarning, match=re.escape(caution)):
        assert calib.correct(result, pd.DataFrame({"x": [0], "y": 0, "z": 5})).attrs["notes"] == [caution]
    with pytest.warns(UserWarning, match=re.escape(caution)):
        calib.correct_program(result, "part.gcode")


def test_a_feed_move_that_only_turns_the_tool_is_named(tmp_path):
    with pytest.warns(UserWarning, match=r"only turn the tool \(line 3\)"):
        corrected(rigid("hexapod"), tmp_path, "G0 X0 Y0 Z400\nA1\nG1 A2 F60\nX1 A3\n")
