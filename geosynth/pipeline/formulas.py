"""What a formula takes besides the marks: columns of the place, and units. `audit.regression` fits it."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geosynth.errors import InputError
from geosynth.geo.covariates import LARGEST_GAP, RawCovariate, read_raw_covariates
from geosynth.geo.georeferencing import core_lonlat
from geosynth.geo.landmarks import AXES, Landmark, read_landmark
from geosynth.geo.projection import Projection, choose_projection, plane_projection
from geosynth.io.read.crs import check_units, is_plane
from geosynth.marks.columns import id_keys
from geosynth.marks.missing import MissingCodes
from geosynth.options import Settings
from geosynth.progress import tell
from geosynth.records import Array

# Layers are read so many metres beyond the points, which also gives a lone point an area.
MARGIN = 100.0

# A value for each place in metres.
PlaceColumn = Callable[[Array], Array]


def place_columns(
    names: Collection[str],
    taken: Collection[str],
    landmarks: dict[str, Landmark],
    covariates: Sequence[RawCovariate],
) -> dict[str, PlaceColumn]:
    """Those of a formula's `names` that come from the place. `taken` are the table's own columns.

    A name that could mean two things is refused, except that anything called x or y hides that coordinate.
    """
    columns: dict[str, PlaceColumn] = {}
    for name in sorted(names):
        own = [covariate for covariate in covariates if covariate.name == name]
        meanings = ["a mark"] * (name in taken) + ["a distance"] * (name in landmarks)
        meanings += ["a covariate"] * len(own)
        if len(meanings) > 1:
            remedy = "the distance" if name in landmarks else "a covariate's column or file"
            raise InputError(
                f"In a formula, '{name}' could be {' or '.join(meanings)}. Give {remedy} another name."
            )
        if name in landmarks:
            columns[name] = landmarks[name].distance
        elif own:
            columns[name] = own[0].at
        elif name in AXES and name not in taken:
            columns[name] = partial(np.take, indices=AXES.index(name), axis=1)
    return columns


def with_place_columns(
    tables: Iterable[pd.DataFrame], names: Collection[str], settings: Settings
) -> list[pd.DataFrame]:
    """A recipient's tables, with those of a formula's `names` that their points and the layers give.

    The first table is a replicate, so its columns are the marks. A real table's other columns are replaced.
    """
    layers = bool(settings.distance_to or settings.covariates or settings.class_covariates)
    axes = set(AXES).intersection(names)
    tables = [_slim(table, names, keep_points=layers or bool(axes)) for table in tables]
    if not any(map(len, tables)):
        return tables
    needs_axes = _has_points(tables[0]) and not axes.issubset(tables[0].columns)
    if not (layers or needs_axes):
        return tables
    points = [coordinates(table) for table in tables]
    projection = _projection(points, [table.crs for table in tables])
    places = [projection.to_metres(xy, table.crs) for xy, table in zip(points, tables, strict=True)]
    known = [_known(xy) for xy in places]
    everywhere = np.concatenate(places)[np.concatenate(known)]
    columns = _read_columns(names, set(tables[0].columns), everywhere, projection, settings)
    return [
        table.assign(**{name: _where(rows, column(xy[rows])) for name, column in columns.items()})
        for table, xy, rows in zip(tables, places, known, strict=True)
    ]


def unit_numbers(ids: pd.Series) -> Array:
    """Each row's unit, as `--linked` tells them apart. A row without an id is a unit of one."""
    try:
        position, distinct = pd.factorize(ids)
    except TypeError:
        raise InputError(f"'{ids.name}' holds lists or the like. Give `cluster` one id a row.") from None
    keys = id_keys(distinct)
    return np.where((keys == "")[position], -1 - np.arange(len(ids)), pd.factorize(keys)[0][position])


def _has_points(table: pd.DataFrame) -> bool:
    return isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name in table


def _slim(table: pd.DataFrame, names: Collection[str], keep_points: bool) -> pd.DataFrame:
    """Only what the formula needs, so that the replicates need not all be in memory whole."""
    geometry = [table.active_geometry_name] if keep_points and _has_points(table) else []
    return table[[name for name in table.columns if name in names or name in geometry]]


def coordinates(table: pd.DataFrame) -> Array:
    """(rows, 2) in the table's own CRS; NaN for a row without a place."""
    if not _has_points(table) or table.crs is None:
        raise InputError(
            "Zones, coordinates, distances and covariates need each table as a GeoDataFrame with a CRS. Read "
            "the points from synthetic.gpkg with geopandas.read_file, or use set_geometry and set_crs."
        )
    shapes = table.geometry.to_numpy()
    placed = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if (shapely.get_dimensions(shapes[placed]) > 0).any() or (shapely.get_num_coordinates(shapes) > 1).any():
        raise InputError(
            "Zones, coordinates, distances and covariates need one point in each row; try `centroid`."
        )
    xy = np.full((len(shapes), 2), np.nan)
    xy[placed] = shapely.get_coordinates(shapes[placed])
    return xy


def _known(xy: Array) -> Array:
    return np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])


def _projection(points: Sequence[Array], systems: Sequence[Any]) -> Projection:
    """That of the first table with any place."""
    for xy, crs in zip(points, systems, strict=True):
        if len(known := xy[_known(xy)]):
            if is_plane(crs):
                return plane_projection(crs)
            check_units(known, crs, "the points", "assign that CRS with set_crs")
            return choose_projection(crs, core_lonlat(known, crs, "the points"))
    raise InputError("No row has a point, so there are no coordinates, distances or covariates.")


def _read_columns(
    names: Collection[str], taken: Collection[str], xy: Array, projection: Projection, settings: Settings
) -> dict[str, PlaceColumn]:
    """From the layers around the places `xy`."""
    area, landmarks = shapely.box(*(xy.min(axis=0) - MARGIN), *(xy.max(axis=0) + MARGIN)), {}
    for name in settings.distance_to:
        if name in names:
            landmarks[name], notes = read_landmark(name, settings, area, projection)
            tell(notes)
    covariates, notes = read_raw_covariates(settings, area, projection, MissingCodes({}))
    tell(notes)
    for covariate in covariates:
        if covariate.name in names and (gap := np.isnan(covariate.source.at(xy)).mean()) > LARGEST_GAP:
            raise InputError(
                f"The covariate '{covariate.name}' has no value at {gap:.0%} of the points. Check its CRS, "
                "or give one that covers more."
            )
    return place_columns(names, taken, landmarks, covariates)


def _where(rows: Array, values: Array) -> Array:
    """`values` in the rows that are true, and missing in the others."""
    return pd.Series(values, np.flatnonzero(rows)).reindex(range(len(rows))).to_numpy()
