"""Private jobs of every kind on simulated records: for each, a function of size and seed, and the options."""

import geopandas as gpd
import numpy as np
import shapely

from tests import epidemic, streets_town, town

SQUARES = gpd.GeoDataFrame(
    {"people": np.arange(1, 43), "height": np.sin(np.arange(42)), "use": list("abc" * 14)},
    geometry=[
        shapely.box(*(town.ORIGIN + np.array([east, north])), *(town.ORIGIN + 1000 + [east, north]))
        for east in range(0, 7000, 1000)
        for north in range(0, 6000, 1000)
    ],
    crs=town.CRS,
)
SOURCE = gpd.GeoSeries([shapely.Point(town.ORIGIN + np.array([2000, 2200]))], crs=town.CRS)
POOL = town.frame(town.places(np.random.default_rng(99), 8000))


def at_addresses(size, seed):
    return town.town(size, seed).set_geometry(POOL.sample(size, random_state=seed).geometry.values)


def visits(size, seed):
    return town.town(size, seed).assign(patient=np.random.default_rng(seed).integers(0, size // 2, size))


def counted(size, seed):
    return town.town(size // 2, seed).assign(cases=np.random.default_rng(seed).integers(1, 4, size // 2))


def dated(size, seed):
    return epidemic.register(size, seed).assign(seen=epidemic.cases(size, seed).when)


IN_TOWN = {"area": town.AREA, **town.MARKS}
JOBS = {
    "area": (town.town, IN_TOWN),
    "pool": (at_addresses, {"addresses": POOL, **town.MARKS}),
    "streets": (streets_town.crashes, {"streets": streets_town.streets(), **streets_town.MARKS}),
    "layers": (
        town.town,
        IN_TOWN
        | {
            "population": (SQUARES, "people"),
            "covariates": [(SQUARES, "height")],
            "class_covariates": [(SQUARES, "use")],
            "distance_to": {"stack": SOURCE},
            "by_place": {"zone": (SQUARES, "use")},
            "exclude": [SQUARES[-1:]],
        },
    ),
    "times": (
        dated,
        {
            "area": town.AREA,
            "categorical": ["outcome"],
            "time": ["onset", "died"],
            "period": {"seen": "year"},
            "rule": ["died >= onset"],
        },
    ),
    "keep": (town.town, IN_TOWN | {"keep": ["tenure ~ sex * age"]}),
    "people": (visits, IN_TOWN | {"person": "patient", "person_cap": 2}),
    "counts": (counted, IN_TOWN | {"count": "cases", "labels": {"sex": ["female", "male"]}}),
}
