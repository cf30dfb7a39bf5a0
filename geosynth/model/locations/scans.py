"""Scans for sharp effects that are beyond doubt: hot spots of a label, and steps in a curve of distance.

Shrinkage would blur and weaken them. A smooth field needs many parameters to draw one sharp cluster, and it
spends as many where there is none. Most effects of streets and sources are nothing, and are shrunk away. So
each effect that a scan shows to be there gets one parameter to itself, with a wide prior.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax, xlogy

from geosynth.model import priors
from geosynth.model.fields.terms import Term, sparse
from geosynth.protection.thresholds import FEWEST_IN_HOT_SPOT
from geosynth.records import Array

# At most about this share of the scans show an effect where there is none.
FALSE_ALARM = 0.05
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


# The discs around each node hold so many nodes.
DISC_NODES = np.array([2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 85])
# A disc is tested against the ring around it, which makes it so many times as large.
WITH_RING = 4
# Discs are chosen by their evidence over this power of their size, or one large disc would take two clusters.
SIZE_POWER = 0.25


class Scan:
    """The discs on a mesh with these (nodes, 2) positions and (nodes,) counts of all `records`."""

    def __init__(self, node_xy: Array, records: Array) -> None:
        nodes = len(node_xy)
        self._sizes = DISC_NODES[nodes >= 2 * DISC_NODES]
        self._reaches = np.minimum(WITH_RING * self._sizes, nodes)
        self._nearest = KDTree(node_xy).query(node_xy, range(1, self._reaches.max(initial=1) + 1))[1]
        self._records = records[self._nearest].cumsum(axis=1)

    def hot_spots(self, cases: Array) -> Array:
        """(discs, nodes) indicators of separate discs, where the cases' share is surely raised."""
        nodes, within = len(cases), cases[self._nearest].cumsum(axis=1)
        # A likelihood ratio is over t with a chance of under 1 / t, and a node's discs are much alike.
        sure = self._evidence(within, self._reaches) > np.log(nodes / FALSE_ALARM)
        sure &= within[:, self._sizes - 1] >= FEWEST_IN_HOT_SPOT
        if not sure.any():
            return np.empty((0, nodes), np.float32)
        # Discs of all sizes are ranked against the same surroundings, the widest.
        merit = self._evidence(within, np.array([within.shape[1]])) / self._sizes**SIZE_POWER
        discs, taken = [], np.zeros(nodes, bool)
        for centre, size in np.argwhere(sure)[np.argsort(-merit[sure], kind="stable")]:
            disc = self._nearest[centre, : self._sizes[size]]
            if not taken[disc].any():
                taken[disc] = True
                discs.append(np.isin(np.arange(nodes), disc))
        return np.array(discs, np.float32).reshape(-1, nodes)

    def _evidence(self, within: Array, reaches: Array) -> Array:
        """(nodes, sizes): the log likelihood ratio for a higher share in a disc than in its ring.

        `within` is (nodes, ranks): the cases at each node's nearest nodes, summed up to that rank.
        """
        cases, records = within[:, self._sizes - 1], self._records[:, self._sizes - 1]
        all_cases, all_records = within[:, reaches - 1], self._records[:, reaches - 1]
        apart = _binomial(cases, records) + _binomial(all_cases - cases, all_records - records)
        return np.where(
            cases * all_records > all_cases * records, apart - _binomial(all_cases, all_records), 0
        )


def _binomial(cases: Array, records: Array) -> Array:
    """The log likelihood of a count at its own share."""
    others = np.maximum(records - cases, 0)
    return xlogy(cases, cases) + xlogy(others, others) - xlogy(records, records)
