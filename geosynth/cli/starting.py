"""What a command does before it loads the package, which takes a tenth of a small run."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from geosynth import options


def head_start(command: str, **flags: Any) -> AbstractContextManager[None]:
    """Start the workers of a whole run, so that they load the package at the same time."""
    if command not in ("demo", "run") or flags.get("dry_run") or not flags.get("out"):
        return nullcontext()
    if "settings" in flags:  # It may set the workers, and may be a pipe, which can be read only once.
        return nullcontext()
    from geosynth.parallel.executor import ready_workers  # `--help` has no need of it.

    return ready_workers(options.resolve({"workers": flags.get("workers")}, ["workers"]).workers)
