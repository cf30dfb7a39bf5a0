"""One region's support, discretised: its sites, the mesh that carries the fields, and the way between."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy import sparse

from geosynth.errors import InputError
from geosynth.records import Array
from geosynth.support.interface import Sites, Support
from geosynth.support.mesh import Mesh
from geosynth.support.quadrature import Quadrature

if TYPE_CHECKING:  # A worker that runs a chain needs sites, and should not load the file readers for them.
    from geosynth.space.quadtree import Quadtree
    from geosynth.space.regions import Tile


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
    """

    sites: Sites
    mesh: Mesh
    blend: Array
    geography: tuple[int, ...] = ()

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

    def covariates_at(self, site: Array) -> SiteCovariates:
        return SiteCovariates.of(self.sites.covariates[site], self.geography)

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """(sites, nodes): from a field's values at the nodes to those at the sites."""
        return self.mesh.interpolation(self.sites.xy)

    @cached_property
    def quadrature(self) -> Quadrature:
        """For an intensity on the mesh, which cannot tell close sites apart."""
        return Quadrature.on_mesh(self.sites, self.interpolation)

    @cached_property
    def row_interpolation(self) -> sparse.csr_array:
        """(rows, nodes): as `interpolation`, to the rows of `quadrature`."""
        return self.quadrature.mean(self.interpolation)

    @cached_property
    def every_site(self) -> Quadrature:
        """For an intensity that does not follow the mesh."""
        return Quadrature.unmerged(self.sites)
