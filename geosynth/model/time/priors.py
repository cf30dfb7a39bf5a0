"""The priors of the model of times, in the terms of `model/priors.py`.

The numbers are tuned choices. The budgets are in `protection/influence.py`.
"""

from typing import NamedTuple


class Wave(NamedTuple):
    """The prior along one direction in which the odds of a time can move.

    A predictor's effect has a learned sd around `effect_sd`, with a floor that keeps a broad effect unshrunk.
    The field has so large a share of the eigenvectors that a mark's mean gets. With no sd there is no field.
    """

    effect_sd: float
    effect_floor: float = 0.0
    field_sd: float = 0.0
    field_share: float = 0.0


# Around the log of each class's share.
INTERCEPT_SD = 1.5
# A month or a weekday has its share in the calendar already. What it adds is learned: an sd and its hyper sd.
CYCLE_INTERCEPTS = 0.2, 1.0
# All effects of one regression share a learned factor, and each predictor's have another.
EFFECT_HYPER_SD, OWN_HYPER_SD = 0.7, 0.8

# Cosines of the share of the records that came before. A map that moves needs fields for many of them.
TREND = (
    Wave(0.2, 0.5, 0.3, 0.6),
    Wave(0.1, 0.2, 0.3, 0.6),
    *[Wave(0.05, 0.0, 0.15, 0.3)] * 4,
    *[Wave(0.03, 0.0, 0.08, 0.15)] * 6,
)
# The harmonics of the year, of the week and of the day.
SEASON = Wave(0.1, 0.2, 0.1, 0.1), Wave(0.07, 0.15), Wave(0.04, 0.08), Wave(0.03), Wave(0.02), Wave(0.02)
WEEKEND = Wave(0.1, 0.2, 0.1, 0.1)
WEEK = Wave(0.04), Wave(0.04), Wave(0.04)
DAY = Wave(0.15, 0.2, 0.15, 0.15), Wave(0.1, 0.0, 0.15, 0.15), *[Wave(0.05)] * 2, *[Wave(0.03)] * 2
# Who has "midnight means unknown" can all but follow from a label or a district.
PILE = Wave(0.5, 0.7, 0.3, 0.15)

# The odds of belonging to an outbreak are Gamma(shape, rate): vague, since a scan has shown that it is there.
OUTBREAK_SHAPE, OUTBREAK_RATE = 1.0, 0.05
