import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import serial

import calib
from tests import real_software
from tests.calib.formats.helpers import calibrated, distance, imported, workspace_joints
from tests.machines import changed
from tests.machines import machine as template

FILES = ["m02a", "m02b", "m03a", "m03b", "m03c", "m04a", "m05a", "m06a", "m08a"]
BLOCK = (
    "\n#*# <---------------------- SAVE_CONFIG ---------------------->\n"
    "#*# DO NOT EDIT THIS BLOCK OR BELOW. The contents are auto-generated.\n#*#\n"
    "#*# [printer]\n#*# delta_radius = 131.5\n#*#\n#*# [stepper_b]\n#*# angle = 330.25\n"
)
BODY = real_software.klipper_config("linear-delta")
SAVED = BODY.replace("delta_radius: 130\n", "") + BLOCK
LINEAR = {"radius": 0.8, "angle1": 0.3, "arm1": 0.4, "arm2": -0.5, "offset1": 0.7, "offset3": -0.4}
ROTARY = {
    "radius": 0.8,
    "height": -1,
    "angle2": 0.3,
    "crank1": 0.4,
    "rod3": -0.5,
    "offset1": 0.7,
    "offset2": -0.4,
}


@pytest.fixture(scope="module")
def m04a(cases):
    found = calib.import_files(cases / "klipper/m04a.cfg")
    return found.machine, found.tables["heights.csv"], found.tables["distances.csv"]


@pytest.mark.parametrize("name", FILES)
def test_real_deltas_against_klippers_own_solver(cases, name):
    expected = pd.read_csv(cases / "klipper/klipper-results.csv", index_col="file").loc[f"{name}.cfg"]
    found = calib.import_files(cases / f"klipper/{name}.cfg")
    tables = list(found.tables.values())
    disturbed = changed(found.machine, radius=2, angle1=-0.5, angle2=0.4, offset1=1.5, offset2=-2)
    if expected["distances"]:
        disturbed = changed(disturbed, arm1=1, arm3=-1.5)
    weights = (
        {"height": 0.1 / np.sqrt(12 / 3.5), "distance": 0.1} if expected["distances"] else {"height": 0.1}
    )
    like_klipper = calib.fit(disturbed, tables, prior=False, sigma=weights)
    assert like_klipper.parameters["value"]["radius"] == pytest.approx(expected["radius"], abs=0.002)
    text = calib.export(like_klipper, "klipper").text
    endstops = [float(value) for value in re.findall(r"position_endstop: (\S+)", text)]
    np.testing.assert_allclose(
        endstops, expected[["endstop_a", "endstop_b", "endstop_c"]].astype(float), atol=0.002
    )
    ours = calib.fit(found.machine, tables)
    assert ours.verdict != "rejected"
    assert ours.to_dict()["tables"][0]["rms"]["after"] < 1.05 * expected["rms_height"] + 0.01


def test_heights_alone_do_not_move_the_arms_or_claim_perfection(cases):
    found = calib.import_files(cases / "klipper/m02a.cfg")
    result = calib.fit(found.machine, found.tables["heights.csv"], free="radius,angle1,angle2,offset?,arm?")
    arms = result.parameters.loc[["arm1", "arm2", "arm3"]]
    assert (arms["value"] - arms["nominal"]).abs().max() < 0.3
    assert "identified" not in set(arms["status"])
    plain = calib.fit(found.machine, found.tables["heights.csv"])
    assert plain.verdict == "weak"
    assert plain.parameters["std"]["radius"] > 20 * plain.rms["after"]


def test_pillar_widths_in_place_of_distances_are_rejected(m04a):
    machine, heights, distances = m04a
    result = calib.fit(machine, heights, distances.assign(distance=9 + 0.03 * np.sin(np.arange(12))))
    assert result.verdict == "rejected"
    assert "distances.csv" in result.warnings[0]["message"]
    with pytest.raises(calib.RejectedError):
        calib.export(result, "klipper")


@pytest.mark.parametrize(("row", "error"), [(row, (-1) ** row) for row in range(12)] + [(4, 25)])
def test_one_wrong_distance_is_named(m04a, row, error):
    machine, heights, distances = m04a
    spoilt = distances.assign(distance=distances["distance"] + error * (distances.index == row))
    result = calib.fit(machine, heights, spoilt, validate=False)
    assert result.outliers == [{"file": "distances.csv", "line": row + 2}]
    assert (result.parameters["value"] - result.parameters["nominal"]).abs().max() < 1


def test_a_changed_step_size_is_suggested(cases, tmp_path):
    (tmp_path / "p.cfg").write_text(
        (cases / "klipper/m02a.cfg").read_text().replace("microsteps: 16", "microsteps: 32")
    )
    found = calib.import_files(tmp_path / "p.cfg")
    result = calib.fit(found.machine, found.tables["heights.csv"])
    assert result.verdict == "rejected"
    assert "step size" in result.warnings[0]["mend"]


def test_the_body_and_includes_beat_the_saved_block(tmp_path):
    assert imported(tmp_path / "p.cfg", SAVED).settings["radius"].value == 131.5
    (tmp_path / "parts").mkdir()
    for name, radius in (("b.cfg", 133), ("a.cfg", 132)):
        (tmp_path / "parts" / name).write_text(f"[printer]\nDELTA_RADIUS = {radius} ; mine\n")
    macro = (
        "[gcode_macro X]\ngcode:\n  {% if a %}\n  delta_radius: 1\n  [printer]\n  M665 L1\nno value here\n"
    )
    machine = imported(tmp_path / "p.cfg", f"[include parts/*.cfg]\n[include none*.cfg]\n{macro}{SAVED}")
    assert (machine.settings["radius"].value, machine.settings["angle2"].value) == (133, 330.25)


def test_a_missing_include_is_a_warning_unless_the_geometry_is_in_it(tmp_path):
    (tmp_path / "p.cfg").write_text("[include mainsail.cfg]\n" + SAVED)
    assert "mainsail.cfg" in calib.import_files(tmp_path / "p.cfg").warnings[0]
    with pytest.raises(calib.InputError, match=r"has no arm_length.*steppers\.cfg"):
        imported(tmp_path / "p.cfg", "[include steppers.cfg]\n" + SAVED.replace("arm_length: 265", ""))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (SAVED.replace("#*#\n#*# [stepper_b]", "\n#*# [stepper_b]"), "block is damaged"),
        (SAVED + "# a note\n", "block is damaged"),
        (SAVED + BLOCK.lstrip(), "second header"),
        ("#*# [probe]\n" + SAVED, "line 1: the SAVE_CONFIG block is damaged"),
        ("[include p.cfg]\n" + BODY, "cycle: p.cfg -> p.cfg"),
        (BODY.replace("kinematics: delta", "kinematics: corexy"), "'corexy', not a delta"),
        (BODY.replace("265", "26S"), "arm_length is '26S'"),
        (BODY.replace("265", "100"), "cannot span"),
    ],
    ids=range(8),
)
def test_bad_files(tmp_path, text, said):
    with pytest.raises(calib.InputError, match=said):
        imported(tmp_path / "p.cfg", text)


def test_an_update_goes_where_the_value_takes_effect_and_keeps_every_other_byte(tmp_path):
    main, included = tmp_path / "printer.cfg", tmp_path / "mine.cfg"
    main.write_bytes(("# Größe\n[include mine.cfg]\n" + SAVED).replace("\n", "\r\n").encode("cp1252"))
    included.write_bytes(b"\xef\xbb\xbf[printer]\ndelta_radius :  132   # by tape")
    included.chmod(0o640)
    before, result = main.read_bytes(), calibrated(imported(main), **LINEAR)
    update = calib.export(result, "klipper", update=main)
    assert included.read_bytes() == b"\xef\xbb\xbf[printer]\ndelta_radius :  132.800000   # by tape"
    assert included.stat().st_mode & 0o777 == 0o640
    assert distance(result.machine, imported(main), workspace_joints(result.machine)) < 1e-5

    def others(content):
        return [
            line
            for line in content.split(b"\r\n")
            if not re.search(b"angle|arm_length|position_endstop", line)
        ]

    assert others(main.read_bytes()) == others(before)
    assert update.backups[0].read_bytes() == before
    assert "+delta_radius :  132.800000" in update.text
    assert calib.export(result, "klipper", update=main).backups == []


def test_a_failed_update_changes_no_file(tmp_path, monkeypatch):
    main = tmp_path / "printer.cfg"
    (tmp_path / "mine.cfg").write_text("[printer]\ndelta_radius: 132\n")
    result = calibrated(imported(main, "[include mine.cfg]\n" + SAVED), **LINEAR)
    before, replace = {path: path.read_bytes() for path in tmp_path.iterdir()}, Path.replace

    def failing(path, target):
        if target.name == "mine.cfg":
            raise OSError(28, "No space left on device")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(calib.InputError, match="No space"):
        calib.export(result, "klipper", update=main)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_rotary_deltas_stable_positions(tmp_path):
    """With every crank at its switch the nozzle is at position_endstop; 1000 microsteps lower each by a known angle."""
    saved = (
        BLOCK[: BLOCK.index("#*# [printer]")]
        + "#*# [delta_calibrate]\n#*# height0 = 250\n#*# height0_pos = 0,0,0\n"
    )
    saved += "#*# manual_height0 = 1\n#*# manual_height0_pos = 1000,1000,1000\n"
    (tmp_path / "p.cfg").write_text(real_software.klipper_config("rotary-delta") + saved)
    found = calib.import_files(tmp_path / "p.cfg")
    heights = found.tables["heights.csv"]
    assert found.machine.forward(heights)["z"][0] == pytest.approx(250)
    assert heights["q1"][1] == pytest.approx(1000 * 360 / (200 * 256 * 107 / 16 * 60 / 16))


def ask(port, line):
    port.write(line.encode() + b"\n")
    reply = port.read_until(b"ok\n").decode()
    assert reply.endswith("ok\n") and "!!" not in reply, reply
    return reply


@pytest.mark.parametrize(("kind", "changes"), [("linear-delta", LINEAR), ("rotary-delta", ROTARY)])
@pytest.mark.slow
def test_real_kalico_moves_its_joints_as_our_model_predicts(tmp_path, kind, changes):
    config = tmp_path / "printer.cfg"
    result = calibrated(imported(config, real_software.klipper_config(kind)), **changes)
    calib.export(result, "klipper", update=config)
    poses = pd.DataFrame([[0, 0, 100], [-40, 35, 20], [55, 10, 60], [5, -60, 5]], columns=list("xyz"))
    reported = []
    with real_software.kalico(config) as terminal, serial.Serial(os.fspath(terminal), timeout=20) as port:
        ask(port, "G28")
        for x, y, z in poses.to_numpy():
            ask(port, f"G1 X{x} Y{y} Z{z} F12000")
            ask(port, "G4 P200")  # the steps are generated a little behind the move
            ask(port, "M400")
            line = re.search(r"// stepper: (.*)", ask(port, "GET_POSITION"))[1]
            reported.append([float(value) for value in re.findall(r":(\S+)", line)])
    ours = (
        result.machine.inverse(poses).to_numpy() + result.parameters["value"].filter(like="offset").to_numpy()
    )
    theirs = np.array(reported) if kind == "linear-delta" else -np.degrees(reported)
    np.testing.assert_allclose(theirs, ours, atol=0.001)  # about one microstep


def angles_in(text):
    return [float(value) for value in re.findall(r"angle: (\S+)", text)]


def standing_at(angles):
    text = BODY
    for name, angle in zip("abc", angles, strict=True):
        text = text.replace(f"[stepper_{name}]\n", f"[stepper_{name}]\nangle: {angle}\n")
    return text


@pytest.mark.parametrize(
    ("angles", "order"), [((210, 330, 90), "q2, q3, q1"), ((-30, 210, 90), "q3, q2, q1")]
)
def test_an_update_matches_legs_to_the_files_own_angles(cases, tmp_path, angles, order):
    result = calibrated(imported(cases / "linuxcnc/lineardeltakins.ini"), radius=0.8, offset1=0.7)
    config, joints = tmp_path / "printer.cfg", workspace_joints(result.machine)
    config.write_text(standing_at(angles))
    assert f"are our {order}" in " ".join(calib.export(result, "klipper", update=config).notes)
    assert angles_in(config.read_text()) == list(angles)
    theirs = joints[order.split(", ")].set_axis(joints.columns, axis=1) - 317.025344142
    assert distance(result.machine, imported(config), joints, theirs) < 1e-5


def test_a_plain_export_has_klippers_default_order_unless_it_came_from_klipper(tmp_path):
    exported = calib.export(template("rotary-delta"), "klipper")
    assert angles_in(exported.text) == [30, 150, 270]
    assert "are our q2, q3, q1" in " ".join(exported.notes)
    own = imported(tmp_path / "printer.cfg", standing_at((90, 210, 330)))
    assert angles_in(calib.export(own, "klipper").text) == [90, 210, 330]


def test_another_printers_file_is_left_alone(cases, tmp_path):
    imported = calib.import_files(cases / "klipper/m04a.cfg")
    result = calib.fit(imported.machine, *imported.tables.values(), validate=False)
    (other := tmp_path / "printer.cfg").write_bytes(before := (cases / "klipper/m02a.cfg").read_bytes())
    with pytest.raises(calib.RejectedError, match="another machine's"):
        calib.export(result, "klipper", update=other)
    assert other.read_bytes() == before
    assert calib.export(result, "klipper", update=other, force=True).backups


def test_the_machine_file_of_a_simulated_or_rejected_fit_is_refused_like_its_result(cases, tmp_path):
    (config := tmp_path / "printer.cfg").write_bytes((cases / "klipper/m04a.cfg").read_bytes())
    imported = calib.import_files(config)
    heights = imported.tables["heights.csv"]
    simulated = calib.fit(imported.machine, heights.assign(simulated=1), validate=False)
    rejected = calib.fit(
        imported.machine, *imported.tables.values(), sigma={"*distance": 1e-4}, validate=False
    )
    for result, words in ((simulated, "simulated"), (rejected, "rejected")):
        (copy := tmp_path / "copy.toml").write_text(result.machine.text)
        with pytest.raises(calib.RejectedError, match=words):
            calib.export(calib.load_machine(copy), "klipper", update=config)
    assert calib.export(
        calib.fit(simulated.machine, heights, validate=False).machine, "klipper", update=config
    ).backups
