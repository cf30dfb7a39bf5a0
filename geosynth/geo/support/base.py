"""The interface of a support: the places where a record can be.

A `Support` is public geography, and never learns from a record. For a fit it is cut into `Sites`. The
intensity is integrated over the same sites that points are drawn from: were the two measures to differ, the
density of one would be counted twice.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.spatial import KDTree

from geosynth.records import Array

if TYPE_CHECKING:  # A worker that runs a chain needs sites, and should not load the file readers for them.
    import shapely

    from geosynth.geo.covariates import Covariates
    from geosynth.geo.landmarks import Landmark
    from geosynth.geo.quadtree import Quadtree
    from geosynth.geo.regions import Tile
    from geosynth.geo.zones import Sheet

# The most records in one region, unless the user says otherwise.
REGION_SIZE = 50_000
# Under a curve, a site is at most this share of its distance from the source across.
SITE_SHARE = 0.2
# A pixel shows no speckle once it is this many times as wide as the distance to the so-manyth site.
PIXEL_SPACINGS, PIXEL_NEIGHBOUR = 1.5, 5
MOST_SPACINGS_MEASURED = 2000


@dataclass(frozen=True)
class Sites(ABC):
    """Finitely many places, each so small that the intensity is taken as even within it.

    Attributes
    ----------
    xy : (sites, 2) array
        A point of each site, in metres.
    weight : (sites,) array
        The base measure: square metres, people or dwellings.
    covariates : (sites, covariates) array
    """

    xy: Array
    weight: Array
    covariates: Array

    def __len__(self) -> int:
        return len(self.xy)

    def neighbours(self, xy: Array, rank: int = 1) -> tuple[Array, Array]:
        """The distance from each point to its `rank`-th nearest site, and that site."""
        distance, site = KDTree(self.xy, balanced_tree=False).query(xy, k=[rank])
        return distance[:, 0], site[:, 0]

    def cut(self, sheets: Sequence[Sheet]) -> tuple[Self, Array]:
        """Sites that straddle no zone's border, and the one that each is a part of, ascending."""
        return self, np.arange(len(self))

    @abstractmethod
    def scatter(self, site: Array, group: Array, rng: np.random.Generator) -> Array:
        """One point drawn within each given site, for a record of the given group."""

    @abstractmethod
    def footprints(self, pixel: float) -> tuple[Array, Array, Array]:
        """Rectangles that stand for the sites on a raster of that pixel size: site, centre and size."""

    @abstractmethod
    def smallest_pixel(self) -> float:
        """The pixel size, in metres, below which a raster of these sites would show speckle."""


@dataclass(frozen=True)
class PointSites(Sites):
    """Sites without extent: addresses, or a fixed set of candidates."""

    @classmethod
    def at(cls, xy: Array, weight: Array) -> Self:
        return cls(xy, weight, np.empty((len(xy), 0)))

    def scatter(self, site: Array, group: Array, rng: np.random.Generator) -> Array:
        return self.xy[site]

    def footprints(self, pixel: float) -> tuple[Array, Array, Array]:
        return np.arange(len(self)), self.xy, np.zeros_like(self.xy)

    def smallest_pixel(self) -> float:
        if len(self) < PIXEL_NEIGHBOUR:
            return 0.0
        some = self.xy[:: 1 + len(self) // MOST_SPACINGS_MEASURED]
        return PIXEL_SPACINGS * float(np.median(self.neighbours(some, PIXEL_NEIGHBOUR)[0]))


@dataclass(frozen=True)
class DistanceCurve:
    """The distance to a source, as columns whose effects add up to a flexible curve.

    Column j falls from one at `radii[j]` to zero at `radii[j + 1]`, in a straight line in log distance.
    Each effect is so a step of the curve, which is level within the first radius and zero beyond the last.
    """

    landmark: Landmark
    radii: Array

    def at(self, xy: Array) -> Array:
        knots = np.log(self.radii)
        distance = np.log(np.maximum(self.landmark.distance(xy), self.radii[0]))
        return np.clip((knots[1:] - distance[:, None]) / np.diff(knots), 0, 1)

    def widest_site(self, xy: Array) -> Array:
        """The metres across at which a site at each place still follows the curve."""
        return SITE_SHARE * np.maximum(self.landmark.distance(xy), self.radii[0])


@dataclass(frozen=True)
class Support(ABC):
    """`area` holds all the places, in metres, and `covariates` can be looked up anywhere in it.

    So can the distances to the `landmarks`. A method may give those `curves`, which the sites then follow.
    The `zones` are those whose counts a method is asked to keep.
    """

    area: shapely.Geometry
    covariates: Covariates
    landmarks: Mapping[str, Landmark] = field(default_factory=dict, kw_only=True)
    curves: tuple[DistanceCurve, ...] = field(default=(), kw_only=True)
    zones: tuple[Sheet, ...] = field(default=(), kw_only=True)

    @abstractmethod
    def within(self, part: shapely.Geometry) -> Self:
        """The places that lie in a polygon."""

    @abstractmethod
    def sites(self, tree: Quadtree, regular: bool, rng: np.random.Generator) -> Sites:
        """The sites and their weights, as yet without covariates.

        Where the support leaves their size open, they follow the cells of `tree`, or are all alike if the
        method asks for `regular` ones.
        """

    @abstractmethod
    def blend(self, sites: Sites, tiles: Sequence[Tile], own: int) -> Array:
        """Region `own`'s share of each of its sites. Where regions overlap, their shares sum to one."""

    @property
    @abstractmethod
    def address_weights(self) -> Array | None:
        """The weights of the places that can be held to one record each; None if there are no such."""

    def region_size(self, records: int, asked: int | None) -> int:
        """The most records in a region, for a file of so many: as `asked`, or else the default."""
        return asked or REGION_SIZE

    def locate(self, sites: Sites, xy: Array) -> Array:
        """Each record's site: near it, and with like covariates.

        A unit of a covariate counts as twice the sites' spacing, so a record by a border keeps to its side.
        """
        reach = 2 * np.sqrt(self.area.area / len(sites))
        tree = KDTree(np.column_stack([sites.xy, reach * sites.covariates]), balanced_tree=False)
        return tree.query(np.column_stack([xy, reach * self.covariates.at(xy)]))[1]
