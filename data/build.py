"""Rebuild the bundled data: `python data/build.py`.

Needs geosynth installed editable, R with spData and sp, and the Python package plotly-geo.
"""

import io
import subprocess
from importlib.resources import files
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import rasterio

from geosynth.examples import CENTRE, deaths_truth

HERE = Path(__file__).parent
CRS = "EPSG:32122"
# The Census outline is generalised, and leaves one house 5 m outside.
MARGIN_METRES = 10
PIXEL_METRES = 200

COLUMNS = {
    "price": "price",
    "avalue": "assessed_value",
    "TLA": "floor_area",
    "lotsize": "lot_area",
    "yrbuilt": "year_built",
    "stories": "storeys",
    "wall": "wall",
    "garage": "garage",
    "rooms": "rooms",
    "beds": "bedrooms",
    "baths": "bathrooms",
    "halfbaths": "half_bathrooms",
    "sdate": "sale_date",
}
LABELS = {
    "storeys": {"multilvl": "multilevel", "one+half": "one and a half", "two+half": "two and a half"},
    "wall": {
        "stucdrvt": "stucco",
        "ccbtile": "block or tile",
        "metlvnyl": "metal or vinyl",
        "partbrk": "part brick",
    },
}


def houses() -> gpd.GeoDataFrame:
    script = "library(sp); data(house, package='spData'); write.csv(as.data.frame(house))"
    table = pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", script])))
    marks = table[list(COLUMNS)].rename(columns=COLUMNS).replace(LABELS)
    marks["sale_date"] = pd.to_datetime("19" + marks["sale_date"].astype(str), format="%Y%m%d")
    points = gpd.points_from_xy(table["long"].round(2), table["lat"].round(2), crs=CRS)
    return gpd.GeoDataFrame(marks, geometry=points)


def county() -> gpd.GeoDataFrame:
    source = files("_plotly_geo") / "package_data" / "cb_2016_us_county_500k.shp"
    outline = gpd.read_file(str(source), where="GEOID = '39095'").set_crs("EPSG:4269").to_crs(CRS)
    widened = outline.buffer(MARGIN_METRES, join_style="mitre", mitre_limit=2).set_precision(0.01)
    return gpd.GeoDataFrame({"name": ["Lucas County, Ohio"]}, geometry=widened)


def households(addresses: gpd.GeoSeries, rng: np.random.Generator, size: int = 2500) -> gpd.GeoDataFrame:
    """A row for each member of simulated households. `README.md` has the design."""
    homes = addresses.iloc[rng.choice(len(addresses), size, replace=False)]
    km = (homes.get_coordinates().to_numpy() - CENTRE) / 1000
    suburb = 1 - np.exp(-0.5 * (km**2).sum(axis=1) / 7**2)
    enclave = np.exp(-0.5 * ((km - (-2, -3)) ** 2).sum(axis=1) / 2.5**2)
    owns = rng.random(size) < 0.35 + 0.5 * suburb
    age = np.clip(rng.normal(42 + 11 * owns, 15), 19, 92).round()
    couple = rng.random(size) < 0.3 + 0.25 * owns + 0.15 * suburb
    parenting = np.exp(-0.5 * ((age - 40) / 11) ** 2)
    children = rng.poisson(parenting * (0.7 + 0.8 * couple) * (0.8 + 0.6 * suburb))
    others = rng.poisson(np.where(owns, 0.06, 0.2))
    income = np.exp(rng.normal(10.2 + 0.35 * owns + 0.4 * couple + 0.3 * suburb, 0.45)).round(-2)
    chances = np.column_stack([np.ones(size), 0.06 + 0.8 * enclave, np.full(size, 0.06)])
    language = (rng.random((size, 1)) * chances.sum(axis=1, keepdims=True) > chances.cumsum(axis=1)).sum(1)
    male = rng.random(size) < 0.5

    counts = np.column_stack([np.ones(size, int), couple, children, others])
    home, role = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 4)
    rows = len(home)
    partner = np.maximum(age[home] + rng.normal(np.where(male[home], -2, 2), 3), 18)
    child = rng.uniform(np.maximum(age[home] - 38, 0), np.maximum(age[home] - 20, 0))
    ages = np.choose(role, [age[home], partner, child, rng.uniform(18, 85, rows)])
    lot = rng.random(rows)
    is_male = np.choose(role, [male[home], male[home] ^ (lot < 0.96), lot < 0.5, lot < 0.5])
    differs = (role > 0) & (rng.random(rows) < 0.04)
    speaks = (language[home] + differs * rng.integers(1, 3, rows)) % 3
    members = {
        "household": [f"H{number}" for number in (100_000 + rng.choice(900_000, size, replace=False))[home]],
        "relation": np.array(["head", "partner", "child", "other"])[role],
        "sex": np.where(is_male, "male", "female"),
        "age": ages.round().astype(int),
        "language": np.array(["english", "spanish", "other"])[speaks],
        "tenure": np.where(owns, "owned", "rented")[home],
        "income": income.astype(int)[home],
    }
    return gpd.GeoDataFrame(members, geometry=homes.array[home])


def write_households(addresses: gpd.GeoSeries) -> None:
    members = households(addresses, np.random.default_rng(2020))
    members.to_parquet(HERE / "households.parquet", compression="zstd")


def write_layer(frame: gpd.GeoDataFrame, name: str, description: str) -> None:
    path = HERE / f"{name}.gpkg"
    path.unlink(missing_ok=True)
    options = {"DESCRIPTION": description, "SPATIAL_INDEX": "NO"}
    frame.to_file(path, layer=name, dataset_options={"VERSION": "1.2"}, layer_options=options)


def write_distance(area: gpd.GeoDataFrame) -> None:
    west, south, east, north = (area.total_bounds / 1000 + (-1, -1, 1, 1)).round() * 1000
    x = np.arange(west, east, PIXEL_METRES) + PIXEL_METRES / 2
    y = np.arange(north, south, -PIXEL_METRES) - PIXEL_METRES / 2
    km = np.hypot(x - CENTRE[0], y[:, None] - CENTRE[1]) / 1000
    transform = rasterio.Affine(PIXEL_METRES, 0, west, 0, -PIXEL_METRES, north)
    grid = {"width": len(x), "height": len(y), "count": 1, "crs": CRS, "transform": transform}
    with rasterio.open(
        HERE / "distance_to_centre.tif", "w", dtype="float32", compress="deflate", **grid
    ) as out:
        out.write(km.round(2), 1)
        out.descriptions, out.units = ("distance_to_centre",), ("km",)
        out.update_tags(TIFFTAG_IMAGEDESCRIPTION="Derived, not surveyed: distance to central Toledo, Ohio")


def main() -> None:
    # A fixed date, so that an unchanged rebuild gives unchanged files.
    pyogrio.set_gdal_config_options({"OGR_CURRENT_DATE": "2000-01-01T00:00:00.000Z"})
    sales, area = houses(), county()
    if not sales.within(area.geometry[0]).all():
        raise SystemExit("Some houses lie outside the county.")
    sales.to_parquet(HERE / "houses.parquet", compression="zstd")
    write_layer(area, "county", f"US Census Bureau boundary of 2016, widened by {MARGIN_METRES} m")
    write_distance(area)
    write_households(sales.geometry)

    truth = deaths_truth()
    write_layer(truth.draw(np.random.default_rng(2002)), "deaths", "SIMULATED deaths: no real person")
    truth.groups.to_csv(HERE / "deaths_truth.csv", index=False, float_format="%.8g", lineterminator="\n")


if __name__ == "__main__":
    main()
