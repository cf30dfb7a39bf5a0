"""The likelihood of noisy counts, its derivatives and its sampler, against brute force."""

from unittest import mock

import numpy as np
import pytest
from scipy import integrate, stats

from geosynth.model.mcmc.chains import ChainLength
from geosynth.privacy.model import fit, regression
from geosynth.privacy.model.posterior import (
    Block,
    CountModel,
    Expected,
    draw_effects,
    find_posterior,
    log_noise,
)
from tests import town
from tests.privacy.curators import seeded_noise
from tests.privacy.jobs import SOURCE


@pytest.mark.parametrize(("variance", "scale"), [(1, 10), (25, 4), (400, 1)])
def test_the_noise_is_a_gaussian_plus_a_laplace(variance, scale):
    residuals, other = np.array([-70.0, -3, 0, 0.5, 12]), np.linspace(-400, 400, 400_001)
    both = stats.norm.pdf(residuals[:, None] - other, scale=variance**0.5) * stats.laplace.pdf(
        other, scale=scale
    )
    log_density, slope = log_noise(residuals, variance, scale)
    assert log_density == pytest.approx(np.log(integrate.trapezoid(both, other)), abs=1e-4)
    rise = log_noise(residuals + 1e-5, variance, scale)[0] - log_density
    assert slope == pytest.approx(rise / 1e-5, abs=1e-4)


class TwoCells(CountModel):
    """A full cell, one that the noise has made negative, and their sum."""

    counts, scale = np.array([48.0, -6, 61]), np.array([4.0, 4, 9])
    cells = np.array([[1.0, 0], [0, 1], [1, 1]])

    def expected(self, effects):
        rate = 20 * np.exp(effects)
        return Expected(self.cells @ rate, lambda gradient: rate * (gradient @ self.cells))

    def linearised(self, effects):
        return self.cells * 20 * np.exp(effects), np.array([40.0, 5, 45])


def test_the_draws_match_a_skewed_posterior_on_a_grid():
    model, axis = TwoCells(), np.linspace(-6, 3, 451)
    posterior = find_posterior(model, [Block(np.ones(2), learned=False)])
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    residual = model.counts - 20 * np.exp(grid) @ model.cells.T
    height = np.exp(
        log_noise(residual, posterior.variance, model.scale)[0].sum(axis=1) - (grid**2).sum(axis=1) / 2
    )
    mean = np.average(grid, axis=0, weights=height)
    sd = np.average((grid - mean) ** 2, axis=0, weights=height) ** 0.5
    draws, _ = draw_effects(posterior, ChainLength(3000, 1), np.random.SeedSequence(1))
    assert posterior.mode == pytest.approx(grid[height.argmax()], abs=0.03)
    assert abs(mean[1] - posterior.mode[1]) > 0.15 * sd[1], "a Gaussian at the mode would not do"
    assert (draws.mean(axis=0) - mean) / sd == pytest.approx(0, abs=0.12)
    assert draws.std(axis=0) / sd == pytest.approx(1, abs=0.15)


class Direct(CountModel):
    """Each count is an effect, with noise."""

    def __init__(self, counts, scale):
        self.counts, self.scale = counts, np.full(len(counts), scale)

    def expected(self, effects):
        return Expected(effects, lambda gradient: gradient)

    def linearised(self, effects):
        return np.eye(len(effects)), np.ones(len(effects))


@pytest.mark.parametrize("sd", [3, 40])
def test_the_counts_set_a_blocks_sd(sd):
    rng = np.random.default_rng(0)
    counts = rng.normal(0, np.hypot(sd, 1), 500) + rng.laplace(0, 1, 500)
    assert find_posterior(Direct(counts, 1.0), [Block(np.full(500, 10.0))]).sds[0] == pytest.approx(
        sd, rel=0.25
    )


@pytest.fixture(scope="module")
def posteriors():
    """Of the places, the groups and a number with missing values."""
    points, found = town.town(2500), []

    def keep(*arguments):
        found.append(find_posterior(*arguments))
        return found[-1]

    with seeded_noise(0), mock.patch.object(fit, "find_posterior", keep):
        points["age"] = points.age.where(points.index % 4 > 0)
        town.fit(points, **town.MARKS, distance_to={"stack": SOURCE}, epsilon=2, draws=4)
    return found


@pytest.mark.parametrize("part", range(3))
def test_both_kinds_of_derivative_match_differences(posteriors, part, monkeypatch):
    monkeypatch.setattr(regression, "MOST_FOR_SLOPES", 10**6)
    model, mode, rng = posteriors[part].model, posteriors[part].mode, np.random.default_rng(0)
    step = 0.02 * posteriors[part].sds.clip(max=1) * rng.standard_normal(len(mode))
    difference = (model.expected(mode + step).mean - model.expected(mode - step).mean) / 2
    slopes, gradient = model.linearised(mode)[0], rng.standard_normal(len(model.counts))
    assert np.linalg.norm(slopes @ step - difference) < 0.02 * np.linalg.norm(difference)
    pulled = model.expected(mode).pull_back(gradient)
    assert np.linalg.norm(pulled - gradient @ slopes) < 1e-3 * np.linalg.norm(pulled)
