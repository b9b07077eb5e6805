"""What users' programs rely on. A line of interface.txt may be added, and never changed or removed.

`python -m tests.promises.test_interface` prints today's.
"""

import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path

import click

import acquisition
import calib
import procedures
from procedures.main import main

MEMBERS = {"Machine": ["name", "kind", "joints", "parameters", "forward", "inverse"]}


def commands(command=main, name="calib"):
    yield name, command
    for word, below in sorted(getattr(command, "commands", {}).items()):
        yield from commands(below, f"{name} {word}")


def arguments(name, function):
    yield name
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        where = {p.KEYWORD_ONLY: "keyword", p.VAR_KEYWORD: "more keywords"}.get(p.kind, place)
        yield f"{name}({where}: {p.name}{'' if p.default is p.empty else f' = {p.default!r}'})"


def python_names():
    for package in (calib, acquisition):
        for name in sorted(package.__all__):
            thing, whole = getattr(package, name), f"{package.__name__}.{name}"
            if not inspect.isclass(thing):
                yield from arguments(whole, thing)
                continue
            yield whole
            own = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - set(dir(Exception))
            for member in MEMBERS.get(name) or sorted(n for n in own if n[0] != "_"):
                method = getattr(thing, member, None)
                yield from (
                    arguments(f"{whole}.{member}", method)
                    if inspect.isfunction(method)
                    else [f"{whole}.{member}"]
                )


def interface():
    yield from python_names()
    for name, command in commands():
        yield name
        for place, p in enumerate(p for p in command.params if isinstance(p, click.Argument)):
            yield f"{name} {place}: {p.name.upper()}"
        for p in (p for p in command.params if isinstance(p, click.Option)):
            yield from (
                f"{name} {flag} {choice}".strip()
                for flag in p.opts
                for choice in getattr(p.type, "choices", [""])
            )


def test_the_interface_is_the_listed_one():
    assert set(interface()) == set(Path(__file__).with_name("interface.txt").read_text().splitlines())


def test_every_command_has_an_example():
    assert not [
        name
        for name, command in commands()
        if not hasattr(command, "commands") and f"Example: {name}" not in command.help
    ]


def test_nothing_needs_posix_at_import():
    packages = (calib, acquisition, procedures)
    modules = [
        m.name
        for package in packages
        for m in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    ]
    script = (
        "import importlib, signal, socket, sys, serial, click, pandas, scipy.stats, lmfit, matplotlib.figure, rich\n"
        "sys.modules.update(dict.fromkeys(['termios', 'tty', 'pty', 'fcntl', 'resource', 'pwd', 'grp']))\n"
        "del signal.SIGHUP, socket.AF_UNIX\n"
        "print(len([importlib.import_module(name) for name in sys.argv[1:]]))"
    )
    assert int(subprocess.check_output([sys.executable, "-c", script, *modules])) > 200


def test_a_closed_pipe_leaves_no_traceback(samples):
    folder = samples / "hexapod-simulated"
    command = [Path(sys.executable).with_name("calib"), "fk", folder / "machine.toml", folder / "poses.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        run.stdout.close()
        assert run.stderr.read() == b""


if __name__ == "__main__":
    print(*interface(), sep="\n")
