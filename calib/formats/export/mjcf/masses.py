"""The mass of each link of the tree: identified or known where possible, and otherwise a placeholder."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.dynamics.physical_consistency import pseudo_inertia
from calib.dynamics.regressor import body_basis
from calib.errors import InputError
from calib.formats.export.mjcf.tree import Link, Tree
from calib.model.dynamics_settings import SYMMETRIES

# A placeholder has this mass in kg for each metre of the machine's size, and this share of that size as its thickness.
# Both are made up, to give a machine that behaves plausibly on the screen.
_PLACEHOLDER_DENSITY = 1.0
_PLACEHOLDER_THICKNESS = 0.05
# MuJoCo needs a mass in every moving body, so a massless one gets this share of the heaviest. More adds to the forces.
# Less softens the loops, since MuJoCo scales a constraint's stiffness by the masses next to it. Chosen so that a
# hexapod with massless struts keeps its forces to 1 % and its pose to 0.01 mm.
_LEAST_MASS = 5e-4
# A hinge that stands apart gets this share of the inertia that it drives. The trade-off is the same, and it was chosen
# so that an arm with a parallelogram keeps to the same bounds.
_ROTOR_SHARE = 1e-3
# MuJoCo also needs an inertia about every axis, so a point or a line is thickened to this share of the machine's size.
# More adds to the forces, and less makes the mass matrix ill-conditioned. A round value chosen by judgement.
_LEAST_THICKNESS = 1e-3
# A given body may miss being possible by this share of its largest moment. Less would refuse a thin plate whose
# inertias were rounded, and more would silently alter a wrong entry. A round value chosen by judgement.
_ROUNDING = 0.01


class Mass(NamedTuple):
    """A link's mass in kg, its `centre` (3,), and the covariance `spread` (3, 3) of its mass, in the base frame."""

    mass: float
    centre: Array
    spread: Array
    is_placeholder: bool = False


class Masses:
    """The masses of a tree's links, from the `values` of the bodies' terms.

    `given` holds the links that have a body of their own, and `placeholders` names those whose body is not known.
    """

    def __init__(self, tree: Tree, values: Mapping[str, float]) -> None:
        self._size, self._rotors = tree.machine.kinematics.size / 1000, tree.rotors
        moments, unknown = _pseudo_inertias(tree, values)
        self.given = {link: self._from_moments(own) for link, own in moments.items() if own[3, 3] > 0}
        unknown = [link for link in dict.fromkeys(unknown) if link not in self.given and link.joint]
        self.given |= {link: self._placeholder(link) for link in unknown}
        self.placeholders = [link.name for link in unknown]
        self._least = _LEAST_MASS * max((own.mass for own in self.given.values()), default=1.0)

    def of(self, link: Link) -> Mass:
        """Return the mass to write for a link, which is never zero."""
        if link in self.given:
            return self.given[link]
        filler = self._placeholder(link)._replace(mass=self._least)
        if link.joint and link.joint.turns and (followers := self._rotors.get(link)):
            inertia = _ROTOR_SHARE * min(map(self._inertia_beyond, followers))
            return filler._replace(spread=np.maximum(filler.spread, inertia / self._least / 2 * np.eye(3)))
        return filler

    def _inertia_beyond(self, link: Link) -> float:
        """Return roughly the inertia of a link and all below it, about its origin."""
        parts = [self.given[own] for own in (link, *link.descendants()) if own in self.given]
        return sum(
            own.mass * (np.sum((own.centre - link.origin) ** 2) + np.trace(own.spread)) for own in parts
        )

    def _from_moments(self, moments: Array) -> Mass:
        mass, centre = float(moments[3, 3]), moments[:3, 3] / moments[3, 3]
        variances, axes = np.linalg.eigh(moments[:3, :3] / mass - np.outer(centre, centre))
        return Mass(mass, centre, axes * np.maximum(variances, (_LEAST_THICKNESS * self._size) ** 2) @ axes.T)

    def _placeholder(self, link: Link) -> Mass:
        points = np.array([link.origin, *link.points * link.physical])
        spread = np.cov(points.T, bias=True) / 3 + (_PLACEHOLDER_THICKNESS * self._size) ** 2 * np.eye(3)
        return Mass(_PLACEHOLDER_DENSITY * self._size, points.mean(axis=0), spread, is_placeholder=True)


def _pseudo_inertias(tree: Tree, values: Mapping[str, float]) -> tuple[dict[Link, Array], list[Link]]:
    """Return each link's pseudo-inertia (4, 4) in the base frame, and the links that carry a body without values."""
    moments: dict[Link, Array] = {}
    unknown = []
    for body in tree.machine.dynamics.bodies:
        names = [f"{name}_{body.name}" for name in SYMMETRIES[body.symmetry]]
        if f"mass_{body.name}" not in values:
            unknown += [tree.carriers[frame] for frame in body.body_frames if names]
            continue
        own = pseudo_inertia(np.array([values.get(name, 0.0) for name in names]) @ body_basis(body))
        if not _is_possible(own):
            mend = "The mass must be positive, and no principal inertia may exceed the sum of the other two."
            raise InputError(f"the body '{body.name}' is not physically possible", mend, tree.machine.file)
        for frame in body.body_frames:
            link, pose = tree.carriers[frame], tree.pose_of(frame)
            moments[link] = moments.get(link, 0) + pose @ own @ pose.T
    return moments, unknown


def _is_possible(moments: Array) -> bool:
    if moments[3, 3] <= 0:
        return not moments.any()
    central = moments[:3, :3] - np.outer(moments[:3, 3], moments[:3, 3]) / moments[3, 3]
    least, _, largest = np.linalg.eigvalsh(central)
    return bool(least >= -_ROUNDING * largest - 1e-9 * np.trace(moments[:3, :3]))
