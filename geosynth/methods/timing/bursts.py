"""Clustering in space and time that is too fine to learn, such as aftershocks or a household's cases.

A date is drawn by `Lots`. The records are taken in random order, and each may take the lots of the nearest
one before it, turned a little. Its lots are then as random as ever, so no record's distribution changes, but
it is likely to get nearly the same date. Only the chances of that come from the data: the bursts are in no
real place and at no real time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geosynth import seeds
from geosynth.choice import choose_each
from geosynth.records import Array

# Records are taken in batches, each this share of all before it. None follows another of its own batch.
BATCH_SHARE = 0.1
# A step is Gamma with this shape, so that a mix of widths can give a lag such as a disease's generation.
STEP_SHAPE = 3
_TIMES = seeds.fixed().standard_exponential(2**18)


class Lots(NamedTuple):
    """The random numbers that decide dates, each (records,).

    The stretches of the calendar lie on a wheel, with an arm in each. `key` gives each arm an exponential
    time, and the arm with the least time for its stretch's odds wins. `turn` is the wheel's position, as a
    share of the circle, and so says where each arm lies. `coin` chooses an outbreak. Records whose lots are
    nearly the same thus get nearly the same date, even if their odds differ.
    """

    key: Array
    turn: Array
    coin: Array

    @classmethod
    def fresh(cls, records: int, rng: np.random.Generator) -> "Lots":
        return cls(rng.integers(len(_TIMES), size=records), rng.random(records), rng.random(records))

    def take(self, rows: Array) -> "Lots":
        return Lots(*(own[rows] for own in self))

    def race(self, odds: Array) -> tuple[Array, Array]:
        """From (records, stretches) odds: each one's stretch, and how far along it the arm lies."""
        passed, along = np.divmod(self.turn * odds.shape[1], 1)
        arm = (np.arange(odds.shape[1]) - passed.astype(int)[:, None]) % odds.shape[1]
        return np.argmax(odds / _TIMES.take(self.key[:, None] + arm, mode="wrap"), axis=1), along


@dataclass(frozen=True)
class Leaders:
    """Some points in random `batches`, and each one's `leader`: the nearest in an earlier batch."""

    batches: list[Array]
    leader: Array
    distance: Array

    @classmethod
    def among(cls, xy: Array, rng: np.random.Generator) -> "Leaders":
        order, leader, distance = rng.permutation(len(xy)), np.arange(len(xy)), np.full(len(xy), np.inf)
        batches, done = [], 1
        while done < len(xy):
            batches.append(order[done : done + 1 + int(BATCH_SHARE * done)])
            distance[batches[-1]], nearest = KDTree(xy[order[:done]], balanced_tree=False).query(
                xy[batches[-1]]
            )
            leader[batches[-1]] = order[nearest]
            done += len(batches[-1])
        return cls(batches, leader, distance)


@dataclass(frozen=True)
class Bursts:
    """
    Attributes
    ----------
    reach : (bands,) array
        Where each band of the distance to a record's leader ends, in metres.
    width : (widths,) array
        How far a follower's wheel is turned from its leader's, on average.
    chance : (bands, widths) array
        That a record follows its leader so.
    """

    reach: Array
    width: Array
    chance: Array

    def lots(self, leaders: Leaders, rng: np.random.Generator) -> Lots:
        records, band = len(leaders.leader), np.searchsorted(self.reach, leaders.distance)
        chances = np.vstack([self.chance, np.zeros(len(self.width))])[band]
        kind = choose_each(np.column_stack([chances, 1 - chances.sum(axis=1)]), rng)
        step = rng.choice([-1, 1], records) * rng.gamma(STEP_SHAPE, 1 / STEP_SHAPE, records)
        key, turn, coin = lots = Lots.fresh(records, rng)
        for batch in leaders.batches:
            follows = batch[kind[batch] < len(self.width)]
            leader = leaders.leader[follows]
            key[follows], coin[follows] = key[leader], coin[leader]
            turn[follows] = (turn[leader] + step[follows] * self.width[kind[follows]]) % 1
        return lots
