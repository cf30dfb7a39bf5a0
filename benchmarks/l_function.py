"""The L function of 11,000 simulated points at 50 radii, beside pointpats and spatstat.

    python benchmarks/l_function.py

Run it on an idle machine with 5 GB free, which pointpats needs. Times are the best of a few runs and
leave out imports and start-up. Memory is the peak that Python and NumPy allocate during one call.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pointpats
import shapely

from geosynth.audit.context import Context
from geosynth.audit.groups import NamedGroups
from geosynth.audit.utility.ripley import Patterns, l_from_k
from geosynth.records import Array

SIDE = 10_000.0
KEST = """
suppressMessages(library(spatstat.explore))
xy <- read.table("points.txt"); r <- c(0, scan("radii.txt", quiet = TRUE))
pattern <- ppp(xy[[1]], xy[[2]], c(0, 1e4), c(0, 1e4))
seconds <- Inf
for (run in 1:5) {
  seconds <- min(seconds, system.time(k <- Kest(pattern, r = r, correction = "none"))[["elapsed"]])
}
write(c(seconds, k$un[-1]), "result.txt")
"""


def town(points: int) -> Array:
    """Thirty districts of different widths."""
    rng = np.random.default_rng(0)
    district = rng.integers(30, size=points)
    centres, widths = rng.uniform(0, SIDE, (30, 2)), rng.uniform(150, 1200, (30, 1))
    return rng.normal(centres[district], widths[district]) % SIDE


def l_function(xy: Array, radii: Array, area: shapely.Geometry) -> Array:
    """As the audit counts it."""
    groups = NamedGroups(np.empty((len(xy), 0), int), {})
    curves = Patterns(groups, Context(area), radii).measure(xy, [], np.random.default_rng(0))
    return l_from_k(curves.k[0], radii)


def measure(call: Callable[[], Array], runs: int) -> tuple[Array, float, float]:
    """The result, the seconds and the peak megabytes."""
    seconds = np.inf
    for _ in range(runs):
        start = time.perf_counter()
        call()
        seconds = min(seconds, time.perf_counter() - start)
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak / 1e6


def spatstat(xy: Array, radii: Array) -> tuple[Array, float] | None:
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "points.txt"), xy)
        np.savetxt(Path(folder, "radii.txt"), radii)
        Path(folder, "kest.R").write_text(KEST)
        if subprocess.run(["Rscript", "kest.R"], cwd=folder).returncode:
            return None
        seconds, *k = map(float, Path(folder, "result.txt").read_text().split())
    return np.array(k), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=11_000)
    parser.add_argument("--reach", type=float, default=0.25, help="the longest radius over the square's side")
    options = parser.parse_args()
    xy, area = town(options.points), shapely.box(0, 0, SIDE, SIDE)
    radii = np.arange(1, 51) * options.reach * SIDE / 50

    ours, seconds, memory = measure(lambda: l_function(xy, radii, area), 5)
    print(f"geosynth       {seconds:7.3f} s {memory:8.1f} MB")
    theirs, peer_seconds, peer_memory = measure(lambda: pointpats.l(xy, support=radii)[1], 1)
    np.testing.assert_allclose(ours + radii, theirs * SIDE / np.sqrt(np.ptp(xy, axis=0).prod()), rtol=1e-6)
    print(f"pointpats.l    {peer_seconds:7.3f} s {peer_memory:8.1f} MB")
    print(f"  time ratio   {peer_seconds / seconds:7.1f}   (target: 10 or more)")
    print(f"  memory ratio {peer_memory / memory:7.1f}   (target: 10 or more)")
    if (kest := spatstat(xy, radii)) is None:
        print("spatstat was not measured: R with spatstat is not installed")
        return
    np.testing.assert_allclose(ours + radii, np.sqrt(kest[0] * (1 - 1 / len(xy)) / np.pi), rtol=1e-6)
    print(f"spatstat Kest  {kest[1]:7.3f} s")
    print(f"  time ratio   {kest[1] / seconds:7.1f}   (target: 1 or more)")


if __name__ == "__main__":
    main()
