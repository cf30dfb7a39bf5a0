"""Sites that are single points: addresses, or a fixed set of candidates."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geosynth.geo.support.base import Sites
from geosynth.records import Array

# A pixel shows no speckle once it is this many times as wide as the distance to the so-manyth site.
PIXEL_SPACINGS, PIXEL_NEIGHBOUR = 1.5, 5
MOST_SPACINGS_MEASURED = 2000


@dataclass(frozen=True)
class PointSites(Sites):
    """Sites without extent."""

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
