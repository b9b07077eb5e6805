import json
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest
from playwright.sync_api import sync_playwright

import calib
from tests.calib.trust import runs
from tests.machines import edited

HOSTILE = "<script>window.hacked=1</script><img src=//127.0.0.1:9/x> $\\\\frac$ {{7*7}} 名"
TEXT = HOSTILE.replace("\\\\", "\\")
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A result of two tables, in which the machine, a column and a file are named in markup."""
    root, table = tmp_path_factory.mktemp("report"), runs.hexapod(0).table
    paths = [root / "<b onclick=x>$_$'.csv", root / "positions.csv"]
    table[:40].assign(**{"<script>alert(1)</script>": 1}).to_csv(paths[0], index=False)
    table[40:].drop(columns=["roll", "pitch", "yaw"]).to_csv(paths[1], index=False)
    return calib.fit(edited("hexapod", "My hexapod", HOSTILE), paths).save(root / "run")


@pytest.mark.slow
def test_the_report_opens_offline_and_markup_stays_text(folder, program):
    chromium, problems, requests = program("chromium", "chromium-browser"), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page()
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((folder / "report.html").as_uri())
        text = page.inner_text("body")
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 9
        assert page.evaluate("document.scripts.length") == 0
        assert page.pdf().startswith(b"%PDF")
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [(folder / "report.html").as_uri()]
    assert text.index(TEXT) < text.index("GOOD") < text.index("Before and after")
    assert "<script>alert(1)</script>" in text
    assert all(checksum in text for checksum in calib.load_result(folder).to_dict()["inputs"].values())


@pytest.mark.slow
def test_the_notebook_runs_wherever_its_folder_is(folder, tmp_path):
    moved = shutil.copytree(folder, tmp_path / "another place")
    notebook = nbformat.read(moved / "review.ipynb", as_version=4)
    nbformat.validate(notebook)
    nbclient.NotebookClient(notebook, timeout=120, resources={"metadata": {"path": str(moved)}}).execute()
    outputs = [
        output["data"] for cell in notebook.cells for output in cell.get("outputs", []) if "data" in output
    ]
    assert sum("image/png" in output for output in outputs) == 4
    assert "The tool moves by" in outputs[-1]["text/plain"]
    pages = [output["text/html"] for output in outputs if "text/html" in output]
    assert len(pages) == 2
    assert all("&lt;script&gt;" in page and "<script" not in page for page in pages)


def test_a_machine_shows_in_jupyter_as_text():
    assert "&lt;script&gt;" in edited("hexapod", "My hexapod", HOSTILE)._repr_html_()


@pytest.mark.parametrize("options", [{"free": []}, {"free": "offset1"}])
@pytest.mark.slow
def test_reports_with_next_to_nothing_free(tmp_path, options):
    run = runs.hexapod(0, rows=12)
    folder = calib.fit(run.truth, run.table, frame="base", **options).save(tmp_path / "run")
    assert calib.load_result(folder).free == len(options["free"][:1])
    assert "Residuals" in (folder / "report.html").read_text()


def test_a_rejected_result_is_written_and_exits_with_1(cli, samples):
    table = calib.read_table(samples / "hexapod-simulated/poses.csv")
    table.rename(columns={"q1": "q2", "q2": "q1"}).to_csv("swapped.csv", index=False)
    run = cli(
        "fit",
        samples / "hexapod-simulated/machine.toml",
        "swapped.csv",
        "--out",
        "run",
        "--no-report",
        code=1,
    )
    assert "q1 and q2 are swapped" in run.stdout
    assert json.loads(Path("run/result.json").read_text())["verdict"] == "rejected"
    assert (Path("run/review.ipynb").exists(), Path("run/report.html").exists()) == (True, False)
    assert json.loads(cli("compare", "run", "run", "--json").stdout)["position"]["worst"] < 1e-9
