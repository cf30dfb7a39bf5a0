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
from geosynth.support.street_plan import lay_out
from geosynth.support.street_support import Streets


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
        return Addresses(
            land, covariates, pool.xy, pool.weights, np.arange(len(pool.xy)), landmarks=landmarks
        )
    inhabited = land if population is None else polygons(land & population.inhabited)
    cells = inhabited, covariates, population, settings.candidates, settings.grid
    if network is None:
        return Cells(*cells, landmarks=landmarks)
    return Streets(*cells, lay_out(network, inhabited, landmarks.values()), landmarks=landmarks)
