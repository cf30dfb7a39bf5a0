"""Threshold rules: how many people it takes before a model may learn anything of them alone."""

import numpy as np

from geosynth.errors import InputError
from geosynth.records import Array

# So many people hide each other. A range ends at about its CROWD-th most extreme record.
CROWD = 5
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
# A rule is kept only if so many people would break it, were its columns unrelated. That none does then has
# the chance exp(-RULE_EVIDENCE), and the rule is no one's secret.
RULE_EVIDENCE = 15


def in_large_enough_group(group: Array) -> Array:
    """The records that such a regression is fitted to. The others' groups are predicted from the rest."""
    return np.bincount(group)[group] >= FEWEST_IN_REGRESSION


def band_of(counts: Array) -> Array:
    """(counts, CROWD): all that a model is told of a zone's count is its band: 0 to 4, 5 to 9, and so on."""
    return (counts // CROWD * CROWD)[:, None] + np.arange(CROWD)


# Summaries of a numeric mark that its most extreme records cannot move.

# The standard deviation of a standard normal without its outer twentieths.
TRIMMED_NORMAL_SD = 0.79


def coarse_centre_and_spread(values: Array) -> tuple[float, float]:
    """A trimmed mean and deviation, rounded so coarsely that neither is anybody's value."""
    if len(values) < FEWEST_IN_REGRESSION:
        raise InputError(
            f"A numeric mark needs at least {FEWEST_IN_REGRESSION} values. Leave it out of --numeric."
        )
    ordered = np.sort(values)
    # The second trim is for a mark that is nearly always the same.
    for trim in (len(values) // 20, len(values) // 500):
        middle = ordered[max(trim, 1) : -max(trim, 1)]
        if middle[0] < middle[-1]:
            spread = 2 ** (np.round(2 * np.log2(middle.std() / TRIMMED_NORMAL_SD)) / 2)
            break
    else:
        spread = 2 ** np.round(np.log2(abs(middle[0]) / 16 or 1))
    return float(np.round(4 * middle.mean() / spread) * spread / 4), float(spread)


def inner_end(values: Array) -> float:
    """The low end of a range: the CROWD-th lowest value, rounded up unless as many people share it."""
    ordered = np.sort(values)
    end, further = ordered[CROWD - 1], ordered[ordered > ordered[CROWD - 1]][:CROWD]
    if (ordered == end).sum() >= CROWD or not len(further):
        return float(end)
    return roundest(np.nextafter(end, -np.inf), (end + further[-1]) / 2)


def roundest(below: float, up_to: float) -> float:
    """The roundest number that is over `below` and at most `up_to`."""
    for power in range(int(np.log10(max(abs(below), abs(up_to), 1))) + 1, -7, -1):
        for unit in 10.0**power, 10.0**power / 2:
            if (number := round(float(np.floor(up_to / unit + 1e-9)) * unit, 7)) > below and number <= up_to:
                return number
    return float(up_to)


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
