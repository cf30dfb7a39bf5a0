"""The default model's fit beside mgcv's `bam`, in time and in held-out likelihood.

    python benchmarks/mgcv.py

Both get one core and the bundled simulated deaths (6,294 records, 24 groups). `bam` fits a shared smooth
and one per group to counts on a 500 m grid. Both are scored on those cells, by the mean log probability
of the cell and group of 20,000 fresh deaths. Needs R with mgcv.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import geosynth
from geosynth.examples import deaths_truth
from geosynth.pipeline.pixels import Pixels

LABELS, SIDE = ["race", "sex", "education", "cause"], 500.0
BAM = """
suppressMessages(library(mgcv))
cells <- read.csv("cells.csv"); cells$group <- factor(cells$group)
cells$u <- cells$x; cells$v <- cells$y  # discretising needs the second smooth to have its own names
formula <- count ~ group + s(x, y, k = 400) + s(u, v, by = group, id = 1, k = 20) + offset(log(area))
seconds <- system.time(fit <- bam(formula, poisson, cells, discrete = TRUE, nthreads = 1))[["elapsed"]]
write(c(seconds, fitted(fit)), "result.txt", ncolumns = 1)
"""


def counts(deaths, pixels):
    """(pixels, groups)."""
    column, row = ((deaths.get_coordinates().to_numpy() - [pixels.west, pixels.north]) * [1, -1] // SIDE).T
    table = np.zeros((np.prod(pixels.shape), 24))
    np.add.at(table, ((row * pixels.shape[1] + column).astype(int), deaths.groupby(LABELS).ngroup()), 1)
    return table


def with_geosynth(deaths, county, pixels):
    fit, start = geosynth.fit, time.perf_counter()
    process = fit(deaths, county, categorical=LABELS, seed=1, workers=1)._fitted.process
    seconds, region = time.perf_counter() - start, process.regions[0]
    by_row = sum(region.expected(draw).by_row for draw in range(100))
    return seconds, pixels.shares(region.domain.sites) @ region.quadrature.spreading() @ by_row


def with_bam(deaths, county, pixels):
    row, column = np.indices(pixels.shape).reshape(2, -1)
    x, y = pixels.west + SIDE * column, pixels.north - SIDE * row
    area = shapely.area(shapely.intersection(shapely.box(x, y - SIDE, x + SIDE, y), county.union_all()))
    cells = pd.DataFrame({"x": column, "y": row, "area": area})[area > 0].merge(
        pd.Series(range(24), name="group"), "cross"
    )
    with tempfile.TemporaryDirectory() as scratch:
        cells.assign(count=counts(deaths, pixels)[area > 0].ravel()).to_csv(Path(scratch, "cells.csv"))
        subprocess.run(["Rscript", "-e", BAM], cwd=scratch, check=True)
        seconds, *fitted = np.loadtxt(Path(scratch, "result.txt"))
    expected = np.zeros((len(area), 24))
    expected[area > 0] = np.reshape(fitted, (-1, 24))
    return seconds, expected


if __name__ == "__main__":
    deaths, county = geosynth.example("deaths"), geosynth.example("county")
    west, south, east, north = county.total_bounds
    pixels = Pixels(west, north, SIDE, (int((north - south) // SIDE) + 1, int((east - west) // SIDE) + 1))
    unseen, times = counts(deaths_truth().draw(np.random.default_rng(99), 20_000), pixels), []
    for name, method in ("geosynth", with_geosynth), ("bam", with_bam):
        seconds, expected = method(deaths, county, pixels)
        score = np.average(np.log(expected[unseen > 0] / expected.sum()), weights=unseen[unseen > 0])
        print(f"{name:10}{seconds:7.1f} s   held-out log likelihood {score:.4f} a record", flush=True)
        times.append(seconds)
    print(f"bam takes {times[1] / times[0]:.1f} times as long")
