"""LinuxCNC's compensation files, judged by where they send the motors. The real program is in tests/acquisition."""

import re

import numpy as np
import pytest

import calib
from calib.files.editing import ConfigFiles
from calib.formats.controllers.compensation import joints_changed_since, recorded_tables, with_record
from calib.formats.controllers.registry import CONTROLLERS
from calib.model.machine_file import parse_machine, with_values
from tests.calib.formats.helpers import imported
from tests.calib.formats.test_linuxcnc_hal_files import SETP, configuration

SWITCH = "HOME_SEARCH_VEL = 9\nHOME_LATCH_VEL = -1\n"
SCREW = "200 200.1 200.2\n300 299.9 300.1\n350 350.2 350.3\n600 600 600.1\n"
HEIGHTS = np.linspace(260, 420, 161)
EFFECTS = """
[[effects]]
name = "backlash"
joint = "q1"
size = 0.2
[[effects]]
name = "scale"
joint = "q1"
size = 0.002
about = 300
[[effects]]
name = "cyclic"
joint = "q1"
period = 90
sine = 0.1
"""


def error(readings, direction):
    """The error of q1 that EFFECTS declares."""
    return -0.1 * direction + 0.002 * (readings - 300) + 0.1 * np.sin(2 * np.pi * readings / 90)


def motor(ini, joint, values, direction):
    """A motor's travel from its switch at the joint's `values`, by the rules of LinuxCNC's source."""
    section = ini.read_text().split(f"[JOINT_{joint}]")[1].split("[")[0]
    entries = dict(reversed(re.findall(r"(?m)^(\w+) = (\S+)", section)))

    def shift(values, direction):
        if "COMP_FILE" not in entries:
            return direction * float(entries.get("BACKLASH", 0)) / 2
        rows = np.loadtxt(ini.parent / entries["COMP_FILE"], ndmin=2)
        assert len(rows) <= 256
        column = rows[:, 1 if direction > 0 else 2]
        return np.interp(
            values, rows[:, 0], column if entries.get("COMP_FILE_TYPE") == "1" else rows[:, 0] - column
        )

    home, latch = float(entries["HOME_OFFSET"]), np.sign(float(entries.get("HOME_LATCH_VEL", 0)))
    return values + shift(values, direction) - home - (shift(home, latch) if latch else 0)


def delta(folder, joint=""):
    (folder / "screw.txt").write_text(SCREW)
    return configuration(folder, SETP, joint=joint)


def with_errors(machine, effects=EFFECTS, **values):
    return with_values(parse_machine(machine.text + effects, "m.toml"), values)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def motors_by_height(ini, joint=0):
    return [motor(ini, joint, HEIGHTS, direction) for direction in (1, -1)]


def assert_reaches(ini, before, offset, joint=0):
    """Commanding the height that a reading truly gave must now put the motor where that reading did."""
    for direction, expected in zip((1, -1), before, strict=True):
        true_heights = HEIGHTS + offset + error(HEIGHTS, direction)
        np.testing.assert_allclose(motor(ini, joint, true_heights, direction), expected, rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    "joint",
    [
        *(
            pytest.param(joint, marks=pytest.mark.slow)
            for joint in ("", SWITCH + "BACKLASH = 0.08", "COMP_FILE = screw.txt")
        ),
        SWITCH + "COMP_FILE = screw.txt\nBACKLASH = 1",
    ],
)
def test_two_calibrations_each_count_once_on_top_of_the_users_own(tmp_path, joint):
    ini = delta(tmp_path, joint)
    for offset in (1.5, -0.7):
        before, other = motors_by_height(ini), motor(ini, 1, HEIGHTS, 1)
        machine = with_errors(imported(ini), offset1=offset, offset2=2.0)
        assert calib.export(machine, "linuxcnc", update=ini).cost["worst"] < 1e-3
        assert_reaches(ini, before, offset)
        np.testing.assert_allclose(motor(ini, 1, HEIGHTS + 2, 1), other, rtol=0, atol=1e-5)
    written = contents(tmp_path)
    assert calib.export(machine, "linuxcnc", update=ini).text == ""
    assert contents(tmp_path) == written
    assert written["screw.txt"].decode() == SCREW
    assert ini.read_text().count("# Before calibration: COMP_FILE = screw.txt") == 2 * ("screw" in joint)


def test_a_later_export_of_the_same_measurements_replaces_the_table(tmp_path):
    ini = delta(tmp_path, "COMP_FILE = screw.txt  ")
    nominal, text = imported(ini), ini.read_text()
    calib.export(with_errors(nominal), "linuxcnc", update=ini)
    assert "table of an earlier export on joint 0" in " ".join(
        calib.export(nominal, "linuxcnc", update=ini).notes
    )
    assert re.sub(r"\.0{7}\n# HOME_OFFSET before.*", "", ini.read_text()) == text


def test_the_printed_tables_are_those_of_an_update(tmp_path):
    ini = delta(tmp_path, SWITCH + "COMP_FILE = screw.txt")
    machine = with_errors(imported(ini), offset1=1.0)
    text = calib.export(machine, "linuxcnc").text
    calib.export(machine, "linuxcnc", update=ini)
    name, home = (re.search(rf"\[JOINT_0\] {key} = (.*)", text)[1] for key in ("COMP_FILE", "HOME_OFFSET"))
    assert (tmp_path / name).read_text().startswith("".join(re.findall(r"(?m)^#0: (.*\n)", text)) + "#")
    assert f"HOME_OFFSET = {home}" in ini.read_text()


def test_a_machine_with_its_own_order_zero_and_scale(tmp_path):
    """Our q1 is LinuxCNC's joint 1, and reads 520 at its switch in steps of half a millimetre."""
    ini = delta(tmp_path, SWITCH)
    machine = with_errors(imported(ini), angle1=210, angle2=330, angle3=90, scale1=0.5, offset1=240.0)
    text = re.sub(r"(?s)\[controller\].*?(?=\[home\])", "", machine.text).replace("500.0", "520.0", 1)
    machine = parse_machine(text, "m.toml")
    calib.export(machine, "linuxcnc", update=ini)
    readings = 2 * (HEIGHTS - 240)
    for direction in (1, -1):
        travel = motor(ini, 1, 240 + (readings + error(readings, direction)) / 2, direction)
        np.testing.assert_allclose(travel, (readings - 520) / 2, rtol=0, atol=5e-4)
    # Such a file does not say which table the measurements had, so only this very export may be repeated.
    assert calib.export(machine, "linuxcnc", update=ini).text == ""
    with pytest.raises(calib.InputError, match="might be corrected twice"):
        calib.export(
            parse_machine(text.replace("size = 0.2", "size = 0.3"), "m.toml"), "linuxcnc", update=ini
        )


@pytest.mark.parametrize("period", [8, pytest.param(0.5, marks=pytest.mark.slow)])
def test_the_cost_of_too_few_entries_is_told(tmp_path, period):
    ini = delta(tmp_path)
    wave = f'[[effects]]\nname = "cyclic"\njoint = "q1"\nperiod = {period}\nsine = 0.02\n'
    exported = calib.export(with_errors(imported(ini), wave), "linuxcnc", update=ini)
    readings = np.linspace(260, 420, 5000)
    misses = motor(ini, 0, readings + 0.02 * np.sin(2 * np.pi * readings / period), 1) - (readings - 500)
    # A wave that is too short is left alone, and is not made worse.
    assert 1e-4 < np.std(misses) < (0.004 if period == 8 else 0.0145)
    assert 0.4 < exported.cost["rms"] / np.std(misses) < 1.6
    assert f"resolution costs {exported.cost['rms']:.4f} mm rms" in " ".join(exported.notes)


def test_a_machine_file_that_was_not_imported_gets_a_record(tmp_path):
    ini = delta(tmp_path, "COMP_FILE = screw.txt")
    joints = CONTROLLERS["linuxcnc"].read(ConfigFiles(), ini).compensation
    machine = parse_machine('format = 1\nkind = "linear-delta"\n' + EFFECTS, "m.toml")
    assert recorded_tables(machine) == [None] * 3
    machine = with_record(machine, joints)
    np.testing.assert_allclose(recorded_tables(machine)[2][0], [-300, -0.1, -0.2])
    assert joints_changed_since(machine, [joints[0], joints[1].without_file(), joints[2]]) == [1]
    with pytest.raises(calib.InputError, match=r"'JOINT_0' under .* is not a joint's table"):
        recorded_tables(parse_machine(machine.text.replace("-300.0000000", "far", 1), "m.toml"))


def test_sag_is_left_to_the_geometry(tmp_path):
    ini = delta(tmp_path)
    sag = '[[effects]]\nname = "compliance"\njoint = "q1"\nown_weight = { platform = 0.05 }\n'
    assert calib.export(with_errors(imported(ini), sag), "linuxcnc", update=ini).cost["rms"] > 1e-3
    assert "COMP_FILE" not in ini.read_text()


@pytest.mark.parametrize(
    ("content", "entries", "warns"),
    [
        (b"1 1.5 2\r\n2\t2e0 +.5 rest\r\n# the end \xb5m\r\n", 2, False),
        (b"1 1 1\n\n2 2 2\n", 1, True),
        (b"1 1 1\n3 3 3\n2 2 2\n4 4 4\n", 3, True),
        (b"".join(b"%d 0 0\n" % n for n in range(300)), 256, True),
        (b"# position, up, down\n1 1 1\n", 0, True),
        (b"\xef\xbb\xbf1 1 1\n", 0, True),
        (b"1 1 1\r2 2 2\r", 1, True),
        (b"123\n", 0, True),
    ],
)
def test_a_file_is_read_as_linuxcnc_reads_it(tmp_path, content, entries, warns):
    ini = delta(tmp_path, "COMP_FILE = screw.txt\nBACKLASH = 0.5")
    (tmp_path / "screw.txt").write_bytes(content)
    loaded = CONTROLLERS["linuxcnc"].read(ConfigFiles(), ini)
    table = loaded.compensation[0].table
    assert len(table) == entries if entries else table.tolist() == [[0, 0.25, -0.25]]
    assert (f"uses only {entries} of the lines" in " ".join(loaded.warnings)) == warns


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "cannot be read"), ("0 1 2\n", "changed since the import")]
)
def test_a_table_that_would_be_lost_stops_the_update(tmp_path, content, cause):
    ini = delta(tmp_path, "COMP_FILE = screw.txt")
    machine = with_errors(imported(ini))
    (tmp_path / "screw.txt").write_text(content) if content else (tmp_path / "screw.txt").unlink()
    before = contents(tmp_path)
    with pytest.raises(calib.InputError, match=cause):
        calib.export(machine, "linuxcnc", update=ini)
    assert contents(tmp_path) == before
