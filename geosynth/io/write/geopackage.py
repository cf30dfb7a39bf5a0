"""GeoPackages that older GDAL opens without a warning and QGIS opens styled."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import pandas as pd
import pyarrow as pa
import pyogrio
from pyproj import CRS

from geosynth.io import gdal_paths
from geosynth.io.names import free_name
from geosynth.io.write.disk import ShortWrite
from geosynth.io.write.styles import to_xml
from geosynth.io.write.tables import plain_type

FORMAT_VERSION = "1"

_GDAL_OPTIONS = {
    # The clock would make equal releases differ, and tell when the job ran.
    "OGR_CURRENT_DATE": "1970-01-01T00:00:00.000Z",
    "OGR_SQLITE_PRAGMA": "secure_delete=ON",
    # A third quicker. Nothing is lost with the journal: a file that fails half way is thrown away.
    "OGR_SQLITE_JOURNAL": "OFF",
    "OGR_SQLITE_CACHE": "64",
}


@dataclass(frozen=True)
class Layer:
    """A layer to write. The last column of `schema` and of each part holds the geometry as WKB.

    `empty` counts the rows without a shape, which the spatial index lacks.
    """

    name: str
    title: str
    abstract: str
    schema: pa.Schema
    parts: Iterable[pa.Table]
    geometry_type: str
    crs: CRS
    descriptions: Mapping[str, str]
    style: Element
    empty: int = 0


def write_geopackage(path: Path, layers: Sequence[Layer], metadata: Mapping[str, str] | None = None) -> None:
    """Write indexed layers with their styles. The first one's title and abstract join the `metadata`."""
    path.unlink(missing_ok=True)
    about = {
        "TITLE": layers[0].title,
        "ABSTRACT": layers[0].abstract,
        **(metadata or {}),
        "GEOSYNTH_FORMAT_VERSION": FORMAT_VERSION,
    }
    with gdal_paths.gdal_options(_GDAL_OPTIONS), gdal_paths.for_writing(path) as name:
        counts = [_write_layer(name, layers[0], dataset_options={"VERSION": "1.2"}, dataset_metadata=about)]
        counts += [_write_layer(name, layer) for layer in layers[1:]]
        styles = pd.DataFrame([_style_row(layer) for layer in layers])
        pyogrio.write_dataframe(styles, name, layer="layer_styles", driver="GPKG")
    rows = {"layer_styles": len(layers), "gpkg_contents": len(layers) + 1}
    for layer, count in zip(layers, counts, strict=True):
        spatial_index = f"rtree_{layer.name}_{_geometry_name(layer)}_rowid"
        rows |= {layer.name: count, spatial_index: count - layer.empty}
    _check_whole(path, rows)


def read_style(path: Path, layer: str) -> Element | None:
    """A layer's default style, or None if the file has none for it."""
    with closing(sqlite3.connect(path)) as database:
        if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'layer_styles'").fetchone():
            return None
        query = "SELECT styleQML FROM layer_styles WHERE f_table_name = ? AND useAsDefault"
        row = database.execute(query, (layer,)).fetchone()
    return fromstring(row[0]) if row else None


def _write_layer(path: Path, layer: Layer, **options: Mapping[str, str]) -> int:
    """Returns the number of rows that GDAL was given."""
    marks = layer.schema.names[:-1]
    geometry = _geometry_name(layer)
    fields = [_field(layer.schema.field(name), layer.descriptions.get(name)) for name in marks]
    schema = pa.schema([*fields, pa.field(geometry, pa.binary())])
    failures: list[BaseException] = []
    sizes: list[int] = []

    def batches() -> Iterator[pa.RecordBatch]:
        # GDAL pulls these through C, which would turn even Ctrl-C into an anonymous stream error.
        try:
            for part in layer.parts:
                sizes.append(len(part))
                yield from part.rename_columns(schema.names).cast(schema).to_batches(65_536)
        except BaseException as error:
            failures.append(error)
            raise

    try:
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(schema, batches()),
            path,
            layer=layer.name,
            driver="GPKG",
            geometry_name=geometry,
            geometry_type=layer.geometry_type,
            crs=layer.crs.to_wkt(),
            layer_options={
                "FID": free_name("fid", marks),
                "GEOMETRY_NAME": geometry,
                "IDENTIFIER": layer.title,
                "DESCRIPTION": layer.abstract,
            },
            **options,
        )
    finally:
        if failures:
            raise failures[0] from None
    return sum(sizes)


def _geometry_name(layer: Layer) -> str:
    return free_name("geom", layer.schema.names[:-1])


def _field(field: pa.Field, description: str | None) -> pa.Field:
    kind = plain_type(field.type)
    if pa.types.is_uint64(kind):
        kind = pa.int64()
    metadata = {"GDAL:OGR:comment": description} if description else None
    return pa.field(field.name, kind, metadata=metadata)


def _style_row(layer: Layer) -> dict[str, str | bool]:
    """The columns are those that QGIS looks for."""
    return {
        "f_table_catalog": "",
        "f_table_schema": "",
        "f_table_name": layer.name,
        "f_geometry_column": _geometry_name(layer),
        "styleName": layer.name,
        "styleQML": to_xml(layer.style),
        "styleSLD": "",
        "useAsDefault": True,
        "description": layer.title,
        "owner": "",
        "ui": "",
        "update_time": "",
    }


def _check_whole(path: Path, rows: Mapping[str, int]) -> None:
    """Raise unless the file has all its pages, and each table in `rows` has so many rows."""
    with closing(sqlite3.connect(path)) as database:

        def number(query: str) -> int:
            return int(database.execute(query).fetchone()[0])

        if path.stat().st_size != number("PRAGMA page_count") * number("PRAGMA page_size"):
            raise ShortWrite
        if any(number(f'SELECT count(*) FROM "{table}"') != count for table, count in rows.items()):
            raise ShortWrite
