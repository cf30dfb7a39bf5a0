"""From the analyst's files or frames to clean arrays in true metres."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geosynth.errors import Note
from geosynth.marks.labels import clean_labels
from geosynth.marks.schema import Categorical, Marks, Numeric
from geosynth.records import Array, Records
from geosynth.settings import Settings
from geosynth.space.layers import Covariates, Layer, Places
from geosynth.space.pool import Pool
from geosynth.space.projection import WGS84, Projection, choose_projection, transform


@dataclass(frozen=True)
class Study:
    projection: Projection
    area: Any
    area_layer: gpd.GeoDataFrame
    area_given: bool
    marks: Marks
    records: Records
    frame: gpd.GeoDataFrame
    rows: Array
    rejected: pd.DataFrame
    pool: Pool | None
    population: Layer | None
    covariates: Covariates
    places: dict[str, Places]
    notes: tuple[Note, ...]


def _read(source: Any) -> gpd.GeoDataFrame:
    return source if isinstance(source, gpd.GeoDataFrame) else gpd.read_file(source)


def prepare(points: Any, settings: Settings) -> Study:
    frame, outline = _read(points), _read(settings.area)
    projection = choose_projection(frame.crs, transform(outline.get_coordinates().values, outline.crs, WGS84))
    area = projection.geometry_to_metres(outline.make_valid().union_all(), outline.crs)
    shapely.prepare(area)
    xy = projection.to_metres(frame.get_coordinates().values)
    inside = shapely.intersects_xy(area, xy)
    frame = frame[inside]
    cleaned = {name: clean_labels(frame[name]) for name in settings.categorical}
    numeric = []
    for name in settings.numeric:
        whole = bool((frame[name].dropna() % 1 == 0).all())
        missing = int(frame[name].isna().sum())
        numeric.append(Numeric(name, whole, 0 if whole else None, missing, str(frame[name].dtype)))
    categorical = [Categorical(name, c.levels, (), c.ordered, c.dtype) for name, c in cleaned.items()]
    marks = Marks(tuple(categorical), tuple(numeric))
    pool = None
    if settings.addresses is not None:
        source = _read(settings.addresses).to_crs(frame.crs).get_coordinates().values
        source = source[shapely.intersects_xy(area, projection.to_metres(source))]
        source = source[np.lexsort(source.T)]
        pool = Pool(projection.to_metres(source), np.ones(len(source)), source)
    return Study(
        projection,
        area,
        gpd.GeoDataFrame(geometry=[projection.geometry_from_metres(area)], crs=frame.crs),
        True,
        marks,
        Records(xy[inside], *marks.encode(frame)),
        frame[[*marks.names, "geometry"]],
        np.flatnonzero(inside),
        pd.DataFrame({"row": np.flatnonzero(~inside) + 1, "reason": "outside the study area"}),
        pool,
        None,
        Covariates(),
        {},
        (),
    )
