import numpy as np
import pytest
import shapely
from pyproj import Geod

from geosynth.protection.public_layers import coarse_area
from tests.cases import (
    SIDE,
    SQUARE,
    UTM,
    area_layer,
    as_table,
    at,
    box,
    in_degrees,
    layer,
    people,
    refusal,
    said,
    scatter,
    study,
)

EARTH = Geod(ellps="WGS84")


def around(lon, lat, count=200):
    lonlat = np.random.default_rng(0).uniform(-0.09, 0.09, (count, 2)) + np.array([lon, lat])
    lonlat[:, 0] = (lonlat[:, 0] + 180) % 360 - 180
    return layer(shapely.points(lonlat), 4326)


def assert_true_metres(found, tolerance):
    lon, lat = found.frame.to_crs(4326).get_coordinates().to_numpy().T
    true = EARTH.inv(lon[1:], lat[1:], lon[:-1], lat[:-1])[2]
    np.testing.assert_allclose(np.hypot(*np.diff(found.records.xy, axis=0).T), true, rtol=tolerance)


@pytest.mark.parametrize(
    ("lon", "lat", "crs", "own"),
    [
        (-3.7, 40.4, 25830, True),
        (-3.7, 40.4, 4326, False),
        (-3.7, 40.4, 3857, False),
        (32.6, 0.3, 3857, False),
        (-122.4, 37.7, 2227, False),
        (-0.1, 51.5, 27700, True),
        (13.4, 52.5, 31468, True),
        (10.0, 40.4, 25830, False),
        (15.6, 78.2, 4326, False),
    ],
)
def test_distances_are_true_in_any_crs(lon, lat, crs, own):
    points = around(lon, lat).to_crs(crs)
    area = layer([shapely.box(lon - 0.1, lat - 0.1, lon + 0.1, lat + 0.1)], 4326)
    found = study(points, area=area)
    assert len(found.records) == len(points)
    assert found.frame.crs == area_layer(found).crs == points.crs
    assert (found.projection.metric == points.crs) == own
    assert_true_metres(found, 5e-3 if own else 1e-4)
    assert found.area.area == pytest.approx(EARTH.geometry_area_perimeter(area.geometry[0])[0], rel=5e-3)
    back = found.projection.from_metres(found.records.xy)
    np.testing.assert_allclose(back, points.get_coordinates(), rtol=0, atol=1e-7 if crs == 4326 else 0.01)


FIJI = {
    "cut": shapely.MultiPolygon(
        [shapely.box(179.9, -17.1, 180, -16.9), shapely.box(-180, -17.1, -179.9, -16.9)]
    ),
    "jumping": shapely.Polygon([(179.9, -17.1), (-179.9, -17.1), (-179.9, -16.9), (179.9, -16.9)]),
    "past 180": shapely.box(179.9, -17.1, 180.1, -16.9),
}


@pytest.mark.parametrize("crs", [4326, 3857, 3460])
@pytest.mark.parametrize("form", [*FIJI, None])
def test_across_the_antimeridian(form, crs):
    points = around(180, -17).to_crs(crs)
    found = study(points, area=form and layer([FIJI[form]], 4326))
    assert len(found.records) == len(points)
    assert_true_metres(found, 1e-3)
    assert found.area.geom_type == "Polygon"
    outline = found.public_area
    assert outline.is_valid
    assert points.intersects(outline).all()
    assert found.projection.geometry_to_metres(outline).area == pytest.approx(found.area.area, rel=1e-4)
    assert form is None or found.area.area == pytest.approx(21_300 * 22_130, rel=0.01)


def test_a_missing_crs_is_degrees_or_is_asked_for():
    table = in_degrees(people())
    assert study(table, area=None).frame.crs == 4326
    unnamed = table.rename(columns={"longitude": "x", "latitude": "y"})
    assert study(unnamed).frame.crs == 4326
    assert "--crs" in refusal(unnamed, area=None)
    assert "--crs" in refusal(as_table(people()))
    assert "--crs" in refusal(as_table(people(), "longitude", "latitude"))
    assert "--crs" in refusal(people().set_crs(None, allow_override=True))
    assert "not a known" in refusal(table, crs="EPSG:99999")


def test_of_two_pairs_of_columns_the_crs_chooses():
    table = in_degrees(people()).join(as_table(people())[["x", "y"]])
    assert study(table).frame.crs == 4326
    assert study(table, crs=UTM).frame.geometry.x.tolist() == table.x.tolist()
    twice = table.assign(home_lon=1, home_lat=1).rename(columns={"longitude": "a_lon", "latitude": "a_lat"})
    assert "--x and --y" in refusal(twice)


def test_swapped_axes_are_named():
    assert "swapped" in refusal(as_table(people(), "y", "x"), crs=UTM)
    assert "swapped" in refusal(as_table(people(), "y", "x"), crs=UTM, area=None)
    assert "swapped" in refusal(as_table(people().to_crs(4326), "lat", "lon"))
    assert "swapped" in refusal(in_degrees(people()), x="latitude", y="longitude", area=None)
    assert "swapped" in refusal(as_table(around(-122, 47), "lat", "lon"), area=None)


def test_wrong_units_are_named_and_crs_overrules_the_label():
    mislabelled = people().to_crs(4326).set_crs(UTM, allow_override=True)
    assert "look like degrees" in refusal(mislabelled)
    assert len(study(mislabelled, crs=4326).records) == 120
    assert "too large for degrees" in refusal(people().set_crs(4326, allow_override=True))
    assert "look like degrees" in refusal(people(), area=layer([shapely.box(-4, 40, -3, 41)]))


def test_bad_rows_are_counted_and_listed():
    table = in_degrees(people())
    table.loc[[3, 5, 7, 9], ["longitude", "latitude"]] = [[np.nan, 40], [0, 0], [-3.7, 404], [-3.25, 40.125]]
    found = study(table)
    reasons = ["blank coordinates", "coordinates (0, 0)", "impossible coordinates", "outside the study area"]
    assert found.rejected.to_dict("list") == {"row": [3, 5, 7, 9], "reason": reasons}
    assert found.frame.index.tolist() == sorted(set(range(120)) - {3, 5, 7, 9})
    assert all(f"{reason}: 1" in said(found) for reason in reasons)
    assert "40.125" not in said(found)


def test_under_a_tenth_left_is_an_error():
    assert "of 120 rows can be used" in refusal(people(), area=layer([box(0, 0, 600, 600)]))
    assert "Only 0 of 120" in refusal(as_table(people()).assign(x=np.nan), crs=UTM)


def test_z_values_and_multipoints():
    xy = scatter(4)
    shapes = [
        shapely.Point(*xy[0], 9),
        shapely.MultiPoint(xy[1:2]),
        shapely.MultiPoint(xy[2:]),
        None,
        shapely.Point(),
    ]
    found = study(layer(shapes))
    np.testing.assert_array_equal(found.records.xy, xy[:2])
    assert found.rejected.reason.tolist() == ["not a single point", "blank coordinates", "blank coordinates"]


@pytest.mark.parametrize("crs", [UTM, 4326])
def test_polygons_are_repaired_and_united_and_holes_stay(crs):
    lake, island = box(500, 500, 1500, 1500), box(5000, 0, 6000, 1000)
    bow_tie = shapely.Polygon(at((0, 5000), (1000, 6000), (1000, 5000), (0, 6000)))
    tracts = [box(0, 0, 2000, SIDE) - lake, box(2000.3, 0, SIDE, 3000), box(1900, 3001, SIDE, SIDE)]
    found = study(people().to_crs(crs), area=layer([*tracts, island, bow_tie, None]))
    assert found.area.is_valid
    assert found.area.area == pytest.approx(SIDE**2 - lake.area + island.area + 500_000, rel=1e-3)
    assert sorted(len(part.interiors) for part in found.area.geoms) == [0, 0, 0, 1]
    assert found.rejected.row.tolist() == np.flatnonzero(people().within(lake)).tolist() != []


def test_coordinates_near_ten_million():
    shift = np.array([0, 5_520_000])
    area = shapely.transform(SQUARE, lambda xy: xy + shift)
    found = study(layer(shapely.points(scatter(50) + shift), 32736), area=area)
    np.testing.assert_array_equal(found.records.xy, scatter(50) + shift)
    assert found.area.equals(area)


@pytest.mark.parametrize("crs", [UTM, 4326])
@pytest.mark.parametrize("strays", [1, 30])
def test_a_coarse_area_shows_no_record(crs, strays):
    xy = scatter(300)
    plain = study(layer(shapely.points(xy)).to_crs(crs), area=None)
    assert plain.rejected.empty
    assert not plain.area_given
    assert "No --area" in said(plain, warning=True)
    assert not (shapely.get_coordinates(plain.area) % 1000).any()
    far = np.concatenate([xy, at(*[(250_000, 90_000)] * strays)])
    found = study(layer(shapely.points(far)).to_crs(crs), area=None)
    assert found.area.equals(plain.area)
    assert found.projection == plain.projection
    assert found.rejected.row.tolist() == list(range(300, 300 + strays))


@pytest.mark.parametrize("count", [30, 100, 1000])
def test_a_coarse_area_keeps_an_even_scatter_whole(count):
    for seed in range(20):
        xy = np.random.default_rng(seed).uniform(0, 3000 * (seed + 1), (count, 2))
        assert shapely.intersects_xy(coarse_area(xy, "the records"), xy).all()


def test_three_records_need_an_area():
    assert len(study(people(3)).records) == 3
    assert "--area" in refusal(people(3), area=None)


@pytest.mark.parametrize("outline", [shapely.convex_hull, shapely.envelope])
def test_a_hull_of_the_records_is_not_published(outline):
    points = people()
    found = study(points, area=outline(points.union_all()))
    assert "hull" in said(found, warning=True)
    assert not (area_layer(found).get_coordinates() % 1000).to_numpy().any()
    assert study(points).public_area.equals(SQUARE)


def test_many_records_at_one_place():
    found = study(layer(shapely.points(np.concatenate([scatter(100), at(*[(50, 50)] * 37)]))))
    assert len(found.records) == 137
    assert "37 records" in said(found, warning=True)
    assert not study(people()).notes
