"""From the study's geometry to the arrays that the model stands on."""

import numpy as np
import shapely

from geosynth.errors import InputError
from geosynth.model.fields.basis import Nodes
from geosynth.model.sites import Sites
from geosynth.model.specification import Ground
from geosynth.records import Array
from geosynth.settings import Settings
from geosynth.space import mesh, regions, sites
from geosynth.study import Study

# The basis is dense in the cells, so their number bounds a region's time and memory.
MOST_CELLS = 2600
PAPER_GRID = 50


def domain(study: Study) -> shapely.Geometry:
    """Where a record can be, pool aside."""
    if study.population is None or study.pool is not None:
        return study.area
    return regions.polygons(study.area & study.population.support)


def lay_ground(
    study: Study,
    settings: Settings,
    tiles: list[regions.Tile],
    own: int,
    area: shapely.Geometry,
    xy: Array,
    finest: float,
    blurs: Array,
    rng: np.random.Generator,
) -> tuple[Ground, Array]:
    """The ground of region `own`, which covers `area`, and the site of each of its records `xy`."""
    cells = mesh.adapt(area, xy, finest, MOST_CELLS, blurs)
    if study.pool is not None:
        rows = regions.within(area, study.pool.xy) if len(tiles) > 1 else np.arange(len(study.pool.xy))
        patches, weight = sites.points(study.pool.xy[rows], np.zeros(len(rows))), study.pool.weights[rows]
        # Each address is drawn by one region only, so that none is used twice. The golden ratio
        # spreads the neighbouring addresses of an overlap evenly between its regions.
        ticket, (low, high) = rows * 0.6180339887498949 % 1, regions.shares(tiles, own, patches.xy)
        blend = (low <= ticket) & (ticket < high)
    else:
        patches = _patches(study, settings, area, cells, finest, rng)
        weight = patches.inside
        if study.population is not None:
            density = study.population.at(patches.xy)
            weight = weight * np.maximum(density, 1e-6 * density.max(initial=0))
        low, high = regions.shares(tiles, own, patches.xy)
        blend = high - low
    if not weight.sum() > 0:
        raise InputError(
            "Part of the study area holds records but no address, population or candidate point. "
            "Check that --addresses or --population covers the area, or raise --grid."
        )
    used, cell = np.unique(cells.locate(patches.xy), return_inverse=True)
    cells = cells.take(used)
    covariates = study.covariates.at(patches.xy).astype(np.float32)
    ground = Ground(
        Sites(patches.xy, weight, covariates, patches.size, patches.corners, patches.owner),
        Nodes(cells.centre, cells.side),
        cell,
        blend.astype(np.float32),
    )
    return ground, sites.nearest_site(cells, patches.xy, cell, xy)


def _patches(
    study: Study, settings: Settings, area: shapely.Geometry, cells: mesh.Cells, finest: float, rng: np.random.Generator
) -> sites.Patches:
    layered = study.population is not None or bool(study.covariates.names)
    if settings.candidates == "cells" and settings.grid is None and settings.method != "paper":
        return sites.subcells(area, cells, finest, layered)
    across = settings.grid or (3 * PAPER_GRID if layered and settings.candidates == "cells" else PAPER_GRID)
    patches = sites.grid(area, across)
    if settings.candidates == "grid":
        return sites.points(patches.xy, patches.inside)
    if settings.candidates == "uniform":
        whole = Sites(patches.xy, patches.inside, patches.xy[:, :0], patches.size, patches.corners, patches.owner)
        site = np.sort(rng.choice(len(whole), across**2, p=patches.inside / patches.inside.sum()))
        return sites.points(whole.scatter(site, rng), np.full(across**2, area.area / across**2))
    return patches
