"""What a mark is regressed on. Every predictor is a product of *factors*, each a function of one source.

A source is an earlier mark, a covariate or the place. "Female", "the score of age", "age over 64" and "around
this spot" are factors, and "female, over 64 and around this spot" is a predictor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from geosynth.records import Array

# A source is a column of `Sources.values`, or this.
PLACE = -1


class Sources(NamedTuple):
    """Some records' marks and then their covariates, and their (records, nodes) weights on the mesh."""

    values: Array
    interpolation: sparse.csr_array

    def take(self, rows: Array) -> Self:
        return type(self)(self.values[rows], self.interpolation[rows])


@dataclass(frozen=True)
class Factors:
    """Some functions of one source.

    Attributes
    ----------
    edges : array
        They cut the source's values into cells. One more cell, the last, is for a missing value.
    by_cell : (factors, cells) array
        The cells of the place are the mesh's nodes, and its factors are interpolated between them.
    """

    source: int
    edges: Array
    by_cell: Array

    def __len__(self) -> int:
        return len(self.by_cell)

    def take(self, chosen: Array) -> Self:
        return replace(self, by_cell=self.by_cell[chosen])

    def cells(self, records: Sources) -> sparse.csr_array:
        """(records, cells): each record's weight in each cell."""
        if self.source == PLACE:
            return records.interpolation
        cell = self._cell(records)
        weights = np.ones(len(cell), np.float32), cell, np.arange(len(cell) + 1)
        return sparse.csr_array(weights, (len(cell), self.by_cell.shape[1]))

    def at(self, records: Sources) -> Array:
        """(factors, records)."""
        if self.source == PLACE:
            return np.ascontiguousarray((records.interpolation @ self.by_cell.T).T)
        return self.by_cell.take(self._cell(records), axis=1)

    def _cell(self, records: Sources) -> Array:
        values = records.values[:, self.source]
        return np.where(np.isnan(values), len(self.edges) + 1, np.searchsorted(self.edges, values))


# The numbers of a predictor's factors, counted through all sources.
Product = tuple[int, ...]


@dataclass(frozen=True)
class Design:
    """Some predictors, with the factors that they need."""

    factors: tuple[Factors, ...]
    products: tuple[Product, ...]

    @classmethod
    def of(cls, factors: Sequence[Factors], products: Sequence[Product]) -> Self:
        """It keeps only the factors that are used."""
        is_used = np.isin(np.arange(sum(map(len, factors))), [one for product in products for one in product])
        by_source = zip(factors, np.split(is_used, np.cumsum([len(own) for own in factors])), strict=False)
        number = (np.cumsum(is_used) - 1).tolist()
        return cls(
            tuple(own.take(chosen) for own, chosen in by_source if chosen.any()),
            tuple(tuple(number[one] for one in product) for product in products),
        )

    def within(self, sources: Array) -> Array:
        """The numbers of the predictors that are functions of these sources alone."""
        among = [own.source in sources for own in self.factors for _ in own.by_cell]
        return np.flatnonzero([all(among[one] for one in product) for product in self.products])

    def at(self, records: Sources) -> Array:
        """(predictors, records)."""
        factors = [factor for own in self.factors for factor in own.at(records)]
        predictors = np.ones((len(self.products), len(records.values)), np.float32)
        for predictor, product in zip(predictors, self.products, strict=True):
            for one in product:
                predictor *= factors[one]
        return predictors
