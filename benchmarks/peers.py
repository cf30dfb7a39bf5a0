"""The default model beside the paper's, masks, CART and kernel densities, by an independent scorer.

    python benchmarks/peers.py YARDSTICK CASE [CASE ...] [--plot docs/images/risk-utility.png]

YARDSTICK is the folder with the scorer's `score.py` and `shadow.py`. Each CASE is a folder with points.gpkg,
area.gpkg and marks.json, or the word `houses` for the bundled sales. An addresses.gpkg in the folder is
geosynth's pool. The peers need the `peers` extra, and `geosynth` must be on the PATH.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import geosynth
from geosynth.audit.risk.membership import WARNING_AUC

METHODS = {
    "geosynth": ["geosynth", "--workers", "1"],
    "geosynth, paper": ["geosynth", "--workers", "1", "--method", "paper"],
    "light donut": ["donut"],
    "heavy donut": ["donut_far"],
    "CART": ["cart"],
    "smoothed CART": ["cart_smooth"],
    "kernel density": ["kde"],
}
HOUSE_MARKS = {"categorical": ["wall", "garage"], "numeric": ["price", "floor_area", "year_built"]}


def houses(folder):
    folder.mkdir()
    columns = [*HOUSE_MARKS["categorical"], *HOUSE_MARKS["numeric"], "geometry"]
    sales = geosynth.example("houses")[columns].astype(dict.fromkeys(HOUSE_MARKS["categorical"], str))
    sales.to_file(folder / "points.gpkg")
    geosynth.example("county").to_file(folder / "area.gpkg")
    (folder / "marks.json").write_text(json.dumps(HOUSE_MARKS))
    return folder


def score(yardstick, case, method):
    pool, flags, row = case / "addresses.gpkg", METHODS[method], {}
    if "geosynth" in method and pool.exists():
        flags = [*flags, "--addresses", pool]
    without_refit = ["--no-membership"] if "geosynth" in method else []
    for script, more in ("score.py", without_refit), ("shadow.py", []):
        command = [sys.executable, yardstick / script, case, *flags, *more]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        row |= json.loads(done.stdout.splitlines()[-1]) | {"method": method}
    print(json.dumps(row), flush=True)
    return row


def plot(table, path):
    cases = table.groupby("case", sort=False)
    figure = Figure((3 * len(cases), 6), layout="constrained")
    grid = figure.subplots(2, len(cases), sharex=True, sharey="row", squeeze=False)
    for column, (case, rows) in zip(grid.T, cases, strict=True):
        column[0].set_title(case.replace("_", " ").title())
        column[1].set_xlabel("Shadow attack's AUC (0.5 is a guess)")
        for ax, error in zip(column, ("map_error", "l_error"), strict=True):
            ax.axvspan(0.48, WARNING_AUC, color="#e3f0e3")
            ax.spines[["top", "right"]].set_visible(False)
            for row, marker in zip(rows.itertuples(), "*Pos^vD", strict=False):
                look = (
                    {"c": "#1667b1", "s": 70 + 150 * (marker == "*")}
                    if "geosynth" in row.method
                    else {"c": "#777"}
                )
                ax.scatter(row.shadow, getattr(row, error), marker=marker, label=row.method, **look)
    grid[0, 0].set(ylabel="Map error", ylim=(-0.03, None))
    grid[1, 0].set(ylabel="L-function error", ylim=(0, None))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("yardstick", type=Path)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        folders = [
            houses(Path(scratch, case)) if case == "houses" else Path(case) for case in arguments.cases
        ]
        scores = pd.DataFrame(
            pool.map(lambda pair: score(arguments.yardstick, *pair), product(folders, METHODS))
        )
    if arguments.plot:
        plot(scores, arguments.plot)
