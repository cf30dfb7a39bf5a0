"""The `geosynth` command: a thin shell over the Python functions."""

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from geosynth.cli.console import BAD_INPUT, INTERRUPTED, OVER_CEILING, complain, say, telling
from geosynth.cli.flags import parser
from geosynth.errors import CeilingError, InputError, enough_memory
from geosynth.options import resolve
from geosynth.parallel.startup import load_for_good, stand_ins


def main(arguments: Sequence[str] | None = None) -> int:
    if hasattr(sys.stdout, "reconfigure"):  # a legacy console must not choke on a label
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with stand_ins:
            parsed = vars(parser().parse_args(arguments))
        with enough_memory(), _head_start(**parsed):
            commands = load_for_good("geosynth.cli.commands")
            with telling(say, lambda text: complain(f"Warning: {text}")):
                commands.execute(**parsed)
    except (InputError, CeilingError) as error:
        complain(f"geosynth: {error}")
        return BAD_INPUT if isinstance(error, InputError) else OVER_CEILING
    except KeyboardInterrupt:
        complain("geosynth: interrupted; no unfinished output was written.")
        return INTERRUPTED
    return 0


def _head_start(command: str, **flags: Any) -> AbstractContextManager[None]:
    """Start the workers of a whole run, so that they load the package while this process does.

    Loading takes a tenth of a small run.
    """
    if command not in ("demo", "run") or flags.get("dry_run") or not flags.get("out"):
        return nullcontext()
    if "settings" in flags:  # It may set the workers, and may be a pipe, which can be read only once.
        return nullcontext()
    from geosynth.parallel.executor import ready_workers  # `--help` has no need of it.

    return ready_workers(resolve({"workers": flags.get("workers")}, ["workers"]).workers)
