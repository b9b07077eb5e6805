import json
from dataclasses import fields
from pathlib import Path

import pytest

import acquisition
import calib
from acquisition.runs import jobs
from acquisition.runs.measuring import ROUTINES
from tests.machines import TEXTS

JOB = 'format = 1\nmachine = "m.toml"\n{}\n[measure]\nprocedure = "leg-parallelism"\nsimulate = true\nrepeats = 1\n{}'


def test_every_job_is_tried_and_the_exit_code_is_the_gravest(cli):
    Path("m.toml").write_text(TEXTS["orthoglide"])
    Path("broken.toml").write_text(JOB.format("", 'seed = "one"'))
    Path("strict.toml").write_text(JOB.format("apply = true", "[accept]\nrms = 0.0001"))
    Path("sound.toml").write_text(JOB.format("apply = true", "[accept]\nrms = 0.05"))
    outcomes = json.loads(cli("run", "broken.toml", "strict.toml", "sound.toml", "--json", code=2).stdout)
    assert [(o["code"], o["applied"]) for o in outcomes] == [(2, False), (1, False), (0, True)]
    assert "line 8" in outcomes[0]["problems"][0] and "over 0.0001" in outcomes[1]["problems"][0]


@pytest.mark.slow
def test_a_results_own_job_repeats_it(cli, samples):
    folder = samples / "orthoglide"
    cli(
        "fit",
        folder / "machine.toml",
        folder / "before.csv",
        "--estimator=ols",
        "--no-report",
        "--out",
        "fitted",
    )
    cli(
        "measure",
        "leg-parallelism",
        folder / "machine.toml",
        "--simulate",
        "--seed=3",
        "--yes",
        "--no-report",
        "--out",
        "measured",
    )
    outcomes = json.loads(
        cli("run", "fitted/job.toml", "measured/job.toml", "--out", "again", "--json").stdout
    )
    for name, outcome in zip(("fitted", "measured"), outcomes, strict=True):
        assert calib.load_result(outcome["folder"]).rms == pytest.approx(calib.load_result(name).rms)
    assert Path(outcomes[1]["folder"], "journal.jsonl").exists()


def test_history_flags_a_change_and_nothing_else(cli, samples):
    repeats = [("a", 1), ("b", 1), ("c", 2)]
    for (name, seed), count in zip(repeats, (2, 3, 3), strict=True):
        options = (
            "--simulate",
            "--yes",
            "--no-report",
            "--seed",
            seed,
            "--repeats",
            count,
            "--out",
            f"all/{name}",
        )
        cli("measure", "leg-parallelism", samples / "orthoglide/machine.toml", *options)
    assert [step["flagged"] for step in calib.history("all")["steps"]] == [False, True]
    assert "From 2 to 3 the machine changed" in cli("history", "all").stdout


def test_a_job_takes_every_option_of_every_procedure():
    for options in (*ROUTINES.values(), jobs.Wiring, jobs.Options, jobs.DynamicOptions):
        assert {option.name for option in fields(options)} <= jobs._TYPES.keys()


def test_a_limit_that_dynamics_cannot_be_held_to_is_refused(cli):
    Path("job.toml").write_text('machine = "m.toml"\ntables = ["log.csv"]\n[identify]\n[accept]\ntool = 0.1')
    assert "line 5: unknown key 'tool'" in cli("run", "job.toml", code=2).stderr


def test_a_run_that_faces_an_instrument_resumes_and_repeats(cli):
    Path("m.toml").write_text(TEXTS["orthoglide"])
    first, again = (
        acquisition.measure_poses("m.toml", "run", count=8, facing=(900, 0, 0), simulate=True, yes=True)
        for _ in range(2)
    )
    assert first.equals(again)
    command = "measure poses m.toml --count 8 --facing 900 0 0 --simulate --yes --no-report --out run"
    cli(*command.split())
    assert "done" in cli("run", "run/job.toml").stdout


def test_a_job_in_any_letter_case(cli):
    Path("m.toml").write_text(TEXTS["orthoglide"])
    text = JOB.format("Apply = true", '[Accept]\nVerdict = "Weak"\nRMS = 0,05').replace(
        'procedure = "l', 'Procedure = "L'
    )
    Path("job.toml").write_text(text)
    assert "applied" in cli("run", "job.toml").stdout


def test_a_key_that_cannot_be_respelt_is_blamed_on_its_own_file(cli):
    Path("m.toml").write_text('"\\u004bind" = "orthoglide"')
    Path("job.toml").write_text(JOB.format("", ""))
    assert "m.toml: unknown key 'Kind'" in cli("run", "job.toml", code=2).stderr
