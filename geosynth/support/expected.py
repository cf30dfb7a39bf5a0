"""The expected records by site and group, without an array of that size."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from geosynth.choice import ChoiceWithin, choose
from geosynth.records import Array
from geosynth.support.quadrature import Quadrature


@dataclass(frozen=True)
class ExpectedCounts:
    """Site s expects `by_row[quadrature.row[s], k] * share[s]` records of group k.

    `by_row` is (rows, groups), and `share` is each site's part of its row.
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
