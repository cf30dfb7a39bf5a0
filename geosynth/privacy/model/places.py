"""Where the records are: a log-Gaussian Cox process on the mesh, seen only through noisy counts.

expected count of a part = sum over its sites of weight * exp(level + covariates' effects + field)
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from geosynth.geo.support.domain import Domain
from geosynth.geo.support.mesh import Mesh
from geosynth.model.fields.draws import FieldDraws
from geosynth.model.mcmc.convergence import Convergence
from geosynth.privacy.answers import Measurements, PlaceCounts
from geosynth.privacy.model import posterior as priors
from geosynth.privacy.model.posterior import Block, CountModel, Expected
from geosynth.records import Array


def domain_of(measured: Measurements) -> Domain:
    """With the sites' weights scaled to add up to the size, so that the level is near zero."""
    sites = replace(
        measured.sites, weight=measured.sites.weight * measured.size / measured.sites.weight.sum()
    )
    return Domain(sites, Mesh(measured.cells.centre, measured.cells.side), np.ones(len(sites), np.float32))


def field_blocks(eigenvectors: int, sd: float, field: int = 0) -> list[Block]:
    bands = np.split(sd / np.sqrt(np.arange(1, eigenvectors + 1)), priors.FIELD_BANDS[1:])
    return [Block(sds, band=(field, number)) for number, sds in enumerate(bands) if len(sds)]


class PlaceModel(CountModel):
    """Its effects are the level, the covariates', and then the eigenvectors'."""

    def __init__(self, measured: Measurements, domain: Domain) -> None:
        quadrature, places = domain.quadrature, measured.places
        self.counts = np.concatenate([one.counts for one in places])
        self.scale = np.concatenate([np.full(len(one.counts), one.scale) for one in places])
        site = np.arange(len(domain.sites))
        parts = [
            sparse.csr_array(
                (domain.sites.weight, (one.part_of, quadrature.row[site])),
                (len(one.counts), len(quadrature.weight)),
            )
            for one in places
        ]
        self._parts = sparse.csr_array(sparse.vstack(parts))
        # Every table has the same records in it. All but the finest repeat that one's sampling noise, so
        # theirs is scaled up, lest it be taken for news.
        finest = max(len(one.counts) for one in places)
        repeats = [
            np.full(len(one.counts), 1 if len(one.counts) == finest else len(places)) for one in places
        ]
        self._repeats = np.concatenate(repeats)
        self._design = np.column_stack([np.ones(len(quadrature.weight)), quadrature.covariates])
        self._interpolation = sparse.csr_array(domain.row_interpolation, dtype=float)
        self._eigenvectors = domain.mesh.eigenvectors

    @property
    def blocks(self) -> list[Block]:
        level = Block(np.array([priors.LEVEL_SD]), learned=False)
        covariates = Block(np.full(self._design.shape[1] - 1, priors.PLACE_COVARIATE_SD))
        return [level, covariates, *field_blocks(len(self._eigenvectors), priors.PLACE_FIELD_SD)]

    def rate(self, effects: Array) -> Array:
        """(rows,): the records for each unit of weight."""
        fixed, field = np.split(effects, [self._design.shape[1]])
        return np.exp(
            self._design @ fixed + self._interpolation @ (field.astype(np.float32) @ self._eigenvectors)
        )

    def expected(self, effects: Array) -> Expected:
        rate = self.rate(effects)

        def pull_back(gradient: Array) -> Array:
            by_row = rate * (gradient @ self._parts)
            by_node = (by_row @ self._interpolation).astype(np.float32)
            return np.concatenate([by_row @ self._design, self._eigenvectors @ by_node])

        return Expected(self._parts @ rate, pull_back)

    def linearised(self, effects: Array) -> tuple[Array, Array]:
        by_row = sparse.csr_array(self._parts * self.rate(effects))
        slopes = np.hstack([by_row @ self._design, (by_row @ self._interpolation) @ self._eigenvectors.T])
        return slopes, self._repeats * (slopes[:, 0] + 1)

    def as_field(self, draws: Array, convergence: Convergence) -> FieldDraws:
        fixed, field = np.hsplit(draws.astype(np.float32), [self._design.shape[1]])
        at_nodes = field @ self._eigenvectors
        return FieldDraws(
            fixed[:, :, None], at_nodes[:, :, None], np.ones((1, 1), np.float32), 0.0, convergence
        )


# In a large file, how the records lie within the mesh's cells: a gamma factor for each finer cell.
#
# count ~ quasi-Poisson(factor * expected),  with the variance  expected + 2 scale^2
# factor ~ Gamma(shape, shape),  whose variance is found by moments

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
