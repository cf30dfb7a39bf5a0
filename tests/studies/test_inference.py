"""Interval coverage over simulated populations, and the real cases' inference."""

import os

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import geosynth
from benchmarks import (
    beside_anonymeter,
    inference,
    interactions,
    private_inference,
    tabulation,
    two_releases,
    units,
)
from tests.chance import FALSE_ALARM
from tests.town import shared

SUBURB = "mean age of the suburb"


def undercovered(populations):
    """The analyses whose intervals surely cover the truth less than 92% of the time.

    The groups of one population share no record, so their intervals count as trials of their own.
    """
    intervals = pd.concat(inference.one_population(seed, 1000) for seed in range(populations))
    trials = intervals.groupby("analysis").synthetic.agg(["sum", "size"])
    print(trials.to_string())
    assert len(trials) == 5
    return set(trials.index[trials["sum"] < binom.ppf(FALSE_ALARM / 5, trials["size"], 0.92)])


@pytest.mark.slow
def test_pooled_intervals_cover_the_truth_in_a_few_populations():
    assert undercovered(6) == set()


@pytest.mark.slow
def test_intervals_that_take_each_replicate_for_new_records_are_caught(monkeypatch):
    right = geosynth.combine

    def as_one_table(estimates, variances):
        return right([np.mean(estimates, axis=0)] * len(estimates), np.divide(variances, len(variances)))

    monkeypatch.setattr(geosynth, "combine", as_one_table)
    assert "Poisson regression" in undercovered(4)


@pytest.mark.slow
def test_a_few_private_releases_are_covered_by_their_own_rule_and_not_by_the_usual_one():
    """Their coverages are 0.95 and 0.75, with standard deviations of 0.014 and 0.025."""
    intervals = pd.concat(private_inference.one_population(seed, 6000, 1.0) for seed in range(10))
    coverage = intervals.loc[intervals.analysis != SUBURB, ["covered", "by_the_usual_rule"]].mean()
    print(coverage.to_string())
    assert coverage.by_the_usual_rule < 0.87 < coverage.covered


@pytest.mark.study
def test_pooled_intervals_cover_the_truth():
    table = inference.study(200)
    print(table.round(3).to_string())
    coverage = table.synthetic
    assert len(coverage) == 5
    assert coverage.between(0.92, 0.98).all(), coverage


@pytest.mark.study
def test_intervals_from_linked_units_cover_a_mean_size_and_clustered_regressions():
    coverage = units.study(200).covered
    print(coverage.to_string())
    assert len(coverage) == 8 and (200 * coverage >= binom.ppf(FALSE_ALARM / 8, 200, 0.92)).all()
    assert 0.92 <= coverage.mean() <= 0.98


def surely_undercovered(file):
    """Whether some interaction's intervals cover it under 92% of the time."""
    coverage = interactions.study(100, files=[file]).covered
    print(coverage.to_string())
    assert len(coverage) == 6
    return (100 * coverage < binom.ppf(FALSE_ALARM / 6, 100, 0.92)).any()


@pytest.mark.study
@pytest.mark.parametrize(
    "file",
    [
        "narrow",
        "wide, kept",
        pytest.param(
            "wide", marks=pytest.mark.xfail(strict=True, raises=AssertionError, reason="a weak one is lost")
        ),
    ],
)
def test_pooled_intervals_cover_interactions(file):
    assert not surely_undercovered(file)


@pytest.fixture(scope="module")
def private_coverage():
    table = private_inference.study(200)
    print(table.round(3).to_string())
    return table.covered


@pytest.mark.study
def test_a_private_releases_intervals_cover_shares_and_means(private_coverage):
    coverage = private_coverage.drop(SUBURB)
    assert len(coverage) == 5
    # The noise takes no seed, so this asks whether any coverage is surely under 90%.
    assert (200 * coverage >= binom.ppf(FALSE_ALARM / 5, 200, 0.9)).all(), coverage


@pytest.mark.study
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="it covers about 80% of the time")
def test_a_private_releases_interval_covers_the_mean_of_a_suburb_that_stands_out(private_coverage):
    """The default method's bound, which a coverage of 82% reaches with a chance under FALSE_ALARM."""
    assert private_coverage[SUBURB] >= 0.92


@pytest.mark.study
def test_king_county_keeps_the_correlation_of_price_and_floor_area():
    real, area = (gpd.read_file(shared("king_county") / name) for name in ("points.gpkg", "area.gpkg"))
    marks = {"categorical": ["grade", "view", "basement"], "numeric": ["price", "sqft_living", "yr_built"]}
    made = geosynth.fit(real, area, **marks, seed=1).sample(10, seed=1)
    synthetic, true = (np.log(table.price).corr(np.log(table.sqft_living)) for table in (made, real))
    print(f"synthetic {synthetic:.3f}, real {true:.3f}")
    assert synthetic == pytest.approx(true, abs=0.03)


def undercovered_counts(table, populations):
    """Zones of one population are alike in their errors, so only ten of each count as trials."""
    trials = np.minimum(table.intervals, 10 * populations)
    return table[table.covered * trials < binom.ppf(FALSE_ALARM / len(table), trials, 0.93)]


@pytest.mark.slow
def test_counts_by_zone_are_covered_however_small_and_a_symmetric_interval_is_not(monkeypatch):
    """Of the counts under 5, ours cover over 99% and symmetric ones under 90%."""
    small = [("grids", "under 1"), ("grids", "1 to 5")]
    table = tabulation.study(["grids"], 3, workers=1)
    assert table.covered.min() > 0.8 and table.covered[small].min() > 0.97

    def symmetric(counts, variances, rule, level):
        return geosynth.combine(counts, variances).rename(columns={"estimate": "count"})

    monkeypatch.setattr("geosynth.pipeline.tabulation.combine_counts", symmetric)
    assert tabulation.study(["grids"], 1, workers=1).covered[small].max() < 0.95


@pytest.mark.study
@pytest.mark.parametrize(
    "design",
    [
        "grids",
        "grids, at epsilon 1",
        "townships, with --zones",
        pytest.param(
            "townships, without --zones",
            marks=pytest.mark.xfail(strict=True, reason="the map blurs sharp borders that it is not told of"),
        ),
    ],
)
def test_the_intervals_of_tabulate_cover_the_expected_counts(design):
    table = tabulation.study([design], 50)
    print(table.round(3).to_string())
    assert undercovered_counts(table, 50).empty


@pytest.mark.study
def test_the_audit_of_two_releases_is_near_a_shadow_attack_on_both():
    """Over four audits, a figure's standard error is up to 0.007, and the attack's own about 0.004."""
    table = two_releases.study()
    print(table.round(3).to_string())
    assert (table.audit - table.shadow).abs().max() < 0.03
    assert table.shadow["published"] > table.shadow["earlier_alone"] + 0.01
    assert table.audit["published"] > table.audit["earlier_alone"] + 0.005


@pytest.mark.study
def test_what_anonymeter_finds_the_board_is_told():
    if not (python := os.environ.get("GEOSYNTH_ANONYMETER_PYTHON")):
        pytest.skip("GEOSYNTH_ANONYMETER_PYTHON does not name a Python that has Anonymeter")
    table = beside_anonymeter.study(python)
    print(table.round(3).to_string())
    found = table.low > 0.1
    assert found["A copy"].all() and found["A mask"].any() and not found["geosynth"].any()
    assert (table.status[found] == "Too high").all() and not (table.status["geosynth"] == "Too high").any()
