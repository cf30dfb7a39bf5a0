"""Small simulated inputs, and short ways to prepare them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

from geosynth.errors import InputError
from geosynth.options import RUN, resolve
from geosynth.pipeline.reading.study import prepare

UTM = 25830
WEST, SOUTH, SIDE = 440_000.0, 4_470_000.0, 4000.0
SQUARE = shapely.box(WEST, SOUTH, WEST + SIDE, SOUTH + SIDE)
MARKS = {"categorical": ["sex", "code"], "numeric": ["age", "price"]}


def layer(shapes, crs=UTM, **columns):
    return gpd.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


def box(west, south, east, north):
    """A rectangle, in metres from the square's corner."""
    return shapely.box(WEST + west, SOUTH + south, WEST + east, SOUTH + north)


def at(*offsets):
    return np.array(offsets, dtype=float) + np.array([WEST, SOUTH])


def scatter(count, seed=0):
    return at(*np.random.default_rng(seed).uniform(10, SIDE - 10, (count, 2)).round(2))


def people(count=120, seed=0, **columns):
    random = np.random.default_rng(seed + 1)
    marks = {
        "sex": random.choice(["Féminin", "Männlich"], count),
        "code": random.choice(["007", "012", "NA"], count),
        "age": random.integers(0, 99, count),
        "price": random.uniform(500, 90_000, count).round(2),
    }
    return layer(shapely.points(scatter(count, seed)), **(marks | columns))


def as_table(points, x="x", y="y"):
    return pd.DataFrame(points.drop(columns="geometry")).assign(
        **{x: points.geometry.x, y: points.geometry.y}
    )


def in_degrees(points):
    return as_table(points.to_crs(4326), "longitude", "latitude").round(8)


def study(points, **options):
    return prepare(points, resolve({"area": layer([SQUARE])} | options, RUN))


def refusal(points, **options):
    with pytest.raises(InputError) as caught:
        study(points, **options)
    return str(caught.value)


def said(found, warning=None):
    return " ".join(note.text for note in found.notes if warning in (None, note.warning))


def assert_same(found, expected, metres=0.0):
    assert [mark.levels for mark in found.marks.categorical] == [m.levels for m in expected.marks.categorical]
    np.testing.assert_array_equal(found.records.codes, expected.records.codes)
    np.testing.assert_array_equal(found.records.values, expected.records.values)
    np.testing.assert_allclose(found.records.xy, expected.records.xy, rtol=0, atol=metres)
    assert found.rejected.empty


def write_raster(path, values, west=WEST, north=SOUTH + SIDE, pixel=100.0, crs=UTM, nodata=None):
    bands = np.array(values, ndmin=3)
    count, height, width = bands.shape
    transform = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, transform, bands.dtype, nodata) as file:
        file.write(bands)
    return path


def area_layer(found):
    """The area as it is published."""
    return gpd.GeoDataFrame(geometry=[found.public_area], crs=found.projection.crs)
