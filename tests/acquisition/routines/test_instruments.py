"""Within a run, and across a break, every reading has the right unit and belongs to its step."""

import json
import os
import pty
import re
import select
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

import acquisition
import calib
from acquisition.devices.operator import Operator
from acquisition.routines.camera import Camera
from acquisition.routines.encoders import Encoders
from acquisition.routines.leg_parallelism import LegParallelism
from acquisition.runs.journal import Journal
from acquisition.runs.measuring import measure
from acquisition.runs.wiring import Wiring
from calib.model.machine_file import parse_machine
from tests.acquisition.stand_ins.base import Replies, on_terminal
from tests.acquisition.stand_ins.grbl import Grbl
from tests.machines import TEXTS, edited, machine
from tests.signals import heed_signals

REQUEST = b"R0E\r\n"  # a QSB's


@contextmanager
def mitutoyo(frame):
    with on_terminal(device := Replies(b"1\r", frame)) as port:
        yield device, f"mitutoyo:{port}?steady=0.01&timeout=0.3"


def legs(folder, gauge, steps=None, unit="", typed=()):
    """Measure by hand, and pause after `steps` steps. Without `steps`, take one step and skip the others."""
    prompts, typed = [], list(typed)

    def answer(prompt):
        prompts.append(prompt)
        assert len(prompts) < 200
        if "Look at its display" in prompt:
            return unit
        if "Reading" in prompt:
            return typed.pop(0) if typed else "p"
        if "k keeps it" in prompt and not typed:
            return "k"
        taken = sum("Enter goes on" in earlier for earlier in prompts[:-1])
        if "Enter if it shows just that" in prompt and taken >= (steps or 1):
            return "p" if steps else "s"
        return ""

    try:
        return measure(
            LegParallelism(1), machine("orthoglide"), folder, Wiring(None, gauge), Operator(False, answer)
        )[1]
    except acquisition.Paused:
        return prompts


def entries(folder):
    return [json.loads(line) for line in (folder / "journal.jsonl").read_text().splitlines()[1:]]


@pytest.mark.parametrize("frame", [b"01A+00.12345\r", b"01A+000.1235\r"])
@pytest.mark.slow
def test_an_unattended_run_in_inches_is_refused_before_anything_moves(tmp_path, frame):
    with on_terminal(controller := Grbl()) as port, mitutoyo(frame) as (_, url):
        wiring = {"controller": f"grbl:{port}", "count": 1, "yes": True}
        with pytest.raises(calib.InputError, match="unit=in"):
            acquisition.measure_distance(machine("linear-delta"), tmp_path / "run", gauge=url, **wiring)
        assert "$H" not in controller.heard
        table = acquisition.measure_distance(
            machine("linear-delta"), tmp_path / "run", gauge=f"{url}&unit=in", **wiring
        )
    assert table["distance"][0] == pytest.approx(3.136, abs=0.002)


def test_four_decimals_are_asked_about_once_in_a_run(tmp_path):
    with mitutoyo(b"01A+000.1000\r") as (_, url):
        assert sum("Look at" in prompt for prompt in legs(tmp_path, url, 2, unit="i")) == 1
        with pytest.raises(calib.InputError, match="holds unit=in"):
            legs(tmp_path, f"{url}&unit=mm")
        legs(tmp_path, url, 1)
    assert [entry["row"]["gauge"] for entry in entries(tmp_path)] == [2.54] * 3


def test_a_typed_reading_is_questioned_like_a_wired_one(tmp_path, capsys):
    legs(tmp_path, "keyboard", typed=["0.00000", "0.01005", "0.25", "0.00985"], unit="i")
    assert "0.25 has other decimals" in capsys.readouterr().err
    assert [entry["row"]["gauge"] for entry in entries(tmp_path)] == pytest.approx([0, 0.25527, 0.25019])


def test_a_unit_key_that_was_pressed_in_a_break_is_noticed(tmp_path):
    with mitutoyo(b"01A+00.10000\r") as (device, url):
        legs(tmp_path, f"{url}&unit=in", 1)
        device.replies = [b"01A+0002.540\r"]
        with pytest.raises(calib.DeviceError, match="Switch it back to in"):
            legs(tmp_path, f"{url}&unit=in", 1)


@pytest.mark.parametrize(
    ("option", "held"), [("reverse=yes", "reverse=no"), ("unit=um", "unit=mm"), ("channel=2", "channel=1")]
)
def test_a_gauges_options_cannot_change_within_a_run(tmp_path, option, held):
    with mitutoyo(b"01A+0000.100\r") as (_, url):
        legs(tmp_path, url, 1)
        with pytest.raises(calib.InputError, match=f"holds {held}, but .* has {option}"):
            legs(tmp_path, f"{url}&{option}")
    with mitutoyo(b"01A+0000.100\r") as (_, other_port):
        assert len(legs(tmp_path, f"{other_port}&{held}&settle=0.01")) == 2
    with pytest.raises(calib.InputError, match=f"holds {held}"):  # even the finished run
        legs(tmp_path, f"{url}&{option}")


def test_a_counters_scale_cannot_change_but_an_older_journal_takes_any(tmp_path):
    with on_terminal(Replies(REQUEST, b"r0E00000014!\r\n")) as port:
        legs(tmp_path, f"qsb:{port}?scale=0.005", 1)
        with pytest.raises(calib.InputError, match=r"holds scale=0\.005"):
            legs(tmp_path, f"qsb:{port}?scale=0.01")
        journal = tmp_path / "journal.jsonl"
        journal.write_text(re.sub(r'"instruments": \{.*?\}\}, ', "", journal.read_text()))
        assert len(legs(tmp_path, f"qsb:{port}?scale=0.01")) == 2


def test_a_wrong_channel_can_be_corrected_before_the_first_reading(tmp_path):
    with mitutoyo(b"01A+0000.100\r") as (device, url):
        device.pattern = rb"\d\r"
        with pytest.raises(calib.DeviceError, match="no answer"):
            legs(tmp_path, f"{url}&channel=2")
        assert len(legs(tmp_path, url)) == 1


def test_an_angle_is_not_taken_for_a_length(tmp_path):
    with (
        on_terminal(Replies(b"r", b"12.5 deg\n")) as port,
        pytest.raises(calib.DeviceError, match="must read a length"),
    ):
        legs(tmp_path, f"lines:{port}?request=r")


@pytest.mark.slow
def test_counters_that_were_reset_in_a_break_get_their_zeros_back(tmp_path):
    planar = edited("planar-redundant", end="[workspace]\nx = [180, 260]\ny = [210, 290]\n")
    controller, zeros = Grbl(), np.zeros(3)

    class Counter(Replies):
        def answer(self, _):
            pose = np.array([[controller.at["X"], controller.at["Y"], 0, 0, 0, 0]])
            angle = planar.kinematics.inverse(pose, planar.kinematics.movable_coordinates)[0, self.replies[0]]
            return f"r0E{round(1000 * np.nan_to_num(angle - zeros[self.replies[0]])) % 2**32:08X}!\r\n"

    def run(name, pause_at=None):
        prompts = []

        def answer(prompt):
            prompts.append(prompt)
            assert len(prompts) < 50
            return "y" if "y/N" in prompt else "p" if "".join(prompts).count("goes on,") == pause_at else ""

        return measure(
            Encoders(4), planar, tmp_path / name, Wiring(f"grbl:{port}", urls), Operator(False, answer)
        )[1]

    with ExitStack() as ports:
        port = ports.enter_context(on_terminal(controller))
        controller.answer = lambda line: Grbl.answer(controller, "G90 G1 X216 Y250" if line == "$H" else line)
        urls = [
            f"qsb:{ports.enter_context(on_terminal(Counter(REQUEST, n)))}?scale=0.001&steady=0.01"
            for n in range(3)
        ]
        unbroken = run("unbroken")
        with pytest.raises(acquisition.Paused):
            run("broken", 2)
        zeros += [40, -7, 0]
        np.testing.assert_allclose(run("broken")[planar.joints], unbroken[planar.joints], atol=0.002)


@pytest.mark.slow
def test_the_journal_names_each_picture_and_a_repeated_one_is_doubted(tmp_path, capsys):
    acquisition.measure_camera(machine("orthoglide"), tmp_path / "first", count=3, simulate=True, yes=True)
    described = parse_machine(Journal(tmp_path / "first").header["running"], "m.toml")
    (folder := tmp_path / "card").mkdir()
    for name, picture in (("01_home", 1), ("02_far_left", 2), ("03_up", 2)):
        shutil.copy(tmp_path / f"first/pictures/00{picture}.png", folder / f"{name}.png")
    measure(Camera(3, str(folder), 0), described, tmp_path / "run", Wiring(), Operator(True))
    assert [entry["origin"] for entry in entries(tmp_path / "run")] == [
        "01_home.png",
        "02_far_left.png",
        "03_up.png",
    ]
    assert capsys.readouterr().err.count("the very same picture as at step 2") == 1


def test_leg_parallelism_refuses_a_target(tmp_path):
    with pytest.raises(calib.InputError, match="Leave out target"):
        acquisition.measure_leg_parallelism(
            machine("orthoglide"), tmp_path, simulate=True, yes=True, target=0.1
        )


def test_a_python_caller_is_given_the_geometry_that_the_controller_ran(tmp_path, capsys):
    def table(name):
        return acquisition.measure_leg_parallelism(
            nominal, tmp_path / name, repeats=1, simulate=True, yes=True
        )

    nominal = machine("orthoglide")
    before = table("before")
    assert "machine" not in before.attrs
    applied = calib.fit(nominal, before, validate=False)
    acquisition.apply(applied.save(tmp_path / "result", report=False), simulate=True, yes=True)
    after = table("after")
    assert 'calib.fit(table.attrs["machine"], table)' in capsys.readouterr().err
    result = calib.fit(after.attrs["machine"], after, validate=False)
    np.testing.assert_allclose(result.parameters["nominal"], applied.parameters["value"], atol=1e-3)
    assert result.rms["before"] < applied.rms["before"] / 3
    assert table("after").attrs["machine"] == after.attrs["machine"]


@pytest.mark.parametrize(
    ("first", "then", "message"),
    [
        (["--count=3"], [], "holds count 3, not 40. Resume with --count 3,"),
        (["--count=3"], ["--count=3", "--frame=base"], "Resume with --frame fit,"),
        (["--count=3", "--facing", 900, 0, 50.5], ["--count=3"], "Resume with --facing 900 0 50.5,"),
        (
            ["--count=3"],
            ["--count=3", "--target=0.1"],
            "holds target unset, not 0.1. Resume with no --target,",
        ),
        (["--count=3"], ["--count=3", "--seed=2"], "Resume with --seed 0,"),
    ],
)
def test_a_refused_resume_names_the_option_and_its_value(cli, first, then, message):
    Path("m.toml").write_text(TEXTS["3-rrr"])
    command = "measure", "poses", "m.toml", "--simulate", "--no-report", "--out", "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Operator, "require", lambda _: None)
        assert "Paused" in cli(*command, *first, input="n\n").stderr
    assert message in cli(*command, *then, "--yes", code=2).stderr


def at_a_terminal(folder, options, prompt):
    """Run `calib measure poses` in a terminal, and press Ctrl-C at `prompt`. Return the exit code and the screen."""
    master, slave = pty.openpty()
    command = [Path(sys.executable).with_name("calib"), "measure", "poses", "m.toml", "--out", "g", *options]
    process = subprocess.Popen(
        command, cwd=folder, stdin=slave, stdout=slave, stderr=slave, preexec_fn=heed_signals
    )
    screen = ""
    os.close(slave)
    try:
        for _ in range(300):
            if select.select([master], [], [], 0.5)[0]:
                screen += os.read(master, 4096).decode(errors="replace")
            elif screen.endswith(prompt):  # only once it has begun to wait for the answer
                process.send_signal(signal.SIGINT)
    except OSError:  # the program has closed the terminal
        process.wait(60)
    finally:
        process.kill()
        os.close(master)
    return process.wait(), screen


@pytest.mark.slow
def test_ctrl_c_at_a_machine_that_is_moved_by_hand(tmp_path):
    (tmp_path / "m.toml").write_text(TEXTS["hexapod"])
    code, screen = at_a_terminal(tmp_path, ["--count=12"], "type what it shows: ")
    assert (
        code == 130 and "Interrupted. The readings so far are kept" in screen and "told to stop" not in screen
    )
    code, screen = at_a_terminal(tmp_path, [], "never")
    assert code == 2 and "the journal holds count 12, not 40. Resume with --count 12" in screen
    code, screen = at_a_terminal(tmp_path, ["--count=12", "--controller=manual?shows=joints"], "q6: ")
    pose, lengths = (
        re.findall(r"\S+ (-?[\d.]+)", re.search(f"{start} (.*)", screen)[1])
        for start in ("Move to", "that is")
    )
    expected = machine("hexapod").kinematics.inverse(np.array([pose], float), np.ones(6, bool))[0, :6]
    assert code == 130 and "Resuming: 0 of 12" in screen
    np.testing.assert_allclose(np.array(lengths, float), expected, atol=0.006)


@pytest.mark.slow
def test_a_tethered_picture_that_is_retaken_replaces_only_its_own_step(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("acquisition.devices.cameras.folder._FILE_TIMEOUT", 0.2)
    acquisition.measure_camera(machine("orthoglide"), tmp_path / "first", count=2, simulate=True, yes=True)
    described = parse_machine(Journal(tmp_path / "first").header["running"], "m.toml")
    (folder := tmp_path / "tethered").mkdir()
    # At each prompt: the picture that is shot just before, and the answer. The second retake never comes.
    script = [(2, ""), (1, "r"), (None, ""), (None, "r"), (None, ""), (None, ""), (2, ""), (None, "")]

    def answer(prompt):
        if "k keeps it" in prompt:
            return "k"
        picture, key = script.pop(0)
        if picture:
            shutil.copy(tmp_path / f"first/pictures/00{picture}.png", folder / f"{8 - len(script)}.png")
        return key

    measure(Camera(2, str(folder), 0), described, tmp_path / "run", Wiring(), Operator(False, answer))
    taken = [(entry["step"], entry["origin"]) for entry in entries(tmp_path / "run")]
    assert taken == [(0, "1.png"), (0, "2.png"), (0, "2.png"), (1, "7.png")]
    screen = capsys.readouterr().err
    assert "keeps its earlier one" in screen and "very same picture" not in screen
    for name in ("001.png", "002.png"):
        assert (tmp_path / "run/pictures" / name).read_bytes() == (
            tmp_path / "first/pictures" / name
        ).read_bytes()


@pytest.mark.parametrize(
    "notes", [[], {"gauge1": 5}, {"pictures": {"used": {"a": "b"}}}, {"pictures": {"prepared": [1]}}]
)
def test_damaged_notes_on_instruments_are_refused_with_their_line(tmp_path, notes):
    lines = [{"format": 1}, {"step": 0, "row": {}, "instruments": notes}]
    (tmp_path / "journal.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    with pytest.raises(calib.InputError, match="line 2: the line is damaged"):
        Journal(tmp_path)
