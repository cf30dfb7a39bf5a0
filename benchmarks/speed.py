"""Whole runs of the command line, audit included, by this checkout and by an earlier release in turn.

    python benchmarks/speed.py                    # every job of `workloads.py`
    python benchmarks/speed.py default wide --repeats 3

Both run on this interpreter and its libraries. Memory is the peak of all processes together. All data are
simulated. It needs git, and psutil, which the `cluster` extra brings.
"""

import argparse
import compileall
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil
from workloads import WORKLOADS

CHECKOUT, EARLIER_RELEASE = Path(__file__).parents[1], "0b0a28f"
# Reading a process's memory takes time from it, so that is done only so many seconds apart.
MEMORY_INTERVAL = 0.5


class Measured(NamedTuple):
    seconds: float
    gigabytes: float
    metrics: dict


def measure(code, arguments, out):
    """One run of the package in the folder `code`. Pages that processes share are counted once."""
    command = [sys.executable, "-m", "geosynth", "run", *map(str, arguments), "--out", out, "--overwrite"]
    start, peak = time.perf_counter(), 0
    # Python looks for a module in the working folder first, and so do its workers.
    process = psutil.Popen(command, cwd=code, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [one.memory_full_info() for one in (process, *process.children(recursive=True))]
            peak = max(peak, sum(getattr(size, "pss", size.rss) for size in sizes))
        with suppress(psutil.TimeoutExpired):
            if status := process.wait(MEMORY_INTERVAL):
                sys.exit(status)
    seconds = time.perf_counter() - start
    return Measured(seconds, peak / 1e9, json.loads((out / "confidential" / "metrics.json").read_text()))


def compare(name, versions, repeats, folder):
    """The versions take turns, so that a change in the machine's speed meets them alike."""
    arguments, runs = WORKLOADS[name](folder), {version: [] for version in versions}
    for seed in range(1, repeats + 1):
        for version, code in versions.items():
            run = measure(code, [*arguments, "--seed", seed], folder / version)
            runs[version].append(run)
            poor = [part["part"] for part in run.metrics["convergence"] if part["poor"]]
            figures = {key: round(value, 3) for key, value in run.metrics["headline"].items() if value}
            print(
                f"  {version}: {run.seconds:.1f} s, {run.gigabytes:.2f} GB, unmixed {poor}, {figures}",
                flush=True,
            )
    then, now = (median(run.seconds for run in own) for own in runs.values())
    memory_then, memory_now = (median(run.gigabytes for run in own) for own in runs.values())
    print(
        f"{name}: {then / now:.2f} times as fast, in {memory_now / memory_then:.2f} of the memory", flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", help=f"some of: {', '.join(WORKLOADS)}")
    parser.add_argument("--repeats", type=int, default=1, help="the medians of so many seeds are compared")
    parser.add_argument("--against", default=EARLIER_RELEASE, help="the commit to compare with")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        earlier = Path(scratch) / "code"
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", CHECKOUT, earlier], check=True)
        subprocess.run(["git", "-C", earlier, "checkout", "--quiet", arguments.against], check=True)
        for code in earlier, CHECKOUT:  # as pip does for an installed package
            compileall.compile_dir(code / "geosynth", quiet=1)
        for name in arguments.jobs or WORKLOADS:
            compare(name, {"earlier": earlier, "this": CHECKOUT}, arguments.repeats, Path(scratch))


if __name__ == "__main__":
    main()
