"""From the analyst's files or frames to clean arrays in true metres."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import InputError, Note
from geosynth.io.read.crs import parse_crs
from geosynth.io.read.names import matches
from geosynth.io.read.points import GOOD, OUTSIDE, REASONS, Points, read_points
from geosynth.io.read.source import locate
from geosynth.io.write.columns import free_name
from geosynth.marks.build import Cells, Pooled, encode_cells, learn_marks
from geosynth.marks.columns import find_columns, find_released, plan_columns
from geosynth.marks.labels import clean_labels
from geosynth.marks.schema import Marks
from geosynth.records import Array, Records
from geosynth.settings import Settings
from geosynth.space import placing
from geosynth.space.covariates import read_covariates
from geosynth.space.ground import place
from geosynth.space.layers import Covariates, Layer, Places, read_places, read_population
from geosynth.space.pool import Pool
from geosynth.space.projection import Projection


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The confidential inputs, cleaned. It has no `repr` of its fields, which would print records.

    Attributes
    ----------
    area : shapely polygon or multipolygon
        In metres.
    area_layer : GeoDataFrame
        The area in the points' CRS, fit to publish.
    records : Records
        The rows that are used, in input order.
    frame : GeoDataFrame
        The same rows, with their index, cleaned marks and original coordinates.
    rejected : DataFrame
        The `row` and `reason` of each row left out.
    places : dict
        The polygons of each column that is filled by place, under its released name.
    pooled : dict
        For each categorical mark, the code that each rare label was given. As confidential as the records.
    """

    projection: Projection
    area: Any
    area_layer: gpd.GeoDataFrame
    area_given: bool
    marks: Marks
    records: Records
    frame: gpd.GeoDataFrame
    rejected: pd.DataFrame
    pool: Pool | None
    population: Layer | None
    covariates: Covariates
    places: dict[str, Places]
    notes: tuple[Note, ...]
    pooled: Pooled = field(default_factory=dict)


def prepare(points: Any, settings: Settings) -> Study:
    """Read and check everything that `settings` names. `points` is a path or a (Geo)DataFrame."""
    plan, by_place, notes = plan_columns(settings)
    given = None if settings.crs is None else parse_crs(settings.crs)
    located = locate(points, "the points", settings.layer)
    read = read_points(
        located, "the points", settings, lambda names: find_columns(plan, names), crs=given, own=True
    )
    columns = find_columns(plan, read.table.columns)
    notes += [*_describe_pair(read, columns, settings), *read.notes]
    ground = place(read, given, settings)
    area, projection = ground.area, ground.projection
    used = ground.reasons == GOOD
    marks, codes, values, pooled, said = learn_marks(plan, _cells(read, columns, used), settings)
    records = Records(ground.xy[used], codes, values)
    covariates, told = read_covariates(settings, area, projection, ground.pool)
    notes += [*ground.notes, *said, *told]
    population, places = None, {}
    if settings.population is not None:
        population, said = read_population(
            settings.population, area, projection, records.xy, settings.decimal
        )
        notes += said
    for typed, name in by_place.items():
        places[name], said = read_places(name, settings.by_place[typed], area, projection, records.xy)
        notes += said
    geometry = gpd.points_from_xy(*read.xy[used].T, crs=projection.crs)
    return Study(
        projection=projection,
        area=area,
        area_layer=gpd.GeoDataFrame(geometry=[ground.outline], crs=projection.crs),
        area_given=settings.area is not None,
        marks=marks,
        records=records,
        frame=gpd.GeoDataFrame(
            marks.decode(records).set_axis(read.table.frame.index[used]), geometry=geometry
        ),
        rejected=pd.DataFrame(
            {"row": read.table.numbers[~used], "reason": np.array(REASONS)[ground.reasons[~used]]}
        ),
        pool=ground.pool,
        population=population,
        covariates=covariates,
        places=places,
        notes=tuple(notes),
        pooled=pooled,
    )


def align(
    released: Any, study: Study, settings: Settings, what: str = "the released points"
) -> tuple[list[Records], tuple[Note, ...]]:
    """Read synthetic, masked or held-out points in the study's terms, one `Records` for each replicate.

    Points outside the area are kept. Labels that the real records lack get codes beyond the levels.
    `what` names the file in messages.
    """
    marks, projection = study.marks, study.projection

    def pick(names: Sequence[Any]) -> list[Any]:
        found = find_released(marks, names, what)
        return found + matches("replicate", [name for name in names if name not in found])[:1]

    # Our own CSV steps aside from marks that are called like its coordinates.
    axes = ("longitude", "latitude") if projection.crs.is_geographic else ("x", "y")
    x, y = (free_name(axis, marks.names) for axis in axes)
    hint = None if (x, y) == axes else (x, y)
    read = read_points(
        locate(released, what), what, settings, pick, crs=projection.crs, prefer="synthetic", hint=hint
    )
    crs, notes = placing.other_crs(read, projection.crs, what)
    xy, reasons = placing.to_metres(read, crs, projection)
    used = reasons == GOOD
    reasons = placing.mark_outside(read, crs, xy, reasons, study.area, projection, what)
    notes += [*read.notes, *_describe_losses(reasons, what)]
    columns = pick(read.table.columns)
    if len(columns) > len(marks.names):
        settings = replace(settings, decimal=None)  # The option describes the real file, not a release.
    cells = _cells(read, columns[: len(marks.names)], used)
    codes, values, said = encode_cells(marks, study.pooled, cells, settings)
    notes += [Note(f"In {what}, {note.text}", note.warning) for note in said]
    records = Records(xy[used], codes, values)
    if len(columns) == len(marks.names):
        return [records], tuple(notes)
    return _split(records, read.table.frame[columns[-1]][used], what), tuple(notes)


def _cells(read: Points, columns: Sequence[Any], used: Array) -> Cells:
    table = read.table
    series = [table.frame[name][used] for name in columns]
    return Cells(series, table.numbers[used], table.separator is None, read.decimal)


def _describe_pair(read: Points, columns: Sequence[Any], settings: Settings) -> list[Note]:
    if read.pair is None:
        return []
    if clash := [name for name in columns if name in (read.pair.x, read.pair.y)]:
        raise InputError(f"'{clash[0]}' is a coordinate, so it cannot be a mark. Remove it from the marks.")
    text = f"Coordinates are taken from the columns '{read.pair.x}' and '{read.pair.y}'."
    return [] if settings.x is not None else [Note(text)]


def _describe_losses(reasons: Array, what: str) -> list[Note]:
    if not (reasons == GOOD).any():
        raise InputError(
            f"None of {what} is in the study area ({placing.tally(reasons)}). Check the file and its CRS."
        )
    notes = []
    if outside := int((reasons == OUTSIDE).sum()):
        text = f"Outside the study area, and kept: {outside:,} of {what}."
        notes.append(Note(text, warning=outside > len(reasons) / 10))
    if lost := placing.tally(reasons[reasons != OUTSIDE]):
        notes.append(Note(f"Left out of {what}: {lost}.", warning=True))
    return notes


def _split(records: Records, column: pd.Series, what: str) -> list[Records]:
    labels = clean_labels(column, typed=False)
    if None in labels.levels:
        raise InputError(f"The column 'replicate' of {what} is empty in some rows. Fill it, or remove it.")
    limits.check(
        f"replicates in {what}", len(labels.levels), limits.REPLICATES, "Check its column 'replicate'."
    )
    order = np.argsort(labels.codes, kind="stable")
    return [records.take(rows) for rows in np.split(order, np.cumsum(np.bincount(labels.codes))[:-1])]
