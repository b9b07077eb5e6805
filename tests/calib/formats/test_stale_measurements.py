"""Heights that Klipper saved before its owner changed the machine must not be written back."""

import numpy as np
import pytest

import acquisition
import calib

TOWERS = 125 * np.exp(1j * np.radians([210, 330, 90]))
POINTS = [0, *(80 * np.exp(1j * np.radians(range(0, 360, 60))))]


def printer_cfg(endstop, noise=0.01):
    """A simulated delta that was probed when it was 300 mm tall, and is now said to be `endstop` tall."""
    heights = np.random.default_rng(0).normal(0, noise, len(POINTS))
    heights[1:] += noise * (-1.0) ** np.arange(6)  # a warped bed, which no geometry flattens
    heights -= heights.mean()
    switch = 300 + np.sqrt(250**2 - 125**2)
    saved = ""
    for n, (point, height) in enumerate(zip(POINTS, heights, strict=True)):
        steps = 80 * (switch - height - np.sqrt(250**2 - np.abs(TOWERS - point) ** 2))
        saved += f"#*# height{n} = 0.0\n#*# height{n}_pos = {','.join(f'{s:.3f}' for s in steps)}\n"
    steppers = "".join(f"[stepper_{name}]\nmicrosteps: 16\nrotation_distance: 40\n" for name in "cba")
    return (
        f"[printer]\nkinematics: delta\ndelta_radius: 125\n{steppers}arm_length: 250\nposition_endstop: {endstop}\n\n"
        "#*# <---------------------- SAVE_CONFIG ---------------------->\n"
        "#*# DO NOT EDIT THIS BLOCK OR BELOW. The contents are auto-generated.\n"
        f"#*#\n#*# [delta_calibrate]\n{saved}"
    )


def imported(folder, endstop, **options):
    (folder / "printer.cfg").write_text(printer_cfg(endstop, **options))
    return calib.import_files(folder / "printer.cfg")


def fit(found):
    return calib.fit(found.machine, found.tables["heights.csv"])


@pytest.mark.parametrize(("endstop", "size"), [(268, "32 mm"), (299, "1 mm"), (300.5, "0.5 mm")])
@pytest.mark.slow
def test_the_recipe_warns_at_each_step_and_refuses_to_write(cli, tmp_path, endstop, size):
    (config := tmp_path / "printer.cfg").write_text(text := printer_cfg(endstop))
    said = f"disagree with the stored geometry by {size}"
    assert said in cli("import", config, "--out", "m").stderr
    (tmp_path / "m/heights.csv").rename(tmp_path / "renamed.csv")
    assert said in cli("fit", "m/machine.toml", "renamed.csv", "--out", "run", "--no-report").stdout
    assert said in cli("export", "run", "--to", "klipper").stderr
    (tmp_path / "copy.toml").write_text((tmp_path / "run/machine.toml").read_text())
    for source in ("run", "copy.toml"):
        assert "--force" in cli("export", source, "--to", "klipper", "--update", config, code=1).stderr
    with pytest.raises(calib.RejectedError, match=said):
        acquisition.apply("run", f"klipper:{tmp_path / 'no-port'}?config={config}", yes=True)
    assert config.read_text() == text
    assert said in cli("export", "run", "--to", "klipper", "--update", config, "--force").stderr
    assert config.read_text() != text


def test_python_takes_the_same_paths_as_the_command(tmp_path):
    found = imported(tmp_path, 268)
    found.save(tmp_path / "m")
    assert (
        calib.export(str(tmp_path / "m/machine.toml"), "klipper").text
        == calib.export(found.machine, "klipper").text
    )
    run = fit(found).save(tmp_path / "run", report=False)
    assert calib.export(run / "machine.toml", "klipper").notes == calib.export(run, "klipper").notes
    (copy := tmp_path / "copy.toml").write_text((run / "machine.toml").read_text())
    with pytest.raises(calib.RejectedError, match="by 32 mm"):
        calib.export(copy, "klipper", update=tmp_path / "printer.cfg")


def test_heights_that_were_saved_with_their_geometry_pass_quietly(tmp_path):
    found = imported(tmp_path, 300)
    assert not found.warnings
    for result in (fit(found), calib.fit(found.machine, found.tables["heights.csv"], free="offset?")):
        exported = calib.export(result, "klipper", update=tmp_path / "printer.cfg")
        assert exported.backups and "disagree" not in " ".join(exported.notes)


def test_a_small_adjustment_is_only_mentioned(tmp_path):
    found = imported(tmp_path, 299.8)
    assert "will undo that" in found.warnings[0]
    assert calib.export(fit(found), "klipper", update=tmp_path / "printer.cfg").backups


def test_an_edit_after_the_import_is_found_at_the_update(tmp_path):
    result = fit(imported(tmp_path, 300))
    (tmp_path / "printer.cfg").write_text(printer_cfg(297))
    with pytest.raises(calib.RejectedError, match="by 3 mm"):
        calib.export(result, "klipper", update=tmp_path / "printer.cfg")


def test_new_measurements_of_that_machine_are_not_held_back(tmp_path):
    machine = imported(tmp_path, 268).machine
    poses = machine.forward(imported(tmp_path, 268).tables["heights.csv"]).assign(z=0.0)[["x", "y", "z"]]
    result = calib.fit(machine, machine.inverse(poses).assign(height=0.4))
    assert calib.export(result, "klipper", update=tmp_path / "printer.cfg").backups


def test_other_edits_since_the_import_are_named(tmp_path):
    machine = imported(tmp_path, 300).machine
    (tmp_path / "printer.cfg").write_text(printer_cfg(297))
    notes = calib.export(machine, "klipper", update=tmp_path / "printer.cfg").notes
    assert "changed since the import (offset1 by -3.000" in " ".join(notes)


@pytest.mark.parametrize(
    ("name", "stale"),
    [
        (name, name in ("m03c", "m06a"))
        for name in ["m02a", "m02b", "m03a", "m03b", "m03c", "m04a", "m05a", "m06a", "m08a"]
    ],
)
def test_owners_files(cases, name, stale):
    found = calib.import_files(cases / f"klipper/{name}.cfg")
    assert any("Probe again" in warning for warning in found.warnings) == stale
    assert any("disagree" in warning for warning in found.warnings) == (stale or name == "m03a")
