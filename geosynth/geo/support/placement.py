"""Drawing places from an intensity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from geosynth.errors import InputError
from geosynth.geo.support.domain import Quadrature
from geosynth.randomness import ChoiceWithin, choose
from geosynth.records import Array

# Under microscale variation, points are kept from several times as many candidates, and more in a small file.
FEWEST_SPARE, MOST_SPARE = 8, 30
ENOUGH_CANDIDATES = 100_000
# An address that is expected to be taken more surely than this gets no further weight.
SUREST = 0.95

# The microscale variation of the log intensity at given positions and groups.
Noise = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class ExpectedCounts:
    """The expected records by site and group, without an array of that size.

    Site s expects `by_row[quadrature.row[s], k] * share[s]` records of group k. `by_row` is (rows, groups),
    and `share` is each site's part of its row.
    """

    quadrature: Quadrature
    by_row: Array
    share: Array

    def times(self, by_site: Array) -> Self:
        return replace(self, share=self.share * by_site)

    def by_site(self) -> Array:
        return self.by_row.sum(axis=1, dtype=float)[self.quadrature.row] * self.share

    def by_group(self) -> Array:
        return self._row_shares @ self.by_row

    def choose(self, group: int, count: int, rng: np.random.Generator) -> Array:
        """Independent sites for `count` records of a group: first a row, then a site within it."""
        row = choose(self.by_row[:, group] * self._row_shares, count, rng)
        if len(self.by_row) == len(self.share):
            return self.quadrature.order[row]
        site, choice = self._open
        return site[choice.choose(row, rng)]

    @cached_property
    def _row_shares(self) -> Array:
        return np.bincount(self.quadrature.row, self.share)

    @cached_property
    def _open(self) -> tuple[Array, ChoiceWithin]:
        if self.share is self.quadrature.share:  # as it is in every draw of a region that is not blended
            return self.quadrature.own_choice
        return self.quadrature.choice(self.share)


def place(
    expected: ExpectedCounts, counts: Array, noise: Noise | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The sites and positions of `counts[k]` records of each group k, group after group."""
    enough = ENOUGH_CANDIDATES // max(counts.sum(), 1)
    spare = 1 if noise is None else int(np.clip(enough, FEWEST_SPARE, MOST_SPARE))
    groups = np.flatnonzero(counts).tolist()
    site = np.concatenate([np.empty(0, int), *(expected.choose(k, spare * counts[k], rng) for k in groups)])
    group = np.repeat(np.arange(len(counts)), spare * counts)
    xy = expected.quadrature.sites.scatter(site, group, rng)
    if noise is None or not groups:
        return site, xy
    # The smallest of (exponential variate / weight) are a weighted sample without replacement.
    keys = np.log(rng.standard_exponential(len(site))) - noise(xy, group)
    starts = spare * np.append(0, np.cumsum(counts))
    if (stratum := expected.quadrature.stratum) is None:
        by_group = np.split(keys, starts[1:])
        best = [starts[k] + np.argpartition(by_group[k], counts[k])[: counts[k]] for k in groups]
    else:
        # Each stratum keeps as many as a choice without the noise gives it.
        plain = np.concatenate([starts[k] + rng.choice(spare * counts[k], counts[k], False) for k in groups])
        cell = group * (stratum.max() + 1) + stratum[site]
        best = [_smallest(keys, cell, np.bincount(cell[plain], minlength=cell.max() + 1))]
    kept = np.sort(np.concatenate(best))
    return site[kept], xy[kept]


def _smallest(keys: Array, cell: Array, counts: Array) -> Array:
    """The indices of the `counts[c]` smallest keys in each cell c."""
    order = np.argsort(keys + cell * (np.ptp(keys) + 1))
    sizes = np.bincount(cell)
    return order[np.arange(len(order)) < np.repeat(np.cumsum(sizes) - sizes + counts, sizes)]


def place_once_each(
    expected: ExpectedCounts, counts: Array, noise: Noise | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As `place`, for addresses that each take one record at most: those that collide draw again."""
    free = expected.share > 0
    if counts.sum() > free.sum():
        raise InputError(
            "The address pool has too few addresses to give every synthetic record its own. "
            "Use --replacement with, or a larger pool."
        )
    expected, group = for_single_use(expected, counts), np.repeat(np.arange(len(counts)), counts)
    site, waiting = np.empty(len(group), int), np.arange(len(group))
    while len(waiting):
        counts = np.bincount(group[waiting], minlength=len(counts))
        site[waiting] = place(expected.times(free), counts, noise, rng)[0]
        waiting = rng.permutation(waiting)  # so that no group wins the ties
        free[site[waiting]] = False
        waiting = np.sort(np.delete(waiting, np.unique(site[waiting], return_index=True)[1]))
    return site, expected.quadrature.sites.xy[site]


def for_single_use(expected: ExpectedCounts, counts: Array) -> ExpectedCounts:
    """Weights under which each site is taken about as often as expected, though never twice.

    A site drawn m times on average is taken with the chance 1 - exp(-m), so crowded ones must be drawn more.
    """
    # The floor leaves every free site open to every group, should all the likely ones be taken.
    expected = replace(expected, by_row=expected.by_row * (counts / (expected.by_group() + 1e-300)) + 1e-30)
    chance = np.clip(expected.by_site(), 1e-6, SUREST)
    return expected.times(-np.log1p(-chance) / chance)
