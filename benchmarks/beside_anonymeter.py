"""The board's three risks beside Anonymeter's, for a copy, a mask and a release of the bundled house sales.

    python3 -m venv peer && peer/bin/pip install anonymeter
    python benchmarks/beside_anonymeter.py peer/bin/python

Anonymeter needs an older NumPy than geosynth does, and so a Python of its own. Both audits get the same real
records, and the same others as their control.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

import geosynth
from geosynth.report.board import board_of

MARKS = {"categorical": ["wall", "garage"], "numeric": ["price", "floor_area", "year_built"]}
COLUMNS, SIZE, MASK_METRES = [*MARKS["categorical"], *MARKS["numeric"]], 5000, (150, 750)


def masked(real, rng):
    """A donut mask, which keeps the real marks."""
    shift = rng.uniform(*MASK_METRES, len(real)) * np.exp(2j * np.pi * rng.random(len(real)))
    moved = gpd.points_from_xy(real.geometry.x + shift.real, real.geometry.y + shift.imag, crs=real.crs)
    return real.set_geometry(moved)


def ours(audit):
    """The board's status and its leading figure, by risk."""
    risk = audit.metrics["risk"]
    figures = {
        "Singling out": audit.metrics["headline"]["nearer"],
        "Linkability": risk["membership"]["overall"]["auc"],
        "Inference": max(row["leak"] for row in risk["marks"]),
    }
    return {one.name: (one.status, figures[one.name]) for one in board_of(audit._report).risks}


def theirs(python, **tables):
    with tempfile.TemporaryDirectory() as folder:
        for name, points in tables.items():
            table = points.drop(columns="geometry").join(points.get_coordinates())
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        script = Path(__file__).with_name("anonymeter_risks.py")
        done = subprocess.run([python, script, folder], stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def study(python, seed=0):
    rng, area = np.random.default_rng(seed), geosynth.example("county")
    sales = geosynth.example("houses")[[*COLUMNS, "geometry"]].sample(2 * SIZE, random_state=rng)
    real, control = (sales[start : start + SIZE].reset_index(drop=True) for start in (0, SIZE))
    rows = []
    with warnings.catch_warnings(action="ignore", category=geosynth.GeosynthWarning):
        model = geosynth.fit(real, area, **MARKS, seed=seed)
        releases = {
            "A copy": (real.assign(replicate=1), None),
            "A mask": (masked(real, rng).assign(replicate=1), None),
            "geosynth": (model.sample(10, seed).reset_index(drop=True), model),
        }
        for name, (release, own) in releases.items():
            audit = geosynth.evaluate(real, release, area, **MARKS, model=own, holdout=control, seed=seed)
            peer = theirs(python, real=real, control=control, release=release)
            rows += [(name, risk, *found, *peer[risk]) for risk, found in ours(audit).items()]
    columns = ["release", "risk", "status", "figure", "anonymeter", "low", "high"]
    return pd.DataFrame(rows, columns=columns).set_index(["release", "risk"])


if __name__ == "__main__":
    print(study(sys.argv[1]).round(3).to_string())
