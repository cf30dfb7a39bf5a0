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
