"""Friction, motor inertia and springs as the attributes of MuJoCo's joints, and what finds no place there."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from calib.formats.export.mjcf.tree import Tree
from calib.model.dynamics_settings import Body, BodyFrame
from calib.model.machine import Machine

_ATTRIBUTES = {"coulomb": "frictionloss", "viscous": "damping", "motor": "armature"}
# MuJoCo has no constant force in a joint, so a spring that rests this far away (m or rad) stands for one. The force
# then changes by a millionth for each metre or radian of travel. Farther would cost digits.
_FAR_AWAY = 1e6


def friction_name(body: Body, suffix: str = "") -> str:
    """Return the name of the term for the friction in the passive joint of a body."""
    own_joint = len(body.body_frames) == 1 and body.body_frames[0].passive
    return f"coulomb_{own_joint or body.name}{suffix}"


def rods_with_far_friction(machine: Machine, values: Mapping[str, float]) -> set[str]:
    """Return the frames of the rods that have friction at their far end."""
    bodies = [body for body in machine.dynamics.bodies if values.get(friction_name(body, "_far"), 0) > 0]
    return {frame.name for body in bodies for frame in body.body_frames}


class JointForces:
    """What acts in the joints of a tree, from the `values` of the terms that belong to no body.

    `joints` holds each joint's attributes. `coupled` holds the factors and the attributes of each motor that turns with
    several joints. `at_rest` holds the terms that act on a machine that stands still. `left_out` names the terms that
    MuJoCo has no place for, and `negative` those that it must not be given.
    """

    def __init__(
        self, tree: Tree, values: Mapping[str, float], couplings: Mapping[str, Sequence[float]]
    ) -> None:
        machine = tree.machine
        self.joints: dict[str, dict[str, float]] = defaultdict(dict)
        self.coupled: dict[str, tuple[dict[str, float], dict[str, float]]] = {}
        self.at_rest: dict[str, float] = {}
        self.negative: list[str] = []
        self.has_ball_friction = False
        self._values = {name: value for name, value in values.items() if value}
        unequal = [name for joint in machine.joints for name in self._merge_directions(joint)]
        for joint in machine.joints:
            self.joints[joint] |= self._take_attributes(joint, _ATTRIBUTES)
        for joint in machine.structure.variables:
            self._add_spring(joint, f"{'bias' if joint in machine.joints else 'preload'}_{joint}")
        # MuJoCo holds the inertia of a coupled motor only between joints that lie on one branch of its tree.
        is_one_branch = not (tree.loops or tree.followers)
        kinds = {kind: own for kind, own in _ATTRIBUTES.items() if kind != "motor" or is_one_branch}
        for name, shares in couplings.items():
            factors = {joint: share for joint, share in zip(machine.joints, shares, strict=True) if share}
            self.coupled[name] = factors, self._take_attributes(name, kinds)
        for body in machine.dynamics.bodies:
            for suffix in ("", "_far"):
                self._add_passive_friction(tree, body, suffix)
        self.left_out = [*unequal, *self._values]

    def _take(self, name: str) -> float:
        """Remove and return a term that cannot be negative."""
        if (value := self._values.pop(name, 0.0)) < 0:
            self.negative.append(name)
        return max(value, 0.0)

    def _take_attributes(self, owner: str, kinds: Mapping[str, str]) -> dict[str, float]:
        return {key: value for kind, key in kinds.items() if (value := self._take(f"{kind}_{owner}"))}

    def _merge_directions(self, joint: str) -> list[str]:
        """Replace friction for each direction by its mean, and return words for what that loses.

        Half the difference of the Coulomb values is a constant force, so that part is kept exactly.
        """
        values, lost = self._values, []
        for kind in ("coulomb", "viscous"):
            forward, back = (values.pop(f"{kind}_{way}_{joint}", 0.0) for way in ("pos", "neg"))
            if forward or back:
                values[f"{kind}_{joint}"] = values.get(f"{kind}_{joint}", 0.0) + (forward + back) / 2
            if forward != back and kind == "coulomb":
                values[f"bias_{joint}"] = values.get(f"bias_{joint}", 0.0) + (forward - back) / 2
            elif forward != back:
                lost.append(f"the difference of viscous_pos_{joint} and viscous_neg_{joint}")
        return lost

    def _add_spring(self, joint: str, constant_name: str) -> None:
        """Give a joint a spring against which a drive needs the force `stiffness*qpos + constant`."""
        terms = {name: self._values.pop(name, 0.0) for name in (f"stiffness_{joint}", constant_name)}
        self.at_rest |= terms
        stiffness, constant = terms.values()
        if stiffness := stiffness or abs(constant) / _FAR_AWAY:
            self.joints[joint] |= {"stiffness": stiffness, "springref": -constant / stiffness}

    def _add_passive_friction(self, tree: Tree, body: Body, suffix: str) -> None:
        def hinges(frame: BodyFrame) -> list[str]:
            return (
                [frame.passive]
                if frame.passive and not suffix
                else tree.rod_hinges.get((frame.name, suffix), [])
            )

        name, places = friction_name(body, suffix), [hinges(frame) for frame in body.body_frames]
        if (any(places) or self._values.get(name, 0) < 0) and (friction := self._take(name)):
            self.has_ball_friction |= any(len(place) > 1 for place in places)
            for joint in (joint for place in places for joint in place):
                self.joints[joint]["frictionloss"] = self.joints[joint].get("frictionloss", 0.0) + friction
