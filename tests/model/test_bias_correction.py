"""The bias correction: against a simulated town's known truth, and its Newton steps against brute force."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy import optimize
from scipy.special import logsumexp, softmax

from geosynth.model import default
from geosynth.model.marks import bias_correction
from geosynth.model.marks.bias_correction import (
    GROUP_RIDGE,
    MAP_RIDGE,
    MOST_MAP_SHIFT,
    _group_shifts,
    _map_shift,
    _matching_shift,
)
from geosynth.model.marks.groups import Groups
from tests.model.problems import MESH
from tests.town import CRS, ORIGIN, fit, frame

SQUARE = gpd.GeoDataFrame(geometry=[shapely.box(*ORIGIN, *(ORIGIN + 6000))], crs=CRS)
DISTRICTS = ORIGIN + np.array([[1500, 1500], [4500, 1500], [1500, 4500], [4500, 4500]])
# Over 8 seeds the error is 0.3 +- 0.4 with the correction, and -8.4 +- 0.9 without.
TOLERANCE = 3

SCORE = np.linspace(-1.5, 1.5, 5)
LOADINGS = np.vstack([SCORE, SCORE**2 - 1])


def town_with_dear_districts(rng):
    """Each of four small groups lives in a district of its own. Prices there are three times those far away.

    The other records lie on a grid, and each four records in turn get the same four errors in random order.
    That keeps the size of the bias steady from seed to seed.
    """
    compact = np.repeat(DISTRICTS, 40, axis=0) + rng.normal(0, 100, (160, 2))
    grid = ORIGIN + (np.indices((26, 26)).reshape(2, -1).T + 0.5) * 6000 / 26
    xy = np.vstack([compact, grid])
    distance = np.linalg.norm(xy[:, None] - DISTRICTS, axis=2).min(axis=1)
    errors = rng.permuted(np.tile([-36, -12, 12, 36], (len(xy) // 4, 1)), axis=1).ravel()
    price = 100 + 200 * np.exp(-0.5 * (distance / 700) ** 2) + errors + rng.normal(0, 8, len(xy))
    return frame(xy, kind=np.repeat([*"abcd", "other"], [40, 40, 40, 40, len(grid)]), price=np.rint(price))


def error_in_the_compact_groups_mean():
    """One group's mean is too noisy to test, so the four are pooled."""
    real = town_with_dear_districts(np.random.default_rng(0))
    model = fit(real, SQUARE, categorical=["kind"], numeric=["price"], finest_scale=500, draws=40)
    synthetic = model.sample(replicates=40, seed=1)
    return synthetic.price[synthetic.kind != "other"].mean() - real.price[real.kind != "other"].mean()


def test_compact_groups_keep_their_mean():
    assert abs(error_in_the_compact_groups_mean()) < TOLERANCE


@pytest.mark.slow
def test_without_the_correction_they_take_after_their_neighbours(monkeypatch):
    monkeypatch.setattr(default, "correct_bias", lambda data, region, rng: region)
    assert error_in_the_compact_groups_mean() < -TOLERANCE


def class_probabilities(rng, *shape, tilt=0.0):
    """Of five classes, and different for each record. `tilt` moves their mean score."""
    return softmax(rng.normal(0, 0.5, (*shape, 5)) + np.multiply.outer(tilt, SCORE), axis=-1)


def shifted(odds, shift):
    return softmax(np.log(odds) + shift, axis=-1)


def test_a_groups_shift_is_the_minimum_of_its_objective():
    rng = np.random.default_rng(1)
    odds, target = class_probabilities(rng, 300), class_probabilities(rng, 300, tilt=0.5).mean(axis=0)

    def objective(amounts):
        shift = amounts @ LOADINGS
        return (
            logsumexp(np.log(odds) + shift, axis=1).mean()
            - target @ shift
            + GROUP_RIDGE * amounts @ amounts / 2
        )

    best = optimize.minimize(objective, np.zeros(2), method="Nelder-Mead", options={"xatol": 1e-7}).x
    np.testing.assert_allclose(_matching_shift(LOADINGS, target, odds), best @ LOADINGS, atol=1e-4)


def test_a_target_out_of_reach_gives_a_bounded_shift():
    odds, top_class = class_probabilities(np.random.default_rng(2), 50, tilt=-20.0), np.eye(5)[-1]
    longest = bias_correction.NEWTON_STEPS * bias_correction.LONGEST_NEWTON_STEP
    np.testing.assert_allclose(_matching_shift(SCORE[None], top_class, odds), longest * SCORE)


def test_a_group_of_like_values_reaches_its_target():
    score = np.linspace(-2.5, 2.5, 24)
    odds, target = (softmax(-0.5 * ((score - mean) / 0.25) ** 2) for mean in (1.3, 1.7))
    after = shifted(odds, _matching_shift(score[None], target, odds[None]))
    assert after @ score == pytest.approx(1.7, abs=0.05)


def test_the_shifted_effects_give_each_large_group_its_target():
    rng, counts = np.random.default_rng(3), [60, 3, 40, 25]
    codes = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], counts, axis=0)
    groups = Groups.count(codes, np.array([0, 1]), np.array([2, 2]), np.empty((0, 2), int))
    group = groups.of(codes)
    odds = class_probabilities(rng, 4, len(codes))
    target = class_probabilities(rng, len(codes), tilt=np.array([0.4, 3.0, -0.3, 0.1])[group])
    design = np.vstack([np.ones(4), *groups.level_members(), groups.own_members()])
    shifts = design.T @ _group_shifts(groups, design, LOADINGS, target, np.vstack(odds))
    after = shifted(odds, shifts[group]).mean(axis=0)
    gaps = np.array([LOADINGS @ (target - after)[group == one].mean(axis=0) for one in range(4)])
    np.testing.assert_allclose(gaps[[0, 2, 3]], 0, atol=2e-3)
    assert gaps[1, 0] > 0.5  # the three records' values are not handed on


@pytest.mark.parametrize("slope", [0.2, 2.0], ids=["free", "bounded"])
def test_the_maps_shift_is_a_newton_step_by_finite_differences(slope):
    rng = np.random.default_rng(4)
    xy = rng.uniform(0, 500, (80, 2))
    interpolation, eigenvectors = MESH.interpolation(xy), MESH.eigenvectors[:3]
    basis = np.vstack([np.ones(len(MESH)), eigenvectors])
    at_sites = interpolation @ basis.T
    real_site, site = rng.integers(80, size=100), rng.integers(80, size=300)
    target = class_probabilities(rng, 100, tilt=slope * (xy[real_site, 0] / 250 - 1))
    simulated = class_probabilities(rng, 300)

    padded = np.vstack([at_sites[real_site], np.sqrt(MAP_RIDGE * 100) * np.eye(4)])
    local_mean = at_sites @ np.linalg.lstsq(padded, np.append(target @ SCORE, np.zeros(4)), rcond=None)[0]

    def gap(amounts):
        mean = shifted(simulated, np.outer(at_sites[site] @ amounts, SCORE)) @ SCORE
        return at_sites[site].T @ (local_mean[site] - mean) / 300 - MAP_RIDGE * amounts

    jacobian = optimize.approx_fprime(np.zeros(4), gap)
    step = -np.linalg.solve(jacobian, gap(np.zeros(4))) @ basis
    assert (np.abs(step).max() > MOST_MAP_SHIFT) == (slope > 1)
    shift = _map_shift(eigenvectors, interpolation, SCORE, real_site, target, site, simulated)
    np.testing.assert_allclose(shift, step.clip(-MOST_MAP_SHIFT, MOST_MAP_SHIFT), atol=1e-5)
