"""Read the shapes of a map layer, and one attribute of theirs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geosynth.errors import InputError, Note, counted
from geosynth.io.read.coordinates import find_pairs, find_shape
from geosynth.io.read.crs import check_units, layer_crs
from geosynth.io.read.formats import read_table
from geosynth.io.read.locations import parse_shapes
from geosynth.io.read.names import find_name, listed
from geosynth.io.read.position import find_location
from geosynth.io.read.source import Located
from geosynth.io.read.table import Heading, Request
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
