"""The options as Python keywords: what each accepts, and its description for `help()` and editors.

`Settings` holds the defaults and the command line's wording. A keyword goes in the class of the functions
that take it. Each accepts None, which stands for its default.
"""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar, dataclass_transform

import numpy as np
import pandas as pd
from pyproj import CRS
from shapely import Geometry

FilePath: TypeAlias = str | os.PathLike[str]
# GeoDataFrames and GeoSeries are among pandas' two types.
Data: TypeAlias = FilePath | pd.DataFrame | pd.Series | Geometry
DataOrColumn: TypeAlias = Data | tuple[Data, str | int | None]
Names: TypeAlias = str | Iterable[str]
Whole: TypeAlias = int | np.integer[Any]
Number: TypeAlias = float | np.floating[Any] | Whole
Code: TypeAlias = str | Number
Combination: TypeAlias = Mapping[str, object]

T = TypeVar("T")


@dataclass_transform(kw_only_default=True)
def _seen_by_jedi(keywords: T) -> T:
    """Let Jedi, which completes code in many editors, find a TypedDict's keys.

    Type checkers read `**options: Unpack[FitOptions]`, but Jedi does not. It does follow `**options` into a
    call of what it takes for a dataclass, so each function passes them through `FitOptions(**options)`.
    """
    return keywords


@_seen_by_jedi
class _CommonOptions(TypedDict, total=False):
    """Taken by `fit`, `evaluate`, `compare` and `run`."""

    categorical: Names | None
    """The categorical marks, as in ``["race", "sex"]`` or ``"race,sex"``."""
    numeric: Names | None
    """The numeric marks, as in ``["age"]``."""
    time: Names | None
    """Columns of dates, dates with times, or times of day, as in ``["onset", "died"]``. The first date is
    modelled over the calendar, and the others by their gaps from it."""
    period: Mapping[str, str] | None
    """Date columns, each released as its "year", "month" or "week", as in ``{"died": "month"}``."""
    by_place: Mapping[str, DataOrColumn] | None
    """Labels to fill from the polygon under each point, as in ``{"district": (districts, "name")}``."""
    count: str | None
    """In a table of places, the column that says how many records each row stands for."""
    person: str | None
    """The column that says whose row it is, such as a patient, household or address id. It is never released.
    The guards and the audit then count people instead of rows."""
    missing: Mapping[str, Code | Collection[Code]] | None
    """Codes for unknown in a mark or a map layer, as in ``{"age": [999, -9], "sex": "U"}``."""
    min_count: Whole | None
    """Labels held by fewer people are pooled."""
    release_anyway: Names | None
    """Marks to release although they look like identifiers or coordinates. The report says that you did."""
    x: str | None
    """A table's column of eastings or longitudes. By default it is looked for."""
    y: str | None
    """A table's column of northings or latitudes. By default it is looked for."""
    geometry: str | None
    """A table's column of whole locations, such as WKT, in place of `x` and `y`."""
    crs: str | Whole | CRS | None
    """The points' CRS, such as ``"EPSG:25830"``. For a plane that is nowhere on Earth, give "local",
    "local:km" or "local:ft"."""
    layer: str | None
    """The layer or sheet that holds the points, in a file with several."""
    encoding: str | None
    """A text file's encoding, such as ``"cp1252"``."""
    decimal: Literal[".", ","] | None
    """The decimal mark of numbers that are written as text."""
    date_order: Literal["dmy", "mdy"] | None
    """Whether the day or the month comes first in a date such as 01/02/2024."""
    addresses: DataOrColumn | None
    """An address pool: records are placed on these points only. Add a column to weight them, as in
    ``(houses, "units")``."""
    streets: DataOrColumn | None
    """Street centre lines, or the path of an OpenStreetMap extract. Records are placed along them as the real
    ones are. Add a column of road classes, as in ``(streets, "highway")``."""
    exclude: Data | Sequence[Data] | None
    """Polygons in which no synthetic point falls, as in ``[water, "airfield.gpkg"]``."""
    distance_to: Mapping[str, Data] | None
    """Points, lines or polygons whose distance may shape the map and the marks, as in ``{"pump": pumps}``."""
    population: DataOrColumn | None
    """Counts of people as the base measure: a raster's path, or polygons as in ``(tracts, "people")``."""
    covariates: DataOrColumn | Sequence[DataOrColumn] | None
    """Continuous rasters or polygon attributes, as in ``["height.tif", (tracts, "income")]``."""
    class_covariates: DataOrColumn | Sequence[DataOrColumn] | None
    """Rasters or polygon attributes that hold classes, as in ``[(parcels, "land_use")]``."""
    synthesize: Names | None
    """For a partial synthesis, the parts that are drawn, as in ``["location", "age"]``. The rest are
    released as they are. By default everything is drawn."""
    seed: Whole | None
    """Makes the job repeatable. Keep it confidential."""
    workers: Whole | None
    """The number of local processes. By default there is one for each core."""


@_seen_by_jedi
class _ModelOptions(TypedDict, total=False):
    """Taken by `fit`, `compare` and `run`."""

    method: Literal["default", "paper"] | None
    """The default model, or the paper's."""
    finest_scale: Number | None
    """The finest scale that the model may learn, in metres. By default it follows the records' spacing."""
    family: Mapping[str, str] | None
    """Each numeric mark's family, "auto", "gaussian" or "poisson", as in ``{"age": "poisson"}``."""
    bounds: Mapping[str, Sequence[Number | None] | str] | None
    """Each numeric mark's lowest and highest value, as in ``{"age": (16, 98), "income": (0, None)}``."""
    impossible: Combination | Sequence[Combination] | None
    """Combinations of labels that are never drawn, as in ``[{"sex": "male", "cause": "ovarian"}]``."""
    rule: str | Sequence[str] | None
    """Orders that every row keeps, as in ``["died >= onset", "age >= 18"]``. They are parsed, never run as
    code. Rules that many records show are found without it."""
    drop_rule: str | Sequence[str] | None
    """Found rules that are not to be kept, each by its marks, as in ``["sex,cause", "district"]``. One mark
    alone drops all of its rules."""
    replacement: Literal["auto", "with", "without"] | None
    """Whether one of the `addresses` can take several records. "auto" follows the real records."""
    candidates: Literal["cells", "grid", "uniform"] | None
    """Without `addresses`, whether points go anywhere in a cell, on a grid's centres or on uniform draws."""
    grid: Whole | None
    """The cells or candidates along each side of a grid. Where one is used the default is 50, or 150 for
    the paper's cells under map layers."""
    independent_groups: bool | None
    """Whether to keep the groups from borrowing from each other."""
    knots: Whole | None
    """The number of knots in the paper's model, and for Gaussian and Poisson marks."""
    spatial_range: Number | Literal["half", "select", "prior"] | None
    """The effective range of the fields on the `knots`, in metres, or a rule that finds it."""
    smoothness: Number | None
    """The Matern smoothness of the fields on the `knots`."""
    draws: Whole | None
    """The posterior draws to keep; each replicate needs its own. The default is 100, or 20 for big files."""
    epsilon: Number | None
    """Makes the release differentially private, with this epsilon for all its replicates together. It needs
    the extra `privacy`. The noise ignores `seed`, so the fit cannot be repeated."""
    delta: Number | None
    """With `epsilon`, the chance that the guarantee fails because a rare label is released."""
    labels: Mapping[str, Code | Collection[Code]] | None
    """With `epsilon`, labels from a public codebook, as in ``{"sex": ["female", "male"]}``. They cost no
    privacy, and are kept however rare."""
    person_cap: Whole | None
    """With `epsilon`, the most rows of one `person` that are counted. The noise grows in proportion."""
    regions: DataOrColumn | None
    """Polygons to fit one by one. By default a big file is cut into tiles."""
    region_size: Whole | None
    """The most records in a region. The default is 50,000, or 20,000 in a larger file without `addresses`."""
    scheduler: str | None
    """The address of a Dask scheduler, whose workers then receive the records and fit the regions."""


@_seen_by_jedi
class _AuditOptions(TypedDict, total=False):
    """Taken by `evaluate`, `compare` and `run`."""

    close: Number | None
    """The distance that counts as close, in metres. By default it follows the records' spacing."""
    similar: Mapping[str, Number] | None
    """The difference in each numeric mark that counts as similar, as in ``{"age": 5}``. By default it
    follows the mark's spread."""
    zones: DataOrColumn | None
    """Polygons in which to compare counts, in place of square cells. Add a column to name them, as in
    ``(tracts, "name")``."""
    edge_correction: bool | None
    """Whether to correct the L function for edge effects."""
    membership: bool | None
    """Whether to test membership. Without held-out records, that takes another fit to half of the records."""


@_seen_by_jedi
class FitOptions(_CommonOptions, _ModelOptions, total=False):
    """Taken by `fit` and `run`."""

    checkpoint: FilePath | None
    """A folder where finished regions wait for a restart. By default `run` has one beside `out`, and `fit`
    has none."""


@_seen_by_jedi
class EvaluateOptions(_CommonOptions, _AuditOptions, total=False):
    """Taken by `evaluate` and `run`."""

    formulas: str | Sequence[str] | None
    """Regressions to compare, as in ``["age ~ race", "poisson: age ~ sex"]``. Besides the marks they may
    use the coordinates `x` and `y`, and each of `distance_to` and of the covariates by name. They are run as
    Python, so never pass text from someone you do not trust."""
    max_type_s: Number | None
    """A ceiling on any record's Type S risk."""
    max_type_a: Number | None
    """A ceiling on any record's Type A risk."""
    max_membership: Number | None
    """A ceiling on how often an intruder tells a member from an outsider (AUC), where 0.5 is a guess."""


@_seen_by_jedi
class CompareOptions(_CommonOptions, _ModelOptions, _AuditOptions, total=False):
    """Taken by `compare` and `run`."""

    replicates: Whole | None
    """How many synthetic data sets to draw."""


@_seen_by_jedi
class RunOptions(FitOptions, EvaluateOptions, CompareOptions, total=False):
    """Taken by `run`."""

    formats: Names | None
    """Formats in which to write the points beside the GeoPackage, as in ``["parquet", "csv"]``."""
