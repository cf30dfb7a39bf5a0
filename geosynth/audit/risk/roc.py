"""Telling two sets of people apart: a score for each person, and how well the scores separate the sets."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from geosynth.audit.statistics import NORMAL_95
from geosynth.records import Array

# The share of outsiders whom a strict intruder wrongly names.
FALSE_ALARMS = 0.01
# DeLong's error takes the scores as independent. Neighbours' are not, and the rule is learned from them too.
DEPENDENCE = 1.3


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

    def is_over(self, limit: float) -> bool:
        """Whether the AUC is, and is no guess that was lucky."""
        return self.auc > limit and self.low > 0.5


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


# The intruder's rule for telling members from outsiders, learned on other people than it is tried on.

FOLDS = 10
# Added to the correlation matrix of the evidence, whose columns are much alike.
RIDGE = 0.5
# Members are taken to be the nearer, unless they are the further by so many standard errors.
SURELY_FURTHER = 2
# A column that varies less than this holds nothing but rounding.
LEAST_SD = 1e-6


def scores(evidence: Array, member: Array, rng: np.random.Generator) -> Array:
    """(people,): high for those who look like members. `evidence` is centred, and (people, columns).

    This is Fisher's discriminant. Nobody's score depends on their own side, so where the evidence says
    nothing, members and outsiders score alike.
    """
    sd = evidence.std(axis=0)
    standard = evidence[:, sd > LEAST_SD] / sd[sd > LEAST_SD]
    if not standard.size:
        return np.zeros(len(member))
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    whitening = axes / np.sqrt(variances + RIDGE)
    white, nearer = standard @ whitening, whitening.sum(axis=0)
    # Each fold has its share of both sides.
    fold = np.argsort(np.lexsort([rng.random(len(member)), member])) % FOLDS
    result = np.empty(len(member))
    for one in np.unique(fold):
        weights = _direction(white[fold != one], member[fold != one], nearer / np.linalg.norm(nearer))
        result[fold == one] = white[fold == one] @ weights
    return result


def _direction(white: Array, member: Array, nearer: Array) -> Array:
    """The unit vector from the outsiders' mean to the members', shrunk towards the unit vector `nearer`.

    With few people the difference is mostly noise, and the plain guess that members are nearer in every view
    does better. So what lies across that guess is shrunk by James and Stein's factor.
    """
    if member.all() or not member.any():
        return nearer
    difference = white[member].mean(axis=0) - white[~member].mean(axis=0)
    noise = white.var(axis=0) * (1 / member.sum() + 1 / (~member).sum())
    along, error = difference @ nearer, np.sqrt(noise @ nearer**2)
    across = difference - along * nearer
    kept = 1 - noise.sum() / max(across @ across, noise.sum(), LEAST_SD**2)
    if along > -SURELY_FURTHER * error:
        along = max(along, error, LEAST_SD)
    direction = along * nearer + kept * across
    return direction / np.linalg.norm(direction)
