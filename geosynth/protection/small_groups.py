"""How many records it takes before a model may learn anything of them alone."""

import numpy as np

from geosynth.records import Array

# With fewer records or values than this, any summary is too near to somebody's own, and nothing is fitted.
FEWEST_RECORDS = 10
# A group with fewer records than this has no effects of its own, only its levels'. A level with
# fewer has shrunken ones, and none below SOME_EFFECTS.
OWN_EFFECTS = 20
SOME_EFFECTS = 5
# A cluster of a label is drawn sharply only if it holds so many records with that label.
FEWEST_IN_HOT_SPOT = 10
# In a Gaussian or Poisson regression, a smaller group's mean would be somebody's value.
FEWEST_IN_REGRESSION = 3


def in_large_enough_group(group: Array) -> Array:
    """The records that such a regression is fitted to. The others' groups are predicted from the rest."""
    return np.bincount(group)[group] >= FEWEST_IN_REGRESSION


# Where the curve of a distance may bend: only between bands that each hold a crowd.

# The radii come from this fixed ladder, in metres, so none is a record's own distance.
LADDER = 10 * 2 ** (np.arange(160) / 8)
# Each band holds so many times the records of the one before, since effects are steepest near a source.
GROWTH = 1.3
# No radius is wider than the one that holds this share of the records beyond the first.
FARTHEST_SHARE = 0.6


def radii_for(distance: Array, xy: Array) -> Array:
    """Ascending radii, given the records' distances and places. With under two there can be no curve.

    Records at one place count once, so that a single address is never a band.
    """
    distance = np.sort(distance[np.unique(xy @ [1, 1j], return_index=True)[1]])
    within = np.searchsorted(distance, LADDER, side="right")
    rungs, held, wanted = list[int](), 0, float(FEWEST_RECORDS)
    while (rung := int(np.searchsorted(within, held + wanted))) < len(LADDER):
        if rungs and within[rung] > within[rungs[0]] + FARTHEST_SHARE * (len(distance) - within[rungs[0]]):
            break
        held, wanted = within[rung], wanted * (GROWTH if rungs else 1)
        rungs.append(rung)
    return LADDER[rungs]
