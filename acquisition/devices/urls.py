"""Parsing of the URLs that name devices, such as 'mitutoyo:COM3?channel=2' or 'marlin:socket://host:23'."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote

from calib.errors import InputError, suggest

_FILE_OPTIONS = ("config", "api", "ini", "effects")  # their values are paths
_SECRET_OPTIONS = ("password", "enable", "api_key")  # their values are passwords
# The schemes whose files lie on another computer, so that a path in an option means nothing here.
_REMOTE_SCHEMES = ("moonraker",)
# A secret where a slip of the keyboard may put it: after any sign, in any case, or before an '@' as in a web address.
_STRAY_SECRET = re.compile(r"(?i)((?:password|enable|api[_-]?key)[=:])[^&\s']+|(?<=moonraker:)\S+(?=@)")
# Cameras have no standard name for the options that log in: pwd, loginpas, p and token are all in use. Some take
# them in the path.
_LOGIN_OPTION = re.compile(
    r"(?i)(?<=[?&;/_])([a-z-]*(?:pas|pw|key|token|auth|secret|sig|session|credential|user|usr|login)[a-z-]*=|[up]=)"
    r"[^&]+"
)
# The user and password before a host. The password may hold any sign, and the '://' may be mistyped or missing.
_LOGIN_BEFORE_HOST = re.compile(r"(?i)^([a-z][a-z0-9+]+:/+|(?=[^/\\:]{2,}:)).*@")


def without_secrets(text: str) -> str:
    """Return a text that quotes all or part of a URL, with any password or key blanked out."""
    return _STRAY_SECRET.sub(r"\1...", text)


def without_login(url: str) -> str:
    """Return a camera's URL without its user, password or token. Other options, such as the channel, are kept."""
    return _LOGIN_BEFORE_HOST.sub(r"\1", _LOGIN_OPTION.sub(r"\1...", url))


@dataclass(frozen=True)
class Address:
    """A parsed URL of the form scheme:place?options. `scheme` picks the driver; `place` is a port, file or host."""

    url: str = field(repr=False)
    scheme: str
    place: str
    options: dict[str, str] = field(repr=False)

    @property
    def name(self) -> str:
        """The URL without its options, which may hold a password. This form is safe to show in messages."""
        return without_secrets(f"{self.scheme}:{self.place}") if self.place else self.scheme

    def error(self, cause: str, fix: str) -> InputError:
        """Return an InputError that names this device, for the caller to raise."""
        return InputError(without_secrets(cause), fix, self.name)

    def allow(self, names: Collection[str]) -> None:
        """Refuse any option that is not one of `names`."""
        for option in self.options:
            if option not in names:
                raise self.error(f"unknown option '{option}'", suggest(option, names))

    def number(self, option: str, default: float, positive: bool = True) -> float:
        """Return an option as a finite number, which must be above zero if `positive` is set."""
        try:
            value = float(self.options.get(option, default))
        except ValueError:
            value = float("nan")
        if not abs(value) < 1e9 or (positive and value <= 0):
            raise self.error(
                f"{option} is '{self.options[option]}'", f"Give a number{' above zero' * positive}."
            )
        return value

    def choice(self, option: str, choices: Collection[str]) -> str:
        """Return an option that must be one of `choices`. The first choice is the default."""
        value = self.options.get(option, next(iter(choices))).lower()
        if value not in choices:
            raise self.error(f"unknown {option} '{value}'", suggest(value, choices))
        return value


def parse_address(url: str, schemes: Collection[str], what: str) -> Address:
    """Parse a URL whose scheme must be one of `schemes`. `what` names the type of device in the error message."""
    head, _, query = url.strip().partition("?")
    scheme, _, place = head.partition(":")
    if scheme.lower() not in schemes:
        raise InputError(f"unknown {what} '{without_secrets(scheme)}'", suggest(scheme, schemes))
    options = {key: unquote(value) for key, value in _options(query)}
    return Address(url, scheme.lower(), place.removeprefix("//"), options)


def _options(query: str) -> list[tuple[str, str]]:
    """Return the names and values of the options. A second '?' before the API key counts as '&'."""
    entries = (entry.partition("=") for entry in re.split(r"&|\?(?=api_key=)", query) if entry)
    return [(key, value) for key, _, value in entries]


def with_absolute_paths(url: str, folder: Path, secrets: bool = True) -> str:
    """Return the URL with the paths in its options made absolute, taking relative paths from `folder`.

    With `secrets=False`, the options that hold passwords or keys are left out.
    """
    head, _, query = url.partition("?")
    options, is_remote = [], head.partition(":")[0].strip().lower() in _REMOTE_SCHEMES
    for key, value in _options(query):
        if key in _FILE_OPTIONS and not is_remote:
            value = quote(str(folder.absolute() / Path(unquote(value)).expanduser()), safe="/\\: ")
        options += [f"{key}={value}"] * (secrets or key not in _SECRET_OPTIONS)
    return f"{head}?{'&'.join(options)}" if options else head
