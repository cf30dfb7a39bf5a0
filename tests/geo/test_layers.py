import numpy as np
import pytest
import shapely
from pyproj import Geod, Transformer

from geosynth import limits
from geosynth.geo.layers import read_zones
from tests.cases import (
    SIDE,
    SQUARE,
    UTM,
    WEST,
    at,
    box,
    layer,
    people,
    refusal,
    said,
    scatter,
    study,
    write_raster,
)

POINTS = people()
EVERYWHERE = scatter(20_000, seed=5)
EASTWARD = np.tile(np.arange(40.0), (40, 1))
HALVES = layer([box(0, 0, 1000, SIDE), box(1000, 0, SIDE, SIDE)], name=["west", "east"], people=[800, 600])


def test_a_covariate_is_standardised_over_the_area_and_not_the_records(tmp_path):
    path = write_raster(tmp_path / "height.tif", EASTWARD)
    covariates = study(POINTS[POINTS.geometry.x < WEST + 1000], covariates=[path]).covariates
    assert covariates.names == ("height",)
    expected = ((EVERYWHERE[:, 0] - WEST) // 100 - EASTWARD.mean()) / EASTWARD.std()
    np.testing.assert_allclose(covariates.at(EVERYWHERE)[:, 0], expected, atol=0.01)
    assert study(POINTS).covariates.at(EVERYWHERE).shape == (len(EVERYWHERE), 0)


def test_a_raster_in_its_own_crs(tmp_path):
    northward = np.tile(np.arange(400.0)[::-1, None], (1, 400))
    path = write_raster(tmp_path / "north.tif", northward, -3.8, 40.5, 0.0005, 4326)
    values = study(POINTS, covariates=[path]).covariates.at(EVERYWHERE)[:, 0]
    latitude = Transformer.from_crs(UTM, 4326, always_xy=True).transform(*EVERYWHERE.T)[1]
    assert np.corrcoef(values, (latitude - 40.3) // 0.0005)[0, 1] > 1 - 1e-9


@pytest.mark.parametrize(("gap", "nodata"), [(-9999, -9999), (np.nan, None), (-3.4028235e38, None)])
def test_small_gaps_are_filled_and_large_ones_refused(tmp_path, gap, nodata):
    values = EASTWARD.astype("float32")
    values[:, :2] = gap
    found = study(POINTS, covariates=[write_raster(tmp_path / "a.tif", values, nodata=nodata)])
    assert "5.0% of the study area uncovered" in said(found)
    in_gap, beside = found.covariates.at(at((50, 50), (250, 50)))
    assert in_gap == beside
    values[:, :10] = gap
    assert "25.0%" in refusal(POINTS, covariates=[write_raster(tmp_path / "b.tif", values, nodata=nodata)])


def test_rasters_that_cannot_serve(tmp_path, monkeypatch):
    def message(values=EASTWARD, **options):
        return refusal(POINTS, covariates=[write_raster(tmp_path / "a.tif", values, **options)])

    assert "50.0%" in message(west=WEST + 2000)
    assert "100%" in message(west=WEST + 90_000)
    assert "no CRS" in message(crs=None)
    assert "several bands" in message([EASTWARD, EASTWARD.T])
    northward = study(POINTS, covariates=[f"{tmp_path / 'a.tif'}:2"]).covariates.at(at((50, 50), (3950, 50)))
    assert northward[0] == northward[1]
    monkeypatch.setattr(limits, "RASTER_PIXELS", 1000)
    assert "Too many pixels" in message()


def test_a_peak_is_clipped_and_a_constant_is_dropped(tmp_path):
    values = np.zeros((40, 40))
    assert "not used" in said(
        study(POINTS, covariates=[write_raster(tmp_path / "a.tif", values)]), warning=True
    )
    values[0, 0] = 1e6
    assert (
        study(POINTS, covariates=[write_raster(tmp_path / "b.tif", values)]).covariates.at(EVERYWHERE).max()
        == 4
    )


def test_classes_are_columns_against_the_commonest(tmp_path):
    values = np.full((40, 40), 21, dtype="uint8")
    values[:, :10], values[:, 10:15], values[0, 39] = 11, 42, 95
    found = study(POINTS, class_covariates=[write_raster(tmp_path / "cover.tif", values), (HALVES, "name")])
    assert found.covariates.names == ("cover=11", "cover=42", "name=west")
    columns = found.covariates.at(at((50, 50), (1250, 50), (3000, 50), (3950, 3950)))
    assert columns.tolist() == [[1, 0, 1], [0, 1, 0], [0, 0, 0], [0, 0, 0]]
    assert "1 small class" in said(found)


def test_a_polygon_attribute_as_a_covariate():
    values = study(POINTS, covariates=[(HALVES.to_crs(4326), "people")]).covariates.at(
        at((500, 9), (2000, 9))
    )
    np.testing.assert_allclose(values[:, 0], [3**0.5, -(3**-0.5)], atol=0.02)
    assert "--class-covariates" in refusal(POINTS, covariates=[(HALVES, "name")])
    assert "'name', 'people'" in refusal(POINTS, covariates=[HALVES])


def test_population_by_polygon():
    found = study(POINTS, population=(HALVES, "people"))
    np.testing.assert_allclose(
        found.population.at(at((9, 9), (2000, 9), (-9, 9))), [800 / 4e6, 600 / 12e6, 0]
    )
    assert found.population.inhabited.equals(SQUARE)
    found = study(POINTS, population=(HALVES.assign(people=[0, 600]), "people"))
    assert found.population.inhabited.equals(HALVES.geometry[1])
    assert f"at {POINTS.within(HALVES.geometry[0]).sum()} records" in said(found, warning=True)
    assert len(found.records) == len(POINTS)
    assert "every record" in refusal(POINTS, population=(HALVES.assign(people=0), "people"))


def test_polygons_beyond_the_reach_of_the_projection_do_no_harm():
    shapes = [*HALVES.to_crs(4326).geometry, shapely.box(86, 0, 88, 1)]
    found = study(POINTS, population=(layer(shapes, 4326, people=[800, 600, 5]), "people"))
    assert found.population.at(at((500, 500))) == pytest.approx(800 / 4e6, rel=1e-4)


def test_population_by_pixel(tmp_path):
    population = study(POINTS, population=write_raster(tmp_path / "a.tif", EASTWARD)).population
    np.testing.assert_allclose(population.at(at((50, 50), (750, 50), (-50, 50))), [0, 7e-4, 0], rtol=1e-6)
    assert population.inhabited.equals(box(100, 0, SIDE, SIDE))


@pytest.mark.parametrize(("lon", "lat"), [(10, 60), (180, -17)])
def test_pixels_in_degrees_have_their_true_area(tmp_path, lon, lat):
    path = write_raster(tmp_path / "world.tif", np.full((180, 360), 1000, "int32"), -180, 90, 1, 4326)
    points = layer(shapely.points([[lon - 0.5, lat + 0.5], [lon - 1e-6, lat + 0.5]]), 4326)
    found = study(points, area=shapely.box(lon - 1, lat, lon + 1, lat + 1), population=path)
    pixel = Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(0, lat, 1, lat + 1).segmentize(0.01))[0]
    np.testing.assert_allclose(found.population.at(found.records.xy), 1000 / pixel, rtol=1e-3)
    assert found.population.inhabited.is_valid
    assert found.population.inhabited.intersection(found.area).area == pytest.approx(
        found.area.area, rel=1e-4
    )


def test_labels_by_place():
    districts = layer(
        [box(0, 0, 990, SIDE), box(1010, 0, 3000, SIDE), box(3000, 0, SIDE, SIDE)], n=["b", "a", "b"]
    )
    found = study(
        people(district="x"), categorical=["District", "sex"], by_place={"district": (districts, "n")}
    )
    assert found.marks.names == ("sex",)
    places = found.places["district"]
    assert places.labels == ("a", "b")
    assert places.label(at((9, 9), (995, 9), (1005, 9), (3500, 9))).tolist() == ["b", "b", "a", "b"]
    assert "outside the polygons" in refusal(POINTS, by_place={"district": (districts[:1], "n")})


def test_zones_are_labelled_or_numbered(tmp_path):
    HALVES.to_crs(4326).to_file(tmp_path / "zones.gpkg")
    projection = study(POINTS).projection
    assert read_zones(tmp_path / "zones.gpkg", projection).label(at((9, 9), (2000, 9))).tolist() == [1, 2]
    assert read_zones(f"{tmp_path / 'zones.gpkg'}:name", projection).label(at((9, 9))).tolist() == ["west"]
