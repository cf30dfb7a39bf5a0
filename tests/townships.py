"""A county of townships around one dense town, in which every count has a known mean."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from tests.town import CRS, ORIGIN, frame

SIDE = 6000
SHAPE = shapely.box(*ORIGIN, *(ORIGIN + SIDE))
AREA = gpd.GeoDataFrame(geometry=[SHAPE], crs=CRS)
YEARS = np.arange(2018, 2022)
TOWN, SMALL, TINY, EMPTY, GROWING = 12, 13, 7, 11, 3


def squares(across, turn=17):
    """A grid that is turned, so that its borders follow no cell of a model."""
    side = 1.3 * SIDE / across
    corners = ORIGIN - 0.15 * SIDE + side * np.indices((across, across)).reshape(2, -1).T
    grid = gpd.GeoSeries(shapely.box(*corners.T, *(corners + side).T)).rotate(turn, tuple(ORIGIN + SIDE / 2))
    names = [f"zone {number}" for number in range(len(grid))]
    return gpd.GeoDataFrame({"name": names}, geometry=grid.intersection(SHAPE).array, crs=CRS)


ZONES = squares(5)
MEANS = 70 * ZONES.area.to_numpy() / ZONES.area.max()
MEANS[[TOWN, SMALL, TINY, EMPTY, GROWING]] = 2000, 69, 4, 0, 240
# Each zone's shares of the years, and its share of owners.
BY_YEAR = np.tile(0.25, (len(ZONES), len(YEARS)))
BY_YEAR[GROWING] = 0.1, 0.1, 0.7, 0.1
OWNERS = np.where(np.arange(len(ZONES)) == SMALL, 0.9, 0.2)


def deaths(seed=0, counts=None):
    """Even within each zone, with Poisson counts unless they are given."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(MEANS) if counts is None else counts
    zone = np.repeat(np.arange(len(ZONES)), counts)
    xy = np.vstack([_within(shape, count, rng) for shape, count in zip(ZONES.geometry, counts, strict=True)])
    year = YEARS[(rng.random(len(zone))[:, None] > BY_YEAR.cumsum(axis=1)[zone, :-1]).sum(axis=1)]
    died = pd.to_datetime(year.astype(str)) + pd.to_timedelta(rng.integers(365, size=len(zone)), "D")
    return frame(xy, tenure=np.where(rng.random(len(zone)) < OWNERS[zone], "owner", "renter"), died=died)


def _within(shape, count, rng):
    if not count:
        return np.empty((0, 2))
    xy = rng.uniform(*np.reshape(shape.bounds, (2, 2)), (20 * count + 100, 2))
    return xy[shapely.contains_xy(shape, xy)][:count]


def count(points, zones=ZONES):
    """(replicates, zones). The real records are one replicate."""
    replicate = points["replicate"].to_numpy() - 1 if "replicate" in points else np.zeros(len(points), int)
    zone, row = points.sindex.query(zones.geometry, "intersects")
    counts = np.zeros((replicate.max() + 1, len(zones)))
    np.add.at(counts, (replicate[row], zone), 1)
    return counts


def errors(real, made, zones=ZONES):
    """How far each zone's mean synthetic count is from the real one, in standard errors."""
    real, made = count(real, zones)[0], count(made, zones).mean(axis=0)
    return (made - real) / np.sqrt((real + made) / 2 + 1)
