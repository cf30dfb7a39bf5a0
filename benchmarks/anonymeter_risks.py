"""Anonymeter's three risks of one release. `beside_anonymeter.py` runs this in another Python.

    python benchmarks/anonymeter_risks.py FOLDER

The folder holds real.csv, control.csv and release.csv. The result is a line of JSON.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from anonymeter.evaluators import InferenceEvaluator, LinkabilityEvaluator, SinglingOutEvaluator

PLACE, ATTACKS = ["x", "y"], 2000


def risks(real, control, release):
    """Each is (risk, low, high), for the attack of its kind that does best."""
    np.random.seed(0)  # noqa: NPY002 (Anonymeter draws from the global stream)
    marks = [name for name in real if name not in PLACE]
    # A predicate that singles out a row of ten replicates singles out nobody, so this one sees the first.
    first, every = release[release.replicate == 1][real.columns], release[real.columns]
    tried = {
        "Singling out": [
            SinglingOutEvaluator(real, first, ATTACKS // 4, control=control, seed=0).evaluate(mode)
            for mode in ("univariate", "multivariate")
        ],
        "Linkability": [
            LinkabilityEvaluator(real, every, (PLACE, marks), ATTACKS, 10, control).evaluate(n_jobs=1)
        ],
        "Inference": [
            InferenceEvaluator(
                real,
                every,
                [one for one in real if one != secret],
                secret,
                n_attacks=ATTACKS,
                control=control,
            ).evaluate(n_jobs=1)
            for secret in marks
        ],
    }
    worst = {
        name: max((one.risk() for one in own), key=lambda risk: risk.value) for name, own in tried.items()
    }
    return {name: [risk.value, *risk.ci] for name, risk in worst.items()}


if __name__ == "__main__":
    tables = (pd.read_csv(Path(sys.argv[1], f"{name}.csv")) for name in ("real", "control", "release"))
    print(json.dumps(risks(*tables)))
