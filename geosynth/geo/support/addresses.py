"""Addresses: a record can be at one of the pool's points, and nowhere else."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import shapely

from geosynth.geo import regions
from geosynth.geo.area import polygons
from geosynth.geo.quadtree import Quadtree
from geosynth.geo.regions import Tile
from geosynth.geo.support.base import Sites, Support
from geosynth.geo.support.point_sites import PointSites
from geosynth.records import Array

# Its multiples, less their whole part, spread more evenly over [0, 1) than any other number's.
GOLDEN_RATIO = 0.6180339887498949


@dataclass(frozen=True)
class Addresses(Support):
    """Points with weights. `number` is each one's row in the whole pool, which runs from west to east."""

    xy: Array
    weights: Array
    number: Array

    def within(self, part: shapely.Geometry) -> Self:
        area = polygons(self.area & part)
        rows = regions.within(area, self.xy)
        return replace(
            self, area=area, xy=self.xy[rows], weights=self.weights[rows], number=self.number[rows]
        )

    def sites(self, tree: Quadtree, regular: bool, rng: np.random.Generator) -> Sites:
        return PointSites.at(self.xy, self.weights)

    def blend(self, sites: Sites, tiles: Sequence[Tile], own: int) -> Array:
        """Each address goes whole to one of the regions that overlap there, so that none is used twice."""
        low, high = regions.shares(tiles, own, self.xy)
        ticket = self.number * GOLDEN_RATIO % 1
        return (low <= ticket) & (ticket < high)

    @property
    def address_weights(self) -> Array:
        return self.weights
