"""Do not edit: `python docs/write_options.py` makes this file from geosynth/options.py.

It shows the options to editors and type checkers, and nothing that runs depends on its keys. Each accepts
None, which stands for its default.
"""

# fmt: off
# ruff: noqa: E501, I001

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from geosynth.api.signatures import Bounds, Codes, Combinations, Crs, Data, DataOrColumn, Day, FilePath, Names, Number, Whole, seen_by_jedi


@seen_by_jedi
class _OfRunFitEvaluateCompare(TypedDict, total=False):
    categorical: Names | None
    """Columns of labels to release; one that is not named is never released. Example: ``['race', 'sex']``."""
    numeric: Names | None
    """Columns of numbers to release."""
    time: Names | None
    """Columns of dates, dates with times, or times of day; the main one first. The first date is modelled over the calendar, and the others by their gaps from it."""
    period: Mapping[str, str] | None
    """Date columns, each released as its year, month or week. Example: ``{'died': 'month'}``."""
    by_place: Mapping[str, DataOrColumn] | None
    """Labels to fill from the polygon under each point. The polygons keep their counts, as `zones` do. Example: ``{'district': 'districts.gpkg:name'}``."""
    zones: DataOrColumn | None
    """Public polygons whose counts are to be kept, with an optional column of names. The report compares counts in them, or else in square cells."""
    count: str | None
    """How many records each row stands for, in a table of places."""
    person: str | None
    """Whose row it is, such as a patient, household or address id; never released. The guards and the audit then count people instead of rows."""
    missing: Mapping[str, Codes] | None
    """Codes for unknown, in a mark or a map layer. Example: ``{'age': [999, -9]}``."""
    min_count: Whole | None
    """Labels held by fewer people are pooled."""
    release_anyway: Names | None
    """Marks to release although they look like identifiers or coordinates. The report says that you did."""
    x: str | None
    """A table's eastings or longitudes. By default: looked for."""
    y: str | None
    """A table's northings or latitudes. By default: looked for."""
    geometry: str | None
    """A table's whole locations, such as WKT or (lat, lon), in place of `x` and `y`."""
    crs: Crs | None
    """The points' CRS, or local, local:km or local:ft for a plane that is nowhere on Earth. Example: ``'EPSG:25830'``."""
    layer: str | None
    """The points' layer or sheet, in a file with several."""
    encoding: str | None
    """A text file's encoding. Example: ``'cp1252'``."""
    decimal: Literal['.', ','] | None
    """The decimal mark of numbers that are written as text."""
    date_order: Literal['dmy', 'mdy'] | None
    """Whether day or month comes first in a date such as 01/02/2024."""
    addresses: DataOrColumn | None
    """An address pool, with optional weights: records are placed on these points only."""
    streets: DataOrColumn | None
    """Street centre lines or an OpenStreetMap extract, with an optional column of road classes. Records are placed along them as the real ones are."""
    exclude: Data | Sequence[Data] | None
    """Polygons where no point may fall, such as water."""
    distance_to: Mapping[str, Data] | None
    """Points, lines or polygons whose distance may shape the map and the marks. Example: ``{'pump': 'pumps.gpkg'}``."""
    population: DataOrColumn | None
    """Counts of people, by polygon or pixel, as the base measure. Example: ``'tracts.gpkg:people'``."""
    covariates: DataOrColumn | Sequence[DataOrColumn] | None
    """Continuous rasters or polygon attributes. Example: ``['height.tif', 'tracts.gpkg:income']``."""
    class_covariates: DataOrColumn | Sequence[DataOrColumn] | None
    """Rasters or polygon attributes of classes. Example: ``['parcels.gpkg:land_use']``."""
    keep: str | Sequence[str] | None
    """Analyses that the release must support. Their terms enter the model, and the report and the codebook say whether each held. They are parsed, never run as code. Example: ``['drug ~ race * age']``."""
    synthesize: Names | None
    """Synthesise only these, and release the rest as they are. Example: ``['location', 'age']``. By default: everything."""
    seed: Whole | None
    """Makes the job repeatable; keep it confidential. By default: a fresh one, which is saved with the settings."""
    workers: Whole | None
    """The number of local processes. By default: one for each core."""


@seen_by_jedi
class _OfRunFitEvaluate(TypedDict, total=False):
    linked: str | None
    """The id of a household, crash or patient, whose rows are released together under a fresh id. It implies `person`, and cannot go with `epsilon`, `synthesize` or the paper's model."""


@seen_by_jedi
class _OfRunFitCompare(TypedDict, total=False):
    method: Literal['default', 'paper'] | None
    """The default model, or the paper's."""
    finest_scale: Number | None
    """The finest scale that the model may learn, in metres. By default: from the records' spacing."""
    family: Mapping[str, str] | None
    """Each numeric mark's family: auto, gaussian or poisson. Example: ``{'age': 'poisson'}``. By default: auto, or gaussian in the paper's model."""
    bounds: Mapping[str, Bounds] | None
    """Each numeric mark's lowest and highest value; either may be left out, or in Python be None. Real values beyond the bounds are modelled as lying at them. Example: ``{'age': (16, 98)}``."""
    impossible: Combinations | None
    """Combinations of labels that are never drawn. Example: ``[{'sex': 'male', 'cause': 'ovarian'}]``."""
    rule: str | Sequence[str] | None
    """Orders, sums and conditions that every row keeps. They are parsed, never run as code. Rules that many records show are found without it. Example: ``['died >= onset', 'total == a + b', 'manner == suicide -> age >= 10']``."""
    drop_rule: str | Sequence[str] | None
    """Found rules that are not to be kept, each by its marks; one mark alone drops all of its rules. Example: ``['sex,cause', 'district']``."""
    replacement: Literal['auto', 'with', 'without'] | None
    """Whether one of the `addresses` can take several records; auto follows the real ones."""
    candidates: Literal['cells', 'grid', 'uniform'] | None
    """Without `addresses`, points go anywhere in a cell, on grid centres, or on uniform draws. There are as many draws as a `grid` has centres."""
    grid: Whole | None
    """The cells or candidates along each side of a grid. By default: 50 where one is used, or 150 for the paper's cells under map layers."""
    independent_groups: bool | None
    """Keep groups from borrowing from each other."""
    knots: Whole | None
    """The knots of the paper's model, and of Gaussian and Poisson marks."""
    spatial_range: Number | Literal['half', 'select', 'prior'] | None
    """The effective range of the fields on the `knots`: metres, half, select or prior."""
    smoothness: Number | None
    """The Matern smoothness of the fields on the `knots`."""
    draws: Whole | None
    """The posterior draws to keep; each replicate needs its own. A whole run keeps at least one for each. By default: 100, or 20 for big files."""
    epsilon: Number | None
    """Release with differential privacy; lower is safer and coarser. It covers all the replicates together, and needs the extra called privacy. The noise ignores `seed`, so the fit cannot be repeated."""
    delta: Number | None
    """With `epsilon`, the chance that the guarantee fails because a rare label is released."""
    labels: Mapping[str, Codes] | None
    """With `epsilon`, a mark's labels from a public codebook, which then cost no privacy. They are kept however rare. Example: ``{'sex': ['female', 'male']}``."""
    person_cap: Whole | None
    """With `epsilon`, the most rows of one `person` that are counted. The noise grows in proportion."""
    regions: DataOrColumn | None
    """Polygons to fit one by one. By default: tiles, for big files."""
    region_size: Whole | None
    """The most records in a region. By default: 50,000, or 20,000 in a larger file without `addresses`."""
    scheduler: str | None
    """The scheduler of a Dask cluster, whose workers then receive the records and fit the regions."""


@seen_by_jedi
class _OfRunFit(TypedDict, total=False):
    checkpoint: FilePath | None
    """Where finished regions wait for a restart. By default: beside the output, if one is written."""


@seen_by_jedi
class _OfRunEvaluateCompare(TypedDict, total=False):
    close: Number | None
    """The distance that counts as close, in metres. By default: from the records' spacing."""
    similar: Mapping[str, Number] | None
    """The difference in each mark that counts as similar; for a time, in days. Example: ``{'age': 5}``. By default: from the mark's spread."""
    edge_correction: bool | None
    """Correct the L function for edge effects."""
    membership: bool | None
    """Test membership. Without held-out records, that takes another fit to half of the records."""


@seen_by_jedi
class _OfRunEvaluate(TypedDict, total=False):
    formulas: str | Sequence[str] | None
    """Regressions to compare. Besides the marks they may use the coordinates x and y, and each of `distance_to` and of the covariates by name. They are run as Python, so never pass text from someone you do not trust. Example: ``['poisson: age ~ sex', 'age ~ race']``."""
    max_type_s: Number | None
    """A ceiling on any record's Type S risk."""
    max_type_a: Number | None
    """A ceiling on any record's Type A risk."""
    max_membership: Number | None
    """A ceiling on the membership test. That is how often an intruder tells a member from an outsider, where 0.5 is a guess."""
    earlier: FilePath | Sequence[FilePath] | None
    """The folder of an earlier release from the same source. The audit and the ceilings then cover all of them together. It is never changed."""
    recipients: str | None
    """Who will get the release, for the board's page. The audit treats it as public in any case. By default: anyone."""


@seen_by_jedi
class _OfRunCompare(TypedDict, total=False):
    replicates: Whole | None
    """How many synthetic data sets to draw."""


@seen_by_jedi
class _OfRun(TypedDict, total=False):
    formats: Names | None
    """Formats in which to write the points, beside the GeoPackage that is always written. Example: ``['parquet', 'csv']``."""
    append_from: Day | None
    """Keep the rows that the latest of `earlier` published, and add only the records from this day on. It cannot go with `epsilon` or `synthesize`. Example: ``'2025-01-01'``."""
    title: str | None
    """The release's title, for its README, its metadata and the board's page."""
    publisher: str | None
    """Who publishes it."""
    licence: str | None
    """The terms of its use: a name, a web address or a sentence. Example: ``'CC-BY-4.0'``."""
    contact: str | None
    """Where recipients can ask questions."""
    descriptions: Mapping[str, str] | None
    """What each column means. It is published as it is. Example: ``{'age': 'Age at death'}``."""
    units: Mapping[str, str] | None
    """Each column's unit of measure. Example: ``{'age': 'years'}``."""


@seen_by_jedi
class RunOptions(_OfRunFitEvaluateCompare, _OfRunFitEvaluate, _OfRunFitCompare, _OfRunFit, _OfRunEvaluateCompare, _OfRunEvaluate, _OfRunCompare, _OfRun, total=False):
    pass


@seen_by_jedi
class FitOptions(_OfRunFitEvaluateCompare, _OfRunFitEvaluate, _OfRunFitCompare, _OfRunFit, total=False):
    pass


@seen_by_jedi
class EvaluateOptions(_OfRunFitEvaluateCompare, _OfRunFitEvaluate, _OfRunEvaluateCompare, _OfRunEvaluate, total=False):
    pass


@seen_by_jedi
class CompareOptions(_OfRunFitEvaluateCompare, _OfRunFitCompare, _OfRunEvaluateCompare, _OfRunCompare, total=False):
    pass
