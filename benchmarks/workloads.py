"""The simulated jobs that `speed.py` times. Each writes its inputs to a folder, and returns the arguments."""

from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geosynth

CRS, CORNER, SIDE = "EPSG:25832", np.array([350_000.0, 5_500_000.0]), 300_000.0
ADDRESSES, TOWNS, NEIGHBOURHOODS, FARM_SHARE = 2_000_000, 800, 12_000, 0.04
PAPERS_MARKS = ["--categorical", "race,sex,education,cause", "--numeric", "age"]
WIDE_RECORDS, CAUSES, CHAPTERS = 12_000, 24, 6


def demo(folder, replicates=10):
    """The 6,294 bundled deaths, in 24 groups."""
    inputs = [geosynth.example_path("deaths"), "--area", geosynth.example_path("county")]
    return [*inputs, *PAPERS_MARKS, "--replicates", replicates]


def wide(folder):
    """Deaths at the bundled houses, with six labels, an age and a month. Three labels follow from others."""
    rng, houses = np.random.default_rng(0), geosynth.example("houses")
    deaths = houses[["geometry"]].sample(WIDE_RECORDS, random_state=0).reset_index(drop=True)
    xy = deaths.get_coordinates().to_numpy()
    age = rng.normal(72 + 3 * smooth_map(xy, 3000, rng), 17).clip(0, 104).astype(int)
    sex = rng.choice(["female", "male"], len(xy))
    weights = 1 / np.arange(1, CAUSES + 1)
    cause = rng.choice(CAUSES, len(xy), p=weights / weights.sum())
    cause = np.where(np.isin(cause, [5, 6]), 5 + (sex == "male"), cause)
    cause = np.where((age < 45) & (rng.random(len(xy)) < 0.6), 3, cause)
    deaths.assign(
        sex=sex,
        race=label(xy, 2000, ["a", "b", "c", "d"], rng),
        age_group=pd.cut(age, [-1, 24, 44, 64, 84, 200]).astype(str),
        chapter=[f"chapter {one % CHAPTERS}" for one in cause],
        cause=[f"cause {one}" for one in cause],
        manner=np.where(cause % CHAPTERS == 3, "accident", "natural"),
        age=age,
        died=pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(1460, size=len(xy)), "D"),
    ).to_parquet(folder / "wide.parquet")
    marks = ["--categorical", "sex,race,age_group,chapter,cause,manner", "--numeric", "age"]
    return [
        folder / "wide.parquet",
        "--area",
        geosynth.example_path("county"),
        *marks,
        "--period",
        "died=month",
    ]


def register(folder, count, with_pool):
    """The paper's 24 groups and an age, each with its own smooth map, in a country of 300 km a side."""
    rng = np.random.default_rng(0)
    pool = addresses(ADDRESSES, rng)
    xy = pool[rng.integers(len(pool), size=count)]
    columns = {
        "race": label(xy, 2000, ["black", "white"], rng),
        "sex": label(xy, 1e7, ["female", "male"], rng),
        "education": label(xy, 4000, ["less", "high school", "college"], rng),
        "cause": label(xy, 20_000, ["cancer", "other"], rng),
    }
    age = 95 - rng.gamma(3, 7, count) + 3 * smooth_map(xy, 3000, rng) - 4 * (columns["sex"] == "male")
    points(xy, **columns, age=np.clip(age, 16, 105).astype(int)).to_parquet(folder / "register.parquet")
    gpd.GeoSeries([shapely.box(*CORNER, *(CORNER + SIDE))], crs=CRS).to_file(folder / "country.gpkg")
    arguments = [folder / "register.parquet", "--area", folder / "country.gpkg", *PAPERS_MARKS]
    if not with_pool:
        return arguments
    points(pool).to_parquet(folder / "pool.parquet")
    return [*arguments, "--addresses", folder / "pool.parquet"]


def addresses(count, rng):
    """Towns of Zipf-like sizes, made of neighbourhoods, with farms between."""
    sizes = 1 / np.arange(3, TOWNS + 3)
    town = rng.choice(TOWNS, NEIGHBOURHOODS, p=sizes / sizes.sum())
    centres = rng.uniform(0, SIDE, (TOWNS, 2))[town]
    blocks = centres + rng.normal(size=(len(town), 2)) * 9000 * np.sqrt(sizes[town, None])
    xy = blocks[rng.integers(len(blocks), size=count)] + rng.normal(0, 220, (count, 2))
    return np.where(rng.random((count, 1)) < FARM_SHARE, rng.uniform(0, SIDE, (count, 2)), xy % SIDE)


def smooth_map(xy, length, rng):
    return np.sin(xy @ rng.normal(size=2) / length) + np.cos(xy @ rng.normal(size=2) / (3 * length))


def label(xy, length, names, rng):
    latent = 0.6 * smooth_map(xy, length, rng) + rng.logistic(size=len(xy))
    return np.array(names)[np.digitize(latent, [0, 1.2, 2.4][: len(names) - 1])]


def points(xy, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*(CORNER + xy).T), crs=CRS)


WORKLOADS = {
    "default": demo,
    "replicates": partial(demo, replicates=100),
    "wide": wide,
    "30k": partial(register, count=30_000, with_pool=False),
    "300k": partial(register, count=300_000, with_pool=False),
    "million": partial(register, count=1_000_000, with_pool=True),
}
