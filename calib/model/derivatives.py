"""Total derivatives of a machine whose loops stay closed, by the implicit function theorem."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from calib.arrays import Array, batch_matvec
from calib.model.chains import Frame
from calib.model.expressions import Values
from calib.model.newton import SolverUnknowns
from calib.model.structure import Placement, Structure

# Among the `names` of an Assembly, this stands for the fraction by which the whole machine grows about the origin of
# the base frame. No parameter can have this name.
GROWTH = "(growth)"


class Assembly(Placement):
    """A placement in which every loop is closed.

    Its derivatives are total derivatives with respect to `names`, which may be parameters or the readings of sensed
    joints. When one of those changes, the variables in `unknowns` move so that the loops stay closed.
    """

    def __init__(
        self,
        structure: Structure,
        parameters: Values,
        states: Array,
        unknowns: SolverUnknowns,
        names: Sequence[str],
    ) -> None:
        super().__init__(structure, parameters, states)
        self.names, self._unknowns = list(names), unknowns
        self._moving = [structure.variables[index] for index in unknowns.moving]

    @cached_property
    def _closure_inverse(self) -> Array:
        """Return the (pseudo-)inverse of the closure Jacobian, (rows, moving, equations)."""
        return self._unknowns.weighted_inverse(self.gaps(self._moving)[1])

    @cached_property
    def _gap_rates(self) -> Array:
        """Return the partial derivatives of the closure gaps with respect to `names`, (rows, equations, names)."""
        return np.ascontiguousarray(self.gaps(self.names)[1])

    def total_twist(self, frame: Frame, projection: Array | None = None) -> Array:
        """Return the twist of `frame` per unit of each name, (rows, 6, names), in mm and degrees.

        With a `projection` (rows, k, 6), return its product with the twist, (rows, k, names). That is cheaper than
        multiplying afterwards.
        """
        projection = np.eye(6) if projection is None else projection
        total = np.zeros((self.rows, projection.shape[-2], len(self.names)))
        if self._moving:
            total = (-projection @ self.twist(frame, self._moving) @ self._closure_inverse) @ self._gap_rates
        in_chain = {name for motion in frame.motions for name in motion.argument.derivatives}
        direct = [index for index, name in enumerate(self.names) if name in in_chain]
        total[:, :, direct] += projection @ self.twist(frame, [self.names[index] for index in direct])
        if GROWTH in self.names:
            total[:, :, self.names.index(GROWTH)] = batch_matvec(projection[..., :3], self.position(frame))
        return total

    def closure_derivatives(self) -> tuple[Array, Array]:
        """Return the inverse closure Jacobian and the derivatives of the gaps with respect to `names`.

        The shapes are (rows, variables, equations) and (rows, equations, names). Minus their product is the move of
        the variables that keeps the loops closed.
        """
        inverse = np.zeros((self.rows, len(self.structure.variables), self.structure.equations))
        inverse[:, self._unknowns.moving] = self._closure_inverse
        return inverse, self._gap_rates

    def correction_derivatives(self, names: Sequence[str]) -> Array:
        """Return the derivatives of a redundant machine's reading corrections, (rows, joints, names).

        The corrections are the smallest changes to the readings that close every loop.
        """
        return -self._closure_inverse[:, : len(self.structure.joints)] @ self.gaps(names)[1]
