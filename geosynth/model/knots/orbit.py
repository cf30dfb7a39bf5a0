"""Hamiltonian Monte Carlo for a posterior that is close to a Gaussian with the mass matrix as precision.

Leapfrog with a drift of sin(h) and kicks of tan(h/2) is still reversible and keeps volume, and on that
Gaussian it is an exact rotation by h. Only the posterior's departure from it costs acceptance, so the many
directions that the data leave to the prior are free, and a few long steps suffice.
"""

import numpy as np

from geosynth.model.hmc import Metric, State, Target, start

_MOST_STEPS = 40


def orbit(
    likelihood: Target,
    prior: Target,
    fit: State,
    metric: Metric,
    step: float,
    angle: float,
    rng: np.random.Generator,
) -> tuple[State, float]:
    """Turn by about `angle`, then accept or reject. Returns the state and the acceptance probability.

    `fit` holds the likelihood alone, so that a new prior costs no pass over the data.
    """
    steps = min(int(np.ceil(angle / step - 0.5 * rng.random())) or 1, _MOST_STEPS)
    turn = min(angle / steps, step) * rng.uniform(0.8, 1.2)
    drift, kick = np.sin(turn), np.tan(turn / 2)
    momentum, (log_prior, pull), new = metric.momentum(rng), prior(fit.position), fit
    before = fit.log_density + log_prior - 0.5 * np.vdot(momentum, metric.velocity(momentum))
    # A trajectory that overflows is simply rejected.
    with np.errstate(all="ignore"):
        for done in range(steps):
            momentum = momentum + (2 * kick if done else kick) * (new.gradient + pull)
            try:
                new = start(likelihood, new.position + drift * metric.velocity(momentum))
            except np.linalg.LinAlgError:
                return fit, 0.0
            if not np.isfinite(new.log_density):
                return fit, 0.0
            log_prior, pull = prior(new.position)
        momentum = momentum + kick * (new.gradient + pull)
        gain = new.log_density + log_prior - 0.5 * np.vdot(momentum, metric.velocity(momentum)) - before
    acceptance = float(np.exp(min(gain, 0.0))) if np.isfinite(gain) else 0.0
    return (new if rng.random() < acceptance else fit), acceptance
