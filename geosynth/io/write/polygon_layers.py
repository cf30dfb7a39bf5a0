"""Tables of polygons: a recipient's counts by zone, and the places where a release is wrong."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from geosynth.errors import InputError
from geosynth.io.names import free_name, renames
from geosynth.io.write import styles
from geosynth.io.write.geopackage import Layer, write_geopackage
from geosynth.io.write.tables import to_arrow, write_table

_COUNTS = "Counts of SYNTHETIC records, combined over the replicates. They are estimates, not real counts."


def polygon_layer(
    name: str,
    title: str,
    abstract: str,
    frame: gpd.GeoDataFrame,
    descriptions: Mapping[str, str],
    style: Element,
) -> Layer:
    columns = pd.DataFrame(frame.drop(columns=frame.geometry.name)).rename(columns=str)
    columns = columns.rename(columns=renames(list(columns), keep=list(descriptions)))
    parts, row = shapely.get_parts(frame.geometry.to_numpy(), return_index=True)
    shapes = shapely.multipolygons(parts, indices=row, out=np.full(len(frame), shapely.MultiPolygon()))
    wkb = pa.array(shapely.to_wkb(shapes, output_dimension=2, byte_order=1), pa.binary())
    stored = to_arrow(columns)
    table = pa.table([*stored.columns, wkb], [*stored.column_names, free_name("geometry", columns)])
    return Layer(
        name,
        title,
        abstract,
        table.schema,
        [table],
        "MultiPolygon",
        frame.crs,
        descriptions,
        style,
        int(shapely.is_empty(shapes).sum()),
    )


def check_ending(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".gpkg"):
        raise InputError("--out must end in .csv, or in .gpkg for a table with its polygons.")


def write_counts(path: Path, ending: str, table: gpd.GeoDataFrame, descriptions: Mapping[str, str]) -> None:
    """As CSV without the polygons, or as the layer `counts` of a GeoPackage."""
    if ending.lower() == ".csv":
        write_table(path, pd.DataFrame(table.drop(columns=table.geometry.name)))
    else:
        layer = polygon_layer("counts", "SYNTHETIC counts", _COUNTS, table, descriptions, styles.outline())
        write_geopackage(path, [layer])
