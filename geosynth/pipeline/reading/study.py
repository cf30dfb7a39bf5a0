"""A study: from the analyst's files or frames to clean records in true metres.

Reading looks at the records to check them, and learns nothing from them: that is a method's business. Only
the area can depend on them. With neither an area nor a pool it is drawn around them, and the projection with
it; and an area that runs through records is published as coarse cells. `--epsilon` allows neither.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geosynth.errors import InputError, Note, counted
from geosynth.geo.addresses import Addresses, Pool
from geosynth.geo.area import polygons
from geosynth.geo.covariates import Covariates, read_covariates
from geosynth.geo.landmarks import Landmark, check_source_names
from geosynth.geo.layers import (
    Places,
    Population,
    check_population,
    read_population,
)
from geosynth.geo.projection import Projection
from geosynth.geo.streets.layout import lay_out
from geosynth.geo.streets.network import Network
from geosynth.geo.streets.support import Streets
from geosynth.geo.support.base import Support
from geosynth.geo.support.cells import Cells
from geosynth.geo.zones import Sheet
from geosynth.guarantee import FROM_THE_TABLE
from geosynth.io.names import find_name, listed
from geosynth.io.read.crs import parse_crs
from geosynth.io.read.points import GOOD, REASONS, ZERO_COUNT, Points
from geosynth.marks.cleaning import CleanColumns, Pooled, RawColumns
from geosynth.marks.columns import (
    Column,
    Ids,
    find_columns,
    name_released_id,
    plan_columns,
    read_counts,
    read_ids,
)
from geosynth.marks.missing import MissingCodes
from geosynth.marks.schema import Marks
from geosynth.options import Settings
from geosynth.parallel.executor import cores
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.reading.geography import one_each, place, read_districts, read_geography
from geosynth.pipeline.reading.left_out import COMPARED, left_out_table
from geosynth.pipeline.reading.readers import Clean, reader_for
from geosynth.protection.identifiers import screen_marks
from geosynth.protection.people import warn_of_piles, warn_of_repeats
from geosynth.records import Array, Records


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """All that was read. It has no `repr` of its fields, which would print records.

    Attributes
    ----------
    area, public_area : shapely polygons or multipolygons
        In metres; and in the points' CRS, fit to publish.
    land : shapely polygon or multipolygon
        What `--exclude` leaves of the area, in metres.
    excluded_records : int or None
        How many records lie on excluded land; None without `--exclude`.
    support : Support
        Where a record can be, which follows from the land, the pool and the layers.
    records : Records
        The rows that are used, in input order, in the labels and decimals of `marks`. A row with a count
        stands so many times.
    pooled : mapping
        The code that each rare label was given. It is as confidential as the records.
    index, source_xy : Index, array
        The same rows' labels in a data frame, and their original coordinates.
    source_rows : int array
        Their numbers in the source, as in `rejected`.
    rejected : DataFrame
        The `row` and `reason` of each row left out.
    left_out : DataFrame or None
        See `left_out_table`. None if every row has a place in the area.
    landmarks : dict
        The shapes of each `--distance-to`, by its name.
    places : dict
        The polygons of each column that is filled by place, under its released name.
    zones : Places or None
        Those of `--zones`.
    release_anyway : tuple of str
        The marks that the steward has exempted from the checks for ids and coordinates.
    linked : str
        With `--linked`, the name under which the units' fresh ids are released.
    """

    projection: Projection
    area: Any
    public_area: Any
    area_given: bool
    land: Any
    excluded_records: int | None
    support: Support
    records: Records
    index: pd.Index
    source_xy: Array
    source_rows: Array
    rejected: pd.DataFrame
    rows_used: int
    pool: Pool | None
    population: Population | None
    covariates: Covariates
    network: Network | None
    landmarks: dict[str, Landmark]
    places: dict[str, Places]
    zones: Places | None
    release_anyway: tuple[str, ...]
    notes: tuple[Note, ...]
    marks: Marks = field(default_factory=Marks)
    pooled: Pooled = field(default_factory=dict)
    linked: str = ""
    left_out: pd.DataFrame | None = None

    @property
    def xy(self) -> Array:
        return self.records.xy

    @property
    def frame(self) -> gpd.GeoDataFrame:
        """The records with their index, their marks as released and their original coordinates.

        It is made afresh, since its points take several times the memory of the records.
        """
        points = gpd.points_from_xy(*self.source_xy.T, crs=self.projection.crs)
        return gpd.GeoDataFrame(self.marks.decode(self.records).set_axis(self.index), geometry=points)

    @property
    def columns(self) -> tuple[str, ...]:
        """All that a release holds besides its points."""
        return (*(mark.name for mark in self.marks.columns), *self.places)

    @cached_property
    def fingerprint(self) -> str:
        """A few letters that change with the records, and not with their order."""
        columns = pd.DataFrame(np.column_stack([self.source_xy, self.records.table]))
        return f"{int(pd.util.hash_pandas_object(columns, index=False).to_numpy().sum()) >> 32:08x}"

    def region_size(self, settings: Settings) -> int:
        return self.support.region_size(len(self.records), settings.region_size)


def prepare(points: Any, settings: Settings, marks: Marks | None = None) -> Study:
    """Read everything that `settings` names, and let the method decide the labels and decimals to release.

    `points` is a path or a (Geo)DataFrame. `marks` are those of a model that was fitted to the same records.
    """
    method = METHODS[settings.method_name]
    method.check(settings)
    study, columns = read_inputs(points, settings)
    if marks is None:
        learned, notes = method.learn_marks(columns, settings), study.notes
    else:
        learned = method.recall_marks(replace(columns, of_model=marks), settings, marks)
        # Where a guarantee starts was settled by the fit, however the audit reads the records.
        notes = tuple(note for note in study.notes if not note.text.startswith(FROM_THE_TABLE))
    records = Records(study.xy, learned.codes, learned.values, columns.person)
    notes = (*notes, *learned.notes)
    study = replace(study, records=records, marks=learned.marks, pooled=learned.pooled, notes=notes)
    if not study.linked:
        return study
    name, said = name_released_id(study.linked, [*study.marks.names, *study.places])
    return replace(study, linked=name, notes=(*notes, *said))


def read_inputs(points: Any, settings: Settings) -> tuple[Study, CleanColumns]:
    """A study that has no marks yet, and the columns that they will be made of."""
    plan, by_place, notes = plan_columns(settings)
    check_source_names(settings.distance_to, [*(column.name for column in plan), *by_place.values()])
    given = None if settings.crs is None else parse_crs(settings.crs)
    missing = MissingCodes(settings.missing)

    def named(option: str | None, names: Sequence[Any]) -> list[Any]:
        return [] if option is None else [find_name(option, names, "column", "the points")]

    def pick(names: Sequence[Any]) -> list[Any]:
        return find_columns(plan, names) + named(settings.count, names) + named(settings.id_column, names)

    reader = reader_for(settings)
    read, clean = reader.read(points, settings, pick, given)
    columns = find_columns(plan, read.table.columns)
    counter, ids = (named(option, read.table.columns) for option in (settings.count, settings.id_column))
    _check_marks_apart(columns, read, counter, ids, settings)
    read, counts = with_counts(read, counter, missing, settings)
    read, whose = with_ids(read, ids, missing, settings, required=reader.needs_person)
    notes += [*_describe_position(read, settings), *read.notes]
    placed = place(read, given, missing, settings, None if whose is None else whose.person, reader)
    area, projection = placed.area, placed.projection
    used = placed.reasons == GOOD
    rows = np.repeat(np.flatnonzero(used), counts[used])
    xy = placed.xy[rows]
    marks, said = clean(plan, raw_columns(read, columns, rows), missing, settings)
    notes += [*placed.notes, *said, *screen_marks(marks, xy, settings.release_anyway, reader.waived)]
    if whose is not None:
        cells = [*(labels.codes for labels in marks.labels.values()), *marks.numbers.values()]
        marks = replace(marks, person=whose.of_records(rows, cells))
        notes += _broken_units(whose, placed.reasons) if settings.linked else []
    network, landmarks, excluded_records, said = read_geography(
        placed, xy, marks.person, missing, settings, reader
    )
    notes += said + _shared_places(xy, marks, network, rows if counter else None)
    covariates, said = read_covariates(settings, placed.land, projection, placed.pool, missing)
    notes += said
    population = None
    if settings.population is not None:
        population, said = read_population(settings.population, area, projection, missing, settings.decimal)
        notes += said + reader.check(check_population, population, xy)
        if placed.exclusion is not None and not (placed.land & population.inhabited).area:
            raise InputError("--exclude covers every place where --population has people. Check both.")
    places, zones, sheets, said = read_districts(
        by_place, placed, xy, marks.person, missing, settings, reader
    )
    notes += said
    missing.check_names()
    no_marks = np.empty((len(xy), 0))
    study = Study(
        projection=projection,
        area=area,
        public_area=placed.public_area,
        area_given=settings.area is not None,
        land=placed.land,
        excluded_records=excluded_records,
        support=choose_support(
            placed.land, placed.pool, network, population, covariates, landmarks, sheets, settings
        ),
        records=Records(xy, no_marks.astype(int), no_marks),
        index=read.table.frame.index[rows],
        source_xy=placed.source_xy[rows],
        source_rows=read.table.row_numbers[rows],
        rejected=pd.DataFrame(
            {"row": read.table.row_numbers[~used], "reason": np.array(REASONS)[placed.reasons[~used]]}
        ),
        rows_used=int(used.sum()),
        pool=placed.pool,
        population=population,
        covariates=covariates,
        network=network,
        landmarks=landmarks,
        places=places,
        zones=zones,
        release_anyway=tuple(settings.release_anyway),
        notes=tuple(notes),
        linked=str(ids[0]) if settings.linked else "",
        left_out=_left_out(read, dict(zip(plan, columns, strict=True)), placed.reasons, clean, settings),
    )
    return study, marks


def _left_out(
    read: Points, columns: Mapping[Column, Any], reasons: Array, clean: Clean, settings: Settings
) -> pd.DataFrame | None:
    """The labels and dates are read again, with those of the rows that are not used."""
    rows = np.flatnonzero(np.isin(reasons, COMPARED))
    if (reasons[rows] == GOOD).all():
        return None
    plan, marks = [column for column in columns if column.kind != "numeric"], None
    with suppress(InputError):  # Those rows may hold anything, and must not stop the job.
        cells = raw_columns(read, [columns[column] for column in plan], rows)
        marks = clean(plan, cells, MissingCodes(settings.missing), settings)[0]
    return left_out_table(marks, reasons[rows], settings.min_count)


def _broken_units(ids: Ids, reasons: Array) -> list[Note]:
    """A unit that loses only some of its rows looks smaller than it is."""
    used, lost = reasons == GOOD, ~np.isin(reasons, (GOOD, ZERO_COUNT))
    kept = np.unique(ids.person[used & ~ids.alone])
    broken = int(np.isin(kept, ids.person[lost]).sum())
    text = (
        f"Some rows of {counted(broken, 'unit')} are left out and others used, so sizes are too small. If "
        "only one row of a unit gives its place, copy that to the others."
    )
    return [Note(text, warning=broken > len(kept) / 20)] if broken else []


def _shared_places(xy: Array, marks: CleanColumns, network: Network | None, row: Array | None) -> list[Note]:
    """Warnings of piles, and of rows that repeat a person. At a junction, records share a place anyway.

    `row` is each record's row in a table of counts, whose records are no pile either.
    """
    at_junction = np.zeros(len(xy), bool) if network is None else network.at_junction(xy)
    notes = warn_of_piles(one_each(xy, ~at_junction, row if marks.person is None else marks.person))
    if marks.person is not None or row is not None:
        return notes
    columns = [one.codes for one in marks.labels.values()]
    columns += [values for column, values in marks.numbers.items() if column.kind != "time"]
    # Junctions are compared with each other, since their records may differ from those of the blocks.
    repeats = [
        warn_of_repeats(xy[rows], [one[rows] for one in columns])
        for rows in (~at_junction, at_junction)
        if rows.any()
    ]
    return notes + max(repeats, key=len)


def with_counts(
    read: Points, counter: Sequence[Any], missing: MissingCodes, settings: Settings
) -> tuple[Points, Array]:
    """The points, and how many records each row stands for. `counter` holds the column of counts, if any."""
    if not counter:
        return read, np.ones(len(read.xy), dtype=np.int64)
    return read_counts(read, counter[0], missing.of(str(counter[0])), settings)


def with_ids(
    read: Points, ids: Sequence[Any], missing: MissingCodes, settings: Settings, required: bool = False
) -> tuple[Points, Ids | None]:
    """The points, and whose each row is. `ids` holds the column that says so, if any."""
    return read_ids(read, ids[0], missing.of(str(ids[0])), settings, required) if ids else (read, None)


def raw_columns(read: Points, columns: Sequence[Any], rows: Array) -> RawColumns:
    table = read.table
    series = [table.frame[name].iloc[rows] for name in columns]
    return RawColumns(
        series, table.row_numbers[rows], table.separator is None, read.decimal, table.value_labels
    )


def _check_marks_apart(
    columns: Sequence[Any], read: Points, counter: Sequence[Any], ids: Sequence[Any], settings: Settings
) -> None:
    names = "is the id of --linked, and is released afresh" if settings.linked else "names the people"
    roles = {"holds coordinates": read.columns, "counts the records": counter, names: ids}
    for role, others in roles.items():
        if clash := [name for name in columns if name in others]:
            raise InputError(f"'{clash[0]}' {role}, so it cannot be a mark. Remove it from the marks.")


def _describe_position(read: Points, settings: Settings) -> list[Note]:
    if not read.columns or settings.x is not None or settings.geometry is not None:
        return []
    return [Note(f"Coordinates are taken from {' and '.join(listed([name]) for name in read.columns)}.")]


# Which support a study has: its addresses, its streets, or else all of its land.


def choose_support(
    land: Any,
    pool: Pool | None,
    network: Network | None,
    population: Population | None,
    covariates: Covariates,
    landmarks: Mapping[str, Landmark],
    zones: tuple[Sheet, ...],
    settings: Settings,
) -> Support:
    """`land` is the part of the study area in which a synthetic point may fall."""
    if pool is not None:
        return Addresses(
            land, covariates, pool.xy, pool.weights, np.arange(len(pool.xy)), landmarks=landmarks, zones=zones
        )
    inhabited = land if population is None else polygons(land & population.inhabited)
    cells = inhabited, covariates, population, settings.candidates, settings.grid
    if network is None:
        return Cells(*cells, landmarks=landmarks, zones=zones)
    plan = lay_out(network, inhabited, landmarks.values(), cores(settings.workers))
    return Streets(*cells, plan, landmarks=landmarks, zones=zones)
