"""Turn a table of pictures and joint readings into a table of the legs' edges.

The finder first locks on: it estimates the camera's pose and the geometry from a sample of the pictures, until the
model predicts the edges within about two pixels. It then measures the edges in every picture. Each picture that
cannot be used is reported with the reason.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.errors import InputError, counted, listing
from calib.identify.estimator import Progress
from calib.measurements.leg_image import nominal_camera_setup, require_camera
from calib.model.commanded_poses import POSE
from calib.model.effects.conditions import APPROACH, PAYLOAD, TEMPERATURE
from calib.model.machine import Machine
from calib.model.table_configurations import (
    joint_readings,
    pose_columns,
    solve_forward_rows,
    solve_inverse_rows,
)
from calib.tables.table import Table
from calib.trust.findings import Finding
from calib.vision.coarse_edges import CameraPoseSearch, coarse_edges
from calib.vision.fine_edges import Edge, estimate_blur, expected_edges, fine_edges
from calib.vision.lens import Lens, lens_of
from calib.vision.pictures import picture_path, read_picture
from calib.vision.running_estimate import RunningEstimate

# The tuning values below are round values chosen by judgement, unless a comment gives another origin.

# The pictures used in the search for the camera's pose. More rule out false matches better, but take longer.
_POSE_SEARCH_PICTURES = 8
# The pictures to which the camera and the geometry are then fitted. More predict the other pictures better, but take
# longer. docs/how-to/camera.md asks for at least as many poses.
_LOCK_ON_PICTURES = 24
# How far the successive coarse searches look for a leg, as shares of the focal length. Looking further tolerates a
# worse geometry, but may find a neighbouring leg.
_COARSE_REACHES = (0.02, 0.008)
# The smallest scale of the robust fit, in pixels, for coarse and for fine edges. Each should be near the error of
# such edges. A smaller scale discounts good edges, and a larger one lets wrong edges pull the fit.
_COARSE_SCALE = 0.7
_FINE_SCALE = 0.1
# Locking on succeeds if this share of the sampled pictures is usable. A lower share accepts a pose that suits only
# half of the run. A higher one fails because of a few bad pictures.
_MIN_LOCKED_SHARE = 0.6
# A picture is usable if this share of its expected edges is found. A lower share accepts pictures of another pose,
# and a higher one drops pictures with some poorly lit legs.
_MIN_EDGE_SHARE = 0.6
# A picture is checked for blur if its edges' σ is this multiple of the usual one. A lower multiple only costs time.
# A higher one lets blurred pictures through.
_SUSPECT_SIGMA_RATIO = 1.3
# A picture is left out if its blur is over this multiple of the usual one. A lower multiple drops sound pictures. A
# higher one keeps edges that were fitted with the wrong blur.
_MAX_BLUR_RATIO = 2.0
# A picture without legs is called blurred if its sharpness is below this share of the usual one, and its grey values
# have at least this σ. Both limits only choose between two messages.
_MIN_SHARPNESS_RATIO = 0.5
_MIN_CONTRAST = 0.05
# A picture that does not match its row is tried against about this many nearby rows. More recognise a pairing that
# is further off, but make each bad picture slower.
_NEARBY_ROWS = 60
# When locking on fails, another row must score this multiple of the runner-up to be named as a picture's true row. A
# lower margin blames the pairing by chance, and a higher one misses wrong pairings.
_WRONG_ROW_MARGIN = 1.15


def require_picture_size(picture: Array, lens: Lens, file: str) -> Array:
    """Return `picture` unchanged, or raise InputError if its size is not the one that the intrinsics are for."""
    if picture.shape[::-1] != lens.size:
        cause = "is {1} × {0} pixels, but the intrinsics are for {2} × {3}".format(*picture.shape, *lens.size)
        raise InputError(cause, "Take it at that size.", file)
    return picture


class EdgeFinder:
    """Finds the legs' edges in the pictures that a table names.

    Each picture is read when it is needed and is not kept, so memory does not grow with the pictures. A `row` is an
    index into `table`, which keeps only the rows that have a picture and their joint readings or commanded pose.
    `edges` and `left_out` hold the outcome for each row.
    """

    def __init__(self, machine: Machine, table: Table, progress: Progress) -> None:
        require_camera(machine)
        commanded = not table.has(machine.joints[0]) and any(table.has(f"goal_{name}") for name in POSE)
        self.machine, self.table, self._progress = (
            machine,
            table.complete_rows(["image", *machine.joints * (not commanded)]),
            progress,
        )
        kinematics, self.names = machine.kinematics, [str(name).strip() for name in self.table.raw("image")]
        if commanded:
            states = solve_inverse_rows(kinematics, self.table, pose_columns(kinematics, self.table, "goal_"))
            self.readings = states[:, : kinematics.sensed]
        else:
            self.readings = joint_readings(kinematics, self.table)
            states = solve_forward_rows(kinematics, self.table, self.readings)
        self.guess = RunningEstimate(
            machine, lens_of(machine), states, kinematics.parameters, nominal_camera_setup(machine)
        )
        self.left_out: dict[int, tuple[str, str]] = {}  # row -> (warning code, reason)
        self.edges: dict[int, list[Edge]] = {}
        self._blur = 1.0

    def picture(self, row: int) -> Array:
        """Read a row's picture, as grey values from 0 to 1 with the camera's gamma still in them."""
        path = picture_path(self.table.folder, self.names[row])
        return require_picture_size(read_picture(path), self.guess.lens, str(path))

    def _pictures(self, rows: Iterable[int], stage: str) -> Iterator[tuple[int, Array]]:
        """Yield (row, picture) for the rows that are not left out. A picture that cannot be read is left out."""
        for row in (row for row in rows if row not in self.left_out):
            self._progress(f"{stage}: picture {row + 1} of {len(self.names)}")
            try:
                yield row, self.picture(row)
            except InputError as error:
                self.left_out[row] = "picture", error.cause.replace("there is no such file", "is missing")

    def _sample_rows(self, count: int) -> list[int]:
        """Return up to `count` evenly spaced rows among those that are not left out."""
        rows = [row for row in range(len(self.names)) if row not in self.left_out]
        return (
            [rows[index] for index in np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]
            if rows
            else []
        )

    def _rows_nearest(self, row: int) -> list[int]:
        """Return all rows in order of their distance from `row` in the table, starting with `row` itself."""
        return sorted(range(len(self.names)), key=lambda other: abs(other - row))

    def _linear_light(self, picture: Array) -> Array:
        """Return the picture with the camera's gamma undone."""
        return picture**self.machine.camera.gamma

    def _measure_edges(self, picture: Array, guess: RunningEstimate, row: int) -> tuple[list[Edge], bool]:
        """Return the subpixel edges found where `guess` expects them for `row`, and whether there are enough."""
        legs = guess.silhouettes(row)
        edges = fine_edges(self._linear_light(picture), legs, self._blur)
        return edges, len(edges) >= max(_MIN_EDGE_SHARE * len(expected_edges(legs)), 2)

    def find_edge_table(self) -> pd.DataFrame:
        """Find the edges in all pictures and return them as a `leg-image` table. Raise InputError if locking on
        fails.
        """
        rough = self.guess
        # If the camera was bumped, no single pose suits all the pictures. Each half of the run is then tried alone.
        for part in (slice(None), slice(_LOCK_ON_PICTURES // 2), slice(_LOCK_ON_PICTURES // 2, None)):
            self.guess = rough
            if locked := self._lock_on(self._sample_rows(_LOCK_ON_PICTURES)[part]):
                break
        if not locked:
            self.guess = rough
            raise self._lock_on_error()
        self.edges = {}
        for row, picture in self._pictures(range(len(self.names)), "finding edges"):
            edges, enough = self._measure_edges(picture, self.guess, row)
            if enough and np.median([edge[3] for edge in edges]) < self._usual_sigma * _SUSPECT_SIGMA_RATIO:
                self.edges[row] = edges
            elif problem := self._reason_to_leave_out(picture, row, enough):
                self.left_out[row] = problem
            else:
                self.edges[row] = edges
        table = self.guess.table(self.edges, self.readings)
        table.insert(0, "image", [self.names[row] for row in table.index])
        if (times := self.table.times()) is not None:
            table["t"] = times[table.index]
        if self.table.has("setup"):
            table["setup"] = np.asarray(self.table.labels("setup"))[table.index]
        for name in self.table.frame.columns:  # A machine's effects depend on these.
            if name.lower() in (PAYLOAD, TEMPERATURE) or name.lower().rpartition("_")[2] == APPROACH:
                table[name] = self.table.raw(name).to_numpy()[table.index]
                if name in self.table.units:
                    table.attrs.setdefault("units", {})[name] = self.table.units[name]
        if self.table.is_simulated():
            table["simulated"] = 1
        table.attrs["name"] = f"{self.table.name.split('.')[0]}-edges"
        return table.reset_index(drop=True)

    def _lock_on(self, rows: list[int]) -> bool:
        """Fit the running estimate to the pictures of `rows`, and return whether enough of them then match.

        A global search finds the camera's pose. Camera and geometry are then fitted to coarse edges, and last to
        fine edges. This also sets the usual blur and the usual σ of an edge, against which every picture is judged.
        """
        search, focal = CameraPoseSearch(), self.guess.lens.focal
        for row, picture in self._pictures(
            rows[:: -(-len(rows) // _POSE_SEARCH_PICTURES) or 1], "locking on"
        ):
            search.add(picture, self.guess.silhouettes(row))
        self.guess = replace(self.guess, setup=search.best(self.guess.setup)[0])
        for reach in (share * focal for share in _COARSE_REACHES):
            found = {
                row: coarse_edges(p, self.guess.silhouettes(row), max(reach, 6))
                for row, p in self._pictures(rows, "locking on")
            }
            self.guess = self.guess.refined(found, _COARSE_SCALE)
        pictures = self._pictures([row for row in rows if len(found.get(row, [])) >= 4][::5], "locking on")
        self._blur = float(
            np.median(
                [estimate_blur(self._linear_light(p), self.guess.silhouettes(row)) for row, p in pictures]
                or [1]
            )
        )
        tried = {
            row: self._measure_edges(picture, self.guess, row)
            for row, picture in self._pictures(rows, "locking on")
        }
        good = {row: edges for row, (edges, enough) in tried.items() if enough}
        if not good or len(good) < _MIN_LOCKED_SHARE * len(tried):
            return False
        self.guess = self.guess.refined(good, _FINE_SCALE)
        self._usual_sigma = float(np.median([edge[3] for edges in good.values() for edge in edges]))
        return True

    def _reason_to_leave_out(self, picture: Array, row: int, enough: bool) -> tuple[str, str] | None:
        """Return the warning code and the reason for leaving out a picture that has few or poor edges.

        Return None if the picture is usable after all. `enough` says whether enough edges were found.
        """
        legs = self.guess.silhouettes(row)
        blurred = estimate_blur(self._linear_light(picture), legs) > _MAX_BLUR_RATIO * self._blur
        near = len(coarse_edges(picture, legs, 3)) >= _MIN_EDGE_SHARE * len(expected_edges(legs))
        if enough or (blurred and near):
            return ("picture", "is blurred") if blurred else None
        for other in self._rows_nearest(row)[1:_NEARBY_ROWS]:
            if self._measure_edges(picture, self.guess, other)[1]:
                return "wrong-row", f"shows the posture of line {self.table.lines[other]}"
        if self._matches_with_camera_moved(picture, row):
            return "bumped", "was taken from another pose of the camera"
        if (
            _sharpness(picture) < _MIN_SHARPNESS_RATIO * self._usual_sharpness()
            and picture.std() > _MIN_CONTRAST
        ):
            return "picture", "is blurred"
        return "picture", "shows no legs where they should be"

    def _usual_sharpness(self) -> float:
        """Return the sharpness of the first accepted picture, or of the last usable one if none is accepted yet."""
        return _sharpness(self.picture(next(iter(self.edges), self._sample_rows(3)[-1])))

    def _matches_with_camera_moved(self, picture: Array, row: int, prior_factor: float = 1e-3) -> bool:
        """Return whether the legs of `row` are found once the camera's pose is fitted to this picture alone.

        `prior_factor` multiplies the priors of the geometry. The default holds the geometry practically fixed.
        """
        search = CameraPoseSearch()
        search.add(picture, self.guess.silhouettes(row))
        guess = replace(self.guess, setup=search.best(self.guess.setup)[0])
        for reach in (0.01 * guess.lens.focal, 4):
            guess = guess.refined(
                {row: coarse_edges(picture, guess.silhouettes(row), max(reach, 4))},
                _COARSE_SCALE,
                prior_factor,
            )
        return self._measure_edges(picture, guess, row)[1]

    def _lock_on_error(self) -> InputError:
        """Return the error for a failure to lock on. It blames unreadable pictures, wrong rows or the rough pose."""
        rows = self._sample_rows(3)
        if not rows:
            return self.table.error(
                f"no picture can be used: {self.names[0]} {self.left_out[0][1]}",
                "Check the column 'image'.",
                0,
            )
        for row, picture in self._pictures(rows[1:2] or rows, "trying other rows"):
            scores = {}
            for other in self._rows_nearest(row)[: _NEARBY_ROWS // 2]:
                (search := CameraPoseSearch()).add(picture, self.guess.silhouettes(other))
                scores[other] = search.best(self.guess.setup)[1]
            best, second = ([*sorted(scores, key=scores.__getitem__, reverse=True), row])[:2]
            if (
                best != row
                and scores[best] > _WRONG_ROW_MARGIN * scores[second]
                and self._matches_with_camera_moved(picture, best, 1.0)
            ):
                cause = (
                    f"the pictures are paired with the wrong rows: {self.names[row]} shows the "
                    f"posture of line {self.table.lines[best]}"
                )
                return self.table.error(cause, "Correct the column 'image'.", row)
        fix = (
            "The rough pose in [camera] may be too far off: get one with 'calib camera pose'. "
            "Check leg_radius and the joints too."
        )
        return InputError("the legs cannot be locked on to", fix, self.machine.file)

    def findings(self) -> Iterator[Finding]:
        """Yield the warnings about pictures that were left out. If most were left out, the result is rejected."""
        fixes = {
            "picture": "Take those again, if you want them.",
            "wrong-row": "Pictures are paired with the wrong rows: correct the column 'image'.",
            "bumped": "The camera was bumped. Fix it firmly, or fit the pictures before and after as two tables.",
        }
        for code, fix in fixes.items():
            own = [
                f"{self.names[row]} (line {self.table.lines[row]}) {why}"
                for row, (own_code, why) in sorted(self.left_out.items())
                if own_code == code
            ]
            if own:
                lead = {
                    "picture": "",
                    "wrong-row": "pictures are paired with the wrong rows; ",
                    "bumped": "the camera was bumped; ",
                }[code]
                verdict = (
                    "rejected"
                    if len(self.left_out) > len(self.edges)
                    else "good"
                    if code == "picture"
                    else "weak"
                )
                yield Finding(
                    code,
                    f"{lead}{counted(len(own), 'picture')} left out: {listing(own, 8 if code == 'picture' else 3)}",
                    fix,
                    verdict,
                )

    def skipped_row_findings(self) -> list[Finding]:
        """Return a warning about the table's rows that lack a picture or a joint reading, if there are any."""
        rows = listing(f"line {line} ({reason})" for line, reason in self.table.skipped.items())
        return [
            Finding("picture", f"not used in {self.table.name}: {rows}", "Fill those cells, if you can.")
        ] * bool(rows)


def _sharpness(picture: Array) -> float:
    """Return a measure of sharpness: the steepest steps between neighbouring pixels, divided by the contrast."""
    return float(np.percentile(np.abs(np.diff(picture[::4], axis=1)), 99.7) / (picture.std() + 1e-9))
