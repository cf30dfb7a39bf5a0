"""The `geosynth` command: a thin shell over the Python functions."""

import sys
from collections.abc import Sequence

from geosynth.cli.console import BAD_INPUT, INTERRUPTED, OVER_CEILING, complain, say, telling
from geosynth.cli.flags import parser
from geosynth.cli.starting import head_start
from geosynth.errors import CeilingError, InputError, enough_memory
from geosynth.parallel.startup import load_for_good, stand_ins


def main(arguments: Sequence[str] | None = None) -> int:
    if hasattr(sys.stdout, "reconfigure"):  # a legacy console must not choke on a label
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with stand_ins:
            parsed = vars(parser().parse_args(arguments))
        with enough_memory(), head_start(**parsed):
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
