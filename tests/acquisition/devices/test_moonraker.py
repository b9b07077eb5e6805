"""Klipper through a stand-in for Moonraker: its files, its faults, and the secrecy of its key."""

import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

import acquisition
import calib
from acquisition.devices.operator import Operator
from acquisition.devices.urls import with_absolute_paths
from acquisition.runs.importing import import_from_moonraker
from acquisition.runs.wiring import controller_for
from procedures.main import main
from tests.acquisition.stand_ins.klipper import PRINTER, STEPPERS
from tests.acquisition.stand_ins.moonraker import ROOT, Moonraker, on_web
from tests.calib.formats.helpers import calibrated, imported

KEY = "0123456789abcdef0123456789abcdef"
FILES = {
    "printer.cfg": f"[include {ROOT}/parts/*.cfg]\r\n[probe]\r\nz_offset: 1.5\r\n{PRINTER}",
    "parts/towers.cfg": f"[include ../macros.cfg]\n{STEPPERS}",
    "macros.cfg": "",
}
CHANGE = {"printer.delta_radius": 126.0, "stepper_a.position_endstop": 301.0}
FAILURE = 500, {"error": {"message": "Unable to save file"}}


@pytest.fixture(autouse=True)
def _no_key(monkeypatch):
    monkeypatch.delenv("MOONRAKER_API_KEY", raising=False)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("delta") / "printer.cfg", PRINTER + STEPPERS)


@contextmanager
def connected(server, machine):
    with on_web(server) as url, controller_for(url, machine, Operator(yes=True)) as controller:
        yield controller


def fetched(server, options=""):
    with on_web(server) as url:
        return import_from_moonraker(url + options)


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def test_import_gives_what_the_files_give_and_fetches_no_others(tmp_path):
    machine = imported(tmp_path / "printer.cfg", f"[probe]\nz_offset: 1.5\n{PRINTER}{STEPPERS}")
    server = Moonraker(FILES | {"moonraker.secrets": "", "parts/notes.txt": ""})
    outcome = fetched(server)
    assert (outcome.machine.text, outcome.warnings) == (machine.text, [])
    assert {line.partition("config/")[2] for line in server.heard if "config/" in line} == set(FILES)


@pytest.mark.parametrize("name", ["{}/local.cfg", "../" * 12 + "{}/local.cfg", "{}/*.cfg"])
def test_an_include_never_leads_to_a_file_of_this_computer(tmp_path, name):
    (tmp_path / "local.cfg").write_text("[printer]\ndelta_radius: 99\n")
    outcome = fetched(Moonraker({"printer.cfg": f"{PRINTER}{STEPPERS}[include {name.format(tmp_path)}]\n"}))
    assert outcome.machine.kinematics.parameters["radius"] == 125
    assert "line 12 includes" in outcome.warnings[0] and "outside Moonraker's folder" in outcome.warnings[0]


def test_a_listed_name_that_leaves_the_folder_is_not_fetched():
    server = Moonraker({"printer.cfg": f"[include **/*/*.cfg]\n{PRINTER}{STEPPERS}"})
    server.files |= {"../up.cfg": b"", "/top/x.cfg": b"", "a/../../b.cfg": b""}
    fetched(server)
    assert sum("files/config/" in line for line in server.heard) == 1


def test_messages_name_the_printers_file():
    server = Moonraker(FILES)
    server.files["parts/towers.cfg"] = STEPPERS.replace("250", "long").encode()
    with pytest.raises(
        calib.InputError, match=r"^moonraker:127.0.0.1:\d+/parts/towers.cfg, line 3: "
    ) as caught:
        fetched(server)
    assert tempfile.gettempdir() not in str(caught.value)


def test_the_main_file_is_the_one_that_klipper_names():
    server = Moonraker({"second/delta.cfg": PRINTER + STEPPERS, "printer.cfg": ""})
    server.info["config_file"] = "/mounted/elsewhere/second/delta.cfg"
    assert fetched(server).machine
    server.info["config_file"] = "/home/maker/old.cfg"
    with pytest.raises(calib.InputError, match=r"old.cfg is not in .*\?config="):
        fetched(server)
    assert fetched(server, "?config=second/delta.cfg").machine
    assert with_absolute_paths("moonraker:pi?config=a.cfg", Path("jobs")) == "moonraker:pi?config=a.cfg"


def test_too_many_files_are_refused():
    server = Moonraker(FILES | {f"parts/{n}.cfg": "" for n in range(500)})
    with pytest.raises(calib.InputError, match="over 500 files"):
        fetched(server)


@pytest.mark.parametrize(
    ("request_", "answer", "cause"),
    [
        ("info", (200, b"<html>"), "not understood"),
        ("info", (404, b"<html>"), "not understood"),
        ("info", (200, {"result": 5}), "not understood"),
        ("roots", (200, {"result": []}), "not understood"),
        ("list", (200, {"result": [{"path": 5}]}), "not understood"),
        ("query", (200, {"result": None}), "not understood"),
        ("towers", (200, b"#" * 10_000_001), "larger than 10 MB"),
        ("towers", (200, b"[stepper_a]", ("Content-Length", 99)), "cut short"),
        ("towers", (403, {"error": {"message": f"Not for {KEY}"}}), r"Not for \.\.\."),
    ],
    ids=range(9),
)
def test_a_wrong_answer_is_a_device_fault(request_, answer, cause):
    server = Moonraker(FILES)
    server.faults[request_] = answer
    with pytest.raises(calib.DeviceError, match=cause):
        fetched(server, f"?api_key={KEY}")


def test_the_key_goes_to_no_proxy_and_follows_no_redirect(monkeypatch):
    server, other = Moonraker(FILES, KEY), Moonraker(FILES)
    with on_web(other) as elsewhere:
        elsewhere = elsewhere.replace("moonraker:", "http://")
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
            monkeypatch.setenv(name, elsewhere)
        monkeypatch.setenv("no_proxy", "")
        monkeypatch.setenv("MOONRAKER_API_KEY", KEY)
        assert fetched(server).machine
        server.faults["info"] = 307, b"", ("Location", f"{elsewhere}/printer/info")
        with pytest.raises(calib.DeviceError, match="redirects"):
            fetched(server)
    assert not other.heard


@pytest.mark.parametrize(
    "url",
    [
        "{url}?api_key={key}x",
        "{url}&api_key={key}",
        "{url}?API_KEY={key}",
        "{url}?api_key:{key}",
        "{url}?timeout=x;api_key={key}",
        "{url}?api_key={key}%0A1",
        "{url}/api_key={key}",
        "moonraker://me:{key}@127.0.0.1",
        "moonrakr:127.0.0.1?api_key={key}",
        "moonraker?api_key={key}",
    ],
)
def test_a_mistyped_url_does_not_show_the_key(tmp_path, url):
    with on_web(Moonraker(FILES, KEY)) as right:
        outcome = run("import", url.format(url=right, key=KEY), "--out", tmp_path)
    assert outcome.exit_code in (2, 3) and KEY[:12] not in outcome.output


@pytest.mark.slow
def test_the_key_is_in_no_stored_file(tmp_path):
    server = Moonraker(FILES, KEY)
    server.klipper.trigger = 1.5
    with on_web(server) as url:
        url += f"?api_key={KEY}"
        steps = ("--controller", url, "--count", 8, "--yes", "--no-report", "--out", tmp_path / "run")
        outcomes = [
            run("import", url, "--out", tmp_path),
            run("measure", "probe", tmp_path / "machine.toml", *steps),
        ]
        assert [outcome.exit_code for outcome in outcomes] == [0, 0]
        assert "needs an API key" in run("run", tmp_path / "run/job.toml").output
    assert not any(KEY in outcome.output for outcome in outcomes)
    assert not [path for path in tmp_path.rglob("*.*") if KEY.encode() in path.read_bytes()]


def test_apply_changes_only_the_values_and_keeps_backups(tmp_path, machine):
    server = Moonraker(FILES)
    folder = calibrated(machine, radius=1.0).save(tmp_path / "run", report=False)
    with on_web(server) as url:
        acquisition.apply(folder, url, yes=True)
        assert server.files["printer.cfg"].decode() == FILES["printer.cfg"].replace("125", "126.000000")
        assert server.files["parts/towers.cfg"].startswith(b"[include ../macros.cfg]\n[stepper_a]")
        backups = {text.decode() for name, text in server.files.items() if name.endswith(".bak")}
        assert backups == {FILES["printer.cfg"], FILES["parts/towers.cfg"]}
        acquisition.rollback(folder, url, yes=True)
    assert float(server.klipper.settings["printer"]["delta_radius"]) == 125


@pytest.mark.parametrize(
    "failing", [r'filename="printer.cfg"', r'filename="towers.cfg"', r'"towers.cfg.\S+bak"']
)
@pytest.mark.parametrize("answer", [FAILURE, (201, {})], ids=["refused", "lost"])
def test_all_files_are_replaced_or_none(machine, failing, answer):
    server = Moonraker(FILES)
    before = dict(server.files)
    with connected(server, machine) as controller:
        reading = controller.read_geometry()
        server.faults[failing] = answer
        with pytest.raises(calib.DeviceError):
            controller.write_geometry(reading, reading.settings | CHANGE)
    assert server.files == before


def test_a_file_that_cannot_be_put_back_is_named_with_its_backup(machine):
    server = Moonraker(FILES)
    with connected(server, machine) as controller:
        reading = controller.read_geometry()
        server.faults = {'"towers.cfg"': FAILURE, '"printer.cfg".*radius: 125': FAILURE}
        with pytest.raises(
            calib.DeviceError, match=r"printer.cfg could not be put back.* as printer.cfg.*bak"
        ):
            controller.write_geometry(reading, reading.settings | CHANGE)


@pytest.mark.parametrize(
    ("name", "old", "new", "setting"),
    [
        ("parts/towers.cfg", b"300", b"268", "stepper_a.position_endstop"),
        ("parts/towers.cfg", b"40", b"32", "stepper_a.rotation_distance"),
        ("printer.cfg", b"1.5", b"2", "probe.z_offset"),
    ],
)
def test_an_edit_that_is_not_loaded_is_told_and_not_overwritten(machine, name, old, new, setting):
    server = Moonraker(FILES)
    server.files[name] = server.files[name].replace(old, new)
    assert setting in fetched(server).warnings[0]
    with connected(server, machine) as controller:
        reading = controller.read_geometry()
        assert (reading.settings["stepper_a.position_endstop"], controller.trigger_height) == (300, 1.5)
        with pytest.raises(calib.InputError, match=setting):
            controller.require_writable(reading, reading.settings | CHANGE)


def test_a_write_that_was_cut_off_before_the_restart_can_be_finished_or_undone(machine):
    server = Moonraker(FILES)
    with connected(server, machine) as controller:
        old = controller.read_geometry()
        server.faults["firmware_restart"] = FAILURE
        with pytest.raises(calib.DeviceError):
            controller.write_geometry(old, old.settings | CHANGE)
        controller.require_writable(old, old.settings | CHANGE)
        controller.require_writable(old, old.settings)


def test_unsaved_work_and_a_read_only_folder_are_refused_but_an_unsaved_mesh_is_not(machine):
    server = Moonraker(FILES)
    with connected(server, machine) as controller:
        reading = controller.read_geometry()
        server.klipper.unsaved = {"bed_mesh default": {"version": "1"}}
        controller.require_writable(reading, reading.settings)
        server.klipper.unsaved["extruder"] = {"pid_kp": "22"}
        with pytest.raises(calib.InputError, match="unsaved changes to extruder, which"):
            controller.require_writable(reading, reading.settings)
    server.klipper.unsaved, server.permissions = {}, "r"
    with connected(server, machine) as controller, pytest.raises(calib.InputError, match="may not write"):
        controller.require_writable(reading, reading.settings)


def test_a_printer_that_is_printing_or_halted_is_left_alone_but_can_be_imported(machine):
    server = Moonraker(FILES)
    server.klipper.printing = "paused"
    with pytest.raises(calib.DeviceError, match="print is under way"), connected(server, machine):
        pass
    server.info |= {
        "state": "shutdown",
        "state_message": "Lost communication with MCU\nOnce the underlying issue",
    }
    with pytest.raises(calib.DeviceError, match="'Lost communication with MCU'"), connected(server, machine):
        pass
    assert "not ready" in fetched(server).warnings[0]
    assert server.klipper.heard == ["STATUS"] and not server.stopped.is_set()


def test_an_earlier_reply_in_the_console_is_not_taken_for_a_new_one(machine):
    server = Moonraker(FILES)
    with connected(server, machine) as controller:
        start = controller.pose()
        controller.probe(start, 12)
        server.klipper.faults["PROBE"] = "// probe at 0,0 is z=1\n" * 30 + "// Result is z=0.25\nok\n"
        assert controller.probe(start, 12)[2] == 0.25
        server.klipper.faults["PROBE"] = "ok\n"
        with pytest.raises(calib.DeviceError, match="not understood"):
            controller.probe(start, 12)


def test_the_stop_passes_a_running_command_and_says_whether_it_was_sent(machine):
    server = Moonraker(FILES)
    with connected(server, machine) as controller:
        stopping = threading.Thread(target=lambda: server.busy.wait(30) and controller.stop())
        stopping.start()
        with pytest.raises(calib.DeviceError, match="halted"):
            controller.send("HOLD", 60)
        stopping.join()
        server.faults["emergency_stop"] = FAILURE
        assert not controller.stop()
