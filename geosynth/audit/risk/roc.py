"""How well scores tell members from outsiders."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from geosynth.records import Array

FALSE_ALARMS = 0.01
# DeLong's error takes the scores as independent. Neighbours' are not, and the rule is learned from them too.
DEPENDENCE = 1.3
NORMAL_95 = 1.96


@dataclass(frozen=True)
class Attack:
    """A test's success on one set of people.

    Attributes
    ----------
    auc, low, high : float
        The chance that a member outscores an outsider, where 0.5 is a guess, and its 95% interval.
    caught, caught_low, caught_high : float
        The share of members who are named when one outsider in a hundred is, and its 95% interval.
    """

    name: str
    auc: float
    low: float
    high: float
    members: int
    outsiders: int
    caught: float
    caught_low: float
    caught_high: float

    @classmethod
    def of(cls, name: str, scores: Array, member: Array) -> Self:
        share = placements(scores, member)
        inside, outside = int(member.sum()), int((~member).sum())
        variance = share[member].var() / inside + share[~member].var() / outside
        # That is zero when a handful of people separate by luck, so the variance of a guess is the floor.
        variance = max(variance, (inside + outside + 1) / (12 * inside * outside))
        auc, margin = float(share[member].mean()), NORMAL_95 * DEPENDENCE * float(np.sqrt(variance))
        low, high = max(auc - margin, 0.0), min(auc + margin, 1.0)
        return cls(name, auc, low, high, inside, outside, *_caught_with_interval(scores, member))


def placements(scores: Array, member: Array) -> Array:
    """For a member, the share of outsiders who score lower; for an outsider, of members who score higher.

    Ties count half. The mean over either side is the AUC.
    """
    ranks, share = _ranks(scores), np.empty(len(scores))
    share[member] = (ranks[member] - _ranks(scores[member])) / (~member).sum()
    share[~member] = 1 - (ranks[~member] - _ranks(scores[~member])) / member.sum()
    return share


def _ranks(scores: Array) -> Array:
    """SciPy has this too, but its statistics are slow to load."""
    return pd.Series(scores).rank().to_numpy()


def caught(scores: Array, member: Array, false_alarms: float) -> float:
    """The ROC curve at one rate of false alarms. People whose scores tie are named by lot."""
    level = np.unique(-scores, return_inverse=True)[1]
    wrong, right = (
        np.append(0, np.bincount(level, side).cumsum()) / side.sum() for side in (~member, member)
    )
    return float(np.interp(false_alarms, wrong, right))


def _caught_with_interval(scores: Array, member: Array) -> tuple[float, float, float]:
    """Chance moves both the threshold, which rests on few outsiders, and the count of members above it."""
    share = caught(scores, member, FALSE_ALARMS)
    lenient, strict = (caught(scores, member, rate) for rate in _wilson(FALSE_ALARMS, (~member).sum())[::-1])
    least, most = _wilson(share, member.sum())
    below, above = np.hypot(share - strict, share - least), np.hypot(lenient - share, most - share)
    return share, float(max(share - below, 0)), float(min(share + above, 1))


def _wilson(share: float, count: int) -> tuple[float, float]:
    """Wilson's 95% interval for a share of `count` people."""
    weight = NORMAL_95**2 / count
    centre, margin = share + weight / 2, np.sqrt(weight * share * (1 - share) + weight**2 / 4)
    return (centre - margin) / (1 + weight), (centre + margin) / (1 + weight)
