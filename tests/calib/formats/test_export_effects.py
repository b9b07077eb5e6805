"""Exports of machines with effects, against closed-form kinematics and the real C compiler."""

import json
import re
import subprocess
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import calib
from calib.formats.export.lost_effects import geometry_alone
from calib.formats.export.refit import Target
from calib.model.effects.conditions import Conditions
from calib.model.effects.loads import gravity_loads
from calib.model.machine_file import parse_machine, with_effects, with_values
from calib.results.machine_or_result import workspace_states
from tests import closed_form
from tests.machines import ARM, edited


def effect(name, joint, **keys):
    lines = [
        f'name = "{name}"',
        *[f'joint = "{joint}"'] * bool(joint),
        *(f"{k} = {v}" for k, v in keys.items()),
    ]
    return "\n[[effects]]\n" + "\n".join(lines) + "\n"


LIMITS = "[joints]\n" + "".join(
    f"q{n} = {{ min = {middle - 40}, max = {middle + 40} }}\n"
    for n, middle in enumerate([0, -70, 0, 0, 60, 0], 1)
)
PLANTED = (
    effect("cyclic", "q2", period=360, cosine=0.3, sine=0.1)
    + effect("scale", "q3", size=0.001)
    + effect("backlash", "q1", size=0.02)
    + effect("backlash", "q2", size=0.03)
)


def planted_tool(p, readings, signs):
    true, angle = readings.copy(), np.radians(readings[:, 1])
    true[:, 1] += 0.3 * np.cos(angle) + 0.1 * np.sin(angle)
    true[:, 2] *= 1.001
    true[:, :2] -= np.multiply(signs, [0.01, 0.015])
    return closed_form.arm_poses(p, true)[:, :3]


def listed_values(text):
    return {name.lower(): float(value) for name, value in re.findall(r"CALIB_(\w+) : LREAL := (\S+);", text)}


@pytest.fixture(scope="module")
def arm():
    return parse_machine(ARM + LIMITS + PLANTED, "arm.toml")


@pytest.fixture(scope="module")
def readings(arm):
    return np.random.default_rng(0).uniform(*arm.limits(), (400, 6))


def misses(arm, readings, believed):
    tools = [planted_tool(closed_form.values(arm), readings, signs) for signs in product((-1, 1), repeat=2)]
    return np.linalg.norm(np.array(tools) - believed[:, :3], axis=2)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_a_listing_of_parameters_gets_the_best_geometry_and_its_true_cost(arm, readings):
    exported, p = calib.export(arm, "structured-text"), closed_form.values(arm)
    found = misses(arm, readings, closed_form.arm_poses(listed_values(exported.text), readings))
    assert exported.cost["rms"] == pytest.approx(rms(found), rel=0.05)
    assert exported.cost["worst"] == pytest.approx(found.max(), rel=0.15)
    assert rms(found) < rms(misses(arm, readings, closed_form.arm_poses(p, readings))) / 2

    def tool(values):
        return closed_form.arm_poses(dict(zip(p, values, strict=True)), readings)[:, :3]

    middle = planted_tool(p, readings, (0, 0))
    best = least_squares(lambda values: (tool(values) - middle).ravel(), list(p.values()), max_nfev=8)
    assert rms(found) < 1.1 * rms(misses(arm, readings, tool(best.x)))
    assert re.search(r"backlash from both sides.*calib correct", " ".join(exported.notes))


def test_urdf_gets_the_same(arm, readings, tmp_path):
    exported = calib.export(arm, "urdf")
    (tmp_path / "arm.urdf").write_text(exported.text)
    read = calib.import_files(tmp_path / "arm.urdf").machine
    found = misses(arm, readings, read.forward(pd.DataFrame(readings, columns=read.joints)).to_numpy())
    assert exported.cost["rms"] == pytest.approx(rms(found), rel=0.05)
    assert exported.cost == pytest.approx(calib.export(arm, "structured-text").cost, rel=1e-3)


def test_a_controller_takes_a_constant_error_into_its_endstop(tmp_path):
    (tmp_path / "m503.txt").write_text("M665 L250 R120 H300 S200 X0 Y0 Z0 A0 B0 C0\nM666 X0 Y0 Z0\n")
    delta = calib.import_files(tmp_path / "m503.txt").machine
    planted = effect("cyclic", "q1", period=1e9, cosine=0.25) + effect(
        "thermal", "", reference=21, growth=2e-5
    )
    exported = calib.export(parse_machine(delta.text + planted, "delta.toml"), "marlin")
    (tmp_path / "new.txt").write_text(exported.text)
    new = calib.import_files(tmp_path / "new.txt").machine
    poses = np.random.default_rng(0).uniform(-50, 50, (20, 3))
    before, after = (closed_form.delta_joints(closed_form.values(m), poses) for m in (delta, new))
    np.testing.assert_allclose(before - after, np.tile([0.25, 0, 0], (20, 1)), atol=0.003)
    assert exported.cost["worst"] < 0.003
    assert "That holds at 21 °C" in " ".join(exported.notes)


def test_effects_that_the_controller_holds_cost_nothing(arm):
    states, effects = workspace_states(arm), list(arm.effects)
    values, cost = geometry_alone(Target.of(arm, states, effects), ())
    assert values == closed_form.values(arm)
    assert cost["worst"] < 1e-8
    only_backlash = geometry_alone(Target.of(with_effects(arm, effects[2:]), states), ())[1]
    assert geometry_alone(Target.of(arm, states, effects[:2]), ())[1] == pytest.approx(
        only_backlash, rel=1e-3
    )


def test_a_fixed_parameter_keeps_its_value():
    machine = edited("arm", "theta2 = 0", "theta2 = { value = 0, fixed = true }", LIMITS + PLANTED)
    assert listed_values(calib.export(machine, "structured-text").text)["theta2"] == 0


def test_json_holds_the_effects_and_the_geometry_without_them(arm):
    listing = json.loads(calib.export(arm, "json").text)
    assert {name: p["value"] for name, p in listing["parameters"].items()} == closed_form.values(arm)
    assert listing["effects"][2] == {"name": "backlash", "joint": "q1", "size": 0.02}
    alone = calib.export(arm, "structured-text")
    assert listing["rigid"]["cost"] == alone.cost
    rigid = {name: p["value"] for name, p in listing["rigid"]["parameters"].items()}
    assert rigid == pytest.approx(listed_values(alone.text), abs=1e-9)
    assert "effects" not in json.loads(calib.export(with_effects(arm, []), "json").text)


def test_an_export_says_that_it_leaves_out_an_effect_without_a_size():
    machine = parse_machine(ARM + LIMITS + '[[effects]]\nname = "backlash"', "arm.toml")
    assert "gives no size for backlash" in calib.export(machine, "json").notes[-1]


EVERY_KIND = (
    PLANTED
    + effect("cyclic", "q3", period=23, cosine=-0.02, sine=0.01, measured=[-30, 50], repeat=360)
    + effect("curve", "q4", start=-180, step=60, repeat=360, errors=[0.1, -0.2, 1e-05, 0.3, -0.1, 0.2])
    + effect("curve", "q5", start=10, step=25, errors=[0.1, -0.2, 0.05, 0.3])
    + effect("curve", "q6", start=-50, step=25, repeat=360, errors=[-0.1, 0.2, 0.05])
    + effect(
        "compliance",
        "q2",
        own_weight="{ platform = 0.01, q3 = -0.02 }",
        payload="{ platform_x = 0.003 }",
        reference=2,
    )
    + effect("thermal", "q1", reference=-5, shift=0.002, growth=-1e-5, about=10)
    + effect("thermal", "", reference=20, growth=2e-5)
)
PROGRAM = r"""
#include <stdio.h>
#include "geometry.h"
int main(void) {
    int joint, direction;
    double reading, temperature, payload, loads[3];
    while (scanf("%d %lf %d %lf %lf %lf %lf %lf", &joint, &reading, &direction, &temperature, &payload,
                 loads, loads + 1, loads + 2) == 8) {
        double error = pkm_calib_joint_error(joint, reading, direction, temperature);
        printf("%.17g %.17g %.17g %.17g\n", error + pkm_calib_sag(joint, loads, payload),
               pkm_calib_reading(joint, reading + error, direction, temperature),
               pkm_calib_growth(temperature), CALIB_A2 - CALIB_RIGID_A2);
    }
    return 0;
}
"""


@pytest.mark.parametrize("planted", [EVERY_KIND, effect("backlash", "q6", size=0.1)], ids=["all", "one"])
def test_the_c_functions_agree_with_python(planted, tmp_path, program):
    machine, rng = parse_machine(ARM + LIMITS + planted, "arm.toml"), np.random.default_rng(1)
    header = calib.export(machine, "c-header").text
    (tmp_path / "geometry.h").write_text(header)
    (tmp_path / "main.c").write_text(PROGRAM)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([program("cc"), *flags, "main.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    readings = rng.uniform(-500, 500, (300, 6))
    at = Conditions(
        rng.integers(-1, 2, (300, 6)), rng.choice([np.nan, 0, 5], 300), rng.choice([np.nan, 12, 31], 300)
    )
    points = ["platform", "q3", "platform_x"]
    loads = gravity_loads(machine.kinematics, readings, machine.effects.gravity, points)
    lines = [
        f"{j} {readings[n, j]} {at.directions[n, j]} {at.temperature[n]} {at.payload[n]} "
        + " ".join(str(loads[point][n, j]) for point in points)
        for n, j in np.ndindex(readings.shape)
    ]
    output = subprocess.check_output([tmp_path / "main"], input="\n".join(lines), text=True)
    errors, back, growth, change = np.array(output.split(), dtype=float).reshape(300, 6, 4).transpose(2, 0, 1)
    np.testing.assert_allclose(errors, machine.effects.joint_errors(readings, readings, at), atol=1e-12)
    np.testing.assert_allclose(back, readings, atol=1e-9)
    np.testing.assert_allclose(growth[:, 0], machine.effects.growth(at), atol=1e-15)
    rigid = json.loads(calib.export(machine, "json").text)["rigid"]["parameters"]
    assert change[0, 0] == pytest.approx(450 - rigid["a2"]["value"])


@pytest.mark.slow
def test_the_exported_geometry_of_a_real_hexapod_is_as_good_as_a_rigid_fit(cases):
    folder = cases / "hexapod-mocap"
    plain, full = (
        calib.fit(
            folder / "machine.toml", folder / "train.csv", frame="base", effects=effects, validate=False
        )
        for effects in ("none", "auto")
    )
    rigid, stripped = json.loads(calib.export(full, "json").text)["rigid"], with_effects(full.machine, [])
    exported = with_values(stripped, {name: p["value"] for name, p in rigid["parameters"].items()})
    table = pd.read_csv(folder / "test.csv")
    measured = table[["x [mm]", "y [mm]", "z [mm]"]].to_numpy()

    def tool(machine):
        return machine.forward(table[machine.joints]).to_numpy()[:, :3]

    assert rms(tool(exported) - measured) < 1.05 * rms(tool(plain.machine) - measured)
    assert rms(tool(exported) - measured) < rms(tool(stripped) - measured) / 2
    lost = np.linalg.norm(tool(exported) - tool(full.machine), axis=1)
    assert rms(lost) == pytest.approx(rigid["cost"]["rms"], rel=0.35)
    assert lost.max() < rigid["cost"]["worst"]
