"""The audit's membership figure for two overlapping releases, beside a shadow attack on both.

    python benchmarks/two_releases.py [--runs 8] [--size 10000]

A register holds a random half of some bundled house sales. It is released once with 60% of its records, and
again with them all. The intruder knows every sale and which of them are new, and repeats both releases on
other halves to learn how near each usually comes. The audit sees only one register, and its earlier release.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.spatial import KDTree
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_predict

import geosynth

MARKS = {"categorical": ["wall", "garage"], "numeric": ["price"]}
EARLY, RANKS, PRICE_METRES = 0.6, [1, 3, 10, 30, 100], 3000


def nearness(sales, release):
    """(sales, columns): log distances to the nearest released rows by place, by labels too, and by all."""
    both = pd.concat([sales, release], ignore_index=True)
    group = both.groupby(MARKS["categorical"], observed=True, dropna=False).ngroup().to_numpy()
    points = np.column_stack([both.get_coordinates(), 1e6 * group, PRICE_METRES * both.price.rank(pct=True)])
    views = (
        KDTree(points[len(sales) :, :end]).query(points[: len(sales), :end], RANKS)[0] for end in (2, 3, 4)
    )
    return np.log(np.hstack(list(views)).clip(1, 1e5))


def one_register(sales, early, member, area, seed):
    """(releases, sales, columns), the earlier release first."""
    with warnings.catch_warnings(action="ignore", category=geosynth.GeosynthWarning):
        models = (
            geosynth.fit(sales[rows], area, **MARKS, draws=20, seed=2 * seed + number, workers=1)
            for number, rows in enumerate([member & early, member])
        )
        return np.array([nearness(sales, model.sample(10, seed)) for model in models])


def shadow(found, member, early):
    """The AUCs of an intruder who has `found`, which is (runs, releases, sales, columns).

    Runs come in pairs that split the sales between them, so the other pairs hold each sale half of the time.
    """
    pair = np.arange(len(found)) // 2
    usual = np.array([found[pair != own].mean(axis=0) for own in pair])
    spread = np.array([found[pair != own].var(axis=0) for own in pair])
    surprise = (found - usual) / np.sqrt(spread + spread.mean(axis=2, keepdims=True) / 2 + 1e-9)

    def scored(releases, who):
        columns = np.concatenate([surprise[:, one][:, who] for one in releases], axis=2)
        fold = pair.repeat(who.sum())
        splits = [(np.flatnonzero(fold != own), np.flatnonzero(fold == own)) for own in np.unique(pair)]
        truth, rule = member[:, who].ravel(), LogisticRegression(max_iter=500)
        return truth, cross_val_predict(
            rule, np.vstack(columns), truth, cv=splits, method="decision_function"
        )

    twice, once = scored([0, 1], early), scored([0, 1], ~early)
    tests = {
        "earlier_alone": scored([0], early),
        "published": twice,
        "newcomers": once,
        "overall": [np.concatenate(sides) for sides in zip(twice, once, strict=True)],
        "without --earlier": scored([1], early | ~early),
    }
    return {name: roc_auc_score(*test) for name, test in tests.items()}


def audited(sales, early, area, seed):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):

        def run(rows, name, **more):
            options = {**MARKS, "draws": 20, "seed": 3 * seed + len(more) + len(name), "workers": 1, **more}
            return geosynth.run(rows, area, out=Path(folder, name), **options).metrics["risk"]["membership"]

        run(sales[early], "last year", membership=False)
        together, alone = run(sales, "both", earlier=Path(folder, "last year")), run(sales, "alone")
    figures = {name: together[name]["auc"] for name in ("earlier_alone", "published", "newcomers", "overall")}
    return figures | {"without --earlier": alone["overall"]["auc"]}


def study(runs=8, size=10_000, audits=4, workers=-1):
    rng, area = np.random.default_rng(0), geosynth.example("county")
    sales = geosynth.example("houses").sample(size, random_state=rng).reset_index(drop=True)
    early = rng.random(size) < EARLY
    halves = [rng.permutation(size) < size // 2 for _ in range(runs // 2)]
    member = np.array([side for half in halves for side in (half, ~half)])
    with Parallel(workers) as parallel:
        found = parallel(
            delayed(one_register)(sales, early, own, area, run) for run, own in enumerate(member)
        )
        ours = parallel(
            delayed(audited)(sales[own], early[own], area, run) for run, own in enumerate(member[:audits])
        )
    ours = pd.DataFrame(ours)
    return pd.DataFrame(
        {"shadow": shadow(np.array(found), member, early), "audit": ours.mean(), "sd": ours.std()}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--size", type=int, default=10_000)
    parser.add_argument("--workers", type=int, default=-1)
    print(study(**vars(parser.parse_args())).round(3).to_string())
