"""Parsing a LinuxCNC INI file with its HAL files, keeping the place of every value so that it can be edited."""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from calib.files.editing import ConfigFiles, TextFile, ValueSpan
from calib.formats.controllers.linuxcnc.library import in_folder, in_library, sets_no_geometry

_INI_REFERENCE = re.compile(r"\[(\w+)\]\(?([\w-]+)\)?")
_TCL_REFERENCE = re.compile(r"\$::(\w+)\(([\w-]+)\)")
# A line of Tcl that we cannot run may set a geometry pin if it holds one of these.
_MAY_SET_GEOMETRY = re.compile(r"(?i)kins[}\"]?\.|\b(setp|sets|net)\b.*(\$|kins)|\b(source|eval)\b")
# The usual names of a component's output. A signal with such a pin does not keep the value that `sets` gave it.
_OUTPUT_PIN = re.compile(r".*[.-]out(-?\d+)?|motion\.(tooloffset|analog-out).*")
_ENTRY = re.compile(r"\s*([\w-]+)\s*=\s*([^#;]*?)\s*(?:[#;].*)?$")
_WORD = re.compile(r"\S+")
# The comment with which an update records the earlier HOME_OFFSET in the INI file. The same text is the key of that
# value in `LinuxcncConfig.entries`.
EARLIER_OFFSET_COMMENT = "# HOME_OFFSET before calibration:"
# An update puts this and a space before a line of the INI file that it replaces. They also begin that entry's key.
REPLACED_COMMENT = "# Before calibration:"


class Wire(NamedTuple):
    """A pin's connection to a `signal`, and the `place` where a command makes it."""

    signal: str
    place: ValueSpan


class LinuxcncConfig:
    """An INI file and the HAL files that it runs, or a HAL file alone.

    entries: every value of each (section, key) in the INI file, in order.
    headers: the header line of each section.
    pins: the value in the last `setp` command for each HAL pin.
    wired: the connection of each pin that is on a signal.
    modules: the real-time modules that `loadrt` loads, each with the place of its name.
    missing: the included files that could not be found.
    scripts: the Tcl files that may set a geometry in ways that only running them would show.
    """

    def __init__(self, files: ConfigFiles, path: Path) -> None:
        self.files, self.path = files, path
        self.entries: dict[tuple[str, str], list[ValueSpan]] = defaultdict(list)
        self.headers: dict[str, ValueSpan] = {}
        self.pins: dict[str, ValueSpan] = {}
        self.wired: dict[str, Wire] = {}
        self.modules: dict[str, ValueSpan] = {}
        self.missing: list[str] = []
        self.scripts: list[str] = []
        self._signal_values: dict[str, ValueSpan] = {}  # the value in the last `sets` command for each signal
        self._signal_pins: dict[str, set[str]] = defaultdict(set)
        self._instances: dict[str, str] = {}  # the component of each instance that `loadrt` gave a name
        self._aliases: dict[str, str] = {}  # the real name of each pin that `alias` gave a second one
        self._library_files: set[Path] = set()  # these belong to LinuxCNC, so they are never edited
        self._reference_counts = Counter[str]()  # how often HAL commands refer to each 'SECTION.KEY'
        self.has_ini = any(re.match(r"\s*\[\w+\]\s*$", line) for line in files.open(path).lines)
        if not self.has_ini:
            self._read_hal(files.open(path), (path,))
            return
        self._read_ini(files.open(path), "", (path,))
        for key in ("HALFILE", "HALCMD", "POSTGUI_HALFILE"):  # the order in which they run
            for cell in self.entries.get(("HAL", key), []):
                if key == "HALCMD":
                    self._read_command(_words(cell), (path,))
                else:
                    self._read_named_hal(cell, (path,))

    def _read_ini(self, file: TextFile, section: str, include_chain: tuple[Path, ...]) -> str:
        """Read an INI file and its includes, starting in `section`. Return the section that is open at its end."""
        for number, line in enumerate(file.lines, start=1):
            whole_line = ValueSpan(file, number, 0, len(line))
            if include := re.match(r"#INCLUDE\s+(.*\S)", line):
                if (target := in_folder(include[1], self.path.parent)).is_file():
                    section = self._read_ini(
                        self.files.included(target, whole_line, include_chain),
                        section,
                        (*include_chain, target),
                    )
                else:
                    self.missing.append(include[1])
            elif earlier := re.match(rf"\s*{EARLIER_OFFSET_COMMENT}\s*(\S+)", line):
                self.entries[section, EARLIER_OFFSET_COMMENT].append(
                    ValueSpan(file, number, *earlier.span(1))
                )
            elif header := re.match(r"\s*\[(\w+)\]", line):
                section = header[1]
                self.headers.setdefault(section, whole_line)
            elif line.startswith(mark := f"{REPLACED_COMMENT} ") and (entry := _ENTRY.match(line, len(mark))):
                self.entries[section, mark + entry[1]].append(ValueSpan(file, number, *entry.span(2)))
            elif entry := _ENTRY.match(line):
                self.entries[section, entry[1]].append(ValueSpan(file, number, *entry.span(2)))
        return section

    def entry(self, section: str, key: str) -> ValueSpan | None:
        """Return the cell of an INI value, or None. If a key is repeated, the first value counts."""
        return next(iter(self.entries.get((section, key), [])), None)

    def number(self, section: str, key: str, default: float) -> float:
        """Return an INI value as a number, or LinuxCNC's `default` if it is missing or empty."""
        cell = self.entry(section, key)
        return cell.number(key) if cell and cell.text else default

    def _expanded(self, text: str) -> str:
        """Return `text` with each [SECTION]KEY reference replaced by its INI value, if there is one."""
        return _INI_REFERENCE.sub(
            lambda found: cell.text if (cell := self.entry(found[1], found[2])) else found[0], text
        )

    def _read_named_hal(self, where: ValueSpan, include_chain: tuple[Path, ...]) -> None:
        """Read the HAL or Tcl file that the cell `where` names, or note that it is missing."""
        name = (self._expanded(where.text).split() or ["LIB:"])[0]
        target = in_folder(name, self.path.parent)
        if name.startswith("LIB:") or not target.is_file():
            if sets_no_geometry(name):
                return
            if (found := in_library(name, self.path.parent)) is None:
                self.missing.append(name.removeprefix("LIB:"))
                return
            target = found
            self._library_files.add(target)
        self._read_hal(self.files.included(target, where, include_chain), (*include_chain, target))

    def _read_hal(self, file: TextFile, include_chain: tuple[Path, ...]) -> None:
        """Read each command of a file. Of a Tcl file, only the plain commands outside any braces can be read."""
        words: list[ValueSpan] = []
        open_braces = 0
        for number, line in enumerate(file.lines, start=1):
            # A HAL file that we exported carries the INI values in comments.
            if not self.has_ini and (noted := re.match(r"# \[(\w+)\] (\w+) = (\S+)$", line)):
                self.entries[noted[1], noted[2]].append(ValueSpan(file, number, *noted.span(3)))
            command = line.split("#")[0].rstrip("; \t")
            words += _words(ValueSpan(file, number, 0, len(command.removesuffix("\\"))))
            if command.endswith("\\"):
                continue
            if file.path.suffix != ".tcl":
                self._read_command(words, include_chain)
            else:
                text = _TCL_REFERENCE.sub("0", " ".join(word.text for word in words))
                if not open_braces and not re.search(r"[][${};\"]|^eval ", text):
                    self._read_command(words, include_chain)
                elif _MAY_SET_GEOMETRY.search(text) and file.path.name not in self.scripts:
                    self.scripts.append(file.path.name)
                open_braces += text.count("{") - text.count("}")
            words = []

    def _read_command(self, words: list[ValueSpan], include_chain: tuple[Path, ...]) -> None:
        """Record the effect of one HAL command. Commands that cannot affect the geometry are ignored."""
        words = [word for word in words if word.text not in ("=>", "<=", "<=>")]
        written = [_in_hal_syntax(word.text) for word in words]
        self._reference_counts.update(".".join(found) for found in _INI_REFERENCE.findall(" ".join(written)))
        match [self._expanded(text) for text in written]:
            case ["setp", pin, _] | [pin, "=", _]:
                self.pins[self._real_name(pin)] = words[2]
            case ["alias", "pin", pin, alias]:
                self._aliases[alias] = self._real_name(pin)
            case ["sets", signal, _]:
                self._signal_values[signal] = words[2]
            case ["source", _]:
                self._read_named_hal(words[1], include_chain)
            case ["loadrt", module, *arguments] if module.split():
                self.modules[module := module.split()[0]] = words[1]
                for names in (text.removeprefix("names=") for text in arguments if text.startswith("names=")):
                    self._instances |= dict.fromkeys(names.split(","), module)
            case ["net", signal, *pins]:
                for pin in pins:
                    self._link(pin, Wire(signal, words[0]))
            case ["linkps", pin, signal] | ["linksp", signal, pin]:
                self._link(pin, Wire(signal, words[0]))
            case ["unlinkp", name] if (pin := self._real_name(name)) in self.wired:
                self._signal_pins[self.wired.pop(pin).signal].discard(pin)

    def _real_name(self, pin: str) -> str:
        return self._aliases.get(pin, pin)

    def _link(self, pin: str, wire: Wire) -> None:
        pin = self._real_name(pin)
        # The first pin gives a signal its own value, whatever `sets` gave it before.
        if not self._signal_pins[wire.signal]:
            self._signal_values.pop(wire.signal, None)
        self._signal_pins[wire.signal].add(pin)
        self.wired[pin] = wire

    def component_of(self, pin: str) -> str:
        """Return the name of the component that has this pin."""
        instance = pin.rpartition(".")[0]
        return self._instances.get(instance, instance.split(".")[0])

    def _written_value(self, name: str) -> ValueSpan | None:
        """Return the value on a pin's `setp` line, or on the `sets` line of its signal if nothing else drives that."""
        if (wire := self.wired.get(name)) is None:
            return self.pins.get(name)
        is_driven = any(_OUTPUT_PIN.fullmatch(pin) for pin in self._signal_pins[wire.signal])
        return None if is_driven else self._signal_values.get(wire.signal)

    def pin(self, name: str) -> ValueSpan | None:
        """Return the cell with a pin's value: in the command that sets it, or in the INI entry that this refers to."""
        cell = self._written_value(name)
        reference = _INI_REFERENCE.fullmatch(_in_hal_syntax(cell.text)) if cell else None
        return (self.entry(reference[1], reference[2]) or cell) if reference else cell

    def set_pin(self, name: str, text: str) -> None:
        """Give a new value to a pin.

        If its command refers to an INI entry that nothing else uses, that entry is changed. Otherwise the value goes
        into the command. Entries of joints and axes are never changed here, since LinuxCNC itself reads those
        sections. Without a command that we may edit, the INI file gets one, which runs after the HAL files.
        """
        cell, wire = self._written_value(name), self.wired.get(name)
        module = name.split(".")[0]
        if wire and any(
            pin != name and pin.startswith(f"{module}.") for pin in self._signal_pins[wire.signal]
        ):
            self._add_command(f"unlinkp {name}")  # the other pins on its signal need values of their own
            self._add_command(f"setp {name} {text}")
        elif cell is None or cell.file.path in self._library_files:
            self._add_command(f"sets {wire.signal} {text}" if wire else f"setp {name} {text}")
        else:
            reference = _INI_REFERENCE.fullmatch(_in_hal_syntax(cell.text))
            sole_user = (
                reference
                and self._reference_counts[".".join(reference.groups())] == 1
                and not reference[1].startswith(("JOINT_", "AXIS_"))
            )
            ((sole_user and self.pin(name)) or cell).write(text)

    def _add_command(self, command: str) -> None:
        last = (
            self.entries.get(("HAL", "HALCMD"))
            or self.entries.get(("HAL", "HALFILE"))
            or [self.headers["HAL"]]
        )[-1]
        last.file.add_after(last.line, f"HALCMD = {command}")


def _words(line: ValueSpan) -> list[ValueSpan]:
    return [
        line._replace(start=line.start + word.start(), stop=line.start + word.end())
        for word in _WORD.finditer(line.text)
    ]


def _in_hal_syntax(text: str) -> str:
    """Return `text` with Tcl's references to INI entries, such as $::JOINT_0(HOME), written as HAL writes them."""
    return _TCL_REFERENCE.sub(r"[\1]\2", text)
