"""One seed, an independent stream of random numbers for each use of it, and choices made with them.

No stream depends on how much another has been used, so no result depends on the order or place of the work.
"""

import secrets
from typing import NamedTuple

import numpy as np

from geosynth.limits import SEED_BITS
from geosynth.records import Array

# A use's place in this list decides its numbers, so a new one goes at the end.
_USES = (
    "fit",  # by region
    "draws",  # which posterior draw each replicate takes
    "replicate",  # by replicate
    "holdout",  # the split into members and outsiders, and the seed of their fit
    "smoothing",  # where records at risk land
    "audit",  # the seed of the six below, which pick the subsets that keep a large audit linear
    "real",
    "utility",  # by replicate
    "risk",  # by replicate
    "membership",
    "targets",
    "guesses",
    "people",  # the row that stands for each person
    "analyses",  # by data set, the real one first: the circles, shuffles and ties of their tests
    "analysed",  # likewise: the records that they see
    "streets",  # the records whose places on the network are compared
    "sources",  # those whose distances to each source are
    "stand-ins",  # the simulated records over which a private fit sums its tables
    "provenance",  # the records of an audited file that are checked for copies, beside a model
    "distances",  # the points whose plain distance to the nearest real record is measured
    "classifier",  # the rows that it tries to tell apart, and their folds
    "later rows",  # by region: the fit of units' rows after the first
    "earlier",  # by earlier release: who stands for its records in the trial, and the seed of their fit
    "earlier risk",  # by replicate of those releases
)


def fresh() -> int:
    return secrets.randbits(SEED_BITS)


def sequence(seed: int, use: str, *numbers: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(_USES.index(use), *numbers))


def generator(seed: int, use: str, *numbers: int) -> np.random.Generator:
    return np.random.default_rng(sequence(seed, use, *numbers))


def derived(seed: int, use: str, *numbers: int) -> int:
    """A seed for work that has several uses of its own."""
    return int(generator(seed, use, *numbers).integers(2**SEED_BITS))


def children(seed: np.random.SeedSequence, count: int) -> list[np.random.SeedSequence]:
    """Independent streams within one. Unlike `spawn`, this gives the same ones each time it is asked."""
    return [np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, n)) for n in range(count)]


def fixed() -> np.random.Generator:
    """For numerical integration and for thinning a plot, which should not change with the job's seed."""
    return np.random.default_rng(0)


class RegionStreams(NamedTuple):
    """The streams of one region's fit. `marks` has two for each mark, which can have two models."""

    sites: np.random.SeedSequence
    knots: np.random.SeedSequence
    intensity: np.random.SeedSequence
    groups: np.random.SeedSequence
    simulation: np.random.SeedSequence
    marks: list[np.random.SeedSequence]

    @classmethod
    def of(cls, seed: int, region: int, marks: int) -> "RegionStreams":
        sites, fit = children(sequence(seed, "fit", region), 2)
        knots, intensity, groups, simulation, *for_marks = children(fit, 4 + 2 * marks)
        return cls(sites, knots, intensity, groups, simulation, for_marks[::-1])


def choose(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` independent indices, in proportion to the weights, in ascending order."""
    edges = np.cumsum(weights, dtype=float)
    return np.searchsorted(edges, np.sort(rng.random(count)) * edges[-1], side="right")


def some_rows(rows: int, most: int, rng: np.random.Generator) -> Array:
    """All row numbers, or `most` of them drawn at random, in order."""
    return np.arange(rows) if rows <= most else np.sort(rng.choice(rows, most, replace=False))


def choose_each(weights: Array, rng: np.random.Generator) -> Array:
    """One index per row, in proportion to that row's weights."""
    return at_quantiles(weights, rng.random(len(weights)))


def at_quantiles(weights: Array, quantiles: Array) -> Array:
    """One index per row: that at its quantile of the row's weights."""
    edges = np.cumsum(weights, axis=1, dtype=float)
    return (edges <= quantiles[:, None] * edges[:, -1:]).sum(axis=1).clip(max=edges.shape[1] - 1)


class ChoiceWithin:
    """Choices among the items of a given owner, such as the triangles of a cell. `owner` is ascending.

    The items lie on a line, along which each owner's span one, so a single search serves all owners.
    """

    def __init__(self, owner: Array, weight: Array, owners: int) -> None:
        self.starts = owner.searchsorted(np.arange(owners + 1))
        self._edges = np.append(0, np.cumsum(weight / np.bincount(owner, weight)[owner]))

    def choose(self, owner: Array, rng: np.random.Generator) -> Array:
        """One item of each given owner, in proportion to the weights."""
        found = self._edges.searchsorted(self._edges[self.starts[owner]] + rng.random(len(owner)), "right")
        return np.minimum(found, self.starts[owner + 1]) - 1
