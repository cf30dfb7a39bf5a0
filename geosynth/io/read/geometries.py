"""Read the shapes of a map layer, and one attribute of theirs."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyproj import CRS

from geosynth.errors import InputError, Note, counted
from geosynth.io.read.coordinates import find_location, find_pairs, find_shape
from geosynth.io.read.crs import check_units, layer_crs
from geosynth.io.read.formats import explaining_failures, read_table
from geosynth.io.read.locations import parse_shapes
from geosynth.io.read.names import find_name, listed
from geosynth.io.read.source import OSM, File, Located, check_unpacked
from geosynth.io.read.table import Heading, Request
from geosynth.io.read.vector import check_content
from geosynth.records import Array


class NoShapesError(InputError):
    """The source holds none of the shapes that are wanted. It may still be a table of coordinates."""


class ShapeKind(NamedTuple):
    """The shapes that a layer should hold: their dimensions, the word for one, and for the rest.

    `layer_type` is as in a `Request`. Shapes that are `split` are read as their single parts.
    """

    dimensions: tuple[int, ...]
    name: str
    others: str
    layer_type: str | None = None
    split: bool = False


POLYGONS = ShapeKind((2,), "polygon", "points or lines")
LINES = ShapeKind((1,), "line", "points or polygons", "LineString", split=True)
ANY_SHAPES = ShapeKind((0, 1, 2), "shape", "a bare table", split=True)


@dataclass(frozen=True)
class Geometries:
    """Shapes as they were drawn, perhaps invalid. `typed` is false if `column` came from plain text."""

    geometries: Array
    crs: CRS | None
    column: pd.Series | None
    typed: bool
    notes: tuple[Note, ...]


def read_geometries(
    located: Located,
    what: str,
    own: CRS | None,
    kind: ShapeKind = POLYGONS,
    needs_column: bool = False,
    encoding: str | None = None,
) -> Geometries:
    """The shapes of a source, beside points in the CRS `own`.

    If it `needs_column` and none is named, it must have only one.
    """

    def attribute(heading: Heading) -> list[Any]:
        others = [name for name in heading.columns if heading.spatial or name != find_location(heading)]
        if located.column is not None:
            return [find_name(located.column, others, "column", what)]
        if needs_column and len(others) != 1:
            raise InputError(
                f"Name the column for {what}, as FILE:COLUMN. Choose from: {listed(others) or 'none'}."
            )
        return others if needs_column else []

    def pick(heading: Heading) -> list[Any]:
        if not heading.spatial and find_location(heading) is None:
            raise NoShapesError(
                f"There is no geometry in {what}. Give a file of {kind.name}s, such as a GeoPackage."
            )
        return attribute(heading) + ([] if heading.spatial else [find_location(heading)])

    def is_header(cells: Sequence[str]) -> bool:
        return find_shape(cells) is not None or (0 in kind.dimensions and bool(find_pairs(cells)))

    table = read_table(located, Request(what, pick, is_header, encoding, kind.layer_type))
    shapes, stated = table.geometry, table.crs
    if shapes is None:
        shapes, stated = parse_shapes(table.frame[find_location(table.heading)])
    shapes, row = parts_and_rows(shapes) if kind.split else (shapes, np.arange(len(shapes)))
    kept = np.isin(shapely.get_dimensions(shapes), kind.dimensions) & ~shapely.is_empty(shapes)
    if not kept.any():
        raise NoShapesError(
            f"There are no {kind.name}s in {what}. Choose a layer of {kind.name}s, not {kind.others}."
        )
    vertices = shapely.get_coordinates(shapes[kept])
    if not np.isfinite(vertices).all():
        raise InputError(
            f"Some {kind.name}s of {what} have blank or infinite coordinates. Mend them in a GIS."
        )
    notes = table.notes
    if lost := len(table.numbers) - len(np.unique(row[kept])):
        notes += (Note(f"Left out of {what}: {counted(lost, 'row')} without a {kind.name}."),)
    crs, said = layer_crs(stated, own, what)
    if crs is not None:
        check_units(vertices, crs, what, "assign that CRS to the file")
    names = attribute(table.heading)
    column = table.frame[names[0]].iloc[row[kept]].reset_index(drop=True) if names else None
    return Geometries(shapely.force_2d(shapes[kept]), crs, column, table.separator is None, (*notes, *said))


def parts_and_rows(shapes: Array) -> tuple[Array, Array]:
    """The single points, lines and polygons in some shapes, however deeply nested, and the row of each."""
    row = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, parent = shapely.get_parts(shapes, return_index=True)
        row = row[parent]
    return shapes, row


# Read the streets of an OpenStreetMap extract, through GDAL.

ROAD_TAG = "highway"
_WITH_LINKS = ("motorway", "trunk", "primary", "secondary", "tertiary")
# Pavements, paths and cycle lanes are not among these. They run beside streets, and would make a junction of
# every crossing.
STREETS = (
    *_WITH_LINKS,
    *(f"{road}_link" for road in _WITH_LINKS),
    *("unclassified", "residential", "living_street", "pedestrian", "service", "busway", "road"),
)
# Service roads within one plot. Those in a tunnel are left out too: they serve garages under the streets.
PRIVATE_SERVICES = ("driveway", "parking_aisle", "drive-through")
_BLOCK_BYTES = 1 << 22


def is_osm(located: Located) -> bool:
    return isinstance(located.data, File) and located.data.suffix in OSM


def read_osm_streets(located: Located) -> Geometries:
    """The ways that are streets, with the tag that `located` names as its column, or else `highway`."""
    file, tag = located.data, located.column or ROAD_TAG
    with explaining_failures(file):
        ways = _highways(file)
    private = _tag(ways, "service").isin(PRIVATE_SERVICES) | _tag(ways, "tunnel").isin(["yes"])
    is_street = ways[ROAD_TAG].isin(STREETS) & ~(private & (ways[ROAD_TAG] == "service"))
    if not is_street.any():
        raise InputError(
            f"There are no streets in {file.name}. It needs ways with a '{ROAD_TAG}' tag, and their nodes "
            "before them: export it again, or put it in order with osmium sort."
        )
    streets = ways[is_street].reset_index(drop=True)
    column = _tag(streets, tag).rename(tag)
    if column.isna().all():
        raise InputError(f"No street in {file.name} has the tag '{tag}'. Name another as FILE:TAG, or none.")
    text = f"Of the ways in {file.name}, {len(streets):,} are streets."
    if len(others := ways[ROAD_TAG][~is_street]):
        kinds = listed(sorted(others.replace("service", "private or underground service").unique()))
        text += f" Left out: {counted(len(others), 'other')} with a '{ROAD_TAG}' tag ({kinds})."
    return Geometries(streets.geometry.to_numpy(), streets.crs, column, False, (Note(text),))


def _highways(file: File) -> pd.DataFrame:
    """GDAL lists a closed way, such as a roundabout, among the lines unless it is tagged as an area."""
    check_content(file)
    # Editors write XML whose ids are out of order, which only the slower index can take.
    options = {"USE_CUSTOM_INDEXING": "NO"} if file.suffix == ".osm" else {}
    source = _unpacked(file) if file.compressed else file.gdal_path
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ways = pyogrio.read_dataframe(
            source, layer="lines", where=f"{ROAD_TAG} IS NOT NULL", on_invalid="ignore", **options
        )
    return ways[ways.geometry.notna()]


def _unpacked(file: File) -> bytes:
    content = bytearray()
    with file.open() as stream:
        while block := stream.read(_BLOCK_BYTES):
            content += block
            check_unpacked(file, len(content))
    return bytes(content)


def _tag(ways: pd.DataFrame, tag: str) -> pd.Series:
    """GDAL gives a few tags a column each, and writes the rest into one as "key"=>"value"."""
    if tag in ways.columns.drop(["geometry", "other_tags"]):
        return ways[tag]
    pattern = rf'(?:^|,)"{re.escape(tag)}"=>"((?:[^"\\]|\\.)*)"'
    return ways["other_tags"].astype("string").str.extract(pattern, expand=False)
