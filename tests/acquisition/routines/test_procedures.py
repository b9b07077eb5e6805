import json
import os
import pty
import re
import select
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import acquisition
import calib
from acquisition.devices.operator import Operator
from acquisition.routines.distance import Distance
from acquisition.routines.leg_parallelism import LegParallelism
from acquisition.routines.poses import Poses
from acquisition.runs.journal import Journal
from acquisition.runs.measuring import measure
from acquisition.runs.wiring import Wiring
from acquisition.simulation.gauges import VirtualGauge
from tests.acquisition.stand_ins.base import Device, on_terminal
from tests.acquisition.stand_ins.grbl import Grbl
from tests.acquisition.stand_ins.marlin import Marlin
from tests.machines import TEXTS, machine
from tests.signals import heed_signals

CALIB = Path(sys.executable).with_name("calib")


def rehearse(cli, procedure, kind, out, *options):
    Path("m.toml").write_text(TEXTS[kind])
    arguments = "measure", procedure, "m.toml", "--simulate", "--yes", "--no-report", "--json", "--out", out
    return json.loads(cli(*arguments, *options).stdout)


@pytest.mark.parametrize(
    ("procedure", "kind", "options"),
    [
        ("encoders", "planar-redundant", ["--count", 30]),
        ("probe", "linear-delta", []),
        ("distance", "linear-delta", ["--count", 40]),
        ("distance", "rotary-delta", ["--bar", 50, "--count", 40]),
        ("poses", "hexapod", ["--count", 20]),
    ],
)
@pytest.mark.slow
def test_a_procedure_runs_unattended(cli, procedure, kind, options):
    record = rehearse(cli, procedure, kind, "run", *options)
    assert record["simulated"] and record["verdict"] != "rejected"
    assert record["rms"]["after"] < min(0.025, record["rms"]["before"] / 2)


@pytest.mark.slow
def test_leg_parallelism_corrects_the_virtual_machine(cli):
    first = rehearse(cli, "leg-parallelism", "orthoglide", "first")
    assert first["rms"]["after"] < min(0.03, first["rms"]["before"] / 5)
    assert re.search(
        r": 0\.0[012]\d* mm with", cli("apply", "first", "--simulate", "--yes", "--check").stdout
    )
    assert "already" in cli("apply", "first", "--simulate", "--yes").stderr
    second = rehearse(cli, "leg-parallelism", "orthoglide", "second")
    assert second["rms"]["before"] < 0.02
    assert all(abs(p["value"] - p["nominal"]) < 3 * p["std"] for p in second["parameters"].values())
    assert "nothing to correct" in second["next_step"]
    assert "nothing to correct" in cli("apply", "second", "--simulate", "--yes").stderr
    assert "No change beyond" in cli("history", ".").stdout
    cli("rollback", "first", "--simulate", "--yes")
    assert rehearse(cli, "leg-parallelism", "orthoglide", "third")["rms"]["before"] > 0.05


def test_a_simulated_result_never_reaches_a_real_controller(cli):
    rehearse(cli, "probe", "linear-delta", "run")
    cli("fit", "m.toml", "run/data/probe.csv", "--out", "refit", "--no-report", "--no-validate")
    device = Marlin()
    Path("m503.txt").write_text(device.report())
    with on_terminal(device) as port:
        for folder in ("run", "refit"):
            refusal = cli("apply", folder, "--controller", f"marlin:{port}", "--yes", "--force", code=1)
            assert "simulated" in refusal.stderr
    assert not device.heard
    cli("export", "run", "--to", "marlin", "--update", "m503.txt", code=1)


def test_a_prompt_with_no_terminal_fails_at_once(cli):
    Path("m.toml").write_text(TEXTS["orthoglide"])
    assert "--yes" in cli("measure", "leg-parallelism", "m.toml", "--simulate", "--out", "run", code=2).stderr
    assert not Path("run").exists()


def test_a_slipped_gauge_is_caught_and_its_leg_measured_again(tmp_path, monkeypatch, capsys):
    def table(name):
        return acquisition.measure_leg_parallelism(
            machine("orthoglide"), tmp_path / name, simulate=True, yes=True
        )

    healthy, honest, readings = table("healthy"), VirtualGauge.read, []

    def slipping(gauge):
        readings.append(None)
        if len(readings) == 3:
            exact = gauge._exact
            gauge._exact = lambda: exact() + 0.4
        return honest(gauge)

    monkeypatch.setattr(VirtualGauge, "read", slipping)
    pd.testing.assert_frame_equal(table("slipped"), healthy)
    assert "may have slipped" in capsys.readouterr().err


def test_a_mistyped_position_is_questioned_at_once(tmp_path, capsys):
    typed, screen = [], []

    def read_line(prompt):
        screen.append(capsys.readouterr().err)
        if "Type x y z" not in prompt:
            return ""
        place = re.findall(r"Move to +x (\S+) +y (\S+) +z (\S+)", "".join(screen))[-1]
        typed.append(np.array(place, float) + np.array([500, 0, 2.0 * (len(typed) == 15)]))
        return " ".join(f"{value:.3f}" for value in typed[-1])

    _, table = measure(
        Poses(20), machine("linear-delta"), tmp_path / "run", Wiring(), Operator(False, read_line)
    )
    assert "".join(screen).count("Doubtful") == 1
    np.testing.assert_allclose(table[list("xyz")], np.delete(typed, 15, axis=0))


def test_poses_from_the_instruments_file(tmp_path):
    delta, source = machine("linear-delta"), tmp_path / "tracker.csv"

    def run():
        return measure(
            Poses(4, str(source)), delta, tmp_path / "run", Wiring(), Operator(False, lambda _: "")
        )[1]

    source.write_text("x [m],y [m],z [m]\n1,2,3\n")
    with pytest.raises(calib.InputError, match="1 rows for 4 steps"):
        run()
    source.write_text("x [m],y [m],z [m]\n" + "1,2,3\n" * 4)
    assert list(run()["y"]) == [2000] * 4


def test_a_zero_that_was_lost_in_a_pause_is_found_again(tmp_path, capsys):
    def run(*answers):
        readings = iter(answers)
        operator = Operator(False, lambda prompt: next(readings) if "Reading" in prompt else "")
        return measure(LegParallelism(1), machine("orthoglide"), tmp_path / "run", Wiring(), operator)[1]

    with pytest.raises(acquisition.Paused):
        run("0", "0.2", "p")
    table = run("5", "4.7", "5", *["s"] * 20)
    assert "zero may have been lost" in capsys.readouterr().err
    assert list(table["reading"]) == pytest.approx([0, 0.2, -0.3])


@pytest.mark.slow
def test_the_published_readings_typed_at_a_real_terminal(tmp_path, samples):
    published = calib.read_table(samples / "orthoglide/before.csv").set_index(["leg", "axis", "posture"])
    (tmp_path / "m.toml").write_text(TEXTS["orthoglide"])
    master, slave = pty.openpty()
    command = [
        CALIB,
        "measure",
        "leg-parallelism",
        tmp_path / "m.toml",
        "--repeats=1",
        "--free=offset_*",
    ]
    process = subprocess.Popen(
        [*command, "--no-report", "--out", tmp_path / "run"], stdin=slave, stdout=slave, stderr=slave
    )
    slips, screen, answered = {2: ["0.o5", "0.9"], 3: ["b"]}, "", 0
    try:
        while "Saved in" not in screen:
            assert select.select([master], [], [], 60)[0], screen
            screen += os.read(master, 4096).decode(errors="replace")
            if len(screen) > answered and screen.endswith(": ") and re.search(r"(Enter|Reading).*$", screen):
                step, *place = re.findall(r"Step (\d+) of 24: leg (.) along (.), posture (\w+)", screen)[-1]
                pending, answer = slips.get(int(step)), ""
                if screen.endswith("Reading [mm]: "):
                    answer = (
                        pending.pop(0)
                        if pending
                        else str(published["reading"][tuple(place)]).replace(".", ",")
                    )
                answered = len(screen)
                os.write(master, f"{answer}\n".encode())
        assert process.wait(30) == 0
    finally:
        process.kill()
        os.close(master)
        os.close(slave)
    assert "'0.o5' is not a number" in screen and screen.count("Step 2 of 24") == 2
    result = calib.load_result(tmp_path / "run")
    change = (result.parameters["value"] - result.parameters["nominal"]).filter(like="offset")
    np.testing.assert_allclose(change, [-0.504, 0.559, -1.727], atol=0.01)


KILLED_RUNS = """
import os, signal, sys
import acquisition, calib
from acquisition.runs.journal import Journal
import acquisition.runs.measuring

machine, append = calib.load_machine(sys.argv[1]), Journal._append
for attempt in range(200):
    if not (child := os.fork()):
        def dying(journal, entry):  # before the line is written, halfway through it, or just after it
            if attempt % 3 == 1:
                journal.path.parent.mkdir(exist_ok=True)
                with journal.path.open("ab") as stream:
                    stream.write(b'{"step": 0, "row": {"gauge": 9')
            if attempt % 3 == 2:
                append(journal, entry)
            os.kill(os.getpid(), signal.SIGKILL)
        Journal._append = dying
        acquisition.measure_leg_parallelism(machine, "run", repeats=1, simulate=True, yes=True)
        os._exit(0)
    if os.waitpid(child, 0)[1] != signal.SIGKILL:
        break
print(attempt)
"""


@pytest.mark.slow
def test_killed_at_every_step_no_reading_is_lost_or_doubled(tmp_path, samples):
    file = samples / "orthoglide/machine.toml"
    run = subprocess.run(
        [sys.executable, "-c", KILLED_RUNS, file], cwd=tmp_path, capture_output=True, text=True
    )
    assert int(run.stdout) == 3 * 25, run.stderr[-2000:]
    lines = (tmp_path / "run/journal.jsonl").read_text().splitlines()
    assert [json.loads(line)["step"] for line in lines[1:]] == list(range(24))
    resumed, unbroken = (
        acquisition.measure_leg_parallelism(file, tmp_path / name, repeats=1, simulate=True, yes=True)
        for name in ("run", "unbroken")
    )
    np.testing.assert_allclose(resumed["reading"], unbroken["reading"], atol=0.05)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGHUP])
@pytest.mark.slow
def test_ctrl_c_stops_the_machine_and_the_same_command_resumes(cli, ending):
    Path("m.toml").write_text(TEXTS["linear-delta"])

    class Interrupted(Marlin):
        def answer(self, command):
            if command.startswith("G30") and sum(line.startswith("G30") for line in self.heard) == 4:
                process.send_signal(ending)
                return ""
            return super().answer(command)

    device = Interrupted(125.5)
    with on_terminal(device) as port:
        arguments = ["measure", "probe", "m.toml", "--controller", f"marlin:{port}?timeout=1", "--count=13"]
        arguments += ["--yes", "--no-report", "--out", "run"]
        process = subprocess.Popen([CALIB, *arguments], stderr=subprocess.DEVNULL, preexec_fn=heed_signals)
        assert process.wait(60) == 130
        assert "M112" in device.heard
        device.faults["G30"] = "start\n"
        assert "same command resumes" in cli(*arguments, code=3).stderr
        assert len(Journal(Path("run")).rows) == 3
        assert "holds count 13, not 9" in cli(*arguments, "--count=9", code=2).stderr
        assert "Resuming: 3 of 13" in cli(*arguments).stderr
    assert calib.load_result("run").parameters["value"]["radius"] == pytest.approx(125.5, abs=0.05)


def test_with_the_ballbar_in_the_tool_stays_on_its_sphere(tmp_path):
    device, prompts = Marlin(), []

    def read_line(prompt):
        prompts.append((prompt, len(device.heard)))
        ready = sum("ready" in earlier for earlier, _ in prompts)
        return "y" if "y/N" in prompt else "0" if "Reading" in prompt else "r" if ready == 2 else ""

    with on_terminal(device) as port:
        measure(
            Distance(3, 50),
            machine("linear-delta"),
            tmp_path / "run",
            Wiring(f"marlin:{port}"),
            Operator(False, read_line),
        )
    bar_in = [heard for prompt, heard in prompts if "ready" in prompt][1]
    moves = [re.findall(r"[XYZ](\S+)", line) for line in device.heard[bar_in:] if line.startswith("G1")]
    np.testing.assert_allclose(np.linalg.norm(np.array(moves, float) - [0, 0, 75], axis=1), 50, atol=0.02)


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        ("belts", ["distance", "--bar=300"], "nothing says where"),
        ("linear-delta", ["probe", "--height=nan"], "not possible"),
        ("orthoglide", ["leg-parallelism"], "someone must place"),
    ],
)
def test_a_run_that_cannot_be_made_is_refused_before_anything_moves(cli, kind, arguments, cause):
    Path("m.toml").write_text(TEXTS[kind])
    with (
        on_terminal(device := Grbl()) as port,
        on_terminal(Device()) as gauge,
    ):
        wiring = "--controller", f"grbl:{port}", "--gauge", f"mitutoyo:{gauge}"
        assert cause in cli("measure", *arguments, "m.toml", *wiring, "--yes", "--out", "run", code=2).stderr
    assert "$H" not in device.heard


def test_a_gauge_that_never_moves_is_not_good(samples):
    table = calib.read_table(samples / "orthoglide/before.csv").assign(reading=0.0)
    assert "stuck" in [warning["code"] for warning in calib.fit(machine("orthoglide"), table).warnings]


@pytest.mark.slow
def test_measuring_stops_at_the_target_or_says_that_it_cannot(cli):
    Path("m.toml").write_text(TEXTS["3-rrr"])
    arguments = "measure", "poses", "m.toml", "--simulate", "--yes", "--no-report", "--count", 40
    met = cli(*arguments, "--target", 0.005, "--out", "met")
    taken = int(re.search(r"is met after (\d+) poses", met.output)[1])
    assert taken == len(calib.read_table("met/data/poses.csv")) < 40
    assert "cannot meet" in cli(*arguments, "--target", 0.0002, "--out", "missed", code=1).output
