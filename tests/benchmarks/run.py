"""Prints the table of docs/performance.md: python -m tests.benchmarks.run [WORD]

Each case runs in a process of its own, on one thread, so that its peak memory is its own.
"""

import json
import os
import resource
import subprocess
import sys
import time
from importlib import import_module

MODULES = ("fitting", "shop_floor", "dynamics", "camera", "planning")


def all_cases():
    return {k: v for name in MODULES for k, v in import_module(f"tests.benchmarks.{name}").CASES.items()}


def measure(name):
    work = all_cases()[name]()
    work()
    times = []
    while len(times) < 3 or (sum(times) < 2 and len(times) < 15):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    children = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    peak = children or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([sorted(times)[len(times) // 2], None if children else peak / 1024]))


def main(word=""):
    print("| work | seconds | peak MB |\n|---|---|---|")
    for name in (name for name in all_cases() if word in name):
        command = [sys.executable, "-m", __spec__.name, "--one", name]
        seconds, peak = json.loads(
            subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
        )
        print(f"| {name} | {seconds:.3g} | {f'{peak:.0f}' if peak else ''} |", flush=True)


if __name__ == "__main__":
    measure(sys.argv[2]) if sys.argv[1:2] == ["--one"] else main(*sys.argv[1:])
