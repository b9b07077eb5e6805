"""The G-code for our moves, written so that it leaves the interpreter's modes as they were.

A line uses the unit that is in force and absolute coordinates. In LinuxCNC's usual modes there is then nothing to put
back, which matters because no G-code is accepted after an emergency stop.
"""

import numpy as np

from calib.arrays import Array

# The modes in which our lines would mean something else: increments, the other two feed modes, and diameters.
_REPLACED_MODES = ("G91", "G93", "G95", "G7")
# The further modes that a timed program replaces: the usual feed mode, inches, and the two exact path modes.
_PROGRAM_MODES = ("G94", "G20", "G61", "G61.1")
# F is the speed along X, Y and Z if any of them moves at all, and only otherwise that of the rotation. A shift of less
# than this (mm) is therefore made before a rotation and not with it. With less, the following error would spoil the
# computed F. With more, the path would stray further from the checked one. A round value chosen by judgement.
_LEAST_SHIFT = 0.1


class MdiWriter:
    """Writes MDI lines for an interpreter whose active `codes` are these, such as ['G21', 'G90', 'F600'].

    `codes` is empty if they are unknown.
    """

    def __init__(self, codes: list[str]) -> None:
        self._codes = codes
        self._mm_per_unit = 25.4 if "G20" in codes else 1.0
        self._modes = ("G20" if "G20" in codes else "G21") + " G90 G94" + " G8" * ("G7" in codes)
        self._is_probing = False  # whether the last line left G38.2 as the motion mode
        self.is_in_program = False  # whether a timed program has begun, and not yet put back the modes itself

    @property
    def displaced(self) -> list[str]:
        """The modes that our lines switch off."""
        return [code for code in self._codes if code in _REPLACED_MODES + _PROGRAM_MODES * self.is_in_program]

    @property
    def must_restore(self) -> bool:
        """Whether our lines may have left a mode behind that would change the meaning of the user's next line."""
        return bool(self.displaced or self._is_probing or not self._codes)

    def moves(
        self, start: Array, end: Array, axes: Array, feed: float, length: float
    ) -> list[tuple[str, Array]]:
        """Return the lines that take `length` / `feed` minutes from `start` to `end`, each with the axes it moves."""
        self._is_probing = False
        linear, angular = axes & np.repeat([True, False], 3), axes & np.repeat([False, True], 3)
        shift, turn = (float(np.linalg.norm((end - start)[mask])) for mask in (linear, angular))
        if shift >= _LEAST_SHIFT:
            return [(self._line(end, axes, feed * shift / length / self._mm_per_unit), axes)]
        lines = [(self._line(end, linear, feed / self._mm_per_unit), linear)]
        return [*lines, (self._line(end, angular, feed * turn / length), angular)] if turn else lines

    def _line(self, pose: Array, axes: Array, rate: float) -> str:
        values = pose / np.repeat([self._mm_per_unit, 1], 3)
        words = (f"{k}{v:z.6f}" for k, v, used in zip("XYZABC", values, axes, strict=True) if used)
        return f"{self._modes} G53 G1 {' '.join(words)} {_feed_word(rate)}"

    def probe(self, depth: float, feed: float) -> str:
        """Return the line that probes `depth` mm downwards."""
        self._is_probing = True
        if not self._codes:
            return f"G21 G91 G94 G38.2 Z{-depth:.3f} {_feed_word(feed)}"
        # G53 does not go with probing. The parameter is the present Z with all offsets, in the unit in force.
        target = f"Z[#<_z>-{depth / self._mm_per_unit:.6f}]"
        return f"{self._modes} G38.2 {target} {_feed_word(feed / self._mm_per_unit)}"

    def restoring(self) -> str:
        """Return the line that puts the modes and the feed back. It cancels the motion mode, which may be probing."""
        feed = [code for code in self._codes if code.startswith("F") and "G93" not in self._codes]
        if not self._codes:
            return "G80 G90" + " G94" * self.is_in_program
        return " ".join(["G80", *self.displaced, *feed])


def _feed_word(rate: float) -> str:
    return "F" + np.format_float_positional(rate, precision=6, fractional=False, trim="-")
