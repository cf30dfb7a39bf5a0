"""The README's table: geosynth beside masks and CART, on the bundled house sales.

    python benchmarks/headline.py

Each method sees a random half of the sales. Its map is set against the other half, so copying earns nothing.
Its risk is that of geosynth's own membership test, which runs each method again. It needs the `peers` extra.
"""

import warnings
from functools import partial

import geopandas as gpd
import maskmypy
import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

import geosynth
from geosynth.audit.context import Holdout
from geosynth.audit.risk.membership import membership_test
from geosynth.options import RUN, resolve
from geosynth.pipeline.auditing import context_of
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.reading.study import prepare

CATEGORICAL, NUMERIC = ["wall", "garage"], ["price", "floor_area", "year_built"]
REPLICATES, CELL_METRES = 10, 1000
COUNTY = geosynth.example("county")


def synthesised(real):
    model = geosynth.fit(real, COUNTY, categorical=CATEGORICAL, numeric=NUMERIC, seed=len(real))
    return model.sample(REPLICATES, seed=1)


def masked(real, metres):
    """One copy, since several would average back to the truth."""
    return maskmypy.donut(real, metres / 5, metres, seed=len(real))


def cart(real, leaf=30, jitter_metres=100):
    """Each coordinate and number in turn comes from a donor in the leaf of a tree on what went before."""
    rng = np.random.default_rng(len(real))
    table = real[NUMERIC].assign(x=real.geometry.x, y=real.geometry.y)
    made = real[CATEGORICAL].iloc[rng.integers(len(real), size=REPLICATES * len(real))].reset_index(drop=True)
    given, drawn = (pd.get_dummies(side[CATEGORICAL]).astype(float) for side in (real, made))
    for name in "x", "y", *NUMERIC:
        tree = DecisionTreeRegressor(min_samples_leaf=leaf, random_state=0).fit(given, table[name])
        leaves, wanted = tree.apply(given), tree.apply(drawn)
        order = np.argsort(leaves)
        donors = order[
            rng.integers(*(leaves[order].searchsorted(wanted, side) for side in ("left", "right")))
        ]
        jitter = rng.normal(0, jitter_metres, len(made)) if name in "xy" else 0
        given[name], drawn[name] = table[name], table[name].to_numpy()[donors] + jitter
    made = made.assign(**drawn[NUMERIC], replicate=made.index % REPLICATES + 1)
    return gpd.GeoDataFrame(made, geometry=gpd.points_from_xy(drawn.x, drawn.y), crs=real.crs)


METHODS = {
    "geosynth": synthesised,
    "Points moved up to 750 m": partial(masked, metres=750),
    "Points moved up to 3 km": partial(masked, metres=3000),
    "CART, smoothed": cart,
    "The real records": lambda real: real,
}


def misplaced(made, unseen):
    """The share of the records that would have to change their cell or wall for the two maps to agree."""
    ours, theirs = (
        (side.get_coordinates() // CELL_METRES).assign(wall=side.wall).value_counts(normalize=True)
        for side in (made, unseen)
    )
    return ours.sub(theirs, fill_value=0).abs().sum() / 2


def main():
    warnings.simplefilter("ignore", geosynth.GeosynthWarning)
    houses = geosynth.example("houses")[[*CATEGORICAL, *NUMERIC, "geometry"]]
    houses = houses.astype(dict.fromkeys(CATEGORICAL, str)).sample(frac=1, random_state=0, ignore_index=True)
    seen, unseen = houses[: len(houses) // 2], houses[len(houses) // 2 :]
    settings = resolve({"area": COUNTY, "categorical": CATEGORICAL, "numeric": NUMERIC}, RUN)
    study = prepare(houses, settings)

    def read(points):
        return align(points, study, settings)[0]

    print("| Release | Sales misplaced on the map | Intruder's right picks | Sales in the file named |")
    print("|---|---|---|---|")
    for name, method in METHODS.items():
        made = method(seen)
        holdout = Holdout(read(seen)[0], read(unseen)[0], read(made), reference=read(method(houses)))
        test = membership_test(holdout, context_of(study, settings)).compute().overall
        print(f"| {name} | {misplaced(made, unseen):.1%} | {test.auc:.0%} | {100 * test.caught:.0f} in 100 |")


if __name__ == "__main__":
    main()
