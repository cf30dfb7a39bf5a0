"""The sources of `--distance-to`, and the distance to them."""

import pickle

import numpy as np
import pytest
import shapely

from geosynth.geo.landmarks import Landmark
from geosynth.pipeline.plan import describe
from tests.cases import SQUARE, as_table, at, box, in_degrees, layer, people, refusal, said, study

POINTS = people()
STACK = shapely.Point(at((1000, 1000))[0])


def shapes(kind, rng):
    winding = shapely.linestrings(at((2000, 2000)) + rng.normal(0, 25, (3, 400, 2)).cumsum(axis=1))
    ring = STACK.buffer(900, quad_segs=64) - STACK.buffer(300)
    return {
        "points": shapely.points(at(*rng.uniform(0, 4000, (30, 2)))),
        "winding lines": winding,
        "long lines": shapely.linestrings(at((0, 0)) + rng.uniform(-9000, 9000, (9, 2, 2))),
        "overlapping polygons": np.array([ring, box(1500, 0, 2500, 1500)]),
        "a collection": np.array(
            [shapely.GeometryCollection([ring, shapely.multilinestrings(winding), STACK])]
        ),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["points", "winding lines", "long lines", "overlapping polygons", "a collection"]
)
def test_the_distance_is_exact(kind, monkeypatch):
    monkeypatch.setattr("geosynth.geo.landmarks.POINTS_AT_ONCE", 3000)
    rng = np.random.default_rng(0)
    source = shapes(kind, rng)
    scattered = [at((1000, 1000)) + rng.normal(0, spread, (1500, 2)) for spread in (0, 3, 1000, 30_000)]
    xy = np.concatenate([*scattered, shapely.get_coordinates(source)])
    expected = shapely.distance(source[:, None], shapely.points(xy)).min(axis=0)
    landmark = Landmark(source)
    np.testing.assert_allclose(landmark.distance(xy), expected, atol=1e-6)
    copied = pickle.loads(pickle.dumps(landmark))
    np.testing.assert_allclose(copied.distance(xy[-1:]), expected[-1:], atol=1e-6)
    assert landmark.distance(np.empty((0, 2))).shape == (0,)


def written(table, folder, **options):
    table.to_csv(folder / "stack.csv", index=False, **options)
    return folder / "stack.csv"


SITE = layer([STACK], name=["Incinerator"])
FORMS = {
    "geometry": lambda _: STACK,
    "frame in degrees": lambda _: SITE.to_crs(4326),
    "table in memory": lambda _: as_table(SITE),
    "x and y": lambda folder: written(as_table(SITE), folder),
    "lon and lat": lambda folder: written(in_degrees(SITE), folder, sep=";", decimal=","),
    "wkt": lambda folder: written(SITE.to_wkt(), folder),
    "one column": lambda folder: written(
        as_table(SITE)[["name"]].assign(at=f"({STACK.x}, {STACK.y})"), folder
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_point_in_any_form(form, tmp_path):
    found = study(POINTS, distance_to={"stack": FORMS[form](tmp_path)})
    np.testing.assert_allclose(found.landmarks["stack"].distance(at((1300, 1400))), 500, atol=0.01)


def test_a_row_without_coordinates_is_counted(tmp_path):
    (tmp_path / "s.csv").write_text(f"name,x,y\nold,,\nnew,{STACK.x},{STACK.y}\n")
    assert "blank coordinates: 1" in said(study(POINTS, distance_to={"stack": tmp_path / "s.csv"}))


def test_only_shapes_that_can_be_nearest_are_kept():
    outside, beyond = shapely.points(at((4100, 4000), (90_000, 0)))
    found = study(POINTS, distance_to={"works": layer([STACK, outside, beyond, box(0, 0, 9, 9)])})
    assert describe(found)["Distances"] == "works (2 points and 1 polygon)"


def test_a_far_source_is_doubted():
    for metres, doubted in (9000, False), (60_000, True):
        found = study(POINTS, distance_to={"plant": shapely.Point(at((metres, 0))[0])})
        assert ("from the study area" in said(found, True)) == doubted


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ({"main road": STACK}, "could not be written in a formula"),
        ({"class": STACK}, "could not be written in a formula"),
        ({"Age": STACK}, "also the name"),
        ({"x": STACK}, "also the name"),
        ({"pump": STACK, "Pump": STACK}, "also the name"),
        ({"pump": shapely.Point(-3.7, 40.4)}, "Check its CRS"),
        ({"pump": layer([shapely.Point(40.4, -3.7)], 4326)}, "Check its CRS"),
        ({"pump": SQUARE.buffer(9)}, "zero everywhere"),
        ({"pump": as_table(SITE)[["name"]]}, "No coordinates were found"),
        ({"pump": as_table(SITE).assign(x=np.nan)}, "No row of the source 'pump'"),
        ({"pump": layer([None])}, "No row of the source 'pump'"),
    ],
)
def test_bad_sources_are_refused(sources, cause):
    assert cause in refusal(POINTS, numeric=["age"], distance_to=sources)
