"""Checking the options that a user gives, from Python, flags or a file alike."""

import difflib
import math
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any

from geosynth import limits
from geosynth.errors import InputError
from geosynth.settings import RANGE_RULES, SavedSeed, Settings

OPTIONS = {option.name: option for option in fields(Settings)}
# The options that take files or frames, and the form of each.
SOURCES = {name: one.metadata["form"] for name, one in OPTIONS.items() if "source" in one.metadata["form"]}


def _in(*sections: str) -> list[str]:
    return [name for name, option in OPTIONS.items() if option.metadata["section"] in sections]


FIT = _in("input", "model", "privacy", "scale")
RUN = [*FIT, *_in("audit", "release")]
SAMPLE = ["replicates", "seed", "formats", "workers"]
EVALUATE = [*_in("input", "audit"), "synthesize", "seed", "workers"]
# What a model file may say of its fit. Where work runs, and how it is audited, is for the user alone to say.
OF_A_MODEL = [*_in("input", "model", "privacy"), "regions", "region_size"]
COMPARE = [name for name in RUN if not name.startswith(("max_", "formulas", "formats", "checkpoint"))]
OF_COMMAND = {
    "demo": SAMPLE,
    "run": RUN,
    "fit": FIT,
    "sample": SAMPLE,
    "evaluate": EVALUATE,
    "compare": COMPARE,
    "qgis-plugin": [],
}

_LEAST = {"min_count": 1, "grid": 2, "knots": limits.FEWEST_KNOTS, "draws": 4, "seed": 0, "region_size": 500}
_SMALLEST_SCALE, _LARGEST_SCALE = 1, 10_000_000
_EPSILONS, _DELTAS, _LARGEST_CAP = (0.01, 1e6), (1e-15, 1e-3), 1000


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_names(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean '{near[0]}'?" if near else f"The options are: {', '.join(known)}."
            raise InputError(f"There is no option '{name}' here. {hint}")


def resolve(given: Mapping[str, Any], known: Collection[str], base: Settings | None = None) -> Settings:
    """Settings from the `given` options, which must be among the `known`. None leaves an option as it is."""
    check_names(given, known)
    values = {name: _convert(name, value) for name, value in given.items() if value is not None}
    settings = replace(base or Settings(), **values)
    _check_sizes(settings)
    _check_together(settings, known)
    _check_privacy(settings, known)
    return settings


def _convert(name: str, value: Any) -> Any:
    metadata = OPTIONS[name].metadata
    try:
        value = _FORMS[metadata["form"]](value)
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"{flag(name)} takes {_WANTED[metadata['form']]}; see --help-all.") from None
    if "choices" in metadata and value not in metadata["choices"]:
        raise InputError(f"{flag(name)} must be one of: {' '.join(map(str, metadata['choices']))}")
    return value


def _whole(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral | str):
        raise TypeError
    return value if isinstance(value, SavedSeed) else int(value)


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | str) or math.isnan(float(value)):
        raise TypeError
    return float(value)


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise TypeError
    return bool(value)


def _names(value: Any) -> tuple[Any, ...]:
    return (
        tuple(name for name in value.split(",") if name.strip()) if isinstance(value, str) else tuple(value)
    )


def _several(value: Any) -> tuple[Any, ...]:
    """A list; or one item, which may itself be a pair (frame, column)."""
    pair = isinstance(value, tuple) and len(value) == 2 and hasattr(value[0], "geometry")
    return tuple(value) if isinstance(value, list | tuple) and not pair else (value,)


def _range(value: Any) -> tuple[float, float]:
    ends = value.split(":") if isinstance(value, str) else value
    low, high = (None if end in (None, "") else _number(end) for end in ends)
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if not low < high:
        raise ValueError
    return low, high


def _number_or_text(value: Any) -> float | str:
    return value if value in RANGE_RULES else _number(value)


def _mapping(convert: Callable[[Any], Any]) -> Callable[[Any], dict[Any, Any]]:
    return lambda value: {name: convert(item) for name, item in value.items()}


def _rules(value: Any) -> tuple[dict[Any, Any], ...]:
    rules = tuple(dict(rule.items()) for rule in _several(value))
    if not all(rules):
        raise ValueError
    return rules


def _codes(value: Any) -> tuple[str, ...]:
    codes = (
        value.split(",") if isinstance(value, str) else value if isinstance(value, Collection) else [value]
    )
    return tuple(filter(None, (str(code).strip() for code in codes)))


def _as_is(value: Any) -> Any:
    return value


_FORMS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("text", "source"), _as_is),
    **dict.fromkeys(("texts", "sources"), _several),
    "path": os.fspath,
    "int": _whole,
    "float": _number,
    "switch": _switch,
    "names": _names,
    "number_or_text": _number_or_text,
    "pairs": _mapping(lambda text: text.strip().lower()),
    "source_pairs": _mapping(_as_is),
    "numbers": _mapping(_number),
    "ranges": _mapping(_range),
    "rules": _rules,
    "codes": _mapping(_codes),
}
_WANTED = {
    "path": "a folder",
    "int": "a whole number",
    "float": "a number",
    "switch": "true or false",
    "names": "a list of names",
    "number_or_text": "a number of metres, half, select or prior",
    "pairs": "a word for each column, as in COLUMN=WORD",
    "source_pairs": "a file for each name, as in NAME=FILE:COLUMN",
    "numbers": "a number for each column, as in age=5",
    "ranges": "a lower and a higher bound for each column, as in age=16:98",
    "rules": "a label for each of some columns, as in sex=male,cause=ovarian",
    "codes": "some codes for each column, as in age=999,-9",
}


def _check_sizes(settings: Settings) -> None:
    for name, option in OPTIONS.items():
        value, form = getattr(settings, name), option.metadata["form"]
        if form == "int" and value is not None and value < _LEAST.get(name, 1):
            raise InputError(f"{flag(name)} must be at least {_LEAST.get(name, 1)}.")
        if isinstance(value, float) and not 0 < value < math.inf:
            raise InputError(f"{flag(name)} must be a number above zero.")
    if (settings.seed or 0) >= 2**limits.SEED_BITS:
        raise InputError(f"--seed must be below 2 to the power {limits.SEED_BITS}.")
    if settings.finest_scale is not None and not _SMALLEST_SCALE <= settings.finest_scale <= _LARGEST_SCALE:
        raise InputError(
            f"--finest-scale is in metres, and must be at least {_SMALLEST_SCALE} "
            f"and at most {_LARGEST_SCALE:,}."
        )
    limits.check("replicates", settings.replicates, limits.REPLICATES, "Lower --replicates.")
    limits.check("posterior draws", settings.draws or 0, limits.REPLICATES, "Lower --draws.")
    limits.check("grid cells", (settings.grid or 0) ** 2, limits.GRID_CELLS, "Lower --grid.")
    limits.check("knots", settings.knots, limits.KNOTS, "Lower --knots.")


def _check_together(settings: Settings, known: Collection[str]) -> None:
    if set(settings.family.values()) - {"auto", "gaussian", "poisson"}:
        raise InputError("A mark's --family must be auto, gaussian or poisson.")
    if set(settings.formats) - {"gpkg", "parquet", "csv"}:
        raise InputError("--formats can list parquet and csv. The GeoPackage is always written.")
    if settings.geometry is not None and (settings.x, settings.y) != (None, None):
        raise InputError("--geometry and --x with --y both say where the points are. Give one or the other.")
    if settings.max_membership is not None and not settings.membership:
        raise InputError("--max-membership needs the membership test. Drop it, or drop --no-membership.")
    if (settings.draws or settings.replicates) < settings.replicates and "replicates" in known:
        raise InputError("Each replicate needs its own posterior draw. Raise --draws, or leave it out.")
    if settings.addresses is None and settings.replacement != "auto":
        raise InputError("--replacement applies to an address pool. Give --addresses, or drop it.")
    if settings.addresses is not None and (settings.candidates != "cells" or settings.grid is not None):
        raise InputError("With --addresses, the addresses are the candidates. Drop --candidates and --grid.")
    if settings.streets is not None and settings.addresses is not None:
        raise InputError("--streets and --addresses both say where a record can be. Give one of them.")
    if settings.streets is not None and (settings.candidates != "cells" or settings.grid is not None):
        raise InputError("With --streets, points are placed along them. Drop --candidates and --grid.")
    if settings.addresses is not None and settings.population is not None:
        raise InputError(
            "--addresses and --population both say where a record can be. "
            "Give one, or weight the addresses with --addresses FILE:COLUMN."
        )


def _check_privacy(settings: Settings, known: Collection[str]) -> None:
    if settings.epsilon is not None and not _EPSILONS[0] <= settings.epsilon <= _EPSILONS[1]:
        raise InputError(f"--epsilon must lie from {_EPSILONS[0]} to {_EPSILONS[1]:,.0f}. A usual one is 1.")
    if not _DELTAS[0] <= settings.delta <= _DELTAS[1]:
        raise InputError(f"--delta must lie from {_DELTAS[0]} to {_DELTAS[1]}, and far below 1 / records.")
    limits.check("rows of one person", settings.person_cap, _LARGEST_CAP, "Lower --person-cap.")
    if settings.person_cap > 1 and settings.person is None:
        raise InputError("--person-cap counts the rows of one --person. Give that, or drop it.")
    # `compare` takes them for its `epsilons`.
    if not settings.is_private and list(known) != COMPARE:
        for name in _in("privacy"):
            if getattr(settings, name) != getattr(Settings(), name):
                raise InputError(f"{flag(name)} applies to a private release. Give --epsilon, or drop it.")
