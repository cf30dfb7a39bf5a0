"""The labels, decimals, ranges and bins that noisy queries find."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth import options
from geosynth.pipeline.reading.study import prepare
from geosynth.privacy.partitions import LARGEST, NUMBER, Intervals
from geosynth.privacy.queries import Answer
from geosynth.privacy.queries.ranges import doubling_edges, first_bins, refine_histogram
from tests import cases, town
from tests.privacy.curators import seeded_noise

SIZE = 6000
RNG = np.random.default_rng(0)
PLACES = town.places(RNG, SIZE)


def measured(columns, epsilon=1, **given):
    with seeded_noise(0):
        given = {"area": town.AREA, "epsilon": epsilon, **given}
        return prepare(town.frame(PLACES, **columns), options.resolve(given, options.FIT))


class Histograms:
    def __init__(self, values, rng):
        self.values, self.rng = values, rng

    def counts(self, query, epsilon, bins):
        exact = np.bincount(bins.of(None, self.values[:, None]), minlength=len(bins))
        return Answer(np.rint(exact + self.rng.laplace(0, 1 / epsilon, len(bins))), 1 / epsilon)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    centre=st.floats(-1e12, 1e12),
    spread=st.floats(0, 1e9),
    size=st.integers(0, 3000),
    epsilon=st.floats(1e-4, 100),
    bounds=st.tuples(st.sampled_from([-np.inf, -50, 0, 3]), st.sampled_from([3, 1000, np.inf])),
    tails=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_answers_give_whole_ordered_bins_within_the_bounds(
    centre, spread, size, epsilon, bounds, tails, seed
):
    rng, blank = np.random.default_rng(seed), Intervals(0, NUMBER, 1.0, np.zeros(1), np.zeros(1))
    curator, first = (
        Histograms(rng.normal(centre, spread, size), rng),
        first_bins(blank, doubling_edges(LARGEST), *bounds),
    )
    bounded = bool(np.isfinite(bounds).all())
    found, _ = refine_histogram(
        curator, "x", first, [epsilon] * 3, Answer(np.zeros(1), 1.0), bounded=bounded, tails=tails
    )
    low, high = found.bins.low, found.bins.high
    assert len(low) and (low == np.rint(low)).all() and (low <= high).all() and (high[:-1] < low[1:]).all()
    assert bounds[0] <= low[0] and high[-1] <= bounds[1]
    assert all(table.contribution.sum(axis=1) == pytest.approx(1) for table in found.tables)


@pytest.mark.parametrize(
    ("values", "decimals"),
    [
        (RNG.integers(1950, 2020, SIZE), 0),
        (RNG.lognormal(12, 0.6, SIZE).round(2), 2),
        (RNG.normal(-40, 15, SIZE).round(1), 1),
        (RNG.random(SIZE) * 1e-5, None),
    ],
    ids=["years", "prices", "negative", "tiny"],
)
def test_a_number_of_any_size_gets_its_decimals_and_its_range(values, decimals):
    marks = measured({"x1": values}, numeric=["x1"], epsilon=2).marks
    bins, (low, high) = marks.histograms[0].bins, np.quantile(values, [0.05, 0.95])
    assert (marks.numeric[0].decimals, marks.numeric[0].missing) == (decimals, 0)
    assert low - 10 * (high - low) < bins.low[0] * bins.unit < low
    assert high < bins.high[-1] * bins.unit < high + 10 * (high - low)


def test_an_extreme_value_and_a_rare_label_leave_no_trace():
    age, cause = (
        RNG.integers(20, 90, SIZE).astype(float),
        RNG.choice(["heart", "cancer"], SIZE).astype(object),
    )
    age[:3], cause[:3] = 1e9 + 0.125, "kuru"
    study = measured({"age": age, "cause": cause}, numeric=["age"], categorical=["cause"])
    assert study.marks.categorical[0].levels == ("cancer", "heart", "Other")
    assert study.marks.histograms[0].bins.high[-1] < 1000


def test_stated_labels_are_free_and_kept_however_rare():
    columns, stated = {"cause": RNG.choice(["heart", "Cancer"], SIZE)}, {"cause": ["kuru", "heart", "cancer"]}
    study = measured(columns, categorical=["cause"], labels=stated)
    assert study.marks.categorical[0].levels[:3] == ("kuru", "heart", "cancer")
    assert set(study.records.codes[:, 0]) == {1, 2}
    assert [entry.query for entry in study.marks.ledger] == ["size, roughly"]


def test_stated_bounds_save_a_search():
    columns = {"age": RNG.integers(0, 120, SIZE)}
    free, bounded = (
        measured(columns, numeric=["age"], **more).marks for more in ({}, {"bounds": {"age": (18, 90)}})
    )
    assert len(bounded.ledger) == len(free.ledger) - 1
    assert 18 <= bounded.histograms[0].bins.low[0] < bounded.histograms[0].bins.high[-1] <= 90


def test_the_search_goes_on_while_many_records_lack_a_label():
    columns = {name: RNG.choice(list("uvwxyz"), SIZE) for name in "abcd"}
    marks = measured(columns, categorical=list(columns), epsilon=0.8).marks
    assert all(mark.levels == (*"uvwxyz", "Other") for mark in marks.categorical)
    assert marks.ledger[-1].query == "labels: the last"


def test_a_period_gets_every_month_of_its_range_even_an_empty_one():
    days = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(RNG.integers(0, 365, SIZE), "D"))
    days = days.where(days.dt.month != 6, pd.Timestamp("2021-09-09"))
    levels = measured({"day": days}, period={"day": "month"}, epsilon=5).marks.categorical[0].levels
    assert {f"2021-{month:02}" for month in range(1, 13)} <= set(levels)


def test_records_that_lose_their_label_are_counted_and_a_real_other_is_no_loss():
    cause = RNG.choice(["heart", "other"], SIZE).astype(object)
    cause[:7] = "kuru"
    study = measured({"cause": cause}, categorical=["cause"])
    assert study.marks.categorical[0].levels == ("heart", "other")
    assert any("7 records with no label that is released count as other" in note.text for note in study.notes)


@pytest.mark.parametrize("strict", [True, False])
def test_a_censored_number_adds_no_column(strict, tmp_path):
    rows = cases.people(600, lead=["<2", "3", "4"] * 200)
    rows.to_file(tmp_path / "rows.gpkg")
    found = cases.study(tmp_path / "rows.gpkg" if strict else rows, numeric=["lead"], epsilon=5)
    assert found.columns == ("lead",)
    assert found.records.values[:3, 0].tolist() == [2, 3, 4]
    assert "200 limits" in cases.said(found, warning=True)
