"""Small inputs for the writers: a 1 km square in UTM, with 10 m pixels."""

import geopandas as gpd
import numpy as np
import rasterio
import shapely

from geosynth.io.write.geotiff import write_raster
from geosynth.io.write.point_layers import write_synthetic

CRS = "EPSG:25830"
WEST, SOUTH = 440_000, 4_470_000
BOUNDS = (WEST, SOUTH, WEST + 1000, SOUTH + 1000)
AREA = gpd.GeoDataFrame({"private_note": ["kept back"]}, geometry=[shapely.box(*BOUNDS)], crs=CRS)


def points(marks, replicate=1, north=500):
    """Points 100 m apart on a line from west to east."""
    size = len(next(iter(marks.values())))
    line = gpd.points_from_xy(WEST + 100.0 * np.arange(1, size + 1), np.full(size, SOUTH + north), crs=CRS)
    frame = gpd.GeoDataFrame({**marks, "replicate": replicate, "where": line}, geometry="where")
    return frame if replicate else frame.drop(columns="replicate")


def publish(folder, frames, **options):
    defaults = {"descriptions": {}, "abstract": "A trial.", "formats": ["gpkg", "parquet", "csv"]}
    return write_synthetic(folder, frames, AREA, **defaults | options)


def surface(path, bands, style="intensity", shape=(100, 100), crs=CRS):
    transform = rasterio.Affine(10, 0, WEST, 0, -10, SOUTH + 1000)
    bands = list(bands)
    write_raster(
        path,
        bands,
        count=len(bands),
        shape=shape,
        transform=transform,
        crs=crs,
        style=style,
        description="CONFIDENTIAL",
    )
