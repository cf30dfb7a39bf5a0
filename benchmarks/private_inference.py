"""How often a private release's 95% intervals cover the truth, over simulated populations of deaths.

    python benchmarks/private_inference.py [--populations 200] [--size 6000] [--epsilon 1]

No label or bound is stated. An interval that is lacking, as for a label that was not released, is a miss.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import geosynth
from geosynth.examples import CENTRE, deaths_truth

LABELS = ["race", "sex", "education", "cause"]
# The suburb where the true ages stand out.
SUBURB, SUBURB_KM = (-8, 4), 3


def in_suburb(points):
    return np.hypot(*((points.get_coordinates().to_numpy() - CENTRE) / 1000 - SUBURB).T) < SUBURB_KM


def domains(table, groups):
    """By its kind, which rows of `table` are in each group, in each label, and in the whole."""
    matches = table[LABELS].to_numpy(str)[:, None] == groups[LABELS].to_numpy(str)
    yield from (("group", rows) for rows in matches.all(axis=2).T)
    for name in LABELS:
        yield from (("label", table[name].to_numpy(str) == label) for label in groups[name].unique())
    yield "file", np.ones(len(table), bool)


def estimates(deaths, groups):
    """(estimates and variances, quantities): each domain's share and mean age, and the suburb's mean age."""
    found = []
    for _, rows in domains(deaths, groups):
        found += [
            (rows.mean(), rows.var() / len(rows)),
            (deaths.age[rows].mean(), deaths.age[rows].sem() ** 2),
        ]
    ages = deaths.age[in_suburb(deaths)]
    return np.array([*found, (ages.mean(), ages.sem() ** 2)], float).T


def truths(truth):
    groups, found = truth.groups, []
    for kind, rows in domains(groups, groups):
        mean = np.average(groups.mean_age[rows], weights=groups.share[rows])
        found += [(f"share of a {kind}", groups.share[rows].sum()), (f"mean age of a {kind}", mean)]
    return pd.DataFrame(
        [*found, ("mean age of the suburb", truth.mean_age(in_suburb(truth.addresses)))],
        columns=["analysis", "true"],
    )


def one_population(seed, size, epsilon):
    truth = deaths_truth()
    real, table = truth.draw(np.random.default_rng(seed), size), truths(truth)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"categorical": LABELS, "numeric": ["age"], "epsilon": epsilon, "draws": 10, "workers": 1}
        synthetic = geosynth.fit(real, geosynth.example("county"), **options).sample(10)
        made = np.array(
            [estimates(one.astype({"age": float}), truth.groups) for _, one in synthetic.groupby("replicate")]
        )
        pooled, usual = (
            geosynth.combine(made[:, 0], made[:, 1], rule=rule) for rule in ("private", "reiter")
        )
        real_width = 3.92 * np.sqrt(estimates(real, truth.groups)[1])
    return table.assign(
        covered=table.true.between(pooled.low, pooled.high),
        by_the_usual_rule=table.true.between(usual.low, usual.high),
        width_ratio=(pooled.high - pooled.low) / real_width,
    ).query("analysis != 'share of a file'")


def study(populations=200, size=6000, epsilon=1.0, workers=-1):
    runs = Parallel(workers, return_as="generator")(
        delayed(one_population)(seed, size, epsilon) for seed in range(populations)
    )
    rows = pd.concat(tqdm(runs, total=populations, disable=False, mininterval=20))
    worst = rows.groupby([rows.index, "analysis"]).covered.mean().groupby("analysis").min()
    summary = {"covered": "mean", "by_the_usual_rule": "mean", "width_ratio": "median"}
    return rows.groupby("analysis").agg(summary).assign(least_covered=worst)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=200)
    parser.add_argument("--size", type=int, default=6000)
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument("--workers", type=int, default=-1)
    print(study(**vars(parser.parse_args())).round(3).to_string())
