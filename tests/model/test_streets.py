"""Whole fits on a street grid whose records sit on it in a known way."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import KDTree

import geosynth
from geosynth.model import streets as pull_fit
from geosynth.options import Settings
from geosynth.pipeline.reading.study import prepare
from geosynth.pipeline.storage.soundness import check_fitted
from tests import streets_town
from tests.streets_town import AREA, BLOCK, MAIN_EVERY, MARKS, SETBACK, crashes
from tests.town import CRS, ORIGIN, fit, frame, xy

STREETS = streets_town.streets()


def seats(points):
    """Whether each point is at a junction, on a centre line, at the setback, in the field, by a main road."""
    at = xy(points) - ORIGIN
    line = np.rint(at / BLOCK)
    off, in_field = np.abs(at - BLOCK * line), at[:, 0] > streets_town.SIDE + 60
    seat = {
        "junction": off.max(axis=1) < 0.01,
        "on the line": (off.min(axis=1) < 0.01) & (off.max(axis=1) >= 0.01),
        "set back": np.abs(off.min(axis=1) - SETBACK) < 6,
        "main road": ((line % MAIN_EVERY == 2) & (off < 25)).any(axis=1),
    }
    return pd.DataFrame({name: where & ~in_field for name, where in seat.items()}).assign(field=in_field)


def by_mode(points):
    return seats(points).groupby(points["mode"].astype(str).to_numpy()).mean()


def fit_streets(points, **options):
    return fit(points, AREA, **{"streets": (STREETS, "kind"), "draws": 10, "finest_scale": 150, **options})


@pytest.fixture(scope="module")
def real():
    return crashes()


@pytest.fixture(scope="module")
def model(real):
    return fit_streets(real, **MARKS)


def test_each_group_sits_on_the_streets_as_it_did(real, model):
    gaps = by_mode(model.sample(10, seed=1)) - by_mode(real)
    assert gaps.abs().max(axis=None) < 0.07  # The two modes differ by up to 0.75.


def test_a_saved_model_draws_the_same_and_says_what_it_cannot_show(model, tmp_path):
    model.save(tmp_path / "model")
    again = geosynth.load(tmp_path / "model")
    pd.testing.assert_frame_equal(again.sample(2, seed=1), model.sample(2, seed=1))
    assert "No single junction or block" in " ".join(again._fitted.codebook.limits_of_places)


def test_a_road_class_pulls_although_its_blocks_are_scattered():
    """A fifth of the blocks have two thirds of the records, with one or two each."""
    rng, corners = np.random.default_rng(0), ORIGIN + BLOCK * np.indices((20, 20)).reshape(2, -1).T
    lines = shapely.linestrings([[start, start + way] for start in corners for way in BLOCK * np.eye(2)])
    shops = rng.random(len(lines)) < 0.2
    chosen = rng.choice(lines, 400, p=(1 + 7 * shops) / (1 + 7 * shops).sum())
    real = frame(shapely.get_coordinates(shapely.line_interpolate_point(chosen, rng.uniform(0, BLOCK, 400))))
    streets = gpd.GeoDataFrame({"kind": np.where(shops, "shops", "homes")}, geometry=lines, crs=CRS)
    made = fit_streets(real, streets=(streets, "kind")).sample(10, seed=1)
    shares = [(one.distance(shapely.multilinestrings(lines[shops])) < 0.01).mean() for one in (real, made)]
    assert shares[1] == pytest.approx(shares[0], abs=0.12)


def expected_near(model, place, reach):
    region = model._fitted.process.regions[0]
    near = np.hypot(*(region.domain.sites.xy - ORIGIN - place).T) < reach
    return np.mean([region.expected(draw).by_site()[near].sum() for draw in range(10)])


def test_a_few_records_do_not_show_their_junction_or_their_spur(monkeypatch):
    """The spur has a road class to itself."""
    junction, start = np.array([4 * BLOCK, 9 * BLOCK]), np.array([streets_town.SIDE, 9 * BLOCK])
    spur = shapely.linestrings(ORIGIN + start + [[0, 0], [120, 20]])
    streets = pd.concat([STREETS, gpd.GeoDataFrame({"kind": ["private"]}, geometry=[spur], crs=CRS)])
    few = frame(ORIGIN + np.repeat([junction, start + np.array([90, 15])], 4, axis=0))
    real = pd.concat([crashes(800), few], ignore_index=True)

    def learned():
        model = fit_streets(real, streets=(streets, "kind"))
        return expected_near(model, junction, 1), expected_near(model, start + np.array([90, 15]), 40)

    assert max(learned()) < 1
    monkeypatch.setattr("geosynth.geo.streets.features.FEWEST_BLOCKS", 1)
    monkeypatch.setattr(pull_fit, "FEWEST_RECORDS", 1)
    monkeypatch.setattr(pull_fit.priors, "PULL_SDS", (3.0,))
    assert learned()[1] > 1


def test_a_busy_street_is_learned_as_a_whole():
    """Nothing public tells it from the other side streets."""
    along = np.random.default_rng(1).uniform(0, streets_town.SIDE, 150)
    real = pd.concat([crashes(800), frame(ORIGIN + np.c_[along, 0 * along + 9 * BLOCK])], ignore_index=True)
    north = xy(fit_streets(real).sample(10, seed=1))[:, 1] - ORIGIN[1]
    assert np.sum(np.abs(north - 9 * BLOCK) < 20) / 10 > 90  # A side street has about 20.


@pytest.mark.parametrize(
    "options",
    [
        {"method": "paper", "knots": 8, "finest_scale": None},
        {"region_size": 500},
        {"synthesize": "location"},
        {"time": "when"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_streets_work_with(options):
    real = crashes(800)
    real["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(800) % 60, "D")
    made = fit_streets(real, categorical="mode", **options).sample(10, seed=1)
    assert len(made) == 8000 and (by_mode(made) - by_mode(real)).abs().max(axis=None) < 0.15


def test_new_marks_at_real_places_follow_the_position_on_the_street():
    """But not the offset, which only the groups have."""
    real = crashes(800)
    made = fit_streets(real, categorical="mode", synthesize="mode").sample(10, seed=1)
    assert (by_mode(made) - by_mode(real))[["junction", "field"]].abs().max(axis=None) < 0.08


def test_streets_work_with_people_and_covariates():
    """Nobody lives in the south. Age follows a layer of stripes that are too narrow for the fields."""
    real, south = crashes(1200), ORIGIN[1] + 700
    real = real[real.geometry.y > south]
    west, _, east, north = AREA.total_bounds
    people = gpd.GeoDataFrame({"n": [5000]}, geometry=[shapely.box(west, south, east, north)], crs=CRS)
    edges = np.arange(west, east + 150, 150)
    boxes = shapely.box(edges[:-1], ORIGIN[1] - 100, edges[1:], north)
    stripes = gpd.GeoDataFrame({"odd": np.arange(len(boxes)) % 2}, geometry=boxes, crs=CRS)

    def odd(points):
        return (points.geometry.x - west) // 150 % 2

    real["age"] += (20 * odd(real)).astype(int)
    made = fit_streets(real, numeric="age", population=people, covariates=stripes).sample(10, seed=1)
    assert made.geometry.y.min() > south and (seats(made).mean() - seats(real).mean()).abs().max() < 0.07
    assert made.age.groupby(odd(made)).mean().diff()[1] > 11  # Streets along a border blur the 20.


def test_records_that_ignore_the_streets_are_not_pulled_onto_them():
    west, south, east, north = AREA.total_bounds
    real = frame(np.random.default_rng(0).uniform([west, south], [east, north], (1500, 2)))
    made, lines = fit_streets(real, streets=STREETS[::3]).sample(10, seed=1), STREETS[::3].union_all()
    shares = [
        (points.distance(lines).to_numpy()[:, None] < [5, 20, 50, 100]).mean(axis=0)
        for points in (real, made)
    ]
    np.testing.assert_allclose(*shares, atol=0.05)
    assert np.mean(KDTree(xy(real)).query(xy(made))[0] < 0.01) == 0


@pytest.mark.parametrize("other", [{"addresses": crashes(20)}, {"grid": 20}, {"candidates": "grid"}])
def test_streets_refuse_another_support(other):
    with pytest.raises(geosynth.InputError, match="--streets"):
        fit_streets(crashes(100), **other)


def test_streets_that_reach_all_the_land_are_saved_and_piles_at_junctions_are_no_warning(tmp_path):
    real, town = crashes(6000), shapely.box(*(ORIGIN + BLOCK - 30), *(ORIGIN + 7 * BLOCK + 30))
    real = real[real.within(town)]
    piled = pd.concat([real, real[seats(real).junction.to_numpy()].assign(age=lambda rows: rows.age + 1)])
    for streets, warned in (None, True), (STREETS, False):
        notes = prepare(piled, Settings(area=town, streets=streets, numeric=["age"])).notes
        assert any("geocoder" in note.text for note in notes) == warned
    fit(real, town, streets=STREETS, draws=4, finest_scale=300).save(tmp_path / "model")
    assert geosynth.load(tmp_path / "model").sample(2, seed=1).within(town).all()


@pytest.mark.parametrize("part", ["half", "room", "shape", "geography"])
def test_a_model_whose_streets_do_not_fit_together_is_unsound(part, model):
    fitted = model._fitted
    region = fitted.process.regions[0]
    domain, sites = region.domain, region.domain.sites
    wrong = {
        "half": replace(domain, sites=replace(sites, half=sites.half[1:])),
        "room": replace(domain, sites=replace(sites, room=sites.room[:, :1])),
        "shape": replace(
            domain, sites=replace(sites, offsets=replace(sites.offsets, shape=-sites.offsets.shape))
        ),
        "geography": replace(domain, geography=(*domain.geography, 1)),
    }[part]
    with pytest.raises(ValueError, match="do not fit together"):
        check_fitted(
            replace(fitted, process=replace(fitted.process, regions=(replace(region, domain=wrong),)))
        )
