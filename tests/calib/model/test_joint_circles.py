"""Joints that are entered by a radius and angles."""

import re
import tomllib

import numpy as np
import pytest

import calib
from calib.errors import InputError
from calib.model.machine_file import parse_machine, with_values
from tests import closed_form as cf
from tests.machines import TEXTS, machine, perturbed

HEAD = 'kind = "hexapod"\n[home]\nz = 400\n'
CIRCLES = """[circles]  # from the drawing
base = { radius = 300, angles = [-10, 10], z = 20 }
top = { radius = 140, angles = [-50, 50, 70, 170, 190, 290] }
"""


def points(subject, name):
    values = cf.values(subject)
    return np.array([values[f"{name}{n}_x"] + 1j * values[f"{name}{n}_y"] for n in range(1, 7)])


def test_radii_and_angles_place_the_joints():
    subject = parse_machine(HEAD + CIRCLES + "[parameters]\ntop2_x = { sigma = 0.5 }\ntop2_z = 3", "m.toml")
    for name, radius, angles in (
        ("base", 300, [-10, 10, 110, 130, 230, 250]),
        ("top", 140, [-50, 50, 70, 170, 190, 290]),
    ):
        np.testing.assert_allclose(points(subject, name), radius * np.exp(1j * np.radians(angles)), atol=1e-8)
    assert [cf.values(subject)[name] for name in ("base4_z", "top1_z", "top2_z")] == [20, 0, 3]
    assert subject.settings["top2_x"].sigma == 0.5
    assert list(subject.settings) == list(machine("hexapod").settings)
    assert not subject.borrowed


@pytest.mark.parametrize("kind", ["hexapod", "hexapod-ups"])
def test_the_templates_circles_are_its_example_and_replace_it(kind):
    text = re.sub(r"(?m)^# (\[circles\]|base = |top = )", r"\1", TEXTS[kind])
    assert cf.values(parse_machine(text, "m.toml")) == pytest.approx(cf.values(machine(kind)), abs=1e-3)
    wider = parse_machine(text.replace("radius = 250", "radius = 280"), "m.toml")
    np.testing.assert_allclose(np.abs(points(wider, "base")), 280)


@pytest.mark.parametrize(
    "text",
    [
        HEAD + CIRCLES + "\n# my priors\n[parameters]\nbase2_x = { sigma = 0.5 }\n",
        HEAD + CIRCLES.upper().replace("\n", "\r\n") + "# my priors",
        "# my priors\ncircles.base = { radius = 300, angles = [-10, 10] }\n" + HEAD,
        "# my priors\ncircles = { base = { radius = 300, angles = [\n-10, 10] } }\n" + HEAD,
        'kind = "hexapod"\n[circles.base]\nradius = 300\nangles = [-10, 10]\n[home]  # my priors\nz = 400\n'
        "[circles.top]\nradius = 140\nangles = [-50, 50]\n[parameters.base2_x]\nsigma = 0.5\n",
        TEXTS["6-pus"].replace("radius = 250", "radius = 260") + "# my priors\n",
    ],
    ids=["table", "capitals", "dotted", "inline", "split", "6-pus"],
)
def test_new_values_leave_coordinates_alone_in_the_file(text):
    nominal = parse_machine(text, "m.toml")
    changed = with_values(nominal, {"base1_x": 290.5})
    assert cf.values(changed) == cf.values(nominal) | {"base1_x": 290.5}
    assert list(changed.settings) == list(nominal.settings)
    assert changed.settings["base2_x"] == nominal.settings["base2_x"]
    assert "circles" not in tomllib.loads(changed.text)
    assert "# my priors" in changed.text
    assert re.search(r"(?m)^# .*radius = (300|260)", changed.text)


@pytest.mark.parametrize(
    ("old", "new", "message", "line"),
    [
        ("radius = 300, ", "", "'base' has no radius", 5),
        ("radius = 300", "radius = -300", "above zero", 5),
        ("[-10, 10]", "[-10, 10, 110, 130]", "'angles' needs 6 or 3 or 2 or 1 numbers", 5),
        ("z = 20", "height = 20", "unknown key 'height'", 5),
        ("top =", "tops =", "unknown circle 'tops'", 6),
        ("290] }", "290] }\n[parameters]\nbase1_x = 295", "'base1_x' is given here, and by", 8),
        ('"hexapod"', '"orthoglide"', "has no points", 4),
        ('"hexapod"', '"6-pus"', "have no z", 5),
    ],
)
def test_a_wrong_circle_is_refused_with_its_line(old, new, message, line):
    with pytest.raises(InputError) as caught:
        parse_machine((HEAD + CIRCLES).replace(old, new), "m.toml")
    assert message in str(caught.value)
    assert caught.value.line == line


@pytest.mark.slow
def test_a_hexapod_from_circles_is_calibrated_saved_and_exported(tmp_path):
    rng, nominal = np.random.default_rng(0), parse_machine(HEAD + CIRCLES, "m.toml")
    truth = cf.values(perturbed(nominal, rng))
    table = cf.hexapod_table(truth, cf.hexapod_poses(40, rng), rng, mm=1e-4, deg=1e-5)
    calib.fit(nominal, table, frame="base", validate=False).save(tmp_path / "run")
    assert cf.values(calib.load_machine(tmp_path / "run/machine.toml")) == pytest.approx(truth, abs=0.02)
    text = calib.export(calib.load_result(tmp_path / "run"), "linuxcnc").text
    assert float(re.search(r"genhexkins\.base\.1\.y\s+(\S+)", text)[1]) == pytest.approx(
        truth["base2_y"], abs=0.02
    )


def test_circles_that_leave_the_platform_loose_are_refused():
    with pytest.raises(InputError, match="with these dimensions the platform can move"):
        parse_machine(HEAD + CIRCLES.replace("[-50, 50, 70, 170, 190, 290]", "[-10, 10]"), "m.toml")
