"""Correcting a G-code program of straight moves for a controller that keeps its nominal geometry.

Each G0 or G1 move is replaced by one or more corrected moves, and the other lines are kept. A line whose effect on
the motion cannot be followed is refused.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.errors import InputError, listing
from calib.files.text import decode, read_bytes
from calib.formats.correction.notes import program_notes
from calib.formats.correction.pieces import Piece, split
from calib.formats.correction.poses import PoseCorrector
from calib.formats.correction.singularities import check_singularities
from calib.formats.correction.toolpath import Toolpath
from calib.model.machine import Machine

_AXES = "XYZABC"
_WORD = re.compile(r"\s*([A-Z])\s*([+-]?(?:\d+\.?\d*|\.\d+))?")
_COMMENT = re.compile(r"\([^)]*\)|;.*")
_MOVE_CODES = {0, 1}
# G codes that do not change where a move goes.
_NEUTRAL_CODES = {4, 17, 18, 19, 21, 40, 49, 54, 61, 61.1, 64, 80, 90, 94}
# Any other G code is refused. For these, the message also says what the code is.
_REFUSED_CODES = {
    "an arc": {2, 3, 5},
    "a switch to inches": {20},
    "a switch to relative moves": {91},
    "a change of coordinates": {10, 52, 53, 55, 56, 57, 58, 59, 68, 92},
    "a tool compensation": {41, 42, 43},
}
_TEXT_CODES = {117, 118}  # M codes followed by free text
_CALL_CODES = {32, 97, 98, 99, 198, 808}  # M codes that run other moves
# M codes that run other moves, or that change or reload the geometry.
_UNSAFE_CODES = _CALL_CODES | {206, 290, 428, 501, 502, 665, 666, 667, 669, 852}
_SCALE_CODES = {92, 350}  # steps per mm and microsteps, which are harmless for the extruder alone
_SPINDLE_COOLANT_CODES = {3, 4, 5, 7, 8, 9}  # spindle and coolant, which may share a line with a modal move
# M codes that take axis letters as arguments: speeds, accelerations, currents, retraction, filament change.
_SETTING_CODES = {201, 203, 205, 207, 566, 593, 600, 906, 907, 913, 914, 915}
# M codes after which it is not known how the joints last moved: changes of tool, pallet or filament, pauses that park
# the tool, probing, and switching the motors off.
_DISTURBING_CODES = {6, 18, 25, 48, 60, 81, 84, 125, 226, 240, 401, 402, 600, 601, 701, 702}
_BACKLASH_CODE = 425  # the M code for a printer's own backlash compensation
# The comment on each move that takes up backlash. It also marks a program as corrected.
_TAKE_UP = "; take up backlash, added by calib"


class ProgramOptions(NamedTuple):
    """What the user states about a program.

    The `tolerance` is in mm, and `origin` (3,) is the program's zero in the base frame. The `payload` (kg) and the
    `temperature` (°C) are NaN if they are not stated.
    """

    tolerance: float
    origin: Array
    payload: float
    temperature: float


@dataclass
class _Move:
    """One straight move of the program.

    line: its line number, from 1.
    code: 'G0' or 'G1'.
    start, end: poses (6,) in the program's coordinates, in mm and degrees.
    other_words: the words that pass through unchanged, such as the feed.
    extrusion: E at the start and at the end, or None without E. With relative extrusion, the first is NaN and the
        second is the amount to extrude.
    known_start, known_directions: as in `Toolpath`.
    """

    line: int
    code: str
    start: Array
    end: Array
    other_words: list[str]
    comment: str
    extrusion: tuple[float, float] | None
    known_start: bool
    known_directions: bool


@dataclass
class _State:
    """The modal state that a controller keeps between lines, and the moves that have been read so far.

    Coordinates of `pose` that are not known yet are NaN. `mode` is the number of the active motion code, G0 or G1.
    """

    pose: Array
    mode: int | None = None
    extruded: float = 0.0
    relative_extrusion: bool = False
    known_directions: bool = False
    backlash_lines: list[int] = field(default_factory=list)  # the lines that set the firmware's compensation
    moves: list[_Move] = field(default_factory=list)


def is_gcode_program(path: Path) -> bool:
    """Return whether a file is a G-code program rather than a table of poses."""
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".gz"):
        return False
    return bool(re.search(r"(?im)^[ \t]*(N\d+[ \t]*)?[GM]\d+", decode(read_bytes(path), str(path))))


def correct_program(
    machine: Machine, nominal: Machine, text: str, file: str, options: ProgramOptions
) -> tuple[str, list[str]]:
    """Return the program `text` with its moves corrected and split, and the notes for its user.

    `machine` is the calibrated machine, and `nominal` is the one that the controller runs. `file` is for messages.
    """
    # The axes are the controller's. A calibrated machine may move a little in others too, as a SCARA with a tilted
    # axis.
    lines, kinematics = text.split("\n"), nominal.kinematics
    moving = kinematics.movable_coordinates
    offset = np.append(options.origin, np.zeros(3))
    home = machine.kinematics.home_pose() - offset
    state = _State(np.where(moving & (np.arange(6) < 3), np.nan, home))
    for number, line in enumerate(lines, start=1):
        try:
            _read_line(state, line, number, moving)
        except InputError as error:
            raise InputError(error.cause, error.mend, file, number) from None
    if not state.moves:
        raise InputError(
            "there is no move to correct", "Name a program of G0 and G1 moves, or a table of poses.", file
        )

    moves = state.moves
    path = Toolpath(
        np.array([move.start for move in moves]) + offset,
        np.array([move.end for move in moves]) + offset,
        np.array([move.known_start for move in moves]),
        np.array([move.known_directions for move in moves]),
        options.payload,
        options.temperature,
        lambda index, cause, mend: InputError(cause, mend, file, moves[index].line),
    )
    # An angle that the other coordinates determine, such as the yaw of a five-bar's last link, is not prescribed.
    given = kinematics.controlled(moving) | (moving & (np.arange(6) < 3))
    corrector, take_ups = PoseCorrector(machine, nominal, given), 0
    if state.backlash_lines and corrector.backlash.any():
        cause = f"M{_BACKLASH_CODE} changes the firmware's backlash compensation, which could then act twice"
        raise InputError(
            cause, "Remove it, and keep the setting of the measurements.", file, state.backlash_lines[0]
        )
    check_singularities(corrector, path, file, np.array([move.line for move in moves]))
    for move, pieces in zip(moves, split(corrector, path, options.tolerance), strict=True):
        lines[move.line - 1] = "\n".join(_corrected_lines(move, pieces, offset, given))
        take_ups += sum(piece.is_take_up for piece in pieces)
    notes = program_notes(corrector, path, [move.line for move in moves], take_ups)
    if (given != kinematics.controlled(given)).any():
        # The parasitic motion can be greatest in the middle of a move, as when the tool swings on an arc.
        points = path.poses(np.arange(len(moves)), np.tile([0.25, 0.5, 0.75, 1], (len(moves), 1)))
        still = path.conditions(np.zeros((len(points), len(machine.joints))))
        notes += corrector.parasitic_notes(points, corrector.solve(points, still)[0], still)
    return "\n".join(lines), [*notes, *_feed_notes(moves, given)]


def _feed_notes(moves: list[_Move], given: Array) -> list[str]:
    """Return a note on the feed moves that only turn the tool, if their correction may also translate it."""
    turning = [
        move.line
        for move in moves
        if move.code == "G1" and (move.start[:3] == move.end[:3]).all() and (move.start != move.end).any()
    ]
    note = (
        f"Some moves only turn the tool (line {listing(turning)}), and their correction adds a small translation. "
        "A controller that applies the feed to X, Y and Z alone, as LinuxCNC does, then turns much faster than "
        "programmed. Limit the speed of the rotary axes."
    )
    return [note] if turning and given[:3].any() else []


def _split_words(code: str) -> list[tuple[str, float | None, str]]:
    """Split a line without comments into words. Each is a letter, its number or None, and the word as text."""
    words, position = [], 0
    while position < len(code):
        if not (found := _WORD.match(code, position)):
            raise InputError(
                f"'{code[position:].strip():.20}' is not understood", "Only plain G-code words are read."
            )
        words.append((found[1], float(found[2]) if found[2] else None, found[1] + (found[2] or "")))
        position = found.end()
    return words


def _read_line(state: _State, line: str, number: int, moving: Array) -> None:
    """Update `state` with one line of the program. `moving` (6,) marks the pose coordinates that can change."""
    if _TAKE_UP in line:
        raise InputError("the program has been corrected already", "Correct the original program instead.")
    code = _COMMENT.sub(" ", line).strip().upper()
    leading_m_code = re.match(r"(?:N\d+\s*)?M0*(\d+)", code)
    if (
        code in ("", "%")
        or re.fullmatch(r"O\d+", code)
        or (leading_m_code and int(leading_m_code[1]) in _TEXT_CODES)
    ):
        return
    words = _split_words(code)
    g_codes, m_codes = ([value for letter, value, _ in words if letter == kind] for kind in "GM")
    values = {letter: value for letter, value, _ in words if letter in _AXES + "E"}
    _check_m_codes(m_codes, values)
    state.relative_extrusion = 83 in m_codes or (state.relative_extrusion and 82 not in m_codes)
    state.backlash_lines += [number] * (_BACKLASH_CODE in m_codes)
    # On a printer, a T word by itself changes the tool.
    changes_tool = not g_codes and not m_codes and any(letter == "T" for letter, _, _ in words)
    if 28 in g_codes or changes_tool or _DISTURBING_CODES.intersection(m_codes):
        state.known_directions = False
    if g_codes == [28]:  # after homing, the position is unknown
        state.pose = np.where(moving & (np.arange(6) < 3), np.nan, state.pose)
    elif g_codes == [92] and list(values) == ["E"]:
        state.extruded = values["E"] or 0.0
    elif 4 in g_codes and values:
        _check_g_codes(g_codes)
        _check_dwell(g_codes, [letter for letter, _, _ in words if letter not in "GMN"])
    elif leading_m_code and not g_codes and int(leading_m_code[1]) not in _SPINDLE_COOLANT_CODES:
        _check_setting(m_codes, values, moving)
    else:
        _check_g_codes(g_codes)
        state.mode = next((int(g) for g in g_codes if g in _MOVE_CODES), state.mode)
        if values:
            _read_move(state, line, number, words, values, moving)


def _check_m_codes(codes: list[float | None], values: dict[str, float | None]) -> None:
    """Refuse M codes that run other moves or change the geometry. `values` holds the line's axis and E words."""
    unsafe = _UNSAFE_CODES | _SCALE_CODES if values.keys() & set(_AXES) else _UNSAFE_CODES
    for code in unsafe.intersection(codes):
        raise InputError(f"M{code:g} may move the machine or change its geometry", "Remove it.")


def _check_dwell(codes: list[float | None], letters: list[str]) -> None:
    """Refuse a dwell (G4) with axis words that might also be a move.

    A lone X is the dwell time, as on a Fanuc. With further words, some controllers move and others do not.
    """
    if letters != ["X"] or _MOVE_CODES.intersection(codes):
        raise InputError(
            "a dwell with these words may also be a move", "Put the dwell and the move on lines of their own."
        )


def _check_setting(codes: list[float | None], values: dict[str, float | None], moving: Array) -> None:
    """Refuse axis words beside an M code, unless that code is known to take them as its own arguments.

    LinuxCNC takes axis words beside any M code as a move, whereas a printer takes them as the code's arguments.
    """
    axes = [axis for axis, moves in zip(_AXES, moving, strict=True) if moves and values.get(axis) is not None]
    others = [code or 0 for code in codes if int(code or 0) not in _SETTING_CODES]
    if axes and others:
        raise InputError(
            f"{listing(axes)} beside M{others[0]:g} may be a move, or may change the geometry",
            "Put a move on a line of its own, with G0 or G1; remove a setting.",
        )


def _check_g_codes(codes: list[float | None]) -> None:
    """Refuse any G code that is neither a straight move nor known to leave the path unchanged."""
    for code in codes:
        if code not in _MOVE_CODES and code not in _NEUTRAL_CODES:
            what = next((f"{name}, which is" for name, group in _REFUSED_CODES.items() if code in group), "")
            mend = "Have the program written with straight, absolute moves (G0, G1, G90) in mm."
            raise InputError(f"G{code or 0:g} is {what} not understood".replace("  ", " "), mend)


def _read_move(state: _State, line: str, number: int, words: list, values: dict, moving: Array) -> None:
    """Track the extrusion of a line with axis or E words, and record a move if the line moves the machine."""
    letters = [letter for letter, _, _ in words]
    unexpected = [
        letter
        for letter in letters
        if letter not in _AXES + "EFGMNST" or (letter in _AXES + "E" and letters.count(letter) > 1)
    ]
    if unexpected or None in values.values() or state.mode is None:
        cause = (
            f"{listing(unexpected)} in a move is not understood"
            if unexpected
            else "the move lacks a number, or G0 or G1"
        )
        raise InputError(cause, "Write it like G1 X10 Y20 F600.")
    extrusion = None
    if "E" in values:
        extrusion = (np.nan if state.relative_extrusion else state.extruded, values["E"])
        state.extruded = values["E"] + state.extruded * state.relative_extrusion
    # An axis that the machine does not move in, such as a router's Z, passes through.
    machine_axes = [axis for axis, moves in zip(_AXES, moving, strict=True) if moves]
    if not values.keys() & machine_axes:
        return
    end = np.array(
        [
            values[axis] if axis in values and axis in machine_axes else value
            for axis, value in zip(_AXES, state.pose, strict=True)
        ]
    )
    if np.isnan(end).any():
        unknown = listing(axis for axis, value in zip(_AXES, end, strict=True) if np.isnan(value))
        raise InputError(
            f"{unknown} is not known yet, so this move cannot be corrected",
            "Give every axis in the first move, and after homing.",
        )
    other_words = [
        text
        for letter, value, text in words
        if letter not in [*machine_axes, "E", "N"] and not (letter == "G" and value in _MOVE_CODES)
    ]
    if any(text[0] in _AXES for text in other_words):
        raise InputError(
            "the move includes an axis that the machine file does not have",
            "Move that axis on a line of its own.",
        )
    known_start, comment = not np.isnan(state.pose).any(), " ".join(_COMMENT.findall(line))
    start, code = state.pose if known_start else end, f"G{state.mode}"
    state.moves.append(
        _Move(number, code, start, end, other_words, comment, extrusion, known_start, state.known_directions)
    )
    state.pose, state.known_directions = end, True


def _corrected_lines(move: _Move, pieces: list[Piece], offset: Array, given: Array) -> list[str]:
    """Return the lines that replace a move, one for each of its pieces.

    The extrusion is shared among the pieces by their length, so a take-up has none. The comment and most other words,
    such as the feed, go on the first line. `offset` (6,) is the program's zero, and `given` (6,) marks the axes to
    write.
    """
    lines: list[str] = []
    done = 0.0
    for fraction, pose, is_take_up in pieces:
        target = pose - offset
        words = [
            move.code,
            *(f"{axis}{value:z.4f}" for axis, value, used in zip(_AXES, target, given, strict=True) if used),
        ]
        if move.extrusion and not is_take_up:
            before, after = move.extrusion
            amount = (
                round(after * fraction, 5) - round(after * done, 5)
                if np.isnan(before)
                else before + (after - before) * fraction
            )
            words.append(f"E{amount:z.5f}")
        # Stops and program ends act after the motion of their line, so they go with the last piece.
        stops = [text for text in move.other_words if re.fullmatch(r"M0*(0|1|2|30|60)", text)]
        words += [text for text in move.other_words if text not in stops] * (not lines) + stops * (
            fraction == pieces[-1].fraction
        )
        lines.append(
            " ".join(filter(None, [*words, move.comment * (not lines), _TAKE_UP * is_take_up])).rstrip()
        )
        done = fraction
    return lines
