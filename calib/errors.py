"""The project's errors, and helpers for their wording. Each error says where, what is wrong, and how to fix it."""

from collections.abc import Iterable
from difflib import get_close_matches


class CalibError(Exception):
    """The base class of every error that the user can fix.

    Catch this class to handle `InputError`, `FitError`, `DeviceError` and `RejectedError` together. The message has
    the form ``FILE, line LINE: CAUSE. FIX``, without the parts that do not apply.

    Parameters
    ----------
    cause : str
        What is wrong, without a final full stop.
    mend : str, default ""
        How to fix it, in whole sentences.
    file : str, optional
        The file that is at fault, if there is one.
    line : int, optional
        The line in that file, counted from 1.

    Attributes
    ----------
    cause, mend : str
        What is wrong, and how to fix it. `mend` is empty if there is no advice.
    file : str or None
        The file that is at fault, if there is one.
    line : int or None
        The line in that file, counted from 1, if it is known.
    exit_code : int
        The exit code of the ``calib`` command for this error: 2, unless a subclass sets another.

    Examples
    --------
    >>> try:
    ...     calib.load_machine("missing.toml")
    ... except calib.CalibError as error:
    ...     print(error)
    ...     print(type(error).__name__, error.file, error.line, error.exit_code)
    missing.toml: there is no such file. Check the name and the folder.
    InputError missing.toml None 2
    """

    exit_code = 2

    def __init__(self, cause: str, mend: str = "", file: str | None = None, line: int | None = None) -> None:
        super().__init__(cause, mend, file, line)
        self.cause, self.mend, self.file, self.line = cause, mend, file, line

    def __str__(self) -> str:
        place = f"{self.file}, line {self.line}" if self.file and self.line else self.file
        text = f"{place}: {self.cause}" if place else self.cause
        return f"{text}. {self.mend}" if self.mend else text


class InputError(CalibError):
    """A file, a table or an argument is wrong.

    Parameters
    ----------
    cause : str
        What is wrong, without a final full stop.
    mend : str, default ""
        How to fix it, in whole sentences.
    file : str, optional
        The file that is at fault, if there is one.
    line : int, optional
        The line in that file, counted from 1.

    Attributes
    ----------
    cause, mend : str
        What is wrong, and how to fix it. `mend` is empty if there is no advice.
    file : str or None
        The file that is at fault, if there is one.
    line : int or None
        The line in that file, counted from 1, if it is known.
    exit_code : int
        The exit code of the ``calib`` command for this error: 2.

    Examples
    --------
    >>> with open("typo.toml", "w") as file:
    ...     print('format = 1', file=file)
    ...     print('kind = "hexpod"', file=file)
    >>> try:
    ...     calib.load_machine("typo.toml")
    ... except calib.InputError as error:
    ...     print(error.file, error.line)
    ...     print(error.mend)
    typo.toml 2
    Did you mean 'hexapod'?
    """


class FitError(CalibError):
    """The input is valid, but the fit finds no geometry that it can return.

    Either the fit does not converge, or its best solution is a mirrored or folded machine. Check the order, signs and
    units of the joints, and the values in the machine file. A fit that converges but explains the measurements
    poorly does not raise this error: it returns a result with the verdict ``'weak'`` or ``'rejected'``.

    Parameters
    ----------
    cause : str
        What is wrong, without a final full stop.
    mend : str, default ""
        How to fix it, in whole sentences.
    file : str, optional
        The file that is at fault, if there is one.
    line : int, optional
        The line in that file, counted from 1.

    Attributes
    ----------
    cause, mend : str
        What is wrong, and how to fix it. `mend` is empty if there is no advice.
    file : str or None
        The file that is at fault, if there is one.
    line : int or None
        The line in that file, counted from 1, if it is known.
    exit_code : int
        The exit code of the ``calib`` command for this error: 2.

    Examples
    --------
    A script should both catch this error and check the verdict. This fit succeeds:

    >>> folder = "sample_data/orthoglide"
    >>> try:
    ...     result = calib.fit(f"{folder}/machine.toml", f"{folder}/before.csv", free="offset_*")
    ... except calib.FitError as error:
    ...     print("No geometry fits:", error.cause)
    ... else:
    ...     print("Usable:", result.verdict != "rejected")
    Usable: True
    """


class DeviceError(CalibError):
    """A gauge, a controller or a camera failed or did not answer.

    Parameters
    ----------
    cause : str
        What is wrong, without a final full stop.
    mend : str, default ""
        How to fix it, in whole sentences.
    file : str, optional
        The name of the device, such as its URL, if it is known.
    line : int, optional
        Not used for a device.

    Attributes
    ----------
    cause, mend : str
        What is wrong, and how to fix it. `mend` is empty if there is no advice.
    file : str or None
        The name of the device, such as its URL, if it is known.
    line : int or None
        None, since a device has no lines.
    exit_code : int
        The exit code of the ``calib`` command for this error: 3.

    Examples
    --------
    >>> try:
    ...     with acquisition.open_gauge("mitutoyo:./no-such-port") as gauge:
    ...         gauge.read()
    ... except calib.DeviceError as error:
    ...     print(error.file, error.exit_code)
    mitutoyo:./no-such-port 3
    """

    exit_code = 3


class RejectedError(CalibError):
    """A result or a planned motion is refused, because it would be unsafe to use.

    For example, a rejected fit was about to be exported, a simulated result was about to reach a real controller, or
    a planned motion would exceed the machine's limits.

    Parameters
    ----------
    cause : str
        What is wrong, without a final full stop.
    mend : str, default ""
        How to fix it, in whole sentences.
    file : str, optional
        The file or the device concerned, if there is one.
    line : int, optional
        The line in that file, counted from 1.

    Attributes
    ----------
    cause, mend : str
        What is wrong, and how to fix it. `mend` is empty if there is no advice.
    file : str or None
        The file or the device concerned, if there is one.
    line : int or None
        The line in that file, counted from 1, if it is known.
    exit_code : int
        The exit code of the ``calib`` command for this error: 1.

    Examples
    --------
    Readings that are a hundred times too large give a rejected fit, which cannot be exported:

    >>> table = calib.read_table("sample_data/orthoglide/before.csv")
    >>> table["reading"] *= 100
    >>> result = calib.fit("sample_data/orthoglide/machine.toml", table, validate=False)
    >>> try:
    ...     calib.export(result, "json")
    ... except calib.RejectedError as error:
    ...     print(result.verdict, error.exit_code)
    rejected 1
    """

    exit_code = 1


class SingularityWarning(UserWarning):
    """A pose, a path or a log lies near or beyond a singularity, where the machine does not hold its platform.

    The message names the file and the line. To refuse such input, turn the warning into an exception with
    ``warnings.simplefilter("error", calib.SingularityWarning)``.

    Examples
    --------
    This hexapod is singular at a yaw of 90°:

    >>> import warnings
    >>> import pandas as pd
    >>> machine = calib.load_machine("sample_data/hexapod-simulated/machine.toml")
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     joints = machine.inverse(pd.DataFrame({"x": [0], "y": [0], "z": [388], "yaw": [100]}))
    >>> caught[0].category is calib.SingularityWarning
    True
    """


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice nearest to a misspelt `word`, or else lists the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = get_close_matches(word.lower(), by_lower, n=1)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Choose from {listing(by_lower.values(), most=12)}." if by_lower else "Remove it."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Return at most `most` items as a list for a message, such as 'a, b, c and 4 more'."""
    words = [str(item) for item in items]
    shown = ", ".join(words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most} more"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the singular or plural, such as '1 row' or '2 rows'."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
