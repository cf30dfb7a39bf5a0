"""Type S and Type A against brute force, and what counts as over a ceiling."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from geosynth.audit.context import Thresholds, default_close, default_similar
from geosynth.audit.groups import Combinations
from geosynth.audit.risk import neighbours
from geosynth.audit.risk.type_s_a import over_ceiling
from geosynth.errors import InputError
from geosynth.records import Records
from tests.audit.simulated import SIDE, context_for, jittered, population, record_risk, with_care_home

CEILINGS = {"type_s": 0.2, "type_a": 0.2}


def brute_force(real, made, context):
    close = cdist(real.xy, made.xy) < context.close
    similar = (real.codes[:, None] == made.codes).all(axis=2)
    for a, b, name in zip(real.values.T, made.values.T, context.numeric, strict=True):
        similar &= (np.abs(a[:, None] - b) <= context.similar[name]) | (np.isnan(a)[:, None] & np.isnan(b))
    return close.sum(axis=1), similar.sum(axis=1), (close & similar).sum(axis=1)


def with_thresholds(levels, marks, close, tolerance):
    context = context_for(levels, marks, close=close)
    return replace(context, similar=dict.fromkeys(context.numeric, tolerance))


@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(
    st.lists(st.integers(1, 200), min_size=2, max_size=5),
    st.sampled_from([(), (2,), (2, 3)]),
    st.integers(0, 4),
    st.sampled_from([250.0, 1250.0, 20_000.0]),
    st.sampled_from([0, 3, 15]),
)
def test_both_risks_equal_a_brute_force_count(sizes, levels, marks, close, tolerance):
    rng, context = np.random.default_rng(sizes), with_thresholds(levels, marks, close, tolerance)
    wider = tuple(count + 1 for count in levels)
    drawn = [population(n, rng, wider if i else levels, marks, missing=0.1) for i, n in enumerate(sizes)]
    # On a lattice many pairs are exactly `close` apart.
    real, *replicates = (replace(each, xy=np.rint(each.xy / 250) * 250) for each in drawn)
    risk = record_risk(real, replicates, context)
    near, similar, both = np.stack([brute_force(real, each, context) for each in replicates], axis=1)
    for kind, count, other in ("type_s", near, similar), ("type_a", similar, near):
        with warnings.catch_warnings(action="ignore"):
            quantiles = np.nanquantile(both / count, [0.5, 0.025, 0.975], axis=0)
            pooled = both.sum(axis=0) / count.sum(axis=0)
        np.testing.assert_allclose(risk[[kind, f"{kind}_low", f"{kind}_high"]].T, quantiles, atol=1e-6)
        np.testing.assert_allclose(risk[f"{kind}_pooled"], pooled)
        np.testing.assert_allclose(risk[f"{kind}_baseline"], other.sum(axis=0) / sum(sizes[1:]))
        assert np.array_equal(risk[f"{kind}_replicates"], (count > 0).sum(axis=0))


def counted(real, made, context):
    counter = neighbours.Neighbours(real, Thresholds.choose(real, context))
    counts = counter.count(made, np.random.default_rng(0))
    return np.array([counts.close, counts.similar, counts.both]), counts.sampled


@pytest.mark.parametrize("crowded", [0, 10**9])
def test_counts_are_exact_across_chunks_by_tree_and_by_strips(monkeypatch, crowded):
    monkeypatch.setattr(neighbours, "CROWDED", crowded)
    monkeypatch.setattr(neighbours, "PAIRS_AT_ONCE", 5000)
    rng, context = np.random.default_rng(1), with_thresholds((2,), 3, 600, 20)
    real, made = (population(n, rng, (2,), 3, missing=0.02) for n in (4000, 3000))
    assert np.array_equal(counted(real, made, context)[0], brute_force(real, made, context))


def test_only_large_counts_are_sampled_and_their_error_is_as_stated(monkeypatch):
    monkeypatch.setattr(neighbours, "EXACT_WORK", 0)
    monkeypatch.setattr(neighbours, "WORK_PER_RECORD", 0)
    rng, context = np.random.default_rng(2), with_thresholds((), 2, 1500, 18)
    real, made = population(500, rng, (), 2), population(12_000, rng, (), 2)
    (found, sampled), exact = counted(real, made, context), np.array(brute_force(real, made, context))
    assert sampled.any()
    assert (found != exact).any(axis=1).all()
    assert np.array_equal(found[exact < 128], exact[exact < 128])
    assert np.sqrt(np.mean((found[exact >= 128] / exact[exact >= 128] - 1) ** 2)) < 128**-0.5


def test_ten_wide_columns_are_numbered_without_overflow():
    rng = np.random.default_rng(3)
    table = rng.choice([0, 99_999], (600, 10))
    others = np.vstack([rng.choice([0, 99_999], (600, 10)), table[:5] + 1, table[:5] - 1])
    combinations = Combinations(table)
    numbers = dict(zip(map(tuple, table), combinations.number, strict=True))
    assert len(combinations) == len(numbers)
    assert combinations.find(others).tolist() == [numbers.get(tuple(row), -1) for row in others]


@pytest.mark.parametrize("replicates", [1, 10, 100])
@pytest.mark.parametrize(("levels", "marks"), [((2, 3), 1), ((2,), 0), ((), 0), ((6, 6, 6), 3)])
def test_an_independent_sample_breaches_nothing(replicates, levels, marks):
    rng = np.random.default_rng(replicates)
    real, *made = (population(700, rng, levels, marks) for _ in range(replicates + 1))
    assert not over_ceiling(record_risk(real, made, context_for(levels, marks)), CEILINGS).any()


def test_medians_over_the_ceiling_by_luck_are_not_breaches():
    rng, lucky = np.random.default_rng(4), 0
    for _ in range(3):  # one town in fifty has no such record
        real, *made = (population(2000, rng) for _ in range(4))
        risk = record_risk(real, made, context_for())
        lucky += (risk.type_s == 1).sum()
        assert not over_ceiling(risk, CEILINGS).any()
    assert lucky


@pytest.mark.parametrize("kind", CEILINGS)
@pytest.mark.parametrize("replicates", [1, 10])
def test_a_reproduced_care_home_breaches_and_nothing_else_does(kind, replicates):
    rng = np.random.default_rng(5)
    real = with_care_home(population(2000, rng), rng)
    made = [with_care_home(population(2000, rng), rng, spread=40) for _ in range(replicates)]
    risk = record_risk(real, made, context_for())
    over = over_ceiling(risk, {kind: 0.2})
    assert over[-60:].all()
    assert over[:-60].sum() <= 1
    assert not over_ceiling(risk, {"membership": 0.55}).any()
    # So thinly spread that the residents are about a tenth of the records around the home.
    blurred = [with_care_home(population(2000, rng), rng, spread=4000) for _ in range(replicates)]
    assert not over_ceiling(record_risk(real, blurred, context_for()), {kind: 0.2}).any()


@pytest.mark.parametrize("kind", CEILINGS)
@pytest.mark.parametrize("metres", [0, 25])
def test_copies_and_light_jitters_breach(kind, metres):
    rng = np.random.default_rng(6)
    real = population(1000, rng, marks=3)
    risk = record_risk(real, [jittered(real, metres, rng) for _ in range(10)], context_for(marks=3))
    assert over_ceiling(risk, {kind: 0.2}).sum() > 50


def test_decimal_values_exactly_one_tolerance_apart_are_similar():
    real, made = (Records(np.zeros((1, 2)), np.zeros((1, 0), int), np.array([[v]])) for v in (0.7, 0.8))
    assert record_risk(real, [made], with_thresholds((), 1, 10, 0.1)).type_s[0] == 1


def test_default_thresholds_follow_the_data_and_resist_outliers():
    rng = np.random.default_rng(7)
    town = population(6000, rng).xy
    assert default_close(town[:3], SIDE) == 0.02 * SIDE
    assert 150 < default_close(town, 50 * SIDE) < 400
    assert default_close(np.zeros((100, 2)), SIDE) == 50
    assert default_similar(np.append(rng.normal(70, 15, 5000), [1e9, np.nan])) == 5
    assert default_similar(np.append(np.zeros(900), np.arange(1, 81))) == 10
    assert default_similar(np.full(3, np.nan)) == 0


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"close": 0}, "--close"),
        ({"close": np.nan}, "--close"),
        ({"similar": {"agee": 5}}, "agee"),
        ({"similar": {"age": -1}}, "--similar"),
        ({"ceilings": {"type_z": 0.2}}, "type_z"),
        ({"ceilings": {"membership": 0.4}}, "above 0.5"),
    ],
)
def test_bad_thresholds_are_refused(bad, message):
    with pytest.raises(InputError, match=message):
        context_for(**bad)
