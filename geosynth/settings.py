"""Every option of a job: its default, its form, and its wording on the command line.

Its Python type and description are in `geosynth.api.keywords`.
This module imports nothing heavy, so that `geosynth --help` is quick.
"""

# ruff: noqa: RUF009 (`_option` returns a dataclass field)

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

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
