"""The effects of streets and sources on the groups and the marks.

Most are nothing, and are shrunk away. But shrinkage would also blur and weaken one that is beyond doubt. So,
as with hot spots, a scan finds the step of each curve that is surely there, and that step gets a wide prior.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from geosynth.methods.default import default_priors as priors
from geosynth.methods.default.hot_spots import FALSE_ALARM
from geosynth.methods.fields.terms import Term, sparse
from geosynth.records import Array

# A sure step has this much information on its nearer side, as a label that ten or so records have would.
LEAST_STEP_INFORMATION = 5.0
NEWTON_STEPS, LONGEST_NEWTON_STEP = 12, 1.0


def geography_term(effects: Term, curves: tuple[int, ...], columns: Array, outcome: Array) -> Term:
    """`effects` with their priors completed, from the records' (records, columns) values and outcomes.

    `curves` holds how many of the columns each curve has.
    """
    term = sparse(effects, priors.GEOGRAPHY_OWN_HYPER_SD)
    if not term.log_sd.size or not len(outcome):
        return term
    evidence, floor = step_evidence(columns, outcome, term.loadings), np.zeros(term.log_sd.shape)
    for own in np.split(np.arange(columns.shape[1]), np.cumsum(curves)[:-1]):
        sure = np.flatnonzero(evidence[:, own].max(axis=1) > np.log(evidence.size / FALSE_ALARM))
        floor[sure, own[evidence[sure][:, own].argmax(axis=1)]] = priors.SURE_STEP_SD
    return replace(term, floor=floor)


def step_evidence(columns: Array, outcome: Array, loadings: Array) -> Array:
    """(directions, columns): the log likelihood ratio for other odds in a column's upper half than its lower.

    It is zero where too few records stand behind the difference.
    """
    upper = columns > (columns.min(axis=0) + columns.max(axis=0)) / 2
    everyone = np.bincount(outcome, minlength=loadings.shape[1])
    above = np.array([np.bincount(outcome[own], minlength=len(everyone)) for own in upper.T])
    (gain, information), (rest_gain, rest_information) = (
        _tilted(counts, everyone / len(outcome), loadings) for counts in (above, everyone - above)
    )
    return (gain + rest_gain) * (np.minimum(information, rest_information) >= LEAST_STEP_INFORMATION)


def _tilted(counts: Array, shares: Array, loadings: Array) -> tuple[Array, Array]:
    """Tilt the `shares` along each direction to fit each row of (columns, outcomes) `counts`.

    Returns the (directions, columns) gain in log likelihood, and the information at the best tilt.
    """
    records, observed, along = counts.sum(axis=1), loadings @ counts.T, loadings[:, None]
    tilt, log_shares = np.zeros(observed.shape), np.log(shares + 1e-300)
    for _ in range(NEWTON_STEPS):
        chances = softmax(log_shares + tilt[..., None] * along, axis=2)
        mean = (chances * along).sum(axis=2)
        information = records * ((chances * along**2).sum(axis=2) - mean**2)
        step = (observed - records * mean) / (information + 1e-9)
        tilt += step.clip(-LONGEST_NEWTON_STEP, LONGEST_NEWTON_STEP)
    return tilt * observed - records * logsumexp(log_shares + tilt[..., None] * along, axis=2), information
