"""How often pooled 95% intervals cover the truth, over simulated populations of the paper's design.

    python benchmarks/inference.py [--populations 200] [--size 2000]

Each population is synthesised with the default model, and its 10 replicates are combined by Reiter's
rule. The real sample's own intervals are the reference.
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
# The centre, the suburb where the true ages stand out, and everything west of the centre.
REGIONS = {
    "centre": lambda km: np.hypot(*km.T) < 3,
    "suburb": lambda km: np.hypot(*(km - (-8, 4)).T) < 3,
    "west": lambda km: km[:, 0] < -5,
}


def inside(points, region):
    return REGIONS[region]((points.get_coordinates().to_numpy() - CENTRE) / 1000)


def estimates(deaths):
    """Estimates and variances. Both regressions are saturated, so they have closed forms."""
    ages = deaths.groupby(LABELS).age.agg(["mean", "sum", "size"])
    counts = ages["size"].unstack()
    local = pd.DataFrame({name: deaths.age[inside(deaths, name)].agg(["mean", "sem"]) for name in REGIONS}).T
    values = np.log(ages["mean"]), np.log(counts["cancer or immune"] / counts["other"]), local["mean"]
    return np.concatenate(values), np.concatenate(
        [1 / ages["sum"], (1 / counts).sum(axis=1), local["sem"] ** 2]
    )


def one_population(seed, size):
    truth = deaths_truth()
    groups = truth.groups.set_index(LABELS).sort_index()
    logits = groups.cause_logit.xs("cancer or immune", level="cause")
    true = np.concatenate(
        [groups.log_mean_age, logits, [truth.mean_age(inside(truth.addresses, r)) for r in REGIONS]]
    )
    real = truth.draw(np.random.default_rng(seed), size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geosynth.GeosynthWarning)
        options = {"categorical": LABELS, "numeric": ["age"], "draws": 10, "seed": seed, "workers": 1}
        synthetic = geosynth.fit(real, geosynth.example("county"), **options).sample(10, seed)
    pooled = geosynth.combine(
        *zip(*(estimates(one) for _, one in synthetic.groupby("replicate")), strict=True)
    )
    estimate, variance = estimates(real)
    kinds = ["Poisson regression"] * len(groups) + ["logistic regression"] * len(logits)
    return pd.DataFrame(
        {
            "analysis": kinds + [f"mean age, {name}" for name in REGIONS],
            "synthetic": (pooled.low.to_numpy() <= true) & (true <= pooled.high.to_numpy()),
            "real": np.abs(estimate - true) <= 1.96 * np.sqrt(variance),
            "width_ratio": (pooled.high - pooled.low).to_numpy() / (3.92 * np.sqrt(variance)),
            "bias_in_errors": (pooled.estimate.to_numpy() - estimate) / np.sqrt(variance),
        }
    )


def study(populations=200, size=2000, workers=-1):
    runs = Parallel(workers, return_as="generator")(
        delayed(one_population)(seed, size) for seed in range(populations)
    )
    return (
        pd.concat(tqdm(runs, total=populations, disable=False, mininterval=20))
        .groupby("analysis", sort=False)
        .mean()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=200)
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--workers", type=int, default=-1)
    print(study(**vars(parser.parse_args())).round(3).to_string())
