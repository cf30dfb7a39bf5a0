"""What a private release keeps of a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

import geosynth
from geosynth.privacy.queries import places
from tests import epidemic, streets_town, town
from tests.privacy.curators import seeded_noise
from tests.privacy.jobs import POOL, SOURCE, at_addresses


def release(points, area=town.AREA, replicates=4, **options):
    with seeded_noise(0):
        return town.fit(points, area, **{"epsilon": 1, "draws": 8, **options}).sample(replicates, seed=0)


def misplaced(real, made, side):
    one, other = ((points.get_coordinates() // side).value_counts(normalize=True) for points in (real, made))
    return one.sub(other, fill_value=0).abs().sum() / 2


def test_the_map_the_groups_and_a_numbers_links_are_kept():
    real = town.town(8000)
    made = release(real, **town.MARKS)
    assert len(made) / 4 == pytest.approx(len(real), rel=0.03)
    assert made.within(town.SHAPE).all() and misplaced(real, made, 1000) < 0.06
    assert ks_2samp(real.age, made.age).statistic < 0.04
    made["east"] = (made.geometry.x - town.ORIGIN[0] - 2500) / 1500
    age = geosynth.regress("age ~ east + sex", made)
    assert age.estimate[["east", "sex[T.male]"]].tolist() == pytest.approx([5, -6], abs=1.5)
    assert set(age.rule) == {"private"}
    owner = geosynth.regress("binomial: owner ~ east", made.assign(owner=1 * (made.tenure == "owner")))
    assert owner.estimate["east"] == pytest.approx(1.5, abs=0.4)


@pytest.mark.slow
def test_dates_keep_their_trend_and_their_cycles():
    made = release(epidemic.cases(12_000), categorical=["cause"], time="when")
    when, cause = made.when.dt, made.cause

    def ratio(of, name):
        return of[cause == name].mean() / of[cause == "heart"].mean()

    assert made.when.between("2018-10-01", "2023-04-01").mean() > 0.99
    # The truths are 1.25, 1.6 and 1.9 times the share of heart cases.
    assert ratio(when.year >= 2021, "cancer") == pytest.approx(1.25, abs=0.2)
    assert ratio(when.month.isin(epidemic.SUMMER), "heat") > 1.2
    assert ratio(when.day_of_week >= 5, "injury") == pytest.approx(1.9, abs=0.5)
    assert when.hour[cause == "heart"].between(5, 16).mean() > 0.85
    assert when.hour[cause == "injury"].between(5, 16).mean() < 0.2


@pytest.mark.slow
def test_stated_rules_hold_and_missing_values_keep_their_share():
    real = epidemic.register(6000)
    rules = {"rule": ["died >= onset", "age >= years_resident"], "bounds": {"age": (0, 90)}}
    made = release(
        real, numeric=["age", "years_resident"], time=["onset", "died"], **rules, epsilon=3, replicates=2
    )
    assert (
        not (made.died < made.onset).any()
        and (made.years_resident <= made.age).all()
        and made.age.max() <= 90
    )
    assert made.died.isna().mean() == pytest.approx(0.5, abs=0.06)
    assert (made.died - made.onset).dt.days.mean() == pytest.approx(9, abs=1)


@pytest.mark.slow
def test_a_column_whose_other_labels_hide_behind_anothers_still_gets_them():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 100, 4000).astype(str)
    real = town.town(4000).assign(
        first="a" + pd.Series(codes), second=np.where(rng.random(4000) < 0.5, "common", codes)
    )
    stated = {"labels": {"first": ["none"], "second": ["common"]}}
    made = release(real, categorical=["first", "second"], **stated, replicates=2)
    assert (made.second == "Other").mean() == pytest.approx(0.5, abs=0.08)


def test_a_pool_is_kept_to_and_no_address_is_used_twice_if_so_asked():
    made = release(at_addresses(2000, 0), None, addresses=POOL, replacement="without", replicates=1)
    assert made.geometry.isin(POOL.geometry).all() and not made.geometry.duplicated().any()


@pytest.mark.slow
def test_points_sit_on_the_streets_as_the_real_ones_do():
    real, streets = streets_town.crashes(5000), streets_town.streets()
    made, lines = release(real, streets_town.AREA, streets=streets, replicates=2), streets.union_all()
    for metres in 1, 20, 60:
        shares = [(points.distance(lines) < metres).mean() for points in (real, made)]
        assert shares[1] == pytest.approx(shares[0], abs=0.06)


@pytest.mark.slow
def test_the_distance_to_a_source_shapes_a_mark():
    real = town.town(8000)
    is_near = real.distance(SOURCE[0]) < 350
    real["age"] += 25 * is_near
    made = release(real, numeric=["age"], distance_to={"stack": SOURCE}, epsilon=2)
    near = made.age[made.distance(SOURCE[0]) < 350].mean()
    assert near == pytest.approx(real.age[is_near].mean(), abs=6)


def test_a_large_file_gets_detail_within_the_meshs_cells(monkeypatch):
    monkeypatch.setattr(places, "MOST_CELLS", 40)
    rng = np.random.default_rng(0)
    villages = town.places(rng, 60)
    real = town.frame(villages[rng.integers(0, 60, 30_000)] + rng.normal(0, 60, (30_000, 2)))
    real = real[real.within(town.SHAPE)]
    assert misplaced(real, release(real, replicates=1), 200) < 0.3
