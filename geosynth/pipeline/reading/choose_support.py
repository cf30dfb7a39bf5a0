"""Which support a study has: its addresses, its streets, or else all of its land."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geosynth.network.graph import Network
from geosynth.settings import Settings
from geosynth.space.area import polygons
from geosynth.space.landmarks import Landmark
from geosynth.space.layers import Covariates, Population
from geosynth.space.pool import Pool
from geosynth.support.addresses import Addresses
from geosynth.support.cells import Cells
from geosynth.support.interface import Support


def choose_support(
    land: Any,
    pool: Pool | None,
    network: Network | None,
    population: Population | None,
    covariates: Covariates,
    landmarks: Mapping[str, Landmark],
    settings: Settings,
) -> Support:
    """`land` is the part of the study area in which a synthetic point may fall."""
    if pool is not None:
        return Addresses(land, covariates, pool.xy, pool.weights, np.arange(len(pool.xy)))
    inhabited = land if population is None else polygons(land & population.inhabited)
    return Cells(inhabited, covariates, population, settings.candidates, settings.grid)
