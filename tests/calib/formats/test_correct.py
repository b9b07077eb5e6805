import io
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.machine_file import parse_machine
from tests import closed_form as cf
from tests.calib.formats.helpers import calibrated
from tests.machines import machine

pytestmark = pytest.mark.filterwarnings("ignore:Mind that:UserWarning")


@pytest.fixture(scope="module")
def delta():
    return calibrated(machine("linear-delta"), radius=2, arm1=1.5, offset2=-1, lean_out3=0.2)


def reached(result, targets):
    """Where the real machine goes when its unchanged controller is sent `targets`."""
    return result.machine.forward(result.nominal.inverse(targets))


def corrected(result, tmp_path, text, **options):
    (tmp_path / "part.gcode").write_text(text)
    return calib.correct_program(result, tmp_path / "part.gcode", **options)


def test_corrected_targets_reach_the_wanted_poses(cli):
    result = calibrated(machine("hexapod"), base1_x=1, top3_z=-1, offset5=0.8)
    wanted = pd.DataFrame(cf.hexapod_poses(10, np.random.default_rng(0)), columns=cf.POSE)
    result.save("run", report=False)
    wanted.to_csv("wanted.csv", index=False)
    targets = pd.read_csv(io.StringIO(cli("correct", "run", "wanted.csv").stdout)).to_numpy()
    sent = cf.hexapod_joints(cf.values(result.nominal), targets.copy())
    np.testing.assert_allclose(
        sent, cf.hexapod_joints(cf.values(result.machine), wanted.to_numpy().copy()), atol=1e-7
    )


@pytest.mark.parametrize("tolerance", [0.002, 0.02])
def test_a_long_move_stays_within_the_tolerance_of_its_line(delta, tmp_path, tolerance):
    text = corrected(delta, tmp_path, "G0 X-80 Y-20 Z5\nG1 X80 F900\n", tolerance=tolerance)
    points = np.array(re.findall(r"X(\S+) Y(\S+) Z(\S+)", text), dtype=float)
    dense = np.concatenate([np.linspace(a, b, 30) for a, b in pairwise(points)])
    path = reached(delta, pd.DataFrame(dense, columns=list("xyz")))
    assert tolerance / 8 < np.hypot(path["y"] + 20, path["z"] - 5).max() <= tolerance
    assert path["x"].iloc[-1] == pytest.approx(80, abs=2e-4)


def test_all_else_in_a_program_is_kept(delta, tmp_path):
    program = (
        "%\n(part 1)\nM104 S200\nM203 X100 Y100\nM117 X marks it\nG21 G90\nG28\nG92 "
        "E0\ng0x-50y0z1\nX50 ; modal\nG1 X-50 E4 F600 M2\nG1 E3\n"
    )
    lines = corrected(delta, tmp_path, program).splitlines()
    assert lines[:8] == program.splitlines()[:8]
    assert [sum(word in line for line in lines) for word in ("; modal", "F600", " M2")] == [1, 1, 1]
    assert (lines[-2].split()[-2:], lines[-1]) == (["E4.00000", "M2"], "G1 E3")
    relative = corrected(delta, tmp_path, "M83\nG0 X-50 Y0 Z1\nG1 X50 E4\n")
    assert sum(map(float, re.findall(r"E(\S+)", relative))) == pytest.approx(4, abs=1e-9)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("G2 X10 Y0 I5", "G2 is an arc"),
        ("G91", "relative"),
        ("G20", "inches"),
        ("G92 X0", "change of coordinates"),
        ("G81 X1 R2", "G81 is not understood"),
        ("G1 X[#1+2]", "not understood"),
        ("M98 P100", "may move the machine"),
        ("G1 X900", "reach"),
        ("G1 Z400", "joint limits"),
        ("G1 X1 A5", "does not have"),
        ("G1 A5 Q1", "Q in a move"),
        ("G4 X2 Y5", "dwell"),
        ("G4 P1 X2", "dwell"),
        ("G1 G4 X2", "dwell"),
        ("M62 P0 X-50 Y20", "X, Y beside M62"),
        ("N10 M0 Z5", "Z beside M0"),
        ("M92 X100", "M92 may .* change its geometry"),
        ("M501", "M501 may .* change its geometry"),
        ("M502", "M502 may .* change its geometry"),
    ],
)
def test_what_is_not_understood_is_refused_by_line(delta, tmp_path, line, said):
    with pytest.raises(calib.InputError, match=rf"part\.gcode, line 3: .*{said}"):
        corrected(delta, tmp_path, f"G90\nG0 X0 Y0 Z10\n{line}\n")


def test_from_a_printers_file_back_to_it(cli, cases):
    Path("printer.cfg").write_bytes((cases / "klipper/m03a.cfg").read_bytes())
    cli("import", "printer.cfg", "--out", ".")
    assert "already there" in cli("import", "printer.cfg", "--out", ".", code=2).stderr
    cli("fit", "machine.toml", "heights.csv", "distances.csv", "--out", "run", "--no-report")
    assert (
        "+#*# position_endstop = 332.4"
        in cli("export", "run", "--to", "klipper", "--update", "printer.cfg").stdout
    )
    cli("import", "printer.cfg", "--out", "after")
    assert Path("after/heights.csv").read_text() == Path("heights.csv").read_text()
    Path("heights.csv").write_text(re.sub(r",[-\d.]+\n", ",120\n", Path("heights.csv").read_text()))
    cli("fit", "machine.toml", "heights.csv", "--out", "bad", "--no-report", "--no-validate", code=1)
    for source in ("bad", "bad/machine.toml"):
        assert cli("export", source, "--to", "klipper", code=1).stdout == ""
    assert "delta_radius" in cli("export", "bad", "--to", "klipper", "--force").stdout


@pytest.mark.parametrize("line", ["G4 X2.0", "N5 G04 X2. (wait)", "G4 P2", "M92 E93", "M84 X Y", "M62 P0"])
def test_a_line_that_is_no_move_leaves_the_position_alone(delta, tmp_path, line):
    first, *rest = corrected(delta, tmp_path, "G1 X-50 Y0 Z10\nY20\n").splitlines()
    assert corrected(delta, tmp_path, f"G1 X-50 Y0 Z10\n{line}\nY20\n").splitlines() == [first, line, *rest]


def test_a_scara_whose_axis_leans_keeps_its_c_axis(tmp_path):
    result = calibrated(machine("scara"), lean2_x=0.05, offset4=0.3)
    text = corrected(result, tmp_path, "G0 X450 Y-30 Z230 C40\n")
    sent = pd.DataFrame([re.fullmatch(r"G0 X(\S+) Y(\S+) Z(\S+) C(\S+)\n", text).groups()], dtype=float)
    tool = reached(result, sent.set_axis(["x", "y", "z", "yaw"], axis="columns"))
    np.testing.assert_allclose(tool[["x", "y", "z", "yaw"]], [[450, -30, 230, 40]], atol=2e-4)


def test_an_arm_whose_reference_configuration_is_singular_is_told_so():
    result = calibrated(machine("arm"), a2=0.5, theta5=0.1)
    joints = np.random.default_rng(0).uniform(-20, 20, (12, 6)) + np.array([0, -70, 0, 0, 0, 0])
    joints[:, 4] = 0.02
    wanted = pd.DataFrame(
        cf.arm_poses(cf.values(result.machine), joints + np.eye(6)[4] * 60), columns=cf.POSE
    )
    assert "configuration" not in " ".join(calib.correct(result, wanted).attrs["notes"])
    singular = {name: with_straight_wrist(getattr(result, name)) for name in ("machine", "nominal")}
    wanted = pd.DataFrame(cf.arm_poses(cf.values(result.machine), joints), columns=cf.POSE)
    notes = calib.correct(replace(result, **singular), wanted).attrs["notes"]
    assert "configuration is not settled" in notes[-1]


def with_straight_wrist(arm):
    return parse_machine(arm.text.replace("q5 = 60", "q5 = 0"), arm.file)


def test_parasitic_motion_in_the_middle_of_a_move_is_reported(tmp_path):
    text = '[structure]\njoints = ["q"]\nplatform = "Ry(q + zero) tz(150)"\n[parameters]\nzero = 0'
    (tmp_path / "lever.toml").write_text(text)
    lever = calibrated(calib.load_machine(tmp_path / "lever.toml"), zero=0.1)
    # Both ends lie on the lever's arc, whose top is 150 - 148.6607 mm above them.
    with pytest.warns(UserWarning, match="misses z by up to 1.34 mm"):
        corrected(lever, tmp_path, "G21 G90\nG0 X-20 Z148.6607\nG1 X20 F500\n")
