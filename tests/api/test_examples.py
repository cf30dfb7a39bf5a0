import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import statsmodels.api as sm
from geopandas.testing import assert_geodataframe_equal
from scipy import stats

from geosynth.errors import InputError
from geosynth.examples import CENTRE, LEVELS, deaths_truth, example, example_path
from tests.chance import FALSE_ALARM


@pytest.fixture(scope="module")
def truth():
    return deaths_truth()


@pytest.fixture(scope="module")
def many(truth):
    return truth.draw(np.random.default_rng(0), 100_000)


def test_houses_are_all_there_and_inside_the_county():
    houses, county = example("houses"), example("county")
    assert len(houses) == 25_357
    assert houses.crs == county.crs == "EPSG:32122"
    assert houses.within(county.geometry[0]).all()
    assert houses.price.median() == 65_500  # As R reports for spData's own copy.
    assert set(houses.sale_date.dt.year) == set(range(1993, 1999))


def test_data_folder_is_small():
    assert sum(path.stat().st_size for path in example_path("houses").parent.glob("*.*")) < 3_000_000


def test_deaths_have_the_papers_design(truth):
    deaths = example("deaths")
    counts = deaths.groupby(list(LEVELS)).size()
    assert (len(deaths), len(counts)) == (6294, 24)
    assert deaths.age.dtype.kind == "i" and deaths.age.between(16, 98).all()
    assert set(deaths.geometry.to_wkb()) <= set(truth.addresses.to_wkb())
    expected = truth.groups.set_index(list(LEVELS)).share.loc[counts.index] * 6294
    assert (round(expected.min()), round(expected.max())) == (79, 525)
    assert stats.chisquare(counts, expected).pvalue > 0.001


def test_stored_truth_is_the_simulators(truth):
    pd.testing.assert_frame_equal(pd.read_csv(example_path("deaths_truth")), truth.groups, rtol=1e-6)


def test_expected_age_equals_a_direct_sum(truth):
    ages = np.arange(16, 99)
    chance = stats.poisson.pmf(ages, truth.rate[:, ::2000, None])
    np.testing.assert_allclose(chance @ ages / chance.sum(axis=-1), truth.expected_age[:, ::2000])


def test_regressions_recover_the_true_coefficients(truth, many):
    group = many.merge(truth.labels.reset_index(), how="left")["index"].to_numpy()
    poisson = sm.GLM(many.age, np.eye(24)[group], sm.families.Poisson()).fit()
    logistic = sm.GLM(many.cause == "cancer or immune", np.eye(12)[group // 2], sm.families.Binomial()).fit()
    bound = stats.norm.isf(FALSE_ALARM / 2 / (24 + 12))
    for fit, true in ((poisson, truth.groups.log_mean_age), (logistic, truth.groups.cause_logit[::2])):
        assert np.abs((fit.params - true.to_numpy()) / fit.bse).max() < bound


def test_a_sub_regions_mean_age_is_right_and_differs_from_the_whole(truth, many):
    ages = many.age[many.geometry.x < 505_000]
    assert abs(ages.mean() - truth.mean_age(truth.addresses.x < 505_000)) < 4 * ages.sem()
    assert abs(ages.mean() - many.age.mean()) > 20 * ages.sem()


def test_the_generator_decides_the_draw(truth):
    first = truth.draw(np.random.default_rng(1), 50)
    assert_geodataframe_equal(first, truth.draw(np.random.default_rng(1), 50))
    assert not first.equals(truth.draw(np.random.default_rng(2), 50))


def test_the_raster_holds_each_houses_distance(truth):
    xy = truth.addresses.get_coordinates().to_numpy()[::100]
    with rasterio.open(example_path("distance_to_centre")) as raster:
        km = np.ravel(list(raster.sample(xy)))
    np.testing.assert_allclose(km, np.hypot(*(xy - CENTRE).T) / 1000, atol=0.15)


def test_the_wheel_carries_every_file():
    root = Path(__file__).parents[2]
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))
    carried = project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    assert set(carried) == {f"data/{path.name}" for path in root.glob("data/*.*") if path.suffix != ".py"}


def test_the_crashes_have_their_stated_design():
    crashes, streets, parks, station = map(example, ["crashes", "streets", "parks", "station"])
    assert crashes.within(example("district").geometry[0]).all()
    assert not crashes.intersects(parks.union_all()).any()
    measures = crashes.assign(
        offset=crashes.distance(streets.union_all()),
        near=crashes.distance(station.geometry[0]) < 250,
        summer=crashes.date.dt.month.between(6, 8),
    ).groupby("mode")
    assert measures.size().to_dict() == {"cyclist": 500, "driver": 1250, "pedestrian": 750}
    np.testing.assert_allclose(measures.offset.median(), [3, 0, 6], atol=0.1)
    assert measures.near.mean().pedestrian > 2 * measures.near.mean().driver
    assert measures.summer.mean().cyclist > 2 * measures.summer.mean().driver


def test_the_households_have_their_stated_design():
    members = example("households")
    homes = members.assign(place=members.geometry.to_wkb()).groupby("household")
    assert (len(members), homes.ngroups, members.geometry.nunique()) == (5628, 2500, 2500)
    assert (homes[["tenure", "income", "place"]].nunique() == 1).all(axis=None)
    assert 0.9 < (homes.language.nunique() == 1).mean() < 1
    heads, partners = (members[members.relation == one].set_index("household") for one in ("head", "partner"))
    assert heads.index.is_unique and len(heads) == 2500 and partners.index.is_unique
    assert heads.age.corr(partners.age) > 0.9
    size, far = homes.size(), np.hypot(*(heads.get_coordinates().to_numpy() - CENTRE).T) > 7000
    assert size[heads.index[far]].mean() > size[heads.index[~far]].mean() + 0.15


@pytest.mark.parametrize("load", [example, example_path])
def test_an_unknown_name_lists_the_known(load):
    with pytest.raises(InputError, match="houses, county, deaths"):
        load("house")
