import os

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from geosynth.io.write.geotiff import Band
from geosynth.io.write.styles import STYLES, class_breaks
from tests.io.write.qgis import validate
from tests.io.write.samples import BOUNDS, CRS, surface


def test_values_names_and_statistics(tmp_path):
    values = np.random.default_rng(0).lognormal(0, 3, (3, 100, 100)).astype("float32")
    values[:, :20] = np.nan
    names = ["all", "<b> & 'ü'", "=1+1"]
    surface(tmp_path / "a.tif", (Band(name, "records/km²", v) for name, v in zip(names, values, strict=True)))
    assert sorted(os.listdir(tmp_path)) == ["a.qml", "a.tif"]
    with rasterio.open(tmp_path / "a.tif") as raster:
        np.testing.assert_array_equal(raster.read(), values)
        assert (raster.crs, tuple(raster.bounds)) == (CRS, BOUNDS)
        assert (list(raster.descriptions), set(raster.units)) == (names, {"records/km²"})
        for band in raster.indexes:
            valid = raster.read(band, masked=True).compressed().astype(float)
            keys = ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "VALID_PERCENT")
            found = [float(raster.tags(band)[f"STATISTICS_{key}"]) for key in keys]
            assert found == [valid.min(), valid.max(), valid.mean(), valid.std(), 80]


@pytest.mark.parametrize(("count", "shape"), [(2, (600, 700)), (200, (20, 140)), (3, (1, 1))])
def test_gdal_accepts_it_as_cloud_optimised(tmp_path, count, shape):
    bands = (Band(f"group {index}", "m", np.full(shape, index)) for index in range(count))
    surface(tmp_path / "a.tif", bands, shape=shape)
    listing = validate(tmp_path / "a.tif")
    assert "LAYOUT=COG" in listing and f"Description = group {count - 1}" in listing
    assert listing.count("NoData Value=nan") == listing.count("Unit Type: m") == count


def test_a_local_projection_and_an_empty_band_survive(tmp_path):
    local = "+proj=aeqd +lat_0=-17 +lon_0=179.9 +datum=WGS84 +units=m"
    surface(tmp_path / "a.tif", [Band("none", "", np.full((100, 100), np.inf))], crs=local)
    assert sorted(os.listdir(tmp_path)) == ["a.qml", "a.tif"]
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.crs.to_dict()["lon_0"] == 179.9 and raster.read(1, masked=True).mask.all()
    validate(tmp_path / "a.tif")


def test_a_band_of_the_wrong_shape_is_not_resampled(tmp_path):
    with pytest.raises(ValueError, match="shape"):
        surface(tmp_path / "a.tif", [Band("all", "", np.ones((50, 50)))])
    assert not os.listdir(tmp_path)


def test_a_small_town_in_empty_land_gets_the_colours():
    y, x = np.mgrid[-250:250, -250:250]
    town = 1000 * np.exp(-(x**2 + y**2) / 200) + 1e-4
    classes = np.digitize(town, class_breaks("intensity", town))
    assert len(np.unique(classes[200:300, 200:300])) == 8 and not classes[:200].any()


def test_close_breaks_are_not_rounded_together():
    assert class_breaks("mark", np.linspace(1950, 1957, 701)) == list(range(1951, 1957))


@settings(derandomize=True, deadline=None)
@given(st.sampled_from(list(STYLES)), arrays("float32", st.integers(1, 20)))
def test_breaks_are_finite_and_rise(style, values):
    breaks = class_breaks(style, values)
    assert np.isfinite(breaks).all() and (np.diff(breaks) > 0).all()
