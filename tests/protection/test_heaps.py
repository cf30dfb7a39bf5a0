"""Round numbers and significant digits come back at like rates, and nobody's own value does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth.protection.bins import Bins

OPEN = (-np.inf, np.inf)


def to_digits(values, digits):
    return np.array([float(f"{value:.{digits}g}") for value in values])


def reported(values, units, shares, rng):
    """As people give them: each rounds to a unit of their own."""
    unit = rng.choice(units, len(values), p=shares)
    return np.rint(values / unit) * unit


def redrawn(values, decimals, times=10):
    bins = Bins.cut(values, decimals, OPEN)
    return bins.draw(np.tile(bins.of(values), times), np.random.default_rng(0))


def share_of(unit, values):
    return np.mean(np.abs(values / unit - np.rint(values / unit)) < 1e-9)


SHAPES = {
    "prices": (
        lambda rng, n: reported(rng.lognormal(13, 0.5, n), [1, 500, 1000, 25000], [0.1, 0.1, 0.5, 0.3], rng),
        0,
        [10, 500, 1000, 5000, 25000],
    ),
    "incomes with piles": (
        lambda rng, n: reported(rng.lognormal(10.5, 0.5, n), [1, 1000, 5000], [0.2, 0.4, 0.4], rng),
        0,
        [10, 1000, 5000],
    ),
    "balances": (
        lambda rng, n: reported(rng.normal(0, 900, n), [0.01, 0.25, 10], [0.4, 0.3, 0.3], rng).round(2),
        2,
        [0.05, 0.25, 1, 10],
    ),
    "minutes": (
        lambda rng, n: reported(rng.gamma(3, 900, n), [1, 15, 60], [0.3, 0.3, 0.4], rng),
        0,
        [15, 60],
    ),
    "partly imputed": (
        lambda rng, n: np.where(
            rng.random(n) < 0.3, rng.normal(5e4, 1e4, n), rng.normal(5e4, 1e4, n).round(-2)
        ),
        None,
        [1, 100],
    ),
    "not round": (lambda rng, n: np.rint(rng.lognormal(12, 1, n)), 0, [2, 5, 10, 100]),
}


@pytest.mark.parametrize("size", [900, 6000])
@pytest.mark.parametrize("shape", SHAPES)
def test_round_numbers_come_back_at_like_rates(shape, size):
    make, decimals, units = SHAPES[shape]
    values = make(np.random.default_rng(1), size)
    synthetic = redrawn(values, decimals)
    for unit in units:
        assert share_of(unit, synthetic) == pytest.approx(share_of(unit, values), abs=0.05)
    low, high = np.sort(values)[[4, -5]]
    assert synthetic.mean() == pytest.approx(values.clip(low, high).mean(), abs=0.02 * values.std())


def test_rates_follow_the_scale():
    values = np.rint(np.random.default_rng(2).uniform(0, 2e5, 4000))
    synthetic = redrawn(np.where(values > 1e5, values.round(-2), values), 0)
    assert share_of(100, synthetic[synthetic < 7e4]) < 0.04
    assert share_of(100, synthetic[synthetic > 1.3e5]) > 0.99


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("scale", "decimals"), [(1e-12, None), (-1e-27, None), (1e7, 0), (1e24, None)])
def test_significant_digits_are_kept_at_any_magnitude(scale, decimals, dtype):
    values = to_digits(scale * np.random.default_rng(3).lognormal(0, 1.5, 1000), 3)
    synthetic = redrawn(values.astype(dtype).astype(float) if decimals is None else values, decimals)
    np.testing.assert_array_equal(synthetic.astype(dtype), to_digits(synthetic, 3).astype(dtype))
    assert np.mean(synthetic == to_digits(synthetic, 2)) == pytest.approx(0.1, abs=0.06)


def test_the_units_of_a_few_people_do_not_show():
    rng = np.random.default_rng(4)
    values = rng.uniform(1e6, 9e6, 1500).round(-3)
    odd = values + np.isin(np.arange(1500), [0, 1, 2]) * 137
    assert share_of(1000, redrawn(odd, 0)) == 1
    values = np.append(np.rint(rng.uniform(1e6, 9e6, 1500)), [2e6, 5e6, 5e6, 7e6])
    assert share_of(1e6, redrawn(values, 0, times=50)) < 1e-4


def test_a_persons_round_value_is_no_likelier_than_its_neighbours():
    values = np.random.default_rng(5).uniform(1e6, 9e6, 1500).round(-3)
    assert np.isin(redrawn(values, 0), values).mean() < len(np.unique(values)) / 8000 + 0.04


def test_a_few_values_that_tie_in_the_middle_of_their_run_are_not_handed_out():
    run = [9010, 9120, 9230, 9340, 9451, 9451, 9560, 9670, 9780, 9890]
    assert (redrawn(np.append(np.arange(200.0), run), 0) == 9451).mean() < 0.001


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.sampled_from(sorted(SHAPES)), st.integers(10, 500), st.integers(0, 10**6))
def test_values_stay_in_their_bin_and_within_their_limits(shape, size, seed):
    (make, decimals, _), rng = SHAPES[shape], np.random.default_rng(seed)
    values = make(rng, size)
    bins = Bins.cut(values, decimals, OPEN)
    assert (bins.low <= bins.high).all()
    assert (bins.high[:-1] < bins.low[1:]).all()
    chosen = rng.integers(len(bins), size=500)
    np.testing.assert_array_equal(bins.of(bins.draw(chosen, rng)), chosen)
    low, high = np.sort(bins.draw(np.tile(chosen, 2), rng).reshape(2, -1), axis=0)
    drawn = bins.draw(chosen, rng, (low, high))
    assert ((low <= drawn) & (drawn <= high)).all()
    assert (bins.shares(low, high)[chosen, np.arange(500)] > 0)[low < high].all()


def test_centres_and_shares_describe_the_draws():
    rng = np.random.default_rng(6)
    bins = Bins.cut(SHAPES["prices"][0](rng, 1000), 0, OPEN)
    drawn = bins.draw(np.repeat(np.arange(len(bins)), 2000), rng).reshape(len(bins), -1)
    errors = (drawn.mean(axis=1) - bins.centres()) / (drawn.std(axis=1) / np.sqrt(2000) + 1e-6)
    assert np.abs(errors).max() < 5.5
    limits = (bins.low + bins.high) / 2
    shares = np.diag(bins.shares(np.full(len(bins), -np.inf), limits))
    np.testing.assert_allclose(shares, (drawn <= limits[:, None]).mean(axis=1), atol=0.06)
