"""The regressor: the drive forces as a linear function of the physical parameters, by virtual power."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import eval_legendre

from calib.arrays import Array, row_blocks
from calib.dynamics.frame_motion import TO_SI, MachineMotion, MovingFrame, dot, joint_si_factors
from calib.model.chains import cross
from calib.model.dynamics_settings import INERTIAL_PARAMETERS, SYMMETRIES, Body, body_frames_of
from calib.model.machine import Machine

_BODY_UNITS = {"mass": "kg", "m": "kg·m", "I": "kg·m²"}
# The unit of a drive's term, by the joint's unit and the term's role. The empty role stands for a plain force.
_DRIVE_UNITS = {
    "mm": {"motor": "kg", "viscous": "N·s/m", "stiffness": "N/m", "": "N"},
    "deg": {"motor": "kg·m²", "viscous": "N·m·s/rad", "stiffness": "N·m/rad", "": "N·m"},
}
# The roles of the terms that take energy out of the machine. A bias does not: it returns on the way back what it took.
FRICTION_ROLES = ("coulomb", "viscous", "stribeck", "load", "passive")


class Term(NamedTuple):
    """One physical parameter, which is one column of the regressor.

    `role` is 'body', 'passive' (the friction of a passive joint), 'motor', 'coulomb', 'viscous', 'bias', 'stribeck',
    'spring', 'load' (friction that grows with load) or 'payload'. `owner` names the body, joint, coupled motor or
    payload that the parameter belongs to.
    """

    name: str
    unit: str
    role: str
    owner: str


class Motion(NamedTuple):
    """States that close the loops, with the sensed joints' rates and accelerations (rows, joints) in SI units.

    If `blur` is not zero, the rows are consecutive samples, and each stands for the mean over that share of a time
    step. Coulomb friction is then averaged in the same way where a joint reverses. `payloads` (rows,) holds the mass
    at the tool in kg, if the log states it.
    """

    states: Array
    rates: Array
    accelerations: Array
    blur: float = 0.0
    payloads: Array | None = None

    def take(self, rows: Array) -> "Motion":
        """Return the motion at the given rows."""
        payloads = None if self.payloads is None else self.payloads[rows]
        return Motion(self.states[rows], self.rates[rows], self.accelerations[rows], self.blur, payloads)


class SpringCurve(NamedTuple):
    """How a spring may depart from a straight line.

    The departure is a sum of Legendre polynomials of degree 2 to `degree`, over the logged positions from `low` to
    `high` (m or rad). Beyond those it keeps its last value, so the force goes on with the spring's mean stiffness.
    """

    low: float
    high: float
    degree: int


class LoadFriction(NamedTuple):
    """Coulomb friction that grows with the load on a drive.

    The load is the force that the terms with these `values` give. It comes from the model, so it is also known for a
    motion without measured forces. `means` holds the mean size of the load on each joint that has such friction. The
    growth is counted from there, so that the joint's Coulomb term remains its friction at a typical load.
    """

    means: Mapping[str, float]
    values: Mapping[str, float]


def force_unit(machine: Machine, joint: str) -> str:
    """Return the unit of a joint's drive force: 'N' or 'N·m'."""
    return _DRIVE_UNITS[machine.structure.units[joint]][""]


def joint_positions(machine: Machine, states: Array, joint: str) -> Array:
    """Return the positions (rows,) of a driven or passive joint, in metres or radians."""
    index = list(machine.structure.variables).index(joint)
    is_driven = joint in machine.joints
    factor = (
        joint_si_factors(machine.kinematics)[index] if is_driven else TO_SI[machine.structure.units[joint]]
    )
    return states[:, index] * factor


def body_basis(body: Body) -> Array:
    """Return the matrix (parameters, 10) that maps a body's own parameters to the ten standard ones.

    A body with a symmetry has fewer than ten parameters of its own.
    """
    basis = np.eye(10)[[INERTIAL_PARAMETERS.index(name) for name in SYMMETRIES[body.symmetry]]]
    if body.symmetry == "slender":
        basis[-1, INERTIAL_PARAMETERS.index("Iyy")] = 1
    return basis


@dataclass(frozen=True, eq=False)
class Regressor:
    """The dynamic model of a machine, which is linear in its terms.

    `friction` may hold 'direction' and 'stribeck'. `couplings` gives each coupled motor's rate per unit rate of each
    joint, (joints,). `speeds` gives each joint's Stribeck speed in SI units. `springs` has an entry for each spring
    that is curved, or that the machine file does not declare.

    `payloads` holds the masses in kg that the logs were made with, in rising order. The machine's bodies include the
    first, and each other one is a body of its own. `gains` gives a drive's true force per unit of its logged force.
    The terms are in true units, and the columns in logged ones, so that they compare with a log.
    """

    machine: Machine
    friction: Sequence[str] = ()
    couplings: Mapping[str, Array] = field(default_factory=dict)
    speeds: Mapping[str, float] = field(default_factory=dict)
    springs: Mapping[str, SpringCurve] = field(default_factory=dict)
    load_friction: LoadFriction | None = None
    payloads: Sequence[float] = ()
    gains: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def from_stored(cls, machine: Machine, friction: Sequence[str], model: Mapping[str, Any]) -> "Regressor":
        """Return the regressor that `stored` described. Older results lack some of the entries."""
        return cls(
            machine,
            friction,
            {name: np.array(shares) for name, shares in model["couplings"].items()},
            model["speeds"],
            {joint: SpringCurve(**curve) for joint, curve in model.get("springs", {}).items()},
            LoadFriction(**model["load_friction"]) if model.get("load_friction") else None,
            model.get("payloads", ()),
            model.get("gains", {}),
        )

    def stored(self) -> dict[str, Any]:
        """Return what a result must store to rebuild this regressor, besides the machine and the options."""
        return {
            "couplings": dict(self.couplings),
            "speeds": dict(self.speeds),
            "springs": {joint: curve._asdict() for joint, curve in self.springs.items()},
            "load_friction": self.load_friction and self.load_friction._asdict(),
            "payloads": list(self.payloads),
            "gains": dict(self.gains),
        }

    @cached_property
    def gain_factors(self) -> Array:
        """Each drive's gain (joints, 1), which is 1 unless it was identified."""
        return np.array([[self.gains.get(joint, 1.0)] for joint in self.machine.joints])

    @property
    def payload_names(self) -> dict[str, float]:
        """The name of each payload's body, with the mass in kg that it adds to the lightest payload."""
        added = [mass - self.payloads[0] for mass in self.payloads[1:]]
        return {"payload" + str(n) * (len(added) > 1): mass for n, mass in enumerate(added, start=1)}

    @cached_property
    def terms(self) -> list[Term]:
        """The model's terms: first those of the bodies and passive joints, then those of the drives and the rest."""
        still = np.zeros((1, len(self.machine.joints)))
        motion = Motion(self.machine.kinematics.home[None], still, still)
        return [term for term, _ in self._all_columns(motion)]

    @property
    def names(self) -> list[str]:
        """The names of the terms."""
        return [term.name for term in self.terms]

    def _machine_motion(self, motion: Motion) -> MachineMotion:
        return MachineMotion(self.machine.kinematics, *motion[:3])

    def columns(self, motion: Motion, chosen: Sequence[int] | Array | None = None) -> Array:
        """Return the drive forces (terms, joints, rows) for a unit value of each `chosen` term, or of every term."""
        places = {
            int(index): n for n, index in enumerate(range(len(self.terms)) if chosen is None else chosen)
        }
        columns = np.empty((len(places), *motion.rates.shape[::-1]))
        for rows in row_blocks(np.arange(len(motion.states))):
            for index, (_, column) in enumerate(self._all_columns(motion.take(rows))):
                if index in places:
                    columns[places[index], :, rows[0] : rows[-1] + 1] = column
        return columns

    def forces(self, motion: Motion, values: Mapping[str, float]) -> Array:
        """Return the drive forces (rows, joints) for the terms' `values`. A term without a value counts as zero."""
        chosen = [index for index, name in enumerate(self.names) if values.get(name)]
        weights = np.array([values[self.names[index]] for index in chosen])
        parts = (
            self.columns(motion.take(rows), chosen) for rows in row_blocks(np.arange(len(motion.states)))
        )
        return np.concatenate([np.tensordot(weights, part, 1).T for part in parts])

    def _all_columns(self, motion: Motion) -> list[tuple[Term, Array]]:
        """Return every term with its column (joints, rows)."""
        movement = self._machine_motion(motion)

        def logged(columns: Iterator[tuple[Term, Array]]) -> list[tuple[Term, Array]]:
            return [(term, column / self.gain_factors if self.gains else column) for term, column in columns]

        found = [
            *logged(self._mechanism_columns(movement, motion.blur)),
            *(
                (term, working_part(movement.work_projection, column))
                for term, column in (*self.drive_columns(motion), *self.spring_columns(motion))
            ),
            *logged(self._payload_columns(movement, motion.payloads)),
        ]
        if self.load_friction:
            values = self.load_friction.values
            loads = sum(
                (values[term.name] * column for term, column in found if term.name in values),
                np.zeros(motion.rates.shape[::-1]),
            )
            found += self.load_columns(motion, loads)
        return found

    def load_columns(self, motion: Motion, loads: Array) -> Iterator[tuple[Term, Array]]:
        """Yield each term of friction that grows with load, given the `loads` (joints, rows) in logged units."""
        for joint, mean in self.load_friction.means.items() if self.load_friction else ():
            index, column = self.machine.joints.index(joint), np.zeros(loads.shape)
            excess = np.abs(loads[index]) - mean / self.gain_factors[index]
            column[index] = excess * _direction(motion.rates[None, :, index], motion.blur)[0]
            yield Term(f"load_friction_{joint}", "", "load", joint), column

    def spring_columns(self, motion: Motion) -> Iterator[tuple[Term, Array]]:
        """Yield each term of the springs, with its column (joints, rows).

        A driven joint's bias stands for its spring's force at position zero. A passive joint has a preload for that.
        """
        machine = self.machine
        joints = list(dict.fromkeys([*machine.dynamics.springs, *self.springs]))
        movement = self._machine_motion(motion) if set(joints) - set(machine.joints) else None
        for joint in joints:
            position = joint_positions(machine, motion.states, joint)
            shapes = {"stiffness": position}
            if movement and joint not in machine.joints:
                shares, shapes["preload"] = movement.joint_rates(joint)[:-1], np.ones(len(position))
            else:
                shares = np.eye(len(machine.joints))[:, [machine.joints.index(joint)]]
            if curve := self.springs.get(joint):
                scaled = np.interp(position, [curve.low, curve.high], [-1, 1])
                shapes |= {f"spring{n}": eval_legendre(n, scaled) for n in range(2, curve.degree + 1)}
            units = _DRIVE_UNITS[machine.structure.units[joint]]
            for kind, shape in shapes.items():
                term = Term(f"{kind}_{joint}", units.get(kind, units[""]), "spring", joint)
                yield term, shares / self.gain_factors * shape

    def _payload_columns(
        self, movement: MachineMotion, payloads: Array | None
    ) -> Iterator[tuple[Term, Array]]:
        """Yield each term of the payloads, with its column (joints, rows).

        A row whose payload is none of the identified ones gets the nearest of those, scaled to its mass. Each payload's
        mass comes last, so that it is a base parameter only if its centre and inertia cannot stand in for it.
        """
        if not (names := self.payload_names):
            return
        tool = next(frame for frame in body_frames_of(self.machine.structure) if frame.name == "platform")
        shape = len(self.machine.joints), movement.rows
        columns = _rigid_body_columns(movement.frame(tool), self.machine.dynamics.gravity, shape)
        added = np.zeros(movement.rows) if payloads is None else payloads - self.payloads[0]
        nearest = np.abs(added[:, None] - list(names.values())).argmin(axis=1)
        for number, (owner, mass) in enumerate(names.items()):
            for index in (*range(1, 10), 0):
                name = INERTIAL_PARAMETERS[index]
                term = Term(
                    f"{name}_{owner}", _BODY_UNITS.get(name) or _BODY_UNITS[name[0]], "payload", owner
                )
                yield term, columns[index] * (nearest == number) * added / mass

    def _mechanism_columns(self, movement: MachineMotion, blur: float) -> Iterator[tuple[Term, Array]]:
        """Yield each term of the bodies and of the passive joints' friction, with its column (joints, rows)."""
        dynamics, shape = self.machine.dynamics, (len(self.machine.joints), movement.rows)
        for body in dynamics.bodies:
            standard_columns = reduce(
                np.add,
                (_rigid_body_columns(movement.frame(c), dynamics.gravity, shape) for c in body.body_frames),
            )
            for name, mix in zip(SYMMETRIES[body.symmetry], body_basis(body), strict=True):
                unit = _BODY_UNITS.get(name) or _BODY_UNITS[name[0]]
                yield (
                    Term(f"{name}_{body.name}", unit, "body", body.name),
                    reduce(np.add, (standard_columns[n] for n in np.flatnonzero(mix))),
                )
        named: set[str] = set()
        for body in dynamics.bodies:
            passive_rates, joint = (
                [movement.passive_rates(carrier) for carrier in body.body_frames],
                body.body_frames[0].passive,
            )
            unit = force_unit(self.machine, joint) if joint else "N·m"
            for suffix in passive_rates[0]:
                name = (joint if joint and len(passive_rates) == 1 else body.name) + suffix
                # A passive joint that lies on two chains moves a frame in each, but rubs only once.
                if name in named:
                    continue
                named.add(name)
                rates = [own[suffix] for own in passive_rates if suffix in own]
                power = sum(
                    (own[:, :-1] * _direction(own[:, -1], blur)[:, None]).sum(axis=0) for own in rates
                )
                yield Term(f"coulomb_{name}", unit, "passive", name), np.broadcast_to(power, shape)

    def drive_columns(self, motion: Motion) -> Iterator[tuple[Term, Array]]:
        """Yield each friction, bias and inertia term of the motors, with its column (joints, rows)."""
        joints = self.machine.joints
        for name, shares in (
            dict(zip(joints, np.eye(len(joints)), strict=True)) | dict(self.couplings)
        ).items():
            rate = motion.rates @ shares
            direction = _direction(rate[None], motion.blur)[0]
            signals = {"coulomb": direction, "viscous": rate} | (
                {"bias": np.ones(len(rate))} if name in joints else {}
            )
            if name in joints and "direction" in self.friction:
                del signals["viscous"]
                # A spring keeps its joint's bias, which holds its force at rest. In motion the two forms are the same.
                if name not in self.machine.dynamics.springs:
                    signals = {
                        "coulomb_pos": (direction + abs(direction)) / 2,
                        "coulomb_neg": (direction - abs(direction)) / 2,
                    }
                signals |= {"viscous_pos": np.maximum(rate, 0), "viscous_neg": np.minimum(rate, 0)}
            if name in joints and "stribeck" in self.friction:
                signals["stribeck"] = direction * np.exp(-((rate / self.speeds.get(name, 1.0)) ** 2))
            if self.machine.dynamics.motor_inertia is not False:
                signals["motor"] = motion.accelerations @ shares
            units = _DRIVE_UNITS[self.machine.structure.units[joints[np.flatnonzero(shares)[-1]]]]
            logged_shares = shares[:, None] / self.gain_factors
            for kind, signal in signals.items():
                role = kind.partition("_")[0]
                yield Term(f"{kind}_{name}", units.get(role, units[""]), role, name), logged_shares * signal

    def work_projection(self, motion: Motion) -> Array | None:
        """Return the projection for `working_part`, or None if the machine has no redundant drives."""
        return self._machine_motion(motion).work_projection if self.machine.kinematics.redundancy else None


def working_part(projection: Array | None, forces: Array) -> Array:
    """Return `forces` (joints, rows) without the internal forces, which only strain a redundant machine."""
    return forces if projection is None else np.einsum("nij,in->jn", projection, forces)


def _direction(rates: Array, blur: float) -> Array:
    """Return the direction of `rates` (1 or 3, rows), along which Coulomb friction acts.

    With `blur`, a time step in which the rates reverse gets the mean direction over that step.
    """
    speed = np.linalg.norm(rates, axis=0)
    if blur and rates.shape[1] > 1:
        speed = np.maximum(speed, blur / 2 * np.linalg.norm(np.gradient(rates, axis=1), axis=0))
    return rates / np.maximum(speed, 1e-12)


def _rigid_body_columns(frame: MovingFrame, gravity: Array, shape: tuple[int, int]) -> Array:
    """Return the drive forces (10, joints, rows) for a unit of each standard parameter of a body on `frame`.

    The Newton-Euler force and moment are formed in the body's frame, and multiplied by the frame's Jacobians.
    """

    def local(vectors: Array) -> Array:
        return np.stack(np.broadcast_arrays(*(dot(axis[:, None], vectors) for axis in frame.axes)))

    velocities, spins = (
        np.broadcast_to(local(v), (3, shape[0] + 1, shape[1])) for v in (frame.velocity, frame.spin)
    )
    linear, angular, spin = velocities[:, :-1], spins[:, :-1], spins[:, -1:]
    acceleration, spin_rate = (
        local((frame.acceleration - gravity[:, None])[:, None]),
        local(frame.spin_rate[:, None]),
    )
    columns, gyration = np.empty((10, *shape)), cross(angular, spin)
    columns[0] = dot(linear, acceleration)
    columns[1:4] = cross(linear, spin_rate) + cross(cross(linear, spin), spin) + cross(acceleration, angular)
    for column, i, j in zip(columns[4:], *np.triu_indices(3), strict=True):
        column[:] = angular[i] * spin_rate[j] + gyration[i] * spin[j]
        if i != j:
            column += angular[j] * spin_rate[i] + gyration[j] * spin[i]
    return columns
