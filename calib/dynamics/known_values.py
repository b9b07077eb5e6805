"""The dynamic model that a machine file gives by itself: its known bodies, and any friction under [dynamics.known]."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.dynamics.base_parameters import structural_base_parameters
from calib.dynamics.regressor import Regressor, body_basis
from calib.errors import InputError, listing, suggest
from calib.model.dynamics_settings import Body, parallel_axes
from calib.model.machine import Machine

HOW_TO_GIVE_BODIES = (
    'Give each its mass, centre and inertia under [dynamics.bodies], or symmetry = "massless".'
)
# What a model may do without, as long as the user is told, and the roles of its terms.
_LEFT_OUT = {
    "Friction": ("coulomb", "viscous", "passive"),
    "The motors' inertia": ("motor",),
    "The springs' force": ("spring",),
}


def known_values(regressor: Regressor) -> dict[str, float]:
    """Return the value, in SI units, of each of the regressor's terms that the machine file gives.

    A term that the file does not give has no entry.
    """
    dynamics = regressor.machine.dynamics
    values: dict[str, float] = {}
    for body in dynamics.bodies:
        if body.known is not None:
            names = [term.name for term in regressor.terms if (term.role, term.owner) == ("body", body.name)]
            values |= dict(zip(names, body.known[body_basis(body).argmax(axis=1)].tolist(), strict=True))
    return values | dict(dynamics.known)


@dataclass(frozen=True, eq=False)
class KnownModel:
    """The forces that follow from a machine file alone. `values` holds the terms that the file gives, by name."""

    regressor: Regressor
    values: dict[str, float]

    @classmethod
    def of(cls, machine: Machine) -> "KnownModel":
        """Return the machine file's model. A name in [dynamics.known] that is no term of it raises InputError."""
        known = machine.dynamics.known
        by_direction = any(re.match(r"(coulomb|viscous)_(pos|neg)_", name) for name in known)
        regressor = Regressor(machine, ["direction"] * by_direction, machine.dynamics.couplings or {})
        if strangers := [name for name in known if name not in regressor.names]:
            cause = f"[dynamics.known] names '{strangers[0]}', which is no term of the file's own model"
            raise InputError(cause, suggest(strangers[0], regressor.names), machine.file)
        return cls(regressor, known_values(regressor))

    @cached_property
    def unknown_bodies(self) -> list[str]:
        """The bodies of which the file lacks a value that the drives' forces depend on."""
        terms = self.regressor.terms
        inertial = [n for n, term in enumerate(terms) if term.role == "body"]
        if all(terms[n].name in self.values for n in inertial):
            return []
        felt = np.count_nonzero(structural_base_parameters(self.regressor, inertial).sums, axis=0)
        lacking = (terms[n] for n in inertial if felt[n] and terms[n].name not in self.values)
        return list(dict.fromkeys(term.owner for term in lacking))

    def unknown_bodies_text(self) -> str:
        """Return the words that name the unknown bodies."""
        noun = "body" if len(self.unknown_bodies) == 1 else "bodies"
        return f"the mass and inertia of the {noun} {listing(self.unknown_bodies, 20)} are not known"

    def require_bodies(self) -> None:
        """Raise InputError unless every body that matters is known."""
        if self.unknown_bodies:
            mend = f"{HOW_TO_GIVE_BODIES} Or use a result of 'calib identify'."
            raise InputError(self.unknown_bodies_text(), mend, self.regressor.machine.file)

    def omissions(self) -> list[str]:
        """Return sentences that say what the forces leave out, because the file does not give it."""
        notes = []
        for subject, roles in _LEFT_OUT.items():
            terms = [term for term in self.regressor.terms if term.role in roles]
            lacking = [term.name for term in terms if term.name not in self.values]
            if lacking:
                part = " in part" * (len(lacking) < len(terms))
                notes.append(
                    f"{subject} is left out{part}: [dynamics.known] does not give {listing(lacking, 6)}."
                )
        bodies = self.regressor.machine.dynamics.bodies
        if points := [body.name for body in bodies if _lacks_inertia(body)]:
            notes.append(f"No inertia is given for {listing(points)}, so each is taken as a point mass.")
        return notes


def _lacks_inertia(body: Body) -> bool:
    """Return whether the file gives a body's mass but no inertia about its centre, and does not call it a point."""
    if body.known is None or body.symmetry in ("point", "massless"):
        return False
    of_point = body.known[0] * parallel_axes(body.known[1:4] / body.known[0])
    return np.allclose(body.known[4:], of_point[np.triu_indices(3)], rtol=1e-12, atol=0)
