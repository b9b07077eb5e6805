"""Past a limit the refusal is clear, and fits in 1.5 GB and 20 seconds of the processor."""

import gzip
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest
from PIL import Image

from tests.machines import TEXTS

resource = pytest.importorskip("resource")
CHILD = """
import sys, calib
from pathlib import Path
from calib.vision.pictures import read_picture
readers = {".toml": calib.load_machine, ".cfg": calib.import_files, ".png": read_picture}
for path in map(Path, sys.argv[1:]):
    try:
        readers.get(path.suffix, calib.read_table)(path)
        print("read")
    except calib.InputError as error:
        print(error.cause)
"""


def custom(platform, joints=("q1",), parameters=()):
    values = "".join(f"{name} = 1\n" for name in parameters)
    return f"[structure]\njoints = {list(joints)}\nplatform = '{platform}'\n[parameters]\n{values}"


def too_large():
    """Writes each file here, and gives the words of its refusal."""
    names = [f"p{n}" for n in range(1100)]
    sums = " ".join(f"tx(q1 + {' + '.join(names[n : n + 50])})" for n in range(0, 1100, 50))
    texts = {
        "rows.csv": ("q1\n" + "1\n" * 5_001_000, "5,000,000 rows"),
        "wide.csv": (",".join(names * 5) + "\n" + "1," * 5500, "5,000 columns"),
        "long.toml": (TEXTS["hexapod"] + "#" * 11_000_000, "10 MB"),
        "chain.toml": (custom("tx(q1) " * 501), "500 transforms"),
        "joints.toml": (custom("tx(p0)", names[:101]), "100 joints"),
        "parameters.toml": (custom(sums, parameters=names), "1000 parameters"),
        "nested.toml": ("a = " + "[" * 100_000, "nested too deeply"),
        "0.cfg": ("[printer]\nkinematics: delta\n[include 1.cfg]\n", "include"),
        "twice0.cfg": ("[printer]\nkinematics: delta\n[include twice1.cfg]\n", "thousands of times"),
    }
    for name, (text, words) in texts.items():
        Path(name).write_text(text)
        yield name, words
    for n in range(1, 25):
        Path(f"{n}.cfg").write_text(f"[include {n + 1}.cfg]\n")
    for n in range(1, 18):
        Path(f"twice{n}.cfg").write_text(f"[include twice{n + 1}.cfg]\n" * 4)
    Path("bomb.csv.gz").write_bytes(gzip.compress(b"1" * 10_000_000) * 60)
    yield "bomb.csv.gz", "500 MB"
    with (
        zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("a", "w") as part,
    ):
        for _ in range(51):
            part.write(bytes(10_000_000))
    yield "bomb.xlsx", "500 MB"
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "q1", 1
    book.save("far.xlsx")
    yield "far.xlsx", "30,000,000 cells"
    Image.new("1", (11_000, 10_000)).save("large.png")
    yield "large.png", "100 million pixels"


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.slow
def test_each_limit_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = dict(too_large())
    run = subprocess.run(
        [sys.executable, "-c", CHILD, *expected], preexec_fn=capped, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    for (name, words), said in zip(expected.items(), run.stdout.splitlines(), strict=True):
        assert words in said, name
