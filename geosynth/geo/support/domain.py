"""One region's support, discretised: its sites, the mesh that carries the fields, and the way between."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from geosynth.errors import InputError
from geosynth.geo.support.base import Sites, Support
from geosynth.geo.support.mesh import Mesh
from geosynth.randomness import ChoiceWithin
from geosynth.records import Array

if TYPE_CHECKING:  # A worker that runs a chain needs sites, and should not load the file readers for them.
    from geosynth.geo.quadtree import Quadtree
    from geosynth.geo.regions import Tile

# More sites than this are merged into rows.
MOST_SITES = 25_000
# Sites stay apart if a covariate differs by more than about one in so many of its standard deviation.
COVARIATE_STEPS = 8


@dataclass(frozen=True)
class Quadrature:
    """The rule that integrates an intensity. Its rows are the `sites`, or merged ones if they are very many.

        integral of intensity(s) over the support = sum over rows of weight[row] * intensity(row)

    The intensity is even within a row, in the likelihood and in the draws alike. So the cost of both follows
    the mesh, and not the size of an address pool. `row` is the row of each site, and `stratum` its
    stratum, if the `Domain` has any.
    """

    sites: Sites
    row: Array
    stratum: Array | None = None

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
    def on_mesh(cls, sites: Sites, interpolation: sparse.csr_array, piece: Array | None = None) -> Self:
        """Sites in different pieces of the zones never merge."""
        if len(sites) <= MOST_SITES:
            return cls.unmerged(sites)
        # The sites with the same two nearest nodes make up about a sixth of a cell.
        corners, shares = interpolation.indices.reshape(-1, 3), interpolation.data.reshape(-1, 3)
        nearest = np.take_along_axis(corners, np.argsort(-shares, axis=1)[:, :2], axis=1).astype(np.int64)
        cell, nodes = nearest[:, 0] * interpolation.shape[1] + nearest[:, 1], interpolation.shape[1]
        return cls.merging(
            sites, cell if piece is None else cell + np.int64(nodes**2) * piece, COVARIATE_STEPS
        )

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


class SiteCovariates(NamedTuple):
    """(places, columns) arrays: the user's map `layers`, and the columns of streets and distances."""

    layers: Array
    geography: Array

    @classmethod
    def of(cls, columns: Array, geography: tuple[int, ...]) -> SiteCovariates:
        return cls(*np.hsplit(columns, [columns.shape[1] - sum(geography)]))


@dataclass(frozen=True)
class Domain:
    """`blend` is the region's share of each site. Where regions overlap, their shares sum to one.

    The last of the sites' covariates describe streets and the distances to sources. They are many, and few
    records may stand behind one, so a model gives them priors of their own. `geography` holds how many
    columns each of their curves has; a position on the streets is a curve of one.

    With zones, `piece` is each site's piece of a `Zoning`, and `stratum` each piece's stratum. Microscale
    variation moves no record from one stratum to another.
    """

    sites: Sites
    mesh: Mesh
    blend: Array
    geography: tuple[int, ...] = ()
    piece: Array | None = None
    stratum: Array | None = None

    @classmethod
    def of(cls, support: Support, sites: Sites, tree: Quadtree, tiles: Sequence[Tile], own: int) -> Self:
        """The domain of region `own`. Its mesh has a node for each cell of `tree` that holds a site."""
        if not sites.weight.sum() > 0:
            raise InputError(
                "Part of the study area holds records but no address, population or candidate point. "
                "Check that --addresses or --population covers the area, or raise --grid."
            )
        tree = tree.take(np.unique(tree.locate(sites.xy)))
        return cls(
            replace(sites, covariates=support.covariates.at(sites.xy).astype(np.float32)),
            Mesh(tree.centre, tree.side),
            support.blend(sites, tiles, own).astype(np.float32),
        )

    def with_geography(self, columns: Array, site: Array) -> Self:
        """With the (sites, columns) of one more curve, centred on their mean at the records' `site`."""
        centred = columns - columns[site].sum(axis=0) / max(len(site), 1)
        sites = replace(self.sites, covariates=np.hstack([self.sites.covariates, centred], dtype=np.float32))
        return replace(self, sites=sites, geography=(*self.geography, columns.shape[1]))

    def covariates_at(self, site: Array | slice) -> SiteCovariates:
        return SiteCovariates.of(self.sites.covariates[site], self.geography)

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """(sites, nodes): from a field's values at the nodes to those at the sites."""
        return self.mesh.interpolation(self.sites.xy)

    @cached_property
    def quadrature(self) -> Quadrature:
        """For an intensity on the mesh, which cannot tell close sites apart."""
        rule = Quadrature.on_mesh(self.sites, self.interpolation, self.piece)
        return rule if self.stratum is None else replace(rule, stratum=self.stratum[self.piece])

    @cached_property
    def row_piece(self) -> Array:
        """The `piece` of each row of `quadrature`."""
        piece = np.empty(len(self.quadrature.weight), int)
        piece[self.quadrature.row] = self.piece
        return piece

    @cached_property
    def row_interpolation(self) -> sparse.csr_array:
        """(rows, nodes): as `interpolation`, to the rows of `quadrature`."""
        return self.quadrature.mean(self.interpolation)

    @cached_property
    def every_site(self) -> Quadrature:
        """For an intensity that does not follow the mesh."""
        return Quadrature.unmerged(self.sites)
