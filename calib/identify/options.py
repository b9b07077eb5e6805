"""The choices that a user makes for a fit."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, get_args

from calib.arguments import is_number, require_choice, require_seed
from calib.choices import (
    EstimatorName,
    FrameChoice,
)
from calib.errors import InputError, listing, suggest
from calib.identify.global_optimisers import SEARCHES
from calib.measurements.base import MeasurementOptions
from calib.measurements.instrument_scale import SCALE_NAMES, kinds_named
from calib.model.effects.kinds import KINDS
from calib.model.effects.machine_effects import Wanted
from calib.model.machine import Machine

Names = str | Iterable[str]  # 'offset_*,rod1' or ['offset_*', 'rod1']
Noise = str | Iterable[str] | Mapping[str, float]  # 'x,y,z=0.02', a list of those, or {'x,y,z': 0.02}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `calib.fit`, in the plain form in which a job file stores them."""

    free: list[str] | None = None
    fix: list[str] = field(default_factory=list)
    prior: bool = True
    frame: str = "fit"
    estimator: str = "gauss-markov"
    sigma: dict[str, float] = field(default_factory=dict)
    kind: list[str] = field(default_factory=list)
    validate: bool = True
    keep_outliers: bool = False
    decimal: str | None = None
    search: str | None = None
    seed: int = 0
    effects: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.search is not None:
            require_choice("search", self.search, SEARCHES)
        require_seed(self.seed)
        require_choice("frame", self.frame, get_args(FrameChoice))
        require_choice("estimator", self.estimator, get_args(EstimatorName))
        for entry in self.effects:
            require_choice("effect", entry.partition(":")[0], ("auto", *KINDS))

    @classmethod
    def of(
        cls,
        free: Names | None = None,
        fix: Names | None = (),
        sigma: Noise | None = None,
        effects: Names | None = (),
        **rest: Any,
    ) -> "Options":
        """Return the options, accepting `free`, `fix`, `sigma` and `effects` in any form that users may give."""
        if isinstance(effects, bool):
            raise InputError(
                f"effects={effects} names no effect", "Give 'auto', 'none' or a list of effects."
            )
        entries = [entry.partition(":") for entry in split_names(effects)]
        named = [name.strip().lower() + colon + joint.strip() for name, colon, joint in entries]
        return cls(
            None if free is None else split_names(free),
            split_names(fix),
            sigma=split_noise(sigma),
            effects=[entry for entry in named if entry != "none"],
            **rest,
        )

    @property
    def setting(self) -> MeasurementOptions:
        """The options that affect how a table is read as a measurement."""
        return MeasurementOptions(
            in_base_frame=self.frame == "base",
            differences=self.estimator == "ols",
            free_scales=kinds_named(self._named_free) - kinds_named(self.fix),
        )

    @property
    def _named_free(self) -> list[str]:
        """The names and patterns in `free`, without the plus sign that adds one to the default set."""
        return [name.removeprefix("+").strip() for name in self.free or []]

    def require_scales(self, machine: Machine, kinds: Collection[str]) -> None:
        """Raise InputError if `free` names an instrument's scale that none of the measurement types `kinds` has."""
        for name in self._named_free:
            if name in SCALE_NAMES and name not in machine.settings and SCALE_NAMES[name].isdisjoint(kinds):
                raise InputError(
                    f"--free names '{name}', but none of the tables has that scale",
                    f"Leave it out: only a table of these types has it: {listing(sorted(SCALE_NAMES[name]))}.",
                )

    def wanted_effects(self, machine: Machine) -> list[Wanted]:
        """Return the effects that `effects` names, which are fitted whatever the evidence."""
        wanted = []
        for name, _, pattern in (entry.partition(":") for entry in self.effects):
            if name == "auto" and pattern:
                raise InputError(
                    "--effects auto takes no joint", "Name effects instead, as in 'backlash:q2'."
                )
            joints = _matching([pattern], machine.joints, "effects") if pattern else {""}
            wanted += [Wanted(name, joint) for joint in sorted(joints) if name != "auto"]
        if (self.effects or machine.effects.unsized) and not self.prior:
            mend = "Leave out --no-prior. To loosen a prior, give its parameter a larger sigma."
            raise InputError("effects can be fitted only with priors", mend)
        return wanted

    def free_parameters(self, machine: Machine) -> list[str]:
        """Return the names of the parameters to fit, in the machine's order.

        If every entry of `free` begins with a plus sign, the entries are added to the default set. An instrument's
        scale is not a parameter of the machine, so no pattern matches it and it is not returned.
        """
        names = machine.settings
        free = _matching(self._named_free, names, "free", SCALE_NAMES)
        if self.free is None or (self.free and all(name.startswith("+") for name in self.free)):
            free |= {name for name in names if not names[name].fixed}
        free -= _matching(self.fix, names, "fix", SCALE_NAMES)
        return [name for name in names if name in free]

    def declared_noise(self, columns: Collection[str], option: str = "sigma") -> dict[str, float]:
        """Return the declared σ of each of `columns` that has one. `option` names the flag in error messages."""
        return {
            n: sigma for pattern, sigma in self.sigma.items() for n in _matching([pattern], columns, option)
        }

    def kinds_for(self, tables: int) -> list[str | None]:
        """Return the measurement type of each of `tables` tables, or None where the columns are to decide it."""
        if len(self.kind) not in (0, 1, tables):
            raise InputError(
                f"{len(self.kind)} kinds are given for {tables} tables", "Give one, or one for each."
            )
        kinds: list[str | None] = [None if kind == "auto" else kind for kind in self.kind or ["auto"]]
        return kinds if len(kinds) == tables else kinds * tables


def _matching(
    patterns: Iterable[str], names: Collection[str], option: str, others: Collection[str] = ()
) -> set[str]:
    """Return the names that match any of the glob `patterns`.

    Raise InputError if a pattern matches nothing and is not one of the names in `others` either.
    """
    found: set[str] = set()
    for pattern in patterns:
        if not (matches := [name for name in names if fnmatchcase(name, pattern)]) and pattern not in others:
            raise InputError(
                f"--{option} names '{pattern}', which matches nothing", suggest(pattern, [*names, *others])
            )
        found.update(matches)
    return found


def split_names(names: Names | None) -> list[str]:
    """Return the single names or patterns in a comma-separated string, or in a list of such strings."""
    parts = [names] if isinstance(names, str) else names if names is not None else []
    return [name.strip() for part in parts for name in part.split(",") if name.strip()]


def split_noise(noise: Noise | None, option: str = "sigma") -> dict[str, float]:
    """Parse declarations such as 'x,y,z=0.02', and return the σ for each column name or pattern."""
    if isinstance(noise, Mapping):
        noise = [f"{names}={sigma}" for names, sigma in noise.items()]
    if noise is not None and not isinstance(noise, Iterable):
        noise = str(noise)
    declared: dict[str, float] = {}
    for entry in [noise] if isinstance(noise, str) else noise or []:
        names, _, text = entry.partition("=")
        try:
            sigma = float(text)
        except ValueError:
            sigma = 0.0
        if not (split_names(names) and is_number(sigma) and sigma > 0):
            raise InputError(
                f"--{option} '{entry}' is not understood", "Give names and a σ above zero, as 'x,y,z=0.02'."
            )
        declared |= dict.fromkeys(split_names(names), sigma)
    return declared
