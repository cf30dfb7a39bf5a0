"""Which fields of a layer a job reads. The plug-in copies no others."""

import re
from collections.abc import Sequence

from geosynth.io.read.names import find_name, matches, tidy
from geosynth.settings import Settings

_SHAPEFILE_LETTERS = 10
_TAKEN_IN_A_RELEASE = ("replicate", "geometry")
_DESCRIBED = {"synthetic": "the released points", "holdout": "the hold-out records"}


def needed_fields(layer: str, fields: Sequence[str], settings: Settings) -> list[str]:
    """`layer` is the name of the command's argument or option, such as "points" or "area"."""
    count, person = ([] if name is None else [name] for name in (settings.count, settings.person))
    if layer in ("points", "real"):
        found = [
            find_name(name, fields, "column", "the points") for name in _marks(settings) + count + person
        ]
    elif layer in _DESCRIBED:
        required = _marks(settings) + (person if layer == "holdout" else [])
        found = [field for name in required for field in _released_as(name, fields, _DESCRIBED[layer])]
        found += [field for name in ("replicate", *count) for field in matches(name, fields)]
    else:
        found = []
    return [field for field in fields if field in found]


def _marks(settings: Settings) -> list[str]:
    """A label that is filled by place may be listed among the marks, but is read from no field."""
    read = [name for name in settings.categorical if not matches(name, settings.by_place)]
    return [name for name in map(tidy, (*read, *settings.numeric, *settings.time, *settings.period)) if name]


def _released_as(name: str, fields: Sequence[str], what: str) -> list[str]:
    """Every field that could hold a mark: a format may have numbered its name, or cut it short."""
    exact = matches(name, fields)
    if exact and name.lower() not in _TAKEN_IN_A_RELEASE:
        return exact
    numbered = [field for field in fields if re.fullmatch(rf"{re.escape(name)}_\d+", field)]
    found = exact + numbered + matches(name[:_SHAPEFILE_LETTERS], fields)
    return found or [find_name(name, fields, "column", what)]
