"""Maps that can be asked about any place: population, covariates and labelled polygons."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from geosynth.records import Array


@dataclass(frozen=True)
class Layer:
    support: Any

    def at(self, xy: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Covariates:
    names: tuple[str, ...] = ()

    def at(self, xy: Array) -> Array:
        return np.empty((len(xy), 0))


@dataclass(frozen=True)
class Places:
    labels: tuple[Any, ...]
    geometries: tuple[Any, ...]

    def label(self, xy: Array) -> Array:
        return np.array(self.labels)[shapely.STRtree(self.geometries).nearest(shapely.points(xy))]
