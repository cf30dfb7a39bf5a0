"""The rows of the intensity's likelihood: the sites themselves, or merged ones where they are very many."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from geosynth.model.specification import Ground
from geosynth.records import Array

MOST_SITES = 25_000


@dataclass(frozen=True)
class Quadrature:
    """`row` is the row of each site; the rest describes the rows."""

    row: Array
    weight: Array
    covariates: Array
    interpolation: sparse.csr_array

    @classmethod
    def of(cls, ground: Ground) -> Self:
        sites, interpolation = ground.sites, ground.interpolation
        if len(sites) <= MOST_SITES:
            return cls(np.arange(len(sites)), sites.weight, sites.covariates, interpolation)
        # Sites merge if they have the same two nearest nodes, about a sixth of a cell, and like covariates.
        corners, shares = interpolation.indices.reshape(-1, 3), interpolation.data.reshape(-1, 3)
        nearest = np.take_along_axis(corners, np.argsort(-shares, axis=1)[:, :2], axis=1).astype(np.int64)
        row = nearest[:, 0] * len(ground.nodes) + nearest[:, 1]
        for column in (*np.round(8 * sites.covariates.T), np.zeros(len(sites))):
            row = np.unique(row + 1j * column, return_inverse=True)[1]
        weight = np.bincount(row, sites.weight)
        mean = sparse.csr_array(((sites.weight / weight[row]).astype(np.float32), (row, np.arange(len(row)))))
        return cls(row, weight, mean @ sites.covariates, mean @ interpolation)
