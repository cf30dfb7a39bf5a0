"""Posterior draws of a sum of terms from a normal approximation, which needs no chains.

The hyperparameters stay at their mode. The coefficients' normal has the curvature at their mode, and a centre
that allows for the posterior's skew. It suits the regression of a mark, in which every row holds a record. An
intensity has rows of empty land, where symmetric draws would put hot spots, so it needs `sampler.py`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from geosynth.model.fields.laplace import DENSE_IN_SAMPLER, Mode, Whitening, log_posterior
from geosynth.model.mcmc.chains import Convergence
from geosynth.records import Array

# The variance of the log odds is measured on so many draws.
VARIANCE_DRAWS = 24
# The most steps of L-BFGS from the mode to the centre.
MOST_STEPS = 100


def draw_normal(
    mode: Mode, draws: int, rng: np.random.Generator, vary: bool = True
) -> tuple[Array, Convergence]:
    """The (draws, coefficients) of a multinomial likelihood, and how well their centre was found.

    Noise of the variance v in a class's log odds multiplies its mean odds by exp(v / 2), so draws around the
    mode would make rare classes too common. The centre is the mode of a likelihood with that factor.
    Unless they `vary`, all draws are the mode itself.
    """
    information, precision = mode.information, mode.posterior.prior.precision(mode.hyper)
    normal, likelihood = Whitening.of(information, precision, DENSE_IN_SAMPLER), information.likelihood
    white = rng.standard_normal((max(draws, VARIANCE_DRAWS), len(precision)))
    noise = np.array([normal.colour(own) for own in white]) if vary else np.zeros_like(white)
    chances = likelihood.expected(information.coefficients) / likelihood.totals
    variance = np.zeros_like(chances)
    for move in map(likelihood.linear, noise[: VARIANCE_DRAWS * vary]):
        variance += (move - (chances * move).sum(axis=0)) ** 2 / VARIANCE_DRAWS
    target = partial(log_posterior, replace(likelihood, offset=likelihood.offset + variance / 2), precision)
    centre = normal.climb(target, information.coefficients, MOST_STEPS)
    # The distance that is left, in sds, plays the part of the gap between chains in R-hat.
    rhat = np.hypot(1, normal.whiten(target(centre)[1]))
    convergence = Convergence(len(rhat), draws, float(np.median(rhat)), float(rhat.max()), draws, draws)
    return centre + noise[:draws], convergence
