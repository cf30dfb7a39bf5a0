"""The rule that integrates an intensity. Its rows are the sites, or merged ones where they are very many.

    integral of intensity(s) over the support = sum over rows of weight[row] * intensity(row)

The intensity is even within a row, in the likelihood and in the draws alike. So the cost of both follows
the mesh, and not the size of an address pool.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from geosynth.choice import ChoiceWithin
from geosynth.records import Array
from geosynth.support.interface import Sites

MOST_SITES = 25_000
# Sites stay apart if a covariate differs by more than about one in so many of its standard deviation.
COVARIATE_STEPS = 8


@dataclass(frozen=True)
class Quadrature:
    """`row` is the row of each of the `sites`."""

    sites: Sites
    row: Array

    @classmethod
    def unmerged(cls, sites: Sites) -> Self:
        return cls(sites, np.arange(len(sites)))

    @classmethod
    def merging(cls, sites: Sites, cell: Array, steps: int) -> Self:
        """Sites merge if they share a `cell`, and their covariates agree to within one in `steps`."""
        row = np.unique(cell, return_inverse=True)[1]
        for column in np.round(steps * sites.covariates.T):
            row = np.unique(row + 1j * column, return_inverse=True)[1]  # numbers the distinct pairs
        return cls(sites, row)

    @classmethod
    def on_mesh(cls, sites: Sites, interpolation: sparse.csr_array) -> Self:
        if len(sites) <= MOST_SITES:
            return cls.unmerged(sites)
        # The sites with the same two nearest nodes make up about a sixth of a cell.
        corners, shares = interpolation.indices.reshape(-1, 3), interpolation.data.reshape(-1, 3)
        nearest = np.take_along_axis(corners, np.argsort(-shares, axis=1)[:, :2], axis=1).astype(np.int64)
        return cls.merging(sites, nearest[:, 0] * interpolation.shape[1] + nearest[:, 1], COVARIATE_STEPS)

    @cached_property
    def weight(self) -> Array:
        return np.bincount(self.row, self.sites.weight)

    @cached_property
    def share(self) -> Array:
        """Each site's part of its row."""
        return (self.sites.weight / np.maximum(self.weight, 1e-300)[self.row]).astype(np.float32)

    @cached_property
    def covariates(self) -> Array:
        return self.mean(self.sites.covariates)

    @cached_property
    def order(self) -> Array:
        """The sites, row after row."""
        return np.argsort(self.row, kind="stable").astype(np.int32)

    def choice(self, share: Array) -> tuple[Array, ChoiceWithin]:
        """The sites with a `share`, row after row, and the choice among those of a row."""
        site = self.order[share[self.order] > 0]
        return site, ChoiceWithin(self.row[site], share[site], len(self.weight))

    @cached_property
    def own_choice(self) -> tuple[Array, ChoiceWithin]:
        return self.choice(self.share)

    def spreading(self) -> sparse.csr_array:
        """The (sites, rows) matrix of `share`."""
        return sparse.csr_array((self.share, self.row, np.arange(len(self.row) + 1)))

    def mean(self, by_site: Any) -> Any:
        """Each row's weighted mean of a dense or sparse (sites, columns) array."""
        if len(self.weight) == len(self.row):
            return by_site[self.order]
        return sparse.csr_array(self.spreading().T) @ by_site
