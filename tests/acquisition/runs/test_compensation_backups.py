"""LinuxCNC's compensation in a backup, restored on files alone. linuxcnc_compensation.py has the real program."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import calib
from acquisition.runs.backups import back_up, compensation_in, read_backup
from calib.files.editing import ConfigFiles, replace_files
from calib.formats.controllers.registry import CONTROLLERS
from calib.formats.export.controller_settings import edit_and_verify
from tests.calib.formats.helpers import imported
from tests.calib.formats.test_linuxcnc_compensation import delta, motors_by_height, with_errors

FORMAT = CONTROLLERS["linuxcnc"]
DEVICE = SimpleNamespace(address=SimpleNamespace(scheme="linuxcnc"))


def backup_of(ini):
    return back_up(ini.parent, DEVICE, FORMAT.read(ConfigFiles(), ini), "apply")


def restore(ini, stored):
    files = ConfigFiles()
    loaded = FORMAT.read(files, ini)
    edit_and_verify(
        FORMAT, files, ini, loaded, stored["settings"], compensation_in(stored, loaded.compensation)
    )
    replace_files(files.changes())


@pytest.mark.parametrize("joint", ["BACKLASH = 0.1\nCOMP_FILE_TYPE = 1", "COMP_FILE = screw.txt"])
def test_a_backup_restores_the_motors_whatever_became_of_the_files(tmp_path, joint):
    ini = delta(tmp_path, joint)
    before, original = motors_by_height(ini), read_backup(backup_of(ini))
    calib.export(with_errors(imported(ini), offset1=2.0), "linuxcnc", update=ini)
    after, calibrated = motors_by_height(ini), read_backup(backup_of(ini))
    of_the_release = {"settings": original["settings"]}
    for stored, expected in ((original, before), (calibrated, after), (of_the_release, before)):
        restore(ini, stored)
        np.testing.assert_allclose(motors_by_height(ini), expected, rtol=0, atol=1e-6)
        assert ("calib-joint" in ini.read_text()) == (stored is calibrated)
        for path in tmp_path.glob("*.comp") if stored is original else ():
            path.write_text("0 1 1\n")
    assert ini.read_text().count(f"\n{joint}\n") == 3
    (tmp_path / "screw.txt").write_text("0 1 1\n")
    restore(ini, original)
    np.testing.assert_allclose(motors_by_height(ini), before, rtol=0, atol=1e-6)
    assert (tmp_path / "screw.txt").read_text() == "0 1 1\n"


@pytest.mark.parametrize(
    "damage", [{"file": "a\nB = 1"}, {"type": 1}, {"table": [[1, 2]]}, {"table": [[1, 0, 0], [0, 0, 0]]}]
)
def test_a_damaged_table_is_refused(tmp_path, damage):
    path = backup_of(delta(tmp_path))
    stored = json.loads(path.read_text())
    stored["compensation"][0] |= damage
    path.write_text(json.dumps(stored))
    with pytest.raises(calib.InputError, match="damaged"):
        read_backup(path)
