"""Where the curve of a distance may bend: only between bands that each hold a crowd."""

import numpy as np

from geosynth.protection.small_groups import FEWEST_RECORDS
from geosynth.records import Array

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
