"""Datum shifts, kilometres, and planes that are nowhere on Earth."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from pyproj import CRS

import geosynth
from tests.cases import (
    SQUARE,
    UTM,
    area_layer,
    as_table,
    layer,
    people,
    refusal,
    said,
    study,
    write_raster,
)
from tests.io.write.qgis import check_release

SHIFT = "+ellps=intl +towgs84=-87,-98,-121,0,0,0,0"


@pytest.mark.parametrize(
    "crs",
    [
        f"+proj=longlat {SHIFT}",
        f"+proj=utm +zone=30 {SHIFT}",
        f"+proj=utm +zone=30 +units=ft {SHIFT}",
        f"+proj=utm +zone=27 {SHIFT}",
        f"+proj=longlat +pm=madrid {SHIFT}",
        "EPSG:4230",
    ],
)
def test_layers_line_up_across_a_datum_shift(crs, tmp_path):
    points = people().to_crs(4326)
    points.to_crs(crs).to_file(tmp_path / "points.gpkg")
    found = study(tmp_path / "points.gpkg", area=layer([SQUARE]).to_crs(4326))
    assert found.rejected.empty
    lonlat = points.get_coordinates().to_numpy()
    np.testing.assert_allclose(found.projection.to_metres(lonlat, 4326), found.records.xy, rtol=0, atol=0.05)
    # As a GIS would place the rasters, which are in the metric CRS.
    drawn = layer(shapely.points(found.records.xy), found.projection.metric).to_crs(4326)
    np.testing.assert_allclose(drawn.get_coordinates(), lonlat, rtol=0, atol=1e-6)


def test_a_shift_in_a_prj_file_or_a_raster_is_kept(tmp_path):
    crs, points = CRS(f"+proj=utm +zone=30 {SHIFT}"), people().to_crs(4326)
    layer([SQUARE]).to_crs(crs).to_file(tmp_path / "area.shp")
    (tmp_path / "area.prj").write_text(crs.to_wkt("WKT1_GDAL"))
    east = write_raster(
        tmp_path / "east.tif", np.arange(500.0)[None].repeat(500, 0), 439_500, 4_474_500, 10, crs.to_wkt()
    )
    found = study(points, area=tmp_path / "area.shp", covariates=[east])
    assert area_layer(found).to_crs(UTM).total_bounds == pytest.approx(SQUARE.bounds, abs=0.05)
    column = found.covariates.parts[0].source.at(found.records.xy)
    np.testing.assert_allclose(439_505 + 10 * column, points.to_crs(crs).geometry.x, rtol=0, atol=5.05)


def scattered(west, south, side, crs):
    xy = np.random.default_rng(0).uniform(0, side, (200, 2)) + np.array([west, south])
    return layer(shapely.points(xy), crs), layer([shapely.box(west, south, west + side, south + side)], crs)


@pytest.mark.parametrize(
    ("west", "south", "side", "crs"),
    [
        (440, 4470, 4, UTM),
        (200, 4000, 600, UTM),
        (346, 413, 18, 27700),
        (150, 20, 500, 27700),
        (-412, 4926, 30, 3857),
        (1820, 640, 12, 2227),
        (4470, 440, 20, 32632),
        (440, 4470, 20, "+proj=tmerc +lon_0=-3.3 +x_0=500000 +ellps=GRS80"),
        (20, 30, 15, 3414),
    ],
)
def test_kilometres_under_a_crs_in_metres_are_refused(west, south, side, crs):
    points, area = scattered(west, south, side, crs)
    for given in area, None:
        assert "--crs local:km" in refusal(points, area=given)
    found = study(points, area=area, crs="local:km")
    assert len(found.records) == 200
    assert found.area.area == pytest.approx(1e6 * side**2)


def test_kilometres_in_one_layer_alone_are_named():
    points, area = scattered(440, 4470, 4, UTM)
    assert "the points look like kilometres" in refusal(points)
    assert "the area look like kilometres" in refusal(people(), area=area)
    assert "the addresses look like kilometres" in refusal(people(), addresses=points)
    assert "in their unit" in refusal(points, crs="local:km")
    points, area = scattered(-1000, 4300, 1500, 3857)
    assert "kilometres" in said(study(points, area=area), warning=True)


@pytest.mark.parametrize(
    ("west", "south", "side", "crs"),
    [
        (440_000, 4_470_000, 100, UTM),
        (19_000, 18_000, 200, 3068),
        (-100, -100, 200, "+proj=aeqd +lat_0=40 +lon_0=-3"),
        (0, 0, 1000, 32633),
        (0, 0, 10_000, 3857),
        (440, 4470, 4, "+proj=utm +zone=30 +datum=WGS84 +units=km"),
    ],
)
def test_small_plots_and_made_up_squares_are_not_kilometres(west, south, side, crs):
    points, area = scattered(west, south, side, crs)
    assert not study(points, area=area).notes


@pytest.mark.parametrize(("name", "metres"), [("local", 1), ("local:km", 1000), ("Local:FT", 0.3048)])
def test_a_plane_takes_every_layer_in_its_unit(name, metres, tmp_path):
    points, area = scattered(-1, -1, 40, None)
    points.loc[0, "geometry"] = shapely.Point(0, 0)  # No placeholder here, but a place.
    (tmp_path / "area.geojson").write_text(area.to_json())  # GeoJSON claims to be in degrees.
    east = write_raster(tmp_path / "east.tif", np.arange(4.0)[None].repeat(4, 0), -1, 39, 10, None)
    pool = layer(shapely.points(np.random.default_rng(1).uniform(-1, 39, (5000, 2))), None)
    options = {"covariates": [east], "addresses": pool if metres > 1 else None}
    found = study(as_table(points), crs=name, area=tmp_path / "area.geojson", **options)
    np.testing.assert_allclose(found.records.xy, metres * points.get_coordinates())
    assert found.public_area.area == pytest.approx(1600)
    assert (
        np.corrcoef(found.covariates.at(found.records.xy)[:, 0], (points.geometry.x + 1) // 10)[0, 1] > 0.9999
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
def test_a_release_on_a_plane_is_in_its_unit_and_can_be_audited(tmp_path):
    points, area = scattered(340, 410, 20, None)
    options = {"replicates": 2, "draws": 4, "workers": 1, "membership": False, "formats": ["parquet", "csv"]}
    audit = geosynth.run(points, area, crs="local:km", out=tmp_path / "out", finest_scale=2000, **options)
    assert audit.metrics["facts"]["Area"] == "400.0 km2"
    public, confidential = tmp_path / "out" / "public", tmp_path / "out" / "confidential"
    made = gpd.read_file(public / "synthetic.gpkg", layer="synthetic")
    assert made.crs.axis_info[0].unit_conversion_factor == 1000 and made.crs.is_engineering
    assert made.geometry.x.between(340, 360).all() and made.geometry.y.between(410, 430).all()
    with rasterio.open(confidential / "intensity.tif") as raster:
        assert CRS(raster.crs.to_wkt()).axis_info[0].unit_conversion_factor == 1000
        assert tuple(raster.bounds) == pytest.approx((340, 410, 360, 430), abs=0.2)
        assert np.nansum(raster.read(1)) * np.prod(raster.res) == pytest.approx(200, rel=1e-3)
    for ending in "gpkg", "parquet", "csv":
        again = geosynth.evaluate(
            points,
            public / f"synthetic.{ending}",
            model=confidential / "model.geosynth",
            area=area,
            membership=False,
        )
        np.testing.assert_allclose(again.l_function.synthetic, audit.l_function.synthetic, atol=1e-3)
    check_release(tmp_path / "out", tmp_path / "map.png")
