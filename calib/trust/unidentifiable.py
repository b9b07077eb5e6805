"""Describe the combinations of parameters that the measurements do not determine, and advise what to measure."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc

from calib.arrays import Array, rms
from calib.errors import counted, listing
from calib.identify.estimator import Estimate
from calib.identify.identifiability import IDENTIFIED, UNDETERMINED
from calib.identify.tool_quantity import NOT_MODELLED, ORIENTATION, has_only_angles
from calib.model.commanded_poses import ANGLES, AXES, POSE_UNITS
from calib.trust.direct_measurements import measures_the_tool
from calib.trust.findings import two_digit_text
from calib.trust.tool_uncertainty import ToolUncertainty, worst_direction_sigmas

# The tuning values below are round values chosen by judgement, unless a comment gives another origin.

# The poses are too narrow in a coordinate if they span less than this share of the workspace's range. A higher share
# finds fault with adequate plans, and a lower one misses poor ones.
_NARROW = 0.4
# The poses lie near a line or plane if a principal extent is below this share of the largest. A higher share calls a
# shallow volume flat, and a lower one misses a plane with some scatter.
_FLAT = 0.05
# For a group of up to this many parameters, the identifiable combinations are written out as sums. Longer sums are
# hard to read. Larger groups get only a count, which says less.
_SMALL_GROUP = 4
# An entry of the projector onto the weak combinations must exceed this to put a parameter in a group, or to link
# two. A lower limit merges everything into one group. A higher one leaves out parameters that matter.
_MIN_OVERLAP = 0.1
# Smaller coefficients, in units of the priors, are left out of a written sum. A lower limit clutters the sum, and a
# higher one makes it inexact.
_MIN_COEFFICIENT = 0.1
# The lever, as a share of the machine's size, that turns an orientation error into a length. A longer lever more
# often advises measuring orientation, and a shorter one more often advises positions.
_LEVER = 0.1
# A weak combination is harmless if it moves the tool by less than either of these shares. Higher shares dismiss
# errors that matter. Lower ones ask for measurements that would not improve the tool's accuracy.
_HARMLESS_OF_NOISE = 0.3  # of the noise of one reading
_HARMLESS_OF_PRIOR = 0.003  # of the tool's σ from the priors alone
# A scale counts as confounded with the machine's size if the priors give this share of its variance. At one half they
# outweigh the measurements. A lower share would say so of scales that are measured, though roughly.
_MOSTLY_PRIOR = 0.5
# The significance level at which the data dispute a prior. A higher level takes more errors of the model for that, and
# a lower one more often calls a parameter unseen that is only held.
_DISPUTE_LEVEL = 0.001
# The data say nothing of a combination if they remove under this share of its variance. It allows for rounding.
_NOT_MEASURED = 1e-6

MORE_ANGLES = "Measure the missing angles too, or add a table with the instrument mounted another way round."


class UnidentifiableGroup(NamedTuple):
    """A group of parameters that the measurements do not fully determine. The field names are keys of result.json.

    `message` says what is unknown about them, and `mend` says how to determine it.
    """

    parameters: list[str]
    message: str
    mend: str


def unidentifiable_groups(accuracy: ToolUncertainty) -> list[UnidentifiableGroup]:
    """Return what is not identifiable: the frames, the overall size, and each group of confounded parameters."""
    knowledge, free = accuracy.knowledge, np.array(accuracy.fitted.problem.free)
    found = []
    if count := knowledge.arbitrary.shape[1]:
        message = f"where the base and tool frames lie is not seen ({counted(count, 'direction')}), and stays nominal"
        fix = "That does no harm: set work and tool offsets afterwards. The σ shown leave it out."
        found.append(UnidentifiableGroup(_members(free, knowledge.arbitrary), message, fix))
    if tables := _tables_with_confounded_scale(accuracy.fitted):
        message = (
            f"the measurements cannot tell the instrument's scale in {listing(tables)} from the machine's overall "
            "size, so both rest on the machine file's dimensions"
        )
        fix = "Fix a length that you know, add a table from an instrument of known scale, or do not free the scale."
        found.append(UnidentifiableGroup(_members(free, knowledge.scaling), message, fix))
    elif knowledge.scaling.size:
        message = "angles cannot show the machine's overall size, which stays nominal"
        found.append(
            UnidentifiableGroup(_members(free, knowledge.scaling), message, "Measure one length and fix it.")
        )
    keeping = knowledge.shape_projector - knowledge.scaling @ knowledge.scaling.T
    variances, directions = np.linalg.eigh(keeping @ knowledge.covariance @ keeping)
    weak = directions[:, variances > IDENTIFIED**2]
    # This is the projector onto the weakly determined combinations. Parameters that it couples form one group.
    overlap = weak @ weak.T
    involved = np.flatnonzero((np.diag(overlap) > _MIN_OVERLAP) & ~knowledge.only_frame)
    count, labels = connected_components(np.abs(overlap[np.ix_(involved, involved)]) > _MIN_OVERLAP)
    return found + [_describe_group(accuracy, involved[labels == label], overlap) for label in range(count)]


def _tables_with_confounded_scale(fitted: Estimate) -> list[str]:
    """Return the names of the tables whose freed scale owes most of its variance to the priors of the parameters.

    In units of the priors, the covariance C gets the part C·C from the priors and the rest from the noise.
    """
    problem, names = fitted.problem, []
    for index, measurement in enumerate(problem.measurements):
        if measurement.has_free_scale:
            scale = problem.setup_slice(index).stop - 1
            covariances = fitted.covariance[scale]
            if problem.free and covariances @ covariances > _MOSTLY_PRIOR * covariances[scale]:
                names.append(measurement.table.name)
    return names


def _members(free: Array, directions: Array) -> list[str]:
    """Return the names of the parameters that have over 1 % of their weight in `directions` (free, n)."""
    return free[(directions**2).sum(axis=1) > 0.01].tolist()


def _describe_group(accuracy: ToolUncertainty, members: Array, overlap: Array) -> UnidentifiableGroup:
    """Describe one group of confounded parameters. `members` are indices into the free parameters."""
    problem, covariance = accuracy.fitted.problem, accuracy.knowledge.shape
    names, priors = [problem.free[index] for index in members], problem.priors[members]
    shares, directions = np.linalg.eigh(overlap[np.ix_(members, members)])
    weak_count = max(1, int((shares > 0.5).sum()))
    if weak_count == len(members):
        unknown = np.diag(covariance)[members].min() > UNDETERMINED**2
        message = f"{listing(names)} {'is' if len(names) == 1 else 'are'} {'not' if unknown else 'only weakly'} seen"
    elif len(members) <= _SMALL_GROUP:
        identifiable = [
            _as_sum(row, names) for row in _simplest_combinations(directions[:, :-weak_count].T, priors)
        ]
        message = f"only {' and '.join(identifiable)} {'is' if len(identifiable) == 1 else 'are'} seen"
        others = directions[:, -weak_count:]
        message += " well" * bool(
            np.linalg.eigvalsh(others.T @ covariance[np.ix_(members, members)] @ others).max()
            < UNDETERMINED**2
        )
    else:
        message = (
            f"{counted(weak_count, 'combination')} of {listing(names, 6)} "
            f"{'is' if weak_count == 1 else 'are'} hardly seen"
        )
    weak = overlap[:, members] @ directions[:, -weak_count:]
    if _is_held_against_the_data(accuracy, weak):
        return UnidentifiableGroup(
            names,
            f"{listing(names, 6)} {'rests on a prior' if len(names) == 1 else 'rest on priors'} that the data dispute",
            "Give a larger sigma in the machine file, and the data will decide.",
        )
    return UnidentifiableGroup(names, message, _remedy(accuracy, weak))


def _is_held_against_the_data(accuracy: ToolUncertainty, weak: Array) -> bool:
    """Return whether the `weak` combinations (free, n) have moved significantly further than their priors let noise.

    In units of the priors, a fitted value varies by 1 − C if the prior is right, where C is the posterior variance.
    """
    fitted, basis = accuracy.fitted, np.linalg.qr(weak)[0]
    variances, axes = np.linalg.eigh(basis.T @ accuracy.knowledge.covariance @ basis)
    moves, measured = fitted.point.offsets[: len(basis)] @ basis @ axes, variances < 1 - _NOT_MEASURED
    if not (fitted.problem.options.prior and measured.any()):
        return False
    return bool(
        chdtrc(measured.sum(), (moves[measured] ** 2 / (1 - variances[measured])).sum()) < _DISPUTE_LEVEL
    )


def _simplest_combinations(rows: Array, priors: Array) -> Array:
    """Return simple combinations that span the same space as `rows`, by reduction to echelon form.

    `rows` are in units of the priors. The result is in the parameters' own units, and each row's first nonzero entry
    is 1.
    """
    pivots = np.sort(qr(rows, pivoting=True)[2][: len(rows)])
    reduced = np.linalg.solve(rows[:, pivots], rows)
    reduced = np.where(np.abs(reduced) > _MIN_COEFFICIENT, reduced, 0) / priors
    return reduced / np.array([row[np.flatnonzero(row)[0]] for row in reduced])[:, None]


def _as_sum(factors: Array, names: list[str]) -> str:
    """Return a combination of parameters as text, such as 'a − 0.5·b'."""
    text = ""
    for factor, name in zip(factors, names, strict=True):
        if factor:
            size = "" if abs(abs(factor) - 1) < 0.05 else f"{two_digit_text(abs(factor))}·"
            text += f" {'−' if factor < 0 else '+'} {size}{name}"
    return text.removeprefix(" + ")


def _remedy(accuracy: ToolUncertainty, weak: Array) -> str:
    """Return advice on what to measure, chosen by how the `weak` combinations (free, n) move the tool."""
    position, orientation = map(rms, worst_direction_sigmas(accuracy.twists, weak @ weak.T))
    arc = np.radians(orientation) * _LEVER * accuracy.machine.kinematics.size
    effect = orientation if accuracy.judged is ORIENTATION else max(position, arc)
    if effect < max(
        _HARMLESS_OF_NOISE * accuracy.noise_at_tool, _HARMLESS_OF_PRIOR * accuracy.typical_sigmas[1]
    ):
        if has_only_angles(accuracy.fitted.problem.measurements) and position > NOT_MODELLED:
            return "The orientation hardly depends on this. If the tool's position matters, measure that too."
        return "The tool hardly feels what is not seen; to learn it, measure one of them directly and fix it."
    kinds = {measurement.kind for measurement in accuracy.fitted.problem.measurements}
    if accuracy.judged is ORIENTATION and measures_the_tool(accuracy.fitted):
        return coverage_advice(accuracy) or "Measure more poses, further apart."
    if kinds == {"orientation"}:
        return MORE_ANGLES
    if arc > position and not kinds & {"pose", "orientation"}:
        return "Measure the tool's orientation too, or a second and third target."
    if not kinds & {"position", "pose"}:
        return "Measure tool positions, or distances between them, far apart."
    return coverage_advice(accuracy) or "Measure more poses, further apart."


def coverage_advice(accuracy: ToolUncertainty) -> str:
    """Return advice on how to cover the workspace better, or '' if the measured poses cover it well enough."""
    if all(measurement.tied_to_base() == [2] for measurement in accuracy.fitted.problem.measurements):
        return "Heights alone hardly show errors in x and y: add distances or positions."
    names, sampled, visited = accuracy.coordinate_values
    ranges = dict(zip(names, zip(np.ptp(visited, axis=0), np.ptp(sampled, axis=0), strict=True), strict=True))
    narrow = [name for name, (have, want) in ranges.items() if have < _NARROW * want and want > 1e-3]
    units = POSE_UNITS | accuracy.machine.structure.units
    coordinate_values = ", ".join(
        f"{n} spans {two_digit_text(ranges[n][0])} of {two_digit_text(ranges[n][1], units[n])}"
        for n in narrow
    )
    if narrow:
        return (
            f"Add poses {'that tilt the platform further' if set(narrow) & set(ANGLES[:2]) else 'further out'}: "
            f"{coordinate_values}."
        )
    points = visited[:, [name in AXES for name in names]]
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False) if points.size else np.zeros(0)
    if 0 < (dimensions := int((extents > _FLAT * extents.max(initial=0)).sum())) < points.shape[1]:
        return f"The poses lie near one {'line' if dimensions == 1 else 'plane'}: add some well away from it."
    return ""
