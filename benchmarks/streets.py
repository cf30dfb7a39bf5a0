"""What a network of 100,000 segments adds to a run: `python benchmarks/streets.py`.

The streets and the records are simulated. The same records are run without and with them, audit included.
"""

import tempfile
import time
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

import geosynth

CRS, ORIGIN = "EPSG:32631", np.array([480_000.0, 5_700_000.0])
ACROSS, BLOCK, RECORDS = 236, 100.0, 6000


def streets(rng):
    """A warped grid with a tenth of its blocks missing, and a bend in each."""
    nodes = ORIGIN + BLOCK * (
        np.indices((ACROSS, ACROSS)).transpose(1, 2, 0) + rng.normal(0, 0.1, (ACROSS, ACROSS, 2))
    )
    starts = np.concatenate([nodes[:-1].reshape(-1, 2), nodes[:, :-1].reshape(-1, 2)])
    stops = np.concatenate([nodes[1:].reshape(-1, 2), nodes[:, 1:].reshape(-1, 2)])
    bends = (starts + stops) / 2 + rng.normal(0, 3, starts.shape)
    lines = rng.choice(shapely.linestrings(np.stack([starts, bends, stops], axis=1)), 100_000, replace=False)
    return gpd.GeoDataFrame({"kind": rng.choice(list("aaaabbc"), len(lines))}, geometry=lines, crs=CRS)


def records(lines, rng):
    """Denser towards the centre: 40% at junctions, and the rest beside blocks."""
    centre = lines.total_bounds.reshape(2, 2).mean(axis=0)
    pull = np.exp(-lines.distance(shapely.Point(centre)).to_numpy() / 3000)
    chosen = rng.choice(lines.geometry.to_numpy(), RECORDS, p=pull / pull.sum())
    beside = rng.random(RECORDS) < 0.6
    xy = shapely.get_coordinates(
        shapely.line_interpolate_point(chosen, beside * rng.random(RECORDS), normalized=True)
    )
    xy += beside[:, None] * rng.normal(0, 8, xy.shape)
    marks = {
        name: rng.choice(list("abcd")[:levels], RECORDS) for name, levels in (("a", 2), ("b", 3), ("c", 4))
    }
    age = rng.normal(50, 15, RECORDS).round()
    return gpd.GeoDataFrame({**marks, "age": age}, geometry=gpd.points_from_xy(*xy.T), crs=CRS)


def main():
    warnings.simplefilter("ignore", geosynth.GeosynthWarning)
    rng = np.random.default_rng(0)
    lines = streets(rng)
    points, area = records(lines, rng), shapely.box(*lines.total_bounds).buffer(100, join_style="mitre")
    with tempfile.TemporaryDirectory() as scratch:
        lines.to_file(path := Path(scratch, "streets.gpkg"))
        seconds = {}
        for name, options in ("without", {}), ("with", {"streets": f"{path}:kind"}):
            start, marks = time.perf_counter(), {"categorical": "a,b,c", "numeric": "age"}
            geosynth.run(points, area, out=Path(scratch, name), seed=1, **marks, **options)
            seconds[name] = time.perf_counter() - start
            print(f"{name} streets: {seconds[name]:.0f} s")
    print(f"ratio: {seconds['with'] / seconds['without']:.2f}")


if __name__ == "__main__":
    main()
