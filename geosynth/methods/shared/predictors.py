"""What a mark is regressed on. The order of `Predictors.blocks` is that of a stored model's effects."""

from dataclasses import dataclass

import numpy as np

from geosynth import times
from geosynth.records import Array

# Positions among `Predictors.blocks`.
SCORES, DETAILS, GEOGRAPHY, SLOPES = 3, 4, 6, 7
# The scores' slopes may differ between levels, unless that takes more predictors than this.
MOST_SLOPES = 40


@dataclass(frozen=True)
class Predictors:
    """What a mark is regressed on, as (predictors, records) arrays.

    Attributes
    ----------
    levels, groups : arrays
        Indicators of the leading marks' levels and of their combinations.
    scores : array
        Covariates, and the normal scores of earlier ordered marks.
    details : array
        The rest of the earlier marks: curves of their scores, and indicators of their classes apart.
    small : array
        Indicators of the levels and classes that few records have.
    geography : array
        The position on the streets, and the curves of distance.
    """

    levels: Array
    groups: Array
    scores: Array
    details: Array
    small: Array
    geography: Array

    def blocks(self) -> list[Array]:
        """The intercept, the six attributes, and the slopes: each level's indicator times each score."""
        records, products = self.levels.shape[1], len(self.levels) * len(self.scores)
        ones = np.ones((1, records), np.float32)
        slopes = (self.levels[:, None] * self.scores).reshape(products, records)
        slopes = slopes if products <= MOST_SLOPES else slopes[:0]
        return [ones, self.levels, self.groups, self.scores, self.details, self.small, self.geography, slopes]


def date_features(days: Array, first: float, last: float) -> Array:
    """(features, records) through which a date predicts: its weekday, its season and how late it is.

    A missing date has zeros.
    """
    year, along = (
        2 * np.pi * days / times.DAYS_PER_YEAR,
        np.pi * np.clip((days - first) / max(last - first, 1), 0, 1),
    )
    weekdays = times.weekday(days) == np.arange(1, 7)[:, None]
    waves = [wave(turns * year) for turns in (1, 2) for wave in (np.cos, np.sin)]
    return np.nan_to_num(np.vstack([weekdays, *waves, *(np.cos(k * along) for k in (1, 2, 3))])).astype(
        np.float32
    )
