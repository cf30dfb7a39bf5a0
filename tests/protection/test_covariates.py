"""A map layer gives nobody an effect of their own."""

from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geosynth
from geosynth.geo.support.base import PointSites
from geosynth.geo.support.domain import Domain
from geosynth.protection.influence import hide_from_covariates
from tests.protection.test_influence import SQUARE
from tests.town import CRS, ORIGIN, fit, frame

CENTRES = ORIGIN + 600 + 1200 * np.indices((5, 5)).reshape(2, -1).T
ESTATES = gpd.GeoDataFrame(
    {"is_rich": np.arange(25) % 2 == 0}, geometry=shapely.box(*(CENTRES - 150).T, *(CENTRES + 150).T), crs=CRS
)
LAND = gpd.GeoDataFrame(
    {"use": [*map("estate {}".format, range(25)), "town"]},
    geometry=[*ESTATES.geometry, SQUARE.geometry[0] - ESTATES.union_all()],
    crs=CRS,
)


def townspeople(size, rng):
    people = frame(ORIGIN + rng.uniform(0, 6000, (size, 2)), income=rng.normal(0, 1, size).round(2))
    return people[~people.within(ESTATES.union_all())]


def lone_people():
    return frame(CENTRES, income=np.where(ESTATES.is_rich, 2.0, -2.0))


def guessed(made):
    """How often a synthetic income on an estate is on the side of its one real income."""
    there = made.sjoin(ESTATES)
    assert len(there) > 150
    return ((there.income > 0) == there.is_rich).mean()


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"method": "paper", "knots": 9}, marks=pytest.mark.slow)], ids=str
)
def test_a_land_use_with_one_resident_does_not_tell_their_income(options):
    real = pd.concat([townspeople(1000, np.random.default_rng(0)), lone_people()], ignore_index=True)
    model = fit(real, SQUARE, numeric="income", class_covariates=[(LAND, "use")], **options)
    assert guessed(model.sample(20, seed=1)) < 0.7


@pytest.mark.slow
def test_nor_does_one_where_a_single_household_has_a_second_member():
    rng = np.random.default_rng(1)
    on_estates = frame(
        CENTRES.repeat(8, axis=0) + rng.uniform(-90, 90, (200, 2)), income=rng.normal(0, 1, 200)
    )
    heads = pd.concat([on_estates, townspeople(800, rng)], ignore_index=True).round({"income": 2})
    heads = heads.assign(home=heads.index, role="head")
    partners = heads[200:].assign(income=lambda own: rng.normal(0, 1, len(own)).round(2))
    partners = pd.concat([partners, heads[:200:8].assign(income=lone_people().income.to_numpy())])
    real = pd.concat([heads, partners.assign(role="partner")], ignore_index=True)
    marks = {"categorical": "role", "numeric": "income", "linked": "home"}
    made = fit(real, SQUARE, **marks, class_covariates=[(LAND, "use")]).sample(20, seed=1)
    assert guessed(made[made.role == "partner"]) < 0.7


def test_a_small_file_with_many_classes_keeps_its_map_and_is_told_which_it_lost():
    wards = gpd.GeoDataFrame(
        {"ward": [*map("ward {}".format, range(25))]},
        geometry=shapely.box(*(CENTRES - 600).T, *(CENTRES + 600).T),
        crs=CRS,
    )
    real = townspeople(40, np.random.default_rng(2))
    with pytest.warns(geosynth.GeosynthWarning, match="Too few people stand behind these covariates"):
        model = geosynth.fit(real, SQUARE, class_covariates=[(wards, "ward")], draws=20, workers=1, seed=1)
    assert model.sample(20, seed=1).sjoin(wards).ward.value_counts(normalize=True).max() < 0.25


def hide(layers, site):
    """On a row of sites a metre apart."""
    layers = np.reshape(layers, (len(layers), -1)).astype(np.float32)
    sites = PointSites(np.outer(np.arange(len(layers)), [1.0, 0]), np.ones(len(layers)), layers)
    return hide_from_covariates(Domain(sites, SimpleNamespace(), sites.weight), np.array(site))


def hidden(layers, site):
    return hide(layers, site)[1].tolist()


def test_under_five_in_a_class_count_just_outside_it_even_if_it_is_the_one_without_a_column():
    classes, crowd = np.eye(3)[[0, 0, 1, 1, 2, 2]][:, 1:], [3, 4] * 100
    assert hidden(classes, [0, 0, 1, 1, *crowd]) == [2, 2, 2, 2, *crowd]
    assert hidden(classes, [0, 0, 1, 1, 1, *crowd]) == [0, 0, 1, 1, 1, *crowd]


def test_one_who_hid_behind_a_more_extreme_record_is_hidden_too():
    assert hidden([0, 0, 1, 4], [3, 2, *[0] * 200])[:2] == [1, 1]


@pytest.mark.parametrize("seed", range(20))
def test_no_leverage_is_left_over_a_fifth_and_a_large_file_is_not_touched(seed):
    rng = np.random.default_rng(seed)
    layers = rng.normal(size=(300, 1 + seed % 6)).clip(-4, 4)
    domain, moved = hide(layers, site := rng.integers(300, size=10 + 5 * seed))
    assert (moved != site).mean() <= 0.02
    own = domain.sites.covariates[moved].astype(float)
    own -= own.mean(axis=0)
    assert np.diag(own @ np.linalg.solve(own.T @ own + np.eye(own.shape[1]) / 10, own.T)).max() < 0.2001
    assert hidden(layers, range(300)) == list(range(300))
