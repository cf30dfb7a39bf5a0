"""The normal that stands for a mark's posterior, against the exact posterior on a grid."""

import numpy as np
from scipy.special import softmax

from geosynth.model.fields import normal
from geosynth.model.fields.laplace import Mode
from geosynth.model.fields.likelihood import CountLikelihood, tally
from geosynth.model.fields.posterior import Budget
from geosynth.model.fields.terms import effects
from tests.model.problems import MESH

NO_BUDGET = Budget(1e6, 1.0, 0.0, 1.0)
LEVELS, EACH, SD, RARE = 40, 50, 3.0, -3.0


def rare_class():
    """Each level has an effect of its own on a class that none to three of its records have."""
    level, cases = np.repeat(np.arange(LEVELS), EACH), np.arange(LEVELS) % 4
    classes, rows = (np.arange(len(level)) % EACH < cases[level]).astype(int), np.arange(len(level))
    terms = [effects(np.eye(LEVELS)[:, level], np.array([[0.0, 1.0]]), SD)]
    at_nodes, offset = MESH.interpolation(np.full((len(level), 2), 250.0)), np.float32([[0], [RARE]])
    return CountLikelihood(terms, at_nodes, tally(classes, rows, (2, len(level))), offset), cases


def exact(cases):
    """The posterior sd of a level's effect, and the mean of its expected cases, on a grid."""
    effect = np.linspace(-20, 10, 3001)
    chance = softmax([0 * effect, effect + RARE], axis=0)[1]
    weight = softmax(cases * np.log(chance) + (EACH - cases) * np.log1p(-chance) - effect**2 / (2 * SD**2))
    return np.sqrt(weight @ effect**2 - (weight @ effect) ** 2), EACH * weight @ chance


def drawn(rng):
    likelihood, cases = rare_class()
    draws, convergence = normal.draw_normal(Mode.of(likelihood, NO_BUDGET), 400, rng)
    expected = EACH / (1 + np.exp(-draws - RARE))
    return np.array(
        [(draws[:, cases == k].std(), expected[:, cases == k].mean()) for k in range(4)]
    ), convergence


def test_rare_classes_come_back_as_often_as_under_the_exact_posterior():
    found, convergence = drawn(np.random.default_rng(0))
    truth = np.array([exact(cases) for cases in range(4)])
    np.testing.assert_allclose(found[:, 0], truth[:, 0], rtol=0.2)
    np.testing.assert_allclose(found[:, 1], truth[:, 1], atol=0.2)
    assert not convergence.poor


def test_draws_around_the_mode_would_make_them_too_common(monkeypatch):
    monkeypatch.setattr(CountLikelihood, "linear", lambda self, move: np.zeros(self.counts.shape, np.float32))
    found, _ = drawn(np.random.default_rng(0))
    assert (found[:, 1] > np.array([exact(cases)[1] for cases in range(4)]) + 0.2).all()


def test_a_few_independent_draws_get_no_warning():
    assert not normal.draw_normal(Mode.of(rare_class()[0], NO_BUDGET), 4, np.random.default_rng(0))[1].poor


def test_a_centre_that_was_not_reached_is_reported(monkeypatch):
    likelihood, _ = rare_class()
    mode = Mode.of(likelihood, NO_BUDGET)
    monkeypatch.setattr(normal.Whitening, "climb", lambda self, target, start, steps: start + 2)
    assert normal.draw_normal(mode, 400, np.random.default_rng(0))[1].poor
