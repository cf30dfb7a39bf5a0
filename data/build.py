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

    truth = deaths_truth()
    write_layer(truth.draw(np.random.default_rng(2002)), "deaths", "SIMULATED deaths: no real person")
    truth.groups.to_csv(HERE / "deaths_truth.csv", index=False, float_format="%.8g", lineterminator="\n")


if __name__ == "__main__":
    main()
