"""Simulated households and visits to a clinic, whose rows belong together in known ways."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

WEST, SOUTH, SIDE = 500_000, 5_700_000, 6000
AREA = gpd.GeoDataFrame(geometry=[shapely.box(WEST, SOUTH, WEST + SIDE, SOUTH + SIDE)], crs=32631)
OF_HOUSEHOLDS = {
    "categorical": ["relation", "sex", "tenure", "language"],
    "numeric": ["age", "income"],
    "linked": "household",
}
OF_VISITS = {"categorical": ["sex", "cause"], "numeric": ["height"], "time": ["day"], "linked": "patient"}
FIRST_DAY, DAYS = pd.Timestamp("2021-01-04"), 3 * 364


def on_the_map(table, xy):
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*np.add(xy, [WEST, SOUTH]).T), crs=AREA.crs)


def households(rng, count):
    """Each has one head. The east and the owners have more children, and 25 languages run in families."""
    xy, owned = rng.uniform(0, SIDE, (count, 2)), rng.random(count) < 0.5
    age, coupled = rng.integers(25, 80, count), rng.random(count) < 0.6
    children = rng.binomial(4, (0.08 + 0.3 * xy[:, 0] / SIDE + 0.15 * owned) * (age < 60))
    sizes = 1 + coupled + children
    unit = np.repeat(np.arange(count), sizes)
    position, rows = np.arange(len(unit)) - (np.cumsum(sizes) - sizes)[unit], len(unit)
    relation = np.select([position == 0, (position == 1) & coupled[unit]], ["head", "partner"], "child")
    younger = np.select(
        [position == 0, relation == "partner"], [0, rng.normal(1, 3, rows)], rng.uniform(22, 38, rows)
    )
    male = (rng.random(count) < 0.5)[unit]
    male = np.select([position == 0, relation == "partner"], [male, ~male], rng.random(rows) < 0.5)
    language = np.where(
        rng.random(rows) < 0.9, rng.integers(25, size=count)[unit], rng.integers(25, size=rows)
    )
    table = {
        "household": unit + 70_000,
        "relation": relation,
        "sex": np.where(male, "male", "female"),
        "tenure": np.where(owned, "owned", "rented")[unit],
        "language": [f"language {chr(97 + one)}" for one in language],
        "age": np.abs(age[unit] - younger).round().astype(int),
        "income": rng.lognormal(10 + 0.2 * sizes, 0.4).round(-2)[unit],
    }
    return on_the_map(table, xy[unit])


def visits(rng, count):
    """On weekdays only, and a third of them four weeks after the last. Flu comes in winter."""
    rows = []
    for patient in range(count):
        day, sex, height = rng.integers(DAYS), rng.choice(["female", "male"]), rng.normal(170, 9)
        while day < DAYS:
            day += (7 - day % 7) * (day % 7 > 4)
            flu = rng.random() < 0.3 + 0.25 * np.cos(2 * np.pi * day / 364)
            rows.append((patient, sex, "flu" if flu else "other", round(rng.normal(height, 0.5), 1), day))
            day += (
                DAYS if rng.random() < 0.25 else 28 if rng.random() < 1 / 3 else 1 + int(rng.exponential(70))
            )
    table = pd.DataFrame(rows, columns=["patient", "sex", "cause", "height", "day"]).query("day < @DAYS")
    table["day"] = FIRST_DAY + pd.to_timedelta(table.day, "D")
    return on_the_map(table.reset_index(drop=True), rng.uniform(0, SIDE, (count, 2))[table.patient])
