"""A camera's intrinsics from pictures of a board."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from calib.arrays import Array
from calib.errors import InputError, listing
from calib.trust.findings import Finding, in_words
from calib.vision.boards import Board
from calib.vision.lens import Lens
from calib.vision.pictures import read_picture

_NAMES = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3")
_FEWEST_CORNERS, _FEWEST_PICTURES = 8, 3
_LOOSE = 0.01  # σ over the focal length


def calibrate_lens(paths: Sequence[Path], board: Board) -> dict[str, Any]:
    """The figures, the warnings, and under 'text' OpenCV's file."""
    views, size, warnings = _views(paths, board)
    if len(views) < _FEWEST_PICTURES:
        why = f" ({listing((finding.message for finding in warnings), 2)})" * bool(warnings)
        mend = "Check the board's description: a chessboard's corners are its inner ones."
        raise InputError(f"the board is found in {len(views)} of {len(paths)} pictures{why}", mend)
    on_board, seen = (
        [part.astype(np.float32) for part in parts] for parts in zip(*views.values(), strict=True)
    )
    rms, matrix, distortion, _, _, stds, _, errors = cv2.calibrateCameraExtended(
        on_board, seen, size, None, None
    )  # type: ignore[call-overload]
    values, stds, errors = (
        [*matrix[[0, 1, 0, 1], [0, 1, 2, 2]], *distortion.ravel()],
        stds.ravel()[:9],
        errors.ravel(),
    )
    if (loose := stds[:4].max() / values[0]) > _LOOSE or len(views) < 6:
        message = (
            f"the pictures constrain the camera poorly: there are {len(views)}, and σ is "
            f"{loose:.1%} of the focal length"
        )
        warnings.append(
            Finding(
                "poorly-constrained",
                message,
                "Take 15 or more, with the board tilted by up to 45° and in every corner.",
                "weak",
            )
        )
    for path, error in zip(views, errors, strict=True):
        if error > max(3 * np.median(errors), 0.5):
            warnings.append(
                Finding("picture", f"{path.name} fits badly, to {in_words(error, 'px')}", "Leave it out.")
            )
    return {
        "size": list(size),
        "rms": rms,
        "parameters": {
            name: {"value": value, "std": std} for name, value, std in zip(_NAMES, values, stds, strict=True)
        },
        "pictures": [
            {"file": p.name, "corners": len(v[0]), "rms": e}
            for (p, v), e in zip(views.items(), errors, strict=True)
        ],
        "warnings": [finding._asdict() for finding in warnings],
        "text": Lens(size, matrix, distortion.ravel()).text(
            avg_reprojection_error=float(rms), standard_deviations=stds
        ),
    }


def _views(
    paths: Sequence[Path], board: Board
) -> tuple[dict[Path, tuple[Array, Array]], tuple[int, int], list[Finding]]:
    views, sizes, causes = {}, {}, {}
    for path in paths:
        try:
            picture = read_picture(path)
        except InputError as error:
            causes[path] = error.cause
            continue
        sizes[path], views[path] = (picture.shape[1], picture.shape[0]), board.corners_in(picture)
    size = Counter(sizes.values()).most_common(1)[0][0] if sizes else (0, 0)
    for path, (points, _) in views.items():
        if sizes[path] != size:
            causes[path] = "its size differs from the others'"
        elif (
            len(points) < _FEWEST_CORNERS or np.linalg.matrix_rank(points - points[0], 0.1 * board.square) < 2
        ):
            causes[path] = f"{len(points) or 'no'} corners are found"
    skipped = [
        Finding("picture", f"{path.name} is skipped: {cause}", "Take it again.")
        for path, cause in causes.items()
    ]
    return {path: view for path, view in views.items() if path not in causes}, size, skipped
