"""Read a map layer: its shapes with one attribute, or the part of a raster's band that a study needs."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.io.names import find_name, listed
from geosynth.io.read.crs import check_units, is_plane, layer_crs
from geosynth.io.read.formats import read_table
from geosynth.io.read.locations import find_pairs, find_shape, parse_shapes
from geosynth.io.read.source import RASTER, File, Located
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
        others = [name for name in heading.columns if heading.spatial or name != heading.location]
        if located.column is not None:
            return [find_name(located.column, others, "column", what)]
        if needs_column and len(others) != 1:
            raise InputError(
                f"Name the column for {what}, as FILE:COLUMN. Choose from: {listed(others) or 'none'}."
            )
        return others if needs_column else []

    def pick(heading: Heading) -> list[Any]:
        if not heading.spatial and heading.location is None:
            raise NoShapesError(
                f"There is no geometry in {what}. Give a file of {kind.name}s, such as a GeoPackage."
            )
        return attribute(heading) + ([] if heading.spatial else [heading.location])

    def is_header(cells: Sequence[str]) -> bool:
        return find_shape(cells) is not None or (0 in kind.dimensions and bool(find_pairs(cells)))

    request = Request(what, pick, is_header, encoding, located.layer, layer_type=kind.layer_type)
    table = read_table(located.data, request)
    shapes, stated = table.geometry, table.crs
    if shapes is None:
        shapes, stated = parse_shapes(table.frame[table.heading.location])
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
    if lost := len(table.row_numbers) - len(np.unique(row[kept])):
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


# Rasters.

# Naming the driver keeps GDAL from following a VRT or a web service in disguise.
_DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid", ".img": "HFA"}


@dataclass(frozen=True)
class Raster:
    """Pixels, NaN where there is no data. `affine` leads from (column, row) to `crs`."""

    values: Array
    affine: Any
    crs: CRS

    def pixels(self, xy: Array) -> Array:
        """Fractional (column, row) of positions in the raster's CRS."""
        return _pixels(xy, self.affine, self.values.shape, self.crs)


def is_raster(located: Located) -> bool:
    return isinstance(located.data, File) and located.data.suffix in RASTER


def read_raster(located: Located, own: CRS, outline: Callable[[CRS], Array]) -> Raster:
    """The window around the positions that `outline` gives in the raster's CRS. `own` is the points'."""
    import rasterio

    file = located.data
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(file.gdal_path, driver=_DRIVERS[file.suffix]) as dataset:
                return _read_window(dataset, file.name, located.column, own, outline)
    except rasterio.errors.RasterioError:
        raise InputError(
            f"{file.name} could not be read as a raster. Export it again as a GeoTIFF."
        ) from None


def _read_window(
    dataset: Any, file: str, column: str | None, own: CRS, outline: Callable[[CRS], Array]
) -> Raster:
    from rasterio.windows import Window

    crs = layer_crs(CRS.from_wkt(dataset.crs.to_wkt()) if dataset.crs else None, own, file)[0]
    crs = own if crs is None and is_plane(own) else crs
    if crs is None:
        raise InputError(f"{file} has no CRS. Assign one in a GIS, or with gdal_edit -a_srs.")
    band = _band(dataset, file, column)
    pixels = _pixels(outline(crs), dataset.transform, dataset.shape, crs)
    pixels = pixels[np.isfinite(pixels).all(axis=1)]
    size = np.array([dataset.width, dataset.height])
    low = np.clip(np.floor(pixels.min(axis=0, initial=np.inf)) - 2, 0, size).astype(int)
    high = np.clip(np.ceil(pixels.max(axis=0, initial=-np.inf)) + 2, 0, size).astype(int)
    if (high <= low).any():
        raise InputError(f"{file} leaves 100% of the study area uncovered. Check its extent and its CRS.")
    width, height = (high - low).tolist()
    limits.check(
        f"pixels of {file} over the area", width * height, limits.RASTER_PIXELS, "Resample it coarser."
    )
    window = Window(*low.tolist(), width, height)
    # Single precision halves the memory, but holds whole numbers only up to 16 million.
    dtype = np.result_type(dataset.dtypes[band - 1], np.float32)
    values = dataset.read(band, window=window, out_dtype=dtype)
    # Files often fill gaps with the lowest float32 and do not declare it.
    values[(dataset.read_masks(band, window=window) == 0) | ~(np.abs(values) < 1e38)] = np.nan
    values *= dataset.scales[band - 1]
    values += dataset.offsets[band - 1]
    return Raster(values, dataset.window_transform(window), crs)


def _band(dataset: Any, file: str, column: str | None) -> int:
    bands = {str(band): band for band in dataset.indexes}
    bands |= {name: band for band, name in zip(dataset.indexes, dataset.descriptions, strict=True) if name}
    if column is not None:
        return bands[find_name(column, bands, "band", file)]
    if dataset.count > 1:
        raise InputError(f"{file} has several bands: {listed(bands)}. Choose one by writing FILE:BAND.")
    return 1


def _pixels(xy: Array, affine: Any, shape: tuple[int, ...], crs: CRS) -> Array:
    x, y = xy.T
    with np.errstate(invalid="ignore"):
        if crs.is_geographic:
            # Longitudes may run from 0 to 360, or past 180: take the turn nearest the raster's middle.
            middle = affine.c + (affine.a * shape[1] + affine.b * shape[0]) / 2
            x = x - 360 * np.round((x - middle) / 360)
        back = ~affine
        return np.column_stack([back.a * x + back.b * y + back.c, back.d * x + back.e * y + back.f])
