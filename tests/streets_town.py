"""A simulated street grid, and records that sit on it in a known way."""

import geopandas as gpd
import numpy as np
import shapely

from tests.town import CRS, ORIGIN, frame

SIDE, BLOCK, MAIN_EVERY = 2400, 120, 5
AREA = gpd.GeoDataFrame(geometry=[shapely.box(*(ORIGIN - 30), *(ORIGIN + SIDE + [800, 30]))], crs=CRS)
# East of the streets lies a field with none.
FIELD = shapely.box(*(ORIGIN + np.array([SIDE + 150, 0])), *(ORIGIN + SIDE + [800, 0]))
MARKS = {"categorical": ["mode"], "numeric": ["age"]}
SETBACK = 14.0


def streets():
    """Whole streets, un-noded. Every fifth is a main road."""
    at = np.arange(0, SIDE + 1, BLOCK)
    ends = [[(one, 0), (one, SIDE)] for one in at] + [[(0, one), (SIDE, one)] for one in at]
    kind = np.tile(np.where(np.arange(len(at)) % MAIN_EVERY == 2, "main", "side"), 2)
    return gpd.GeoDataFrame({"kind": kind}, geometry=shapely.linestrings(ORIGIN + np.array(ends)), crs=CRS)


def crashes(size=2000, seed=0):
    """A main road has five times a side street's records.

    Drivers: 60% at a junction, the rest on the centre line. Walkers: 10% at a junction, 15% in the field,
    and the rest SETBACK metres to either side of the middle half of a block.
    """
    rng, lines = np.random.default_rng(seed), SIDE // BLOCK + 1
    pull = np.where(np.arange(lines) % MAIN_EVERY == 2, 5.0, 1.0)
    across = BLOCK * rng.choice(lines, size, p=pull / pull.sum()).astype(float)
    walker, lot = rng.random(size) < 0.35, rng.random(size)
    at_junction = lot < np.where(walker, 0.1, 0.6)
    share = np.where(walker, rng.uniform(0.25, 0.75, size), rng.random(size))
    along = BLOCK * np.where(
        at_junction, rng.integers(lines, size=size), rng.integers(lines - 1, size=size) + share
    )
    across += (walker & ~at_junction) * rng.choice([-1, 1], size) * rng.normal(SETBACK, 1.5, size)
    xy = ORIGIN + np.where(rng.random((size, 1)) < 0.5, np.c_[along, across], np.c_[across, along])
    in_field = walker & (lot > 0.85)
    xy[in_field] = rng.uniform(FIELD.bounds[:2], FIELD.bounds[2:], (in_field.sum(), 2))
    age = np.rint(rng.normal(40 + 8 * walker, 10)).astype(int)
    return frame(xy, mode=np.where(walker, "walker", "driver"), age=age)
