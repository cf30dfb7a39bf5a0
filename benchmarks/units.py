"""How often pooled 95% intervals from `--linked` cover the truth, over simulated populations of households.

    python benchmarks/units.py [--populations 200] [--size 1000]

A household's members share much of their blood pressure, and of their chance of smoking. The analyses are the
mean size, and two regressions whose standard errors are clustered by household.
"""

import argparse
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from joblib import Parallel, delayed
from tqdm import tqdm

import geosynth

AREA = gpd.GeoDataFrame(geometry=[shapely.box(500_000, 5_700_000, 505_000, 5_705_000)], crs=32631)
MARKS = {"categorical": ["owner", "female", "smoker"], "numeric": ["age", "pressure"], "linked": "household"}
SIZE, LINEAR, LOGISTIC = "rows ~ 1", "pressure ~ owner + female + age", "smoker ~ owner + female"
# The families of the regressions, in statsmodels' words.
FAMILIES = {SIZE: "gaussian", LINEAR: "gaussian", LOGISTIC: "binomial"}
TRUTH = {
    SIZE: {"Intercept": 2.4},
    LINEAR: {"Intercept": 120, "owner": -4, "female": -5, "age": 0.3},
    LOGISTIC: {"Intercept": -0.5, "owner": -0.6, "female": -0.4},
}


def population(rng, size):
    xy, owner = rng.uniform(*AREA.total_bounds.reshape(2, 2), (size, 2)), rng.integers(2, size=size)
    east = (xy[:, 0] - AREA.total_bounds[0]) / 5000
    home = np.repeat(np.arange(size), 1 + rng.poisson(0.7 + 0.6 * owner + 0.8 * east))
    table = pd.DataFrame({"household": home, "owner": owner[home], "female": rng.integers(2, size=len(home))})
    table["age"] = (rng.uniform(25, 65, size)[home] + rng.normal(0, 8, len(home))).round().astype(int)

    def predictor(formula):
        return sum(effect * table.get(term, 1) for term, effect in TRUTH[formula].items())

    table["pressure"] = (
        predictor(LINEAR) + rng.normal(0, 8, size)[home] + rng.normal(0, 8, len(home))
    ).round(1)
    # Half of the members take their household's lot, which leaves each one's own chance as it is.
    lot = np.where(rng.random(len(home)) < 0.5, rng.random(size)[home], rng.random(len(home)))
    table["smoker"] = (lot < 1 / (1 + np.exp(-predictor(LOGISTIC)))).astype(int)
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*xy[home].T), crs=AREA.crs)


def by_household(table):
    rows = table.groupby("household").household.transform("size")
    return table.assign(rows=rows).drop_duplicates("household")


def one_population(seed, size):
    real = population(np.random.default_rng(seed), size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geosynth.GeosynthWarning)
        model = geosynth.fit(real, AREA, **MARKS, finest_scale=1000, draws=10, seed=seed, workers=1)
    synthetic, rows = model.sample(10, seed), []
    for formula, family in FAMILIES.items():
        both = [by_household(table) if formula == SIZE else table for table in (synthetic, real)]
        pooled = geosynth.regress(formula, *both, family=family, cluster="household")
        for name, true in TRUTH[formula].items():
            term = pooled.loc[name]
            covered, by_real = term.low <= true <= term.high, term.real_low <= true <= term.real_high
            width = (term.high - term.low) / (term.real_high - term.real_low)
            rows.append((formula, name, covered, by_real, width, term.estimate, term["real"]))
    return pd.DataFrame(
        rows, columns=["analysis", "term", "covered", "by_real", "width", "mean", "real_mean"]
    )


def study(populations=200, size=1000, workers=-1):
    jobs = [delayed(one_population)(seed, size) for seed in range(populations)]
    runs = tqdm(Parallel(workers, return_as="generator")(jobs), total=len(jobs), mininterval=20)
    return pd.concat(runs).groupby(["analysis", "term"], sort=False).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=200)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=-1)
    print(study(**vars(parser.parse_args())).round(3).to_string())
