"""Every option of a job, and its checks. It imports nothing heavy, so that `geosynth --help` is quick."""

# ruff: noqa: RUF009 (`_option` returns a dataclass field)

import difflib
import math
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

from geosynth import limits
from geosynth.errors import InputError

# A file, written FILE, FILE#LAYER, FILE:COLUMN or FILE#LAYER:COLUMN; a data frame or geometry;
# or a pair (file or data frame, column).
Source = Any

SMOOTHNESSES = (0.5, 1.5, 2.5)
RANGE_RULES = ("half", "select", "prior")
# The name of the method that `epsilon` calls for.
PRIVATE = "private"


class SavedSeed(int):
    """A seed from a settings file. If a run saved the file, the seed `was_used`, and the file may hold the
    `fingerprint` of that run's records.
    """

    was_used = False
    fingerprint = ""


def _option(default: Any, section: str, form: str, metavar: str, text: str, **more: Any) -> Any:
    """`form` says how a flag is parsed: see `geosynth.cli.flags`."""
    metadata = {"section": section, "form": form, "metavar": metavar, "help": text, **more}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of one job. A flag `--finest-scale` is the keyword and the TOML key `finest_scale`."""

    area: Source = _option(None, "input", "source", "FILE", "study polygons; their union is the domain")
    categorical: Sequence[str] = _option(
        (), "input", "names", "A,B", "columns of labels to release; one that is not named is never released"
    )
    numeric: Sequence[str] = _option((), "input", "names", "C,D", "columns of numbers to release")
    time: Sequence[str] = _option(
        (), "input", "names", "COL,COL", "dates, dates with times, or times of day; the main one first"
    )
    period: Mapping[str, str] = _option(
        {}, "input", "pairs", "COL=UNIT", "a date column, released as its year, month or week"
    )
    by_place: Mapping[str, Source] = _option(
        {}, "input", "source_pairs", "NAME=FILE:COL", "a label filled from the polygon under each point"
    )
    count: str | None = _option(
        None, "input", "text", "COL", "how many records each row stands for, in a table of places"
    )
    person: str | None = _option(
        None, "input", "text", "COL", "whose row it is, such as a patient or household id; never released"
    )
    missing: Mapping[str, Sequence[str]] = _option(
        {}, "input", "codes", "COL=A,B", "codes for unknown, such as age=999,-9, in a mark or a map layer"
    )
    min_count: int = _option(5, "input", "int", "N", "labels held by fewer people are pooled")
    release_anyway: Sequence[str] = _option(
        (), "input", "names", "A,B", "marks to release although they look like identifiers or coordinates"
    )
    x: str | None = _option(None, "input", "text", "COL", "a table's easting or longitude column")
    y: str | None = _option(None, "input", "text", "COL", "a table's northing or latitude column")
    geometry: str | None = _option(
        None, "input", "text", "COL", "a table's column of whole locations, such as WKT or (lat, lon)"
    )
    crs: Any = _option(
        None,
        "input",
        "text",
        "CRS",
        "the points' CRS, such as EPSG:25830; or local, local:km or local:ft for a plane",
    )
    layer: str | None = _option(None, "input", "text", "NAME", "the points' layer or sheet")
    encoding: str | None = _option(None, "input", "text", "NAME", "a text file's encoding, such as cp1252")
    decimal: str | None = _option(
        None, "input", "text", "MARK", "the decimal mark of numbers written as text", choices=(".", ",")
    )
    date_order: str | None = _option(
        None, "input", "text", "ORDER", "how to read a date such as 01/02/2024", choices=("dmy", "mdy")
    )
    addresses: Source = _option(
        None, "input", "source", "FILE[:COL]", "address pool, with optional weights: records go there only"
    )
    streets: Source = _option(
        None, "input", "source", "FILE[:COL]", "street lines or an OpenStreetMap extract, with a road class"
    )
    exclude: Sequence[Source] = _option(
        (), "input", "sources", "FILE", "polygons where no point may fall, such as water; repeat for more"
    )
    distance_to: Mapping[str, Source] = _option(
        {}, "input", "source_pairs", "NAME=FILE", "points, lines or polygons whose distance may matter"
    )
    population: Source = _option(
        None, "input", "source", "FILE[:COL]", "counts of people, by polygon or pixel, as the base measure"
    )
    covariates: Sequence[Source] = _option(
        (), "input", "sources", "FILE[:COL]", "a continuous raster or polygon attribute"
    )
    class_covariates: Sequence[Source] = _option(
        (), "input", "sources", "FILE[:COL]", "a raster or polygon attribute of classes"
    )

    method: str = _option(
        "default", "model", "text", "NAME", "the default model, or the paper's", choices=("default", "paper")
    )
    finest_scale: float | None = _option(
        None, "model", "float", "METRES", "the finest scale that the model may learn (default: automatic)"
    )
    family: Mapping[str, str] = _option(
        {}, "model", "pairs", "COL=NAME", "a numeric mark's family: auto, gaussian or poisson"
    )
    bounds: Mapping[str, tuple[float | None, float | None]] = _option(
        {}, "model", "ranges", "COL=LOW:HIGH", "a numeric mark's bounds; either may be left out"
    )
    impossible: Sequence[Mapping[str, Any]] = _option(
        (), "model", "rules", "A=X,B=Y", "a combination of labels that is never drawn; repeat for more"
    )
    rule: Sequence[str] = _option(
        (),
        "model",
        "texts",
        "RULE",
        "an order that every row keeps, such as 'died >= onset'; repeat for more",
    )
    drop_rule: Sequence[str] = _option(
        (),
        "model",
        "texts",
        "A[,B]",
        "keep no found rule between these marks, or of this one; repeat for more",
    )
    synthesize: Sequence[str] = _option(
        (), "model", "names", "location,A", "synthesise only these, and release the rest as they are"
    )
    replacement: str = _option(
        "auto",
        "model",
        "text",
        "HOW",
        "whether an address can take several records (default: as in the real ones)",
        choices=("auto", "with", "without"),
    )
    candidates: str = _option(
        "cells",
        "model",
        "text",
        "KIND",
        "without addresses, points go anywhere in a cell, on grid centres, or on uniform draws",
        choices=("cells", "grid", "uniform"),
    )
    grid: int | None = _option(
        None,
        "model",
        "int",
        "N",
        "an N by N grid of cells or candidates "
        "(default: 50 where one is used; 150 for the paper's cells under map layers)",
    )
    independent_groups: bool = _option(False, "model", "switch", "", "groups do not borrow from each other")
    knots: int = _option(72, "model", "int", "N", "knots of the paper's model and of parametric marks")
    spatial_range: float | str = _option(
        "half", "model", "number_or_text", "METRES", "their effective range: metres, half, select or prior"
    )
    smoothness: float = _option(0.5, "model", "float", "NU", "their Matern smoothness", choices=SMOOTHNESSES)
    draws: int | None = _option(
        None,
        "model",
        "int",
        "N",
        "posterior draws to keep; each replicate needs its own (default: 100, or 20 for big files)",
    )
    seed: int | None = _option(None, "model", "int", "S", "makes the job repeatable; keep it confidential")

    epsilon: float | None = _option(
        None, "privacy", "float", "E", "release with differential privacy; lower is safer and coarser"
    )
    delta: float = _option(1e-9, "privacy", "float", "D", "the chance that a rare label slips through")
    labels: Mapping[str, Sequence[str]] = _option(
        {}, "privacy", "codes", "COL=A,B", "a mark's labels from a public codebook, which then cost nothing"
    )
    person_cap: int = _option(1, "privacy", "int", "N", "the most rows of one --person that are counted")

    regions: Source = _option(
        None, "scale", "source", "FILE", "polygons to fit one by one (default: automatic tiles for big files)"
    )
    region_size: int | None = _option(
        None,
        "scale",
        "int",
        "N",
        "the most records in a region (default: 50,000; in a larger file without addresses, 20,000)",
    )
    workers: int | None = _option(None, "scale", "int", "N", "local processes (default: one per core)")
    scheduler: str | None = _option(None, "scale", "text", "ADDRESS", "fit regions on this Dask cluster")
    checkpoint: Any = _option(
        None, "scale", "path", "DIR", "where finished regions wait for a restart (default: beside --out)"
    )

    close: float | None = _option(None, "audit", "float", "METRES", "the distance that counts as close")
    similar: Mapping[str, float] = _option(
        {}, "audit", "numbers", "COL=GAP", "the difference that counts as similar; for a time, in days"
    )
    zones: Source = _option(None, "audit", "source", "FILE[:COL]", "polygons in which to compare counts")
    edge_correction: bool = _option(False, "audit", "switch", "", "correct the L function for edge effects")
    formulas: Sequence[str] = _option(
        (), "audit", "texts", "[FAMILY:]FORMULA", "a regression to compare, such as 'poisson: age ~ sex'"
    )
    max_type_s: float | None = _option(None, "audit", "float", "P", "ceiling on any record's Type S risk")
    max_type_a: float | None = _option(None, "audit", "float", "P", "ceiling on any record's Type A risk")
    max_membership: float | None = _option(None, "audit", "float", "AUC", "ceiling on the membership test")
    membership: bool = _option(True, "audit", "switch", "", "refit on half of the records to test membership")

    replicates: int = _option(10, "release", "int", "L", "how many synthetic data sets to release")
    formats: Sequence[str] = _option((), "release", "names", "parquet,csv", "also write the points so")

    @property
    def is_private(self) -> bool:
        return self.epsilon is not None

    @property
    def method_name(self) -> str:
        return PRIVATE if self.is_private else self.method

    @property
    def ceilings(self) -> dict[str, float]:
        stated = {"type_s": self.max_type_s, "type_a": self.max_type_a, "membership": self.max_membership}
        return {name: value for name, value in stated.items() if value is not None}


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
