"""How far from the centre line each group's records lie.

A record's band of offset is multinomial, with the odds `odds_b * open_b`, where `open_b` is the share of the
band that its piece has room for. Given an exposure for each band, the odds have a gamma posterior.
"""

import numpy as np

from geosynth.methods.geography import geography_priors as priors
from geosynth.protection.small_groups import OWN_EFFECTS
from geosynth.records import Array
from geosynth.support.street_sites import OFFSET_EDGES, Offsets, open_shares

# The exposures depend on the odds, so the two are updated in turn so often.
PASSES = 20


def fit_offsets(distance: Array, room: Array, group: Array, group_weights: Array) -> tuple[Offsets, Array]:
    """Each group's offsets, and the (bands,) shares of all together, from the records beside pieces."""
    widths = np.diff(OFFSET_EDGES)
    band = np.searchsorted(OFFSET_EDGES[1:-1], distance)
    # Room is measured at the middle of a piece, so a record can lie beyond it.
    open_ = open_shares(np.maximum(room, distance[:, None] * [1, 0]))
    even = priors.EVEN_OFFSET_RECORDS
    shape, rate = _posterior(band, open_, 1.0, even * widths / widths.sum(), even)
    shares = shape / rate / (shape / rate).sum()
    shapes, rates = np.tile(shape, (len(group_weights), 1)), np.tile(rate, (len(group_weights), 1))
    counts, shared = np.bincount(group), priors.SHARED_OFFSET_RECORDS
    for one in np.flatnonzero((counts >= OWN_EFFECTS) & (counts < len(group))):
        own = group == one
        shapes[one], rates[one] = _posterior(
            band[own], open_[own], group_weights[one], shared * shares, shared
        )
    return Offsets(shapes, rates), shares


def _posterior(
    band: Array, open_: Array, weight: float, prior_shape: Array, prior_rate: float
) -> tuple[Array, Array]:
    shape = prior_shape + weight * np.bincount(band, minlength=len(prior_shape))
    rate = np.full(len(shape), prior_rate + weight * len(band))
    for _ in range(PASSES):
        rate = prior_rate + weight * (1 / (open_ @ (shape / rate))) @ open_
    return shape, rate
