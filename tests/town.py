"""A small simulated town with a known truth, and quick ways to synthesise it."""

import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geosynth

CRS = "EPSG:32631"
ORIGIN = np.array([480_000.0, 5_700_000.0])
LAKE = shapely.Point(ORIGIN + np.array([2600, 3200])).buffer(500)
ISLAND = shapely.box(*(ORIGIN + np.array([6300, 1000])), *(ORIGIN + np.array([7000, 1600])))
SHAPE = (shapely.box(*ORIGIN, *(ORIGIN + 6000)) - LAKE) | ISLAND
AREA = gpd.GeoDataFrame(geometry=[SHAPE], crs=CRS)
MARKS = {"categorical": ["sex", "tenure"], "numeric": ["age"]}
SHARED = Path(__file__).parents[2] / "shared" / "data"


def places(rng, size):
    """A dense centre on a thin background."""
    centre = rng.normal([2000, 2200], 650, (4 * size, 2))
    xy = ORIGIN + np.where(
        rng.random((4 * size, 1)) < 0.6, centre, rng.uniform(0, [7000, 6000], (4 * size, 2))
    )
    return xy[shapely.contains_xy(SHAPE, xy)][:size]


def frame(xy, crs=CRS, **columns):
    return gpd.GeoDataFrame(columns, range(len(xy)), geometry=gpd.points_from_xy(*np.transpose(xy)), crs=crs)


def town(size=600, seed=0):
    """Owners live to the east; age rises eastwards, and is higher for women."""
    rng = np.random.default_rng(seed)
    xy = places(rng, size)
    east = (xy[:, 0] - ORIGIN[0] - 2500) / 1500
    sex = rng.choice(["female", "male"], size)
    tenure = np.where(rng.random(size) < 1 / (1 + np.exp(-1.5 * east)), "owner", "renter")
    age = np.rint(rng.normal(50 + 5 * east + 6 * (sex == "female"), 8)).astype(int)
    return frame(xy, sex=sex, tenure=tenure, age=age)


def members(homes=300, seed=0):
    """A row for each member of the town's households. They share a `tenure`, and are near in `age`."""
    heads, rng = town(homes, seed), np.random.default_rng(seed + 1)
    heads.insert(0, "household", [f"REAL-{number:05}" for number in range(homes)])
    rows = heads.loc[heads.index.repeat(rng.integers(1, np.where(heads.tenure == "owner", 5, 3)))]
    own = {"sex": rng.choice(["female", "male"], len(rows)), "age": rows.age + rng.integers(-3, 4, len(rows))}
    return rows.assign(**own).reset_index(drop=True)


def fit(points, area=AREA, **options):
    """A short fit in this process. Short chains and small samples draw warnings that are beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geosynth.GeosynthWarning)
        return geosynth.fit(points, area, **{"seed": 1, "workers": 1, "draws": 20, **options})


def xy(points):
    return points.get_coordinates().to_numpy()


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip("the real cases are not beside this checkout")
    return SHARED / name
