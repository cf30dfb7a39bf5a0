"""What a command does before it loads the package, which takes a tenth of a small run."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from geosynth import options
from geosynth.cli.merging import with_settings


def head_start(command: str, **flags: Any) -> AbstractContextManager[None]:
    """Start the workers of a whole run, so that they load the package at the same time."""
    if command not in ("demo", "run") or flags.get("dry_run") or not flags.get("out"):
        return nullcontext()
    from geosynth.pipeline.workers.parallel import ready_workers  # `--help` has no need of it.

    asked = with_settings(command, **flags).get("workers")
    return ready_workers(options.resolve({"workers": asked}, ["workers"]).workers)
