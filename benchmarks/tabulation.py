"""How often the 95% intervals of `tabulate` cover a zone's expected count, by the size of that count.

    python -m benchmarks.tabulation [--populations 50]

Both designs are simulated. The grids, of 500 m, 1.5 km and 4 km, lie over 3,000 deaths at real houses, and
the model is not told of them. The townships have sharp borders: a dense town, and an empty zone beside it.
"""

import argparse
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from joblib import Parallel, delayed

import geosynth
from geosynth.examples import deaths_truth
from tests import townships

DEATHS, SIDES = 3000, (500, 1500, 4000)
SIZES = {"under 1": 1, "1 to 5": 5, "5 to 20": 20, "20 to 100": 100, "over 100": np.inf}


def grid(area, side):
    west, south, east, north = area.total_bounds
    x, y = np.meshgrid(np.arange(west - side / 3, east, side), np.arange(south - side / 3, north, side))
    cells = gpd.GeoDataFrame(geometry=shapely.box(x, y, x + side, y + side).ravel(), crs=area.crs)
    return cells[cells.intersects(area.union_all())].reset_index(drop=True)


def release(real, area, seed, **options):
    return geosynth.fit(real, area, draws=10, seed=seed, workers=1, **options).sample(10, seed)


def grids(seed, **options):
    """Counts of all deaths, and by race."""
    truth, county = deaths_truth(), geosynth.example("county")
    real = truth.draw(np.random.default_rng(seed), DEATHS)
    synthetic = release(real, county, seed, categorical=["race", "sex"], **options)
    by_race = DEATHS * pd.DataFrame(truth.probability).groupby(truth.labels.race).sum().to_numpy()
    for cells in (grid(county, side) for side in SIDES):
        cell, house = truth.addresses.sindex.query(cells.geometry, "intersects")
        expected = np.column_stack([np.bincount(cell, own[house], len(cells)) for own in by_race])
        yield geosynth.tabulate(synthetic, cells).assign(expected=expected.sum(axis=1))
        yield geosynth.tabulate(synthetic, cells, by="race").assign(expected=expected.ravel())


def in_townships(seed, **options):
    """Counts of all deaths, by tenure and by year."""
    marks = {"categorical": ["tenure"], "time": ["died"]}
    synthetic = release(townships.deaths(seed), townships.AREA, seed, **marks, **options)
    owners = np.column_stack([townships.OWNERS, 1 - townships.OWNERS])
    for by, shares in {None: 1, "tenure": owners, "died": townships.BY_YEAR}.items():
        expected = (townships.MEANS[:, None] * shares).ravel()
        yield geosynth.tabulate(synthetic, (townships.ZONES, "name"), by=by).assign(expected=expected)


DESIGNS = {
    "grids": (grids, {}),
    "grids, at epsilon 1": (grids, {"epsilon": 1}),
    "townships, with --zones": (in_townships, {"zones": (townships.ZONES, "name")}),
    "townships, without --zones": (in_townships, {}),
}


def one_population(design, seed):
    tables, options = DESIGNS[design]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geosynth.GeosynthWarning)
        rows = pd.concat([one[["low", "high", "expected"]] for one in tables(seed, **options)])
    size = pd.cut(rows.expected, [-1, *SIZES.values()], labels=list(SIZES))
    return rows.assign(design=design, size=size, covered=rows.expected.between(rows.low, rows.high))


def study(designs=tuple(DESIGNS), populations=50, workers=-1):
    jobs = (delayed(one_population)(design, seed) for design in designs for seed in range(populations))
    rows = pd.concat(Parallel(workers)(jobs))
    by_size = rows.groupby(["design", "size"], observed=True).covered
    return by_size.agg(covered="mean", intervals="size")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=50)
    parser.add_argument("--workers", type=int, default=-1)
    print(study(**vars(parser.parse_args())).round(3).to_string())
