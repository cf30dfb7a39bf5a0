"""The `geosynth` command: a thin shell over the Python functions."""

import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from geosynth.cli.flags import parser
from geosynth.errors import CeilingError, GeosynthWarning, InputError

BAD_INPUT = 2
OVER_CEILING = 3
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = vars(parser().parse_args(arguments))
    log, handler = logging.getLogger("geosynth"), logging.StreamHandler(sys.stdout)
    level = log.level
    if hasattr(sys.stdout, "reconfigure"):  # a legacy console must not choke on a label
        sys.stdout.reconfigure(errors="backslashreplace")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        from geosynth.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("default", GeosynthWarning)
            warnings.showwarning = _show
            getattr(commands, parsed.pop("command"))(parsed)
    except (InputError, CeilingError) as error:
        print(f"geosynth: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else OVER_CEILING
    except KeyboardInterrupt:
        print("geosynth: interrupted; nothing was written.", file=sys.stderr)
        return INTERRUPTED
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


def _show(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
