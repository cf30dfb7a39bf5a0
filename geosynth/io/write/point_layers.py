"""The synthetic points, and the real ones with their risks."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from pyproj import CRS

from geosynth.errors import Note
from geosynth.io.names import free_name, renames
from geosynth.io.write import styles
from geosynth.io.write.geopackage import Layer, write_geopackage
from geosynth.io.write.polygon_layers import polygon_layer
from geosynth.io.write.tables import plain, plain_type, to_arrow, write_csv, write_geoparquet
from geosynth.io.write.workspace import scratch_for
from geosynth.records import Array

REPLICATE = "Which synthetic copy the record belongs to. Analyse each copy apart, then combine the results."
_MANY_TIMES = (
    " The table holds {count:,} replicates, and so {count:,} times as many rows as there are records. Filter "
    "it to one, as with replicate = 1, before you count."
)
_RISK = "CONFIDENTIAL: the real records, with their disclosure risks. Do not publish."


@dataclass(frozen=True)
class Written:
    """What was written.

    Attributes
    ----------
    renamed : dict
        Each column whose name had to change, and its name in every file.
    notes : tuple of Note
    coordinates : (str, str) or None
        The coordinate columns of the CSV, if there is one.
    types : dict
        Each column's Arrow type, by its name in the files.
    rows : int
        Of all replicates together.
    """

    renamed: dict[str, str]
    notes: tuple[Note, ...]
    coordinates: tuple[str, str] | None = None
    types: dict[str, pa.DataType] = field(default_factory=dict)
    rows: int = 0


def write_synthetic(
    folder: Path,
    replicates: Iterable[gpd.GeoDataFrame],
    area: gpd.GeoDataFrame,
    *,
    descriptions: Mapping[str, str],
    abstract: str,
    title: str = "SYNTHETIC data",
    metadata: Mapping[str, str] | None = None,
    colour_by: str | None = None,
    dated_by: str | None = None,
    formats: Sequence[str] = (),
) -> Written:
    """Write `synthetic.gpkg` in `folder`, one frame in memory at a time. Equal input gives equal bytes.

    Parameters
    ----------
    folder : Path
    replicates : iterable of GeoDataFrame
        Points, each frame with a `replicate` column. The index is not written.
    area : GeoDataFrame
        The study polygons. Only their shapes are written, in the points' CRS.
    descriptions : mapping
        A sentence for each column, under its name in the frames.
    abstract, title : str
        They describe the data in the files' metadata.
    metadata : mapping, optional
        More items for that of the GeoPackage.
    colour_by : str, optional
        The categorical mark that the default style shows.
    dated_by : str, optional
        The column of dates that the temporal controller follows.
    formats : sequence of {"gpkg", "parquet", "csv"}
        The GeoPackage is always written; the others add `synthetic.parquet` and `synthetic.csv`.
    """
    abstract = abstract if "SYNTHETIC" in abstract else f"SYNTHETIC data. {abstract}".strip()
    descriptions = {"replicate": REPLICATE, **descriptions}
    coordinates = None
    folder.mkdir(parents=True, exist_ok=True)
    with scratch_for(folder) as scratch:
        points = park(scratch, replicates, keep=["replicate"])
        column = None if colour_by is None else points.renamed.get(colour_by, colour_by)
        sizes = _label_counts(points, "replicate")
        count = len(sizes)
        labels = [] if column is None else _legend(points, column)
        style = styles.one_replicate(count, sizes[1], column, labels)
        if count > 1:
            title += f" ({count:,} replicates: filter to one before you count)"
            abstract += _MANY_TIMES.format(count=count)
        if dated_by is not None:
            dates = points.renamed.get(dated_by, dated_by)
            style = styles.in_time(style, dates, whole_days=pa.types.is_date(points.schema.field(dates).type))
        layer = _point_layer("synthetic", title, abstract, points, descriptions, style)
        write_geopackage(folder / "synthetic.gpkg", [layer, _area_layer(area, points.crs)], metadata)
        if "parquet" in formats:
            path = folder / "synthetic.parquet"
            write_geoparquet(path, points.with_wkb(), points.wkb_schema, points.crs, abstract)
        if "csv" in formats:
            x, y = ("longitude", "latitude") if points.crs.is_geographic else ("x", "y")
            coordinates = free_name(x, points.schema.names), free_name(y, points.schema.names)
            write_csv(folder / "synthetic.csv", points.with_xy(*coordinates))
    types = dict(zip(points.schema.names, points.schema.types, strict=True))
    return Written(points.renamed, _notes(points), coordinates, types, sizes.total())


def write_risk(path: Path, frame: gpd.GeoDataFrame, descriptions: Mapping[str, str]) -> Written:
    """Write the real records, in their order, as the layer `risk`, coloured by their `type_s` column."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with scratch_for(path) as scratch:
        points = park(scratch, [frame], keep=["type_s", "type_a", "source_row"])
        style = styles.risk("type_s")
        write_geopackage(
            path, [_point_layer("risk", "CONFIDENTIAL risk", _RISK, points, descriptions, style)]
        )
    return Written(points.renamed, _notes(points))


def _point_layer(
    name: str,
    title: str,
    abstract: str,
    points: "ParkedPoints",
    descriptions: Mapping[str, str],
    style: Element,
) -> Layer:
    described = {points.renamed.get(column, column): text for column, text in descriptions.items()}
    return Layer(
        name, title, abstract, points.wkb_schema, points.with_wkb(), "Point", points.crs, described, style
    )


def _area_layer(area: gpd.GeoDataFrame, crs: CRS) -> Layer:
    abstract, shapes = "The area that the SYNTHETIC records were drawn in.", area[[area.geometry.name]]
    return polygon_layer("study_area", "Study area", abstract, shapes.to_crs(crs), {}, styles.outline())


def _legend(points: "ParkedPoints", column: str) -> list[Any]:
    """The commonest labels, as many as there are colours, in a categorical's own order or else sorted."""
    order: dict[Any, None] = {}
    for part in points.marks():
        if pa.types.is_dictionary(part[column].type):
            order |= dict.fromkeys(part[column].combine_chunks().dictionary.to_pylist())
    shown = {label for label, _ in _label_counts(points, column).most_common(len(styles.PALETTE))}
    return [label for label in order or sorted(shown) if label in shown]


def _label_counts(points: "ParkedPoints", column: str) -> Counter[Any]:
    counts: Counter[Any] = Counter()
    for part in points.marks():
        tally = plain(part[column]).drop_null().value_counts()
        counts.update(dict(zip(*(side.to_pylist() for side in tally.flatten()), strict=True)))
    return counts


def _notes(points: "ParkedPoints") -> tuple[Note, ...]:
    return tuple(
        Note(
            f"Column {old!r} is written as {new!r}: a GeoPackage cannot hold names that differ only in case."
        )
        for old, new in points.renamed.items()
    )


# Replicates parked on disk, so that memory holds one at a time.
#
# A file's column types are fixed before its first row, but one replicate cannot settle them: a column may be
# all missing there.


@dataclass(frozen=True)
class ParkedPoints:
    """Points on disk. `schema` is the marks', under their new names; positions are kept beside them."""

    files: list[Path]
    schema: pa.Schema
    crs: CRS
    renamed: dict[str, str]

    @property
    def wkb_schema(self) -> pa.Schema:
        return self.schema.append(pa.field(free_name("geometry", self.schema.names), pa.binary()))

    def with_wkb(self) -> Iterator[pa.Table]:
        return self._read({self.wkb_schema.names[-1]: -1})

    def with_xy(self, x: str, y: str) -> Iterator[pa.Table]:
        return self._read({x: -3, y: -2})

    def marks(self) -> Iterator[pa.Table]:
        return self._read({})

    def _read(self, positions: dict[str, int]) -> Iterator[pa.Table]:
        for path in self.files:
            with pa.OSFile(str(path)) as file:
                table = pa.ipc.open_file(file).read_all()
            marks = [_conform(table[one.name], one.type) for one in self.schema]
            extra = [table.column(index) for index in positions.values()]
            yield pa.table([*marks, *extra], names=[*self.schema.names, *positions])


def park(folder: Path, frames: Iterable[gpd.GeoDataFrame], keep: list[str]) -> ParkedPoints:
    """Park frames of points that share their columns and CRS. The names in `keep` are never changed."""
    files: list[Path] = []
    kinds: dict[str, list[tuple[bool, pa.DataType, Any]]] = {}
    for frame in frames:
        marks = pd.DataFrame(frame.drop(columns=frame.geometry.name)).rename(columns=str)
        if not files:
            crs, names = frame.crs, list(marks.columns)
            renamed = renames(names, keep)
        if frame.crs is None or frame.crs != crs or list(marks.columns) != names:
            raise ValueError("Every frame needs the same columns and CRS.")
        table = to_arrow(marks.rename(columns=renamed))
        for one, column, dtype in zip(
            table.schema, table, table.schema.pandas_metadata["columns"], strict=True
        ):
            kinds.setdefault(one.name, []).append((column.null_count < len(column), one.type, dtype))
        files.append(folder / f"{len(files)}.arrow")
        _park(files[-1], table, frame.geometry)
    if not files:
        raise ValueError("There is nothing to write.")
    return ParkedPoints(files, _common_schema(kinds), crs, renamed)


def _park(path: Path, table: pa.Table, points: gpd.GeoSeries) -> None:
    xy = shapely.get_coordinates(points.array)
    for name, column in (("x", pa.array(xy[:, 0])), ("y", pa.array(xy[:, 1])), ("wkb", _wkb(xy))):
        table = table.append_column(free_name(name, table.column_names), column)
    with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def _wkb(xy: Array) -> pa.Array:
    """A point's WKB has a fixed layout, so NumPy writes it far faster than GEOS does."""
    packed = np.ones(len(xy), [("little_endian", "u1"), ("point", "<u4"), ("xy", "<f8", 2)])
    packed["xy"] = xy
    return pa.array(packed.view(f"V{packed.itemsize}"), pa.binary(packed.itemsize)).cast(pa.binary())


def _common_schema(kinds: dict[str, list[tuple[bool, pa.DataType, Any]]]) -> pa.Schema:
    """`kinds` has, for each column and frame: whether it has a value, its Arrow type and its pandas dtype."""
    fields, dtypes = [], []
    for name, seen in kinds.items():
        telling = [entry for entry in seen if entry[0]] or seen[:1]
        kind = _common_type([kind for _, kind, _ in telling])
        fields.append(pa.field(name, kind))
        dtypes += [dtype for _, own, dtype in telling if own == kind][:1]
    # With this, pandas reads a nullable integer or boolean back from Parquet as one.
    pandas = {"index_columns": [], "column_indexes": [], "columns": dtypes}
    return pa.schema(fields, metadata={"pandas": json.dumps(pandas)})


def _common_type(kinds: list[pa.DataType]) -> pa.DataType:
    if len(set(kinds)) == 1 and not pa.types.is_null(kinds[0]):
        return kinds[0]
    try:
        schemas = [pa.schema({"column": plain_type(kind)}) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()


def _conform(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    if column.type == kind:
        return column
    return pa.nulls(len(column), kind) if column.null_count == len(column) else plain(column).cast(kind)
