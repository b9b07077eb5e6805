"""Reduce a machine to straight segments between its joints, for drawing and for collision checks."""

from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.model.cable_paths import spans
from calib.model.chains import BASE, Chain
from calib.model.commanded_poses import POSE
from calib.model.structure import Closure, Placement, Structure

# A link no longer than this (mm) is left out, because its two joints coincide. The value only has to lie above
# rounding errors and below any real link. A round value chosen by judgement.
_SHORTEST_LINK = 1e-6


class Piece(NamedTuple):
    """A straight segment of the machine, with its `ends` (rows, 2, 3) in mm in the base frame.

    `kind` is 'link', 'rod' or 'platform'. `name` is that of the rod or of the joint that moves the link, and may be
    empty.
    """

    kind: str
    name: str
    ends: Array


def physical_joints(structure: Structure) -> list[str]:
    """Return the joints that exist as hardware.

    Passive joints named x .. yaw are left out. They are only coordinates of the platform's pose, so they have no
    links between them and no friction.
    """
    return [name for name in structure.variables if name in structure.joints or name not in POSE]


def skeleton(placement: Placement) -> list[Piece]:
    """Return the moving segments of the machine. Fixed parts, such as the rail of a slider, are left out."""
    structure, pieces = placement.structure, []
    for chain in (*structure.chains, *(eyelet for rod in structure.rods for eyelet in rod.path.via)):
        pieces += _links(placement, chain)
    return pieces + [piece for rod in structure.rods for piece in _rod_pieces(placement, rod)]


def _rod_pieces(placement: Placement, rod: Closure) -> list[Piece]:
    """Return each straight span of a rod. A swivel is one link, from its origin to where the cable leaves it."""

    def ends(*points: Array) -> Array:
        return np.stack([np.broadcast_to(point, (3, placement.rows)).T for point in points], axis=1)

    frames = [placement.frame(chain) for chain in rod.points]
    parts = spans(rod.path, frames, placement.values)
    swivel = [Piece("link", "", ends(frames[0].origin, parts[0].leaves))] if rod.path.swivels else []
    return swivel + [
        Piece("rod", rod.name, ends(part.leaves, end.origin))
        for part, end in zip(parts, frames[1:], strict=True)
    ]


def _links(placement: Placement, chain: Chain) -> list[Piece]:
    """Return the links of one chain, each as a straight segment from one joint to the next or to the chain's end.

    A chain from the base has its first link after its first joint. A chain from the platform begins with a piece of
    the platform, from its origin. The travel of a passive slide is a link of its own. A link is named after the last
    sensed joint since the link before.
    """
    structure, frame = placement.structure, placement.platform if chain.on_platform else BASE
    physical, pieces = physical_joints(structure), []
    kind, name = "platform" if chain.on_platform else "link", ""
    start = placement.position(frame) if chain.on_platform else None

    def end_link() -> None:
        nonlocal name, start
        here = placement.position(frame)
        if start is not None and np.abs(here - start).max() > _SHORTEST_LINK:
            pieces.append(Piece(kind, name, np.stack([start, here], axis=1)))
            name = ""
        start = here

    for step in chain.steps:
        joint = next((n for n in physical if n in step.argument.derivatives), "")
        on_fixed_rail = start is None and not step.turns
        if joint:
            end_link()
            kind, name = "link", joint if joint in structure.joints else name
        frame = frame.moved((step,), placement.values)
        if joint and on_fixed_rail:
            start = placement.position(frame)
        elif joint in structure.passive:
            end_link()
    end_link()
    return pieces
