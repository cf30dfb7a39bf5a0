"""Drawing sites through merged rows, against the dense table of sites by groups."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from geosynth.geo.support.base import PointSites
from geosynth.geo.support.domain import Quadrature
from geosynth.geo.support.placement import ExpectedCounts, place, place_once_each


def problem(rng, size, cells):
    """Very unequal weights, with about a third of the sites closed; and the dense table."""
    xy, covariates = rng.random((size, 2)), rng.integers(2, size=(size, 1)).astype(float)
    sites = PointSites(xy, rng.lognormal(0, 2, size), covariates)
    rows = Quadrature.merging(sites, rng.integers(cells, size=size), 8)
    rate, is_open = rng.lognormal(size=(len(rows.weight), 3)), np.append(True, rng.random(size - 1) < 0.7)
    expected = ExpectedCounts(rows, rate * rows.weight[:, None], rows.share).times(is_open)
    return expected, rate[rows.row] * (sites.weight * is_open)[:, None]


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(1, 60), st.sampled_from([1, 4, 20, 10**6]))
def test_sums_and_draws_follow_the_dense_table(size, cells):
    rng = np.random.default_rng([size, cells])
    expected, dense = problem(rng, size, cells)
    np.testing.assert_allclose(expected.by_site(), dense.sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(expected.by_group(), dense.sum(axis=0), rtol=1e-5)
    np.testing.assert_allclose(
        expected.quadrature.covariates[expected.quadrature.row], expected.quadrature.sites.covariates, 1e-5
    )
    counts = np.array([24_000, 0, 12_000])
    site = place(expected, counts, None, rng)[0]
    for group, own in (0, site[:24_000]), (2, site[24_000:]):
        found = np.bincount(own, minlength=size)
        # There are up to 5,000 such intervals, over all the examples.
        low, high = stats.binom.interval(1 - 1e-8, len(own), dense[:, group] / dense[:, group].sum())
        assert ((low <= found) & (found <= high)).all()


@pytest.mark.parametrize("cells", [3, 10**6])
def test_single_use_can_fill_every_open_site(cells):
    rng = np.random.default_rng(1)
    expected, dense = problem(rng, 200, cells)
    free = np.flatnonzero(dense[:, 0])
    site = place_once_each(expected, np.array([len(free) - 9, 0, 9]), None, rng)[0]
    assert sorted(site) == free.tolist()


def test_a_texture_reweights_each_group_alone():
    rng = np.random.default_rng(2)
    xy = np.column_stack([np.linspace(0, 1, 4000), rng.random(4000)])
    rows = Quadrature.unmerged(PointSites.at(xy, np.ones(4000)))
    expected = ExpectedCounts(rows, np.ones((4000, 3)), rows.share)

    def noise(xy, group):
        return np.log(3) * (xy[:, 0] > 0.5) * (group == 2)

    east = place(expected, np.array([6000, 0, 6000]), noise, rng)[1][:, 0] > 0.5
    assert east.reshape(2, -1).mean(axis=1) == pytest.approx([0.5, 0.75], abs=0.04)
