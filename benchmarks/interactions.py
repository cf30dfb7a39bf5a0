"""How often pooled 95% intervals cover the true interaction terms, over simulated populations.

    python benchmarks/interactions.py [--populations 200] [--size 2000] [--files narrow wide "wide, kept"]

A population has a logistic and a linear regression. In each, one interaction is absent, one is about two
standard errors in a file of 2,000, and one about eight. A wide file has eight more columns of noise.
"""

import argparse
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from joblib import Parallel, delayed
from scipy import special
from tqdm import tqdm

import geosynth

AREA = gpd.GeoDataFrame(geometry=[shapely.box(500_000, 5_700_000, 505_000, 5_705_000)], crs=32631)
SIZES = {"absent": "urban", "weak": "female", "strong": "smoker"}
# Each outcome's family, and the true effect of age times each label of SIZES.
OUTCOMES = {"ill": ("binomial", (0, 0.2, 0.9)), "pressure": ("gaussian", (0, 0.09, 0.36))}
FORMULAS = {outcome: f"{outcome} ~ age * ({' + '.join(SIZES.values())})" for outcome in OUTCOMES}
NOISE = [f"other{number}" for number in range(8)]
FILES = "narrow", "wide", "wide, kept"


def population(rng, size):
    xy = rng.uniform(*AREA.total_bounds.reshape(2, 2), (size, 2))
    table = pd.DataFrame({name: rng.integers(2, size=size) for name in SIZES.values()})
    age = rng.normal(size=size).round(2)
    slopes = {name: table.to_numpy() @ effects - 0.4 for name, (_, effects) in OUTCOMES.items()}
    table["ill"] = (rng.random(size) < special.expit(slopes["ill"] * age)).astype(int)
    table["age"], table["pressure"] = age, rng.normal(slopes["pressure"] * age).round(2)
    table[NOISE] = rng.normal(size=(size, len(NOISE))).round(2)
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*xy.T), crs=AREA.crs)


def one_population(seed, size, file):
    real = population(np.random.default_rng(seed), size)
    options = {
        "categorical": [*SIZES.values(), "ill"],
        "numeric": ["age", *NOISE * (file != "narrow"), "pressure"],
        "keep": [*FORMULAS.values()] * (file == "wide, kept"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geosynth.GeosynthWarning)
        model = geosynth.fit(real, AREA, **options, finest_scale=1000, draws=10, seed=seed, workers=1)
    synthetic, rows = model.sample(10, seed), []
    for outcome, (family, effects) in OUTCOMES.items():
        pooled = geosynth.regress(FORMULAS[outcome], synthetic, real, family=family)
        for (name, label), true in zip(SIZES.items(), effects, strict=True):
            term = pooled.loc[f"age:{label}"]
            covered, by_real = term.low <= true <= term.high, term.real_low <= true <= term.real_high
            rows.append((file, outcome, name, covered, by_real, term.estimate, term["real"]))
    return pd.DataFrame(
        rows, columns=["file", "outcome", "effect", "covered", "by_real", "mean", "real_mean"]
    )


def study(populations=200, size=2000, files=FILES, workers=-1):
    jobs = [delayed(one_population)(seed, size, file) for file in files for seed in range(populations)]
    runs = tqdm(Parallel(workers, return_as="generator")(jobs), total=len(jobs), mininterval=20)
    return pd.concat(runs).groupby(["file", "outcome", "effect"], sort=False).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=200)
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--files", nargs="+", choices=FILES, default=FILES)
    parser.add_argument("--workers", type=int, default=-1)
    print(study(**vars(parser.parse_args())).round(3).to_string())
