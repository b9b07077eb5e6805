"""One suite that every kind of machine and of measurement passes."""

import numpy as np
import pytest

import calib
from acquisition.simulation.camera import with_camera
from calib.arrays import rms
from calib.measurements import KINDS, bind
from calib.measurements.base import MeasurementOptions
from calib.measurements.registration import find_setup
from calib.model.rotations import wrapped
from calib.tables.table import Table
from tests import simulate
from tests.machines import TEXTS, machine, perturbed


def applies(name, kind):
    if kind == "leg-image":
        return name in ("hexapod", "orthoglide", "rotary-delta", "five-bar")
    if kind == "orientation":
        return name in ("hexapod", "arm", "3-rps", "3-cpu", "agile-eye", "3-rrr")
    if kind == "span":  # It is the distance between two places of the tool's origin.
        return bool(machine(name).kinematics.movable_coordinates[:3].any())
    if kind == "encoders":
        return machine(name).kinematics.redundancy > 0
    if kind == "probe":
        return bool(machine(name).kinematics.undetermined_coordinates(np.zeros(6, dtype=bool))[2])
    return kind != "leg-gauge" or {rod.is_straight for rod in machine(name).structure.rods} == {True}


def subject(name, kind):
    return with_camera(machine(name)) if kind == "leg-image" else machine(name)


PAIRS = [(name, kind) for name in TEXTS for kind in KINDS if applies(name, kind)]
# A draw wire sees too little of a wrist. The verdict is then weak, and the parameters' σ are too small.
RECOVERABLE = [pair for pair in PAIRS if pair not in {("3-cpu", "distance"), ("agile-eye", "distance")}]


@pytest.mark.parametrize("name", TEXTS)
def test_forward_undoes_inverse(name):
    rng = np.random.default_rng(1)
    truth = perturbed(machine(name), rng)
    joints = simulate.joints(truth, 60, rng)
    poses = truth.forward(joints)
    again = truth.inverse(poses)
    assert np.abs(wrapped(truth.forward(again) - poses)).to_numpy().max() < 1e-8
    assert np.abs(again - joints).to_numpy().max() < 1e-6


@pytest.mark.parametrize(("name", "kind"), PAIRS)
@pytest.mark.slow
def test_derivatives_agree_with_finite_differences(name, kind):
    rng = np.random.default_rng(2)
    # An elastic closure's derivatives leave out a term that grows with the strain, so its errors are kept tiny.
    truth = perturbed(subject(name, kind), rng, 2e-6 if machine(name).kinematics.mobility.is_elastic else 0.2)
    measurement = bind(truth, Table(simulate.SIMULATORS[kind](truth, 12, rng)), MeasurementOptions())
    assert measurement.kind == kind
    rows, parameters, readings = measurement.rows, truth.kinematics.parameters, measurement.readings
    setup = find_setup(measurement, parameters, measurement.states, rows)
    setup = setup + rng.normal(size=len(setup))  # so that the residuals are not zero
    names = [*parameters, *truth.joints]
    exact = measurement.compare(measurement.assemblies(parameters, measurement.states, names), setup, rows)

    def residuals(step):
        by_name, by_joint, by_setup = np.split(step, [len(parameters), len(names)])
        moved = {
            key: value + change for (key, value), change in zip(parameters.items(), by_name, strict=True)
        }
        measurement.readings = readings + by_joint
        if measurement.noise_in_joints:
            measurement.measured = measurement.readings[:, 0]
        return measurement.residuals(
            moved, setup + by_setup, measurement.track(moved, measurement.states, rows)
        )

    directions = rng.normal(size=(3, len(names) + len(setup)))  # each holds every derivative
    steps = 1e-5 * directions
    numeric = np.stack([(residuals(step) - residuals(-step)) / 2e-5 for step in steps], axis=2)
    analytic = np.concatenate([exact.by_names.sum(axis=0), exact.by_setup], axis=2)
    assert np.abs(analytic).max() > 0.1
    np.testing.assert_allclose(analytic @ directions.T, numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("name", "kind"), RECOVERABLE)
@pytest.mark.slow
def test_a_perturbed_geometry_is_recovered(name, kind):
    """From exact data: new rows are predicted, and no value is further from the truth than its σ allows."""
    rng = np.random.default_rng(3)
    truth = perturbed(subject(name, kind), rng)
    table = simulate.SIMULATORS[kind](truth, 180, rng)
    unseen = table.index % 5 == 4 if kind != "leg-gauge" else table.index >= 0
    result = calib.fit(subject(name, kind), table if kind == "leg-gauge" else table[~unseen], validate=False)
    assert calib.check(result, table[unseen])["rms"]["after"] < min(1e-4, result.rms["before"] / 10)
    free = result.parameters.query("status != 'fixed'")
    errors = (free["value"] - truth.parameters["value"][free.index]).to_numpy()
    assert (np.abs(errors) < 4 * free["std"] + 1e-6).all()
    if result.rank == result.free and kind in ("position", "pose"):
        assert rms(errors) < 1e-3
