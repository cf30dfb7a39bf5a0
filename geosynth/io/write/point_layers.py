"""The synthetic points, and the real ones with their risks."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import geopandas as gpd
import pyarrow as pa
import shapely
from pyproj import CRS

from geosynth.errors import Note
from geosynth.io.write import styles
from geosynth.io.write.attributes import free_name, plain
from geosynth.io.write.geopackage import Layer, write_geopackage
from geosynth.io.write.parked import ParkedPoints, park
from geosynth.io.write.tables import write_csv, write_geoparquet
from geosynth.io.write.workspace import scratch_for

_REPLICATE = "Which synthetic copy the record belongs to. Analyse each copy apart, then combine the results."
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
    """

    renamed: dict[str, str]
    notes: tuple[Note, ...]
    coordinates: tuple[str, str] | None = None


def write_synthetic(
    folder: Path,
    replicates: Iterable[gpd.GeoDataFrame],
    area: gpd.GeoDataFrame,
    *,
    descriptions: Mapping[str, str],
    abstract: str,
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
    abstract : str
        Describes the data in the files' metadata.
    colour_by : str, optional
        The categorical mark that the default style shows.
    dated_by : str, optional
        The column of dates that the temporal controller follows.
    formats : sequence of {"gpkg", "parquet", "csv"}
        The GeoPackage is always written; the others add `synthetic.parquet` and `synthetic.csv`.
    """
    abstract = abstract if "SYNTHETIC" in abstract else f"SYNTHETIC data. {abstract}".strip()
    descriptions = {"replicate": _REPLICATE, **descriptions}
    coordinates = None
    folder.mkdir(parents=True, exist_ok=True)
    with scratch_for(folder) as scratch:
        points = park(scratch, replicates, keep=["replicate"])
        column = None if colour_by is None else points.renamed.get(colour_by, colour_by)
        style = styles.dots() if column is None else styles.categories(column, _legend(points, column))
        if dated_by is not None:
            dates = points.renamed.get(dated_by, dated_by)
            style = styles.in_time(style, dates, whole_days=pa.types.is_date(points.schema.field(dates).type))
        layer = _point_layer("synthetic", "SYNTHETIC records", abstract, points, descriptions, style)
        write_geopackage(folder / "synthetic.gpkg", [layer, _area_layer(area, points.crs)])
        if "parquet" in formats:
            path = folder / "synthetic.parquet"
            write_geoparquet(path, points.with_wkb(), points.wkb_schema, points.crs, abstract)
        if "csv" in formats:
            x, y = ("longitude", "latitude") if points.crs.is_geographic else ("x", "y")
            coordinates = free_name(x, points.schema.names), free_name(y, points.schema.names)
            write_csv(folder / "synthetic.csv", points.with_xy(*coordinates))
    return Written(points.renamed, _notes(points), coordinates)


def write_risk(path: Path, frame: gpd.GeoDataFrame, descriptions: Mapping[str, str]) -> Written:
    """Write the real records, in their order, as the layer `risk`, coloured by their `type_s` column."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with scratch_for(path) as scratch:
        points = park(scratch, [frame], keep=["type_s", "type_a"])
        style = styles.risk("type_s")
        write_geopackage(
            path, [_point_layer("risk", "CONFIDENTIAL risk", _RISK, points, descriptions, style)]
        )
    return Written(points.renamed, _notes(points))


def _point_layer(
    name: str,
    title: str,
    abstract: str,
    points: ParkedPoints,
    descriptions: Mapping[str, str],
    style: Element,
) -> Layer:
    described = {points.renamed.get(column, column): text for column, text in descriptions.items()}
    return Layer(
        name, title, abstract, points.wkb_schema, points.with_wkb(), "Point", points.crs, described, style
    )


def _area_layer(area: gpd.GeoDataFrame, crs: CRS) -> Layer:
    shapes = [shapely.MultiPolygon(list(shapely.get_parts(shape))) for shape in area.geometry.to_crs(crs)]
    table = pa.table({"geometry": pa.array(shapely.to_wkb(shapes, output_dimension=2, byte_order=1))})
    abstract = "The area that the SYNTHETIC records were drawn in."
    return Layer(
        "study_area", "Study area", abstract, table.schema, [table], "MultiPolygon", crs, {}, styles.outline()
    )


def _legend(points: ParkedPoints, column: str) -> list[Any]:
    """The commonest labels, as many as there are colours, in a categorical's own order or else sorted."""
    counts: Counter[Any] = Counter()
    order: dict[Any, None] = {}
    for part in points.marks():
        tally = plain(part[column]).drop_null().value_counts()
        counts.update(dict(zip(*(side.to_pylist() for side in tally.flatten()), strict=True)))
        if pa.types.is_dictionary(part[column].type):
            order |= dict.fromkeys(part[column].combine_chunks().dictionary.to_pylist())
    shown = {label for label, _ in counts.most_common(len(styles.PALETTE))}
    return [label for label in order or sorted(shown) if label in shown]


def _notes(points: ParkedPoints) -> tuple[Note, ...]:
    return tuple(
        Note(
            f"Column {old!r} is written as {new!r}: a GeoPackage cannot hold names that differ only in case."
        )
        for old, new in points.renamed.items()
    )
