"""A URDF's inertias as known bodies, against Pinocchio."""

import numpy as np
import pandas as pd
import pytest

import calib

T = np.arange(0, 1.5, 0.004)


def link(name, rng, extra=""):
    """A link with a random, possible body, whose principal axes are turned."""
    a, b, c = rng.uniform(0.005, 0.02, 3)
    xyz, rpy = (" ".join(map(str, rng.uniform(-size, size, 3))) for size in (0.1, 3))
    return (
        f'<link name="{name}">{extra}<inertial><origin xyz="{xyz}" rpy="{rpy}"/><mass value="{rng.uniform(1, 4)}"/>'
        f'<inertia ixx="{b + c}" iyy="{a + c}" izz="{a + b}" ixy="0.001" ixz="-0.002" iyz="0.0015"/>'
        "</inertial></link>\n"
    )


def joint(parent, child, kind, rng, axis="0 0 1", effort=50):
    xyz, rpy = (" ".join(map(str, rng.uniform(-size, size, 3))) for size in (0.3, 3))
    return (
        f'<joint name="to_{child}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>'
        f'<origin xyz="{xyz}" rpy="{rpy}"/><axis xyz="{axis}"/>'
        f'<limit lower="-2" upper="2" effort="{effort}" velocity="1"/></joint>\n'
    )


def arm(**links):
    """Three joints, with fixed links in the chain, beside it and beyond its tip, and a finger."""
    rng = np.random.default_rng(0)
    own = {
        name: link(name, rng)
        for name in ("base", "upper", "spacer", "motor", "slide", "wrist", "hand", "finger")
    }
    joints = [
        joint("base", "upper", "revolute", rng, "0.48 0.6 -0.64"),
        joint("upper", "spacer", "fixed", rng),
        joint("spacer", "motor", "fixed", rng),
        joint("spacer", "slide", "prismatic", rng, "0 -1 0", effort=400),
        joint("slide", "wrist", "revolute", rng, "0.6 0 0.8", effort=0),
        joint("wrist", "tool0", "fixed", rng),
        joint("tool0", "hand", "fixed", rng),
        joint("hand", "finger", "prismatic", rng),
    ]
    return (
        f'<robot name="arm">\n{"".join((own | links).values())}<link name="tool0"/>{"".join(joints)}</robot>'
    )


def import_text(tmp_path, text):
    (path := tmp_path / "arm.urdf").write_text(text)
    return calib.import_files(path, tip="tool0")


@pytest.mark.slow
def test_the_forces_agree_with_pinocchio(tmp_path):
    pinocchio = pytest.importorskip("pinocchio")
    found = import_text(tmp_path, arm())
    assert len(found.warnings) == 1 and "beyond to_finger" in found.warnings[0]
    assert [found.machine.sensors[name].effort for name in ("q1", "q2", "q3")] == [50, 400, None]
    speeds, sizes = np.array([2, 3, 4, 0]), np.array([1, 0.2, 1.5, 0])
    q, v = sizes * np.sin(np.outer(T, speeds)), sizes * speeds * np.cos(np.outer(T, speeds))
    model = pinocchio.buildModelFromXML(arm())
    data = model.createData()
    expected = [
        pinocchio.rnea(model, data, *row, -(speeds**2) * row[0])[:3].copy() for row in zip(q, v, strict=True)
    ]
    motion = pd.DataFrame(
        {"t": T, "q1": np.degrees(q[:, 0]), "q2": 1000 * q[:, 1], "q3": np.degrees(q[:, 2])}
    )
    forces = calib.predict(found.machine, motion)[["tau1", "f2", "tau3"]]
    np.testing.assert_allclose(forces, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "content", "body", "said"),
    [
        ("slide", "", "q2", "'slide' has no mass"),
        ("slide", '<inertial><mass value="0"/></inertial>', "q2", "'slide' has no mass"),
        ("motor", "<visual><geometry/></visual>", "q1", "'motor' has a shape but no <inertial>"),
        ("hand", '<inertial><mass value="2"/></inertial>', "platform", "incomplete <inertial> on line 8"),
        ("hand", '<inertial><mass value="heavy"/></inertial>', "platform", 'line 8, value="heavy"'),
        ("hand", '<inertial><mass value="-1"/></inertial>', "platform", "negative mass"),
    ],
)
def test_a_body_with_an_unknown_part_stays_unknown(tmp_path, name, content, body, said):
    found = import_text(tmp_path, arm(**{name: f'<link name="{name}">{content}</link>\n'}))
    assert [b.name for b in found.machine.dynamics.bodies if b.known is None] == [body]
    assert said in found.warnings[0]
    with pytest.raises(calib.InputError, match=f"body {body} are not known"):
        calib.predict(found.machine, pd.DataFrame({"t": T, "q1": T, "q2": T, "q3": T}))


def test_an_impossible_inertia_is_named(tmp_path):
    inertial = '<inertial><mass value="1"/><inertia ixx="1" iyy="0.1" izz="0.1"/></inertial>'
    found = import_text(tmp_path, arm(slide=f'<link name="slide">{inertial}</link>'))
    assert "No real body has the inertia of slide" in found.warnings[-1]
