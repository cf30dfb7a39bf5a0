"""In a large file, how the records lie within the mesh's cells: a gamma factor for each finer cell.

count ~ quasi-Poisson(factor * expected),  with the variance  expected + 2 scale^2
factor ~ Gamma(shape, shape),  whose variance is found by moments
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geosynth.methods.private.answers import PlaceCounts
from geosynth.records import Array

LEAST_VARIANCE, LEAST_SHAPE = 1e-3, 0.1


@dataclass(frozen=True)
class FineDetail:
    """The posterior of each cell's factor: a gamma with this `shape`, whose mean is in the sites' weights."""

    cell_of: Array
    shape: Array

    @classmethod
    def fit(cls, counted: PlaceCounts, by_site: Array) -> tuple[Self, Array]:
        """With the mean factor at each site, whose expected records without it are `by_site`."""
        expected = np.bincount(counted.part_of, by_site, len(counted.counts)) + 1e-9
        noise = expected + 2 * counted.scale**2
        excess = np.sum((counted.counts - expected) ** 2 / noise - 1) / np.sum(expected**2 / noise)
        prior, worth = 1 / max(excess, LEAST_VARIANCE), expected / noise
        shape = np.maximum(prior + worth * counted.counts, min(prior, LEAST_SHAPE))
        mean = shape / (prior + worth * expected)
        return cls(counted.part_of.astype(np.int32), shape), mean[counted.part_of]

    def draw(self, rng: np.random.Generator) -> Array:
        """Each site's factor over its mean."""
        return (rng.standard_gamma(self.shape) / self.shape + 1e-12).astype(np.float32)[self.cell_of]
