"""Map layers of polygons or pixels, to be looked up at any place in metres; the population and the zones."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from geosynth.errors import InputError, Note, counted
from geosynth.geo.area import polygon_parts, polygons_in_metres, spread_over
from geosynth.geo.projection import Projection, repair
from geosynth.io.read.layers import Raster, is_raster, read_geometries, read_raster
from geosynth.io.read.numbers import parse_numbers
from geosynth.io.read.source import Located, locate
from geosynth.marks.labels import Level, clean_labels
from geosynth.marks.missing import MissingCodes, blank_labels, blank_numbers
from geosynth.records import Array, chunks

_CHUNK = 100_000


@dataclass(frozen=True)
class PolygonMap:
    """A number for each of some valid polygons in metres."""

    geometries: Array
    values: Array

    def at(self, xy: Array) -> Array:
        """The value of the first polygon under each place; NaN where there is none."""
        return np.append(self.values, np.nan)[self._first(xy)]

    def filled(self, xy: Array) -> Array:
        """As `at`, with the nearest polygon's value in a gap."""
        values = self.at(xy)
        for rows in chunks(np.flatnonzero(np.isnan(values)), _CHUNK):
            values[rows] = self.values[self._tree.nearest(shapely.points(xy[rows]))]
        return values

    def density(self, xy: Array) -> Array:
        """Each polygon's value spread evenly over it, per square metre."""
        return np.append(self.values / shapely.area(self.geometries), 0)[self._first(xy)]

    def positive(self) -> Any:
        return shapely.union_all(polygon_parts(self.geometries[self.values > 0]))

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.geometries)

    def _first(self, xy: Array) -> Array:
        first = np.full(len(xy), len(self.values))
        shapely.prepare(self.geometries)
        for start in range(0, len(xy), _CHUNK):
            chunk = xy[start : start + _CHUNK]
            places, polygons = self._tree.query(shapely.points(chunk))
            hit = shapely.intersects_xy(self.geometries[polygons], chunk[places])
            np.minimum.at(first, start + places[hit], polygons[hit])
        return first


@dataclass(frozen=True)
class PixelMap:
    """A raster in its own CRS. It is never resampled: places are taken to it."""

    raster: Raster
    projection: Projection

    @property
    def values(self) -> Array:
        return self.raster.values

    def at(self, xy: Array) -> Array:
        """The value of the pixel under each place; NaN where there is none."""
        return self._under(self._pixels(xy))

    def filled(self, xy: Array) -> Array:
        """As `at`, with the nearest pixel's value in a gap."""
        pixels = self._pixels(xy)
        values = self._under(pixels)
        gaps = np.isnan(values)
        if gaps.any():
            nearest = self._shore.query(np.nan_to_num(pixels[gaps], posinf=0, neginf=0))[1]
            values[gaps] = self._under(self._shore.data[nearest])
        return values

    def density(self, xy: Array) -> Array:
        """Each pixel's value per true square metre, since pixels in degrees shrink towards the poles."""
        here = self._pixels(xy)
        with np.errstate(invalid="ignore"):
            east, north = (self._step(xy, here, step) for step in np.eye(2))
            pixels_per_square_metre = np.abs(east[:, 0] * north[:, 1] - east[:, 1] * north[:, 0])
        return np.nan_to_num(self._under(here) * pixels_per_square_metre)

    def positive(self) -> Any:
        from rasterio.features import shapes

        mask = self.values > 0
        found = shapes(mask.view(np.uint8), mask, transform=self.raster.affine)
        parts = np.array([shapely.geometry.shape(shape) for shape, _ in found], dtype=object)
        parts = polygon_parts(repair(self.projection.geometry_to_metres(parts, self.raster.crs)))
        return repair(shapely.multipolygons(parts))

    def _pixels(self, xy: Array) -> Array:
        return self.raster.pixels(self.projection.from_metres(xy, self.raster.crs))

    def _step(self, xy: Array, here: Array, step: Array) -> Array:
        """Pixels crossed in a step of one metre, which is taken backwards at a world map's seam."""
        moved = self._pixels(xy + step) - here
        torn = np.abs(moved[:, 0]) > max(100, self.values.shape[1] / 2)
        moved[torn] = here[torn] - self._pixels(xy[torn] - step)
        return moved

    def _under(self, pixels: Array) -> Array:
        on = ((pixels >= 0) & (pixels < self.values.shape[::-1])).all(axis=1)
        columns, rows = pixels[on].astype(int).T
        values = np.full(len(pixels), np.nan)
        values[on] = self.values[rows, columns]
        return values

    @cached_property
    def _shore(self) -> KDTree:
        """The centres of pixels with data that border on a gap: only they can be nearest to one."""
        known = ~np.isnan(self.values)
        return KDTree(np.argwhere(known & ~ndimage.binary_erosion(known))[:, ::-1] + 0.5)


Map = PolygonMap | PixelMap


def read_pixels(
    located: Located, area: Any, projection: Projection, missing: MissingCodes, classes: bool = False
) -> tuple[PixelMap, str, list[Note]]:
    """The raster over the area, and its name. Among `classes`, no code is taken for unknown unless stated."""
    edge = shapely.get_coordinates(shapely.segmentize(area, area.length / 2000))
    outline = np.concatenate([edge, spread_over(area, 1000)])
    raster = read_raster(located, projection.crs, lambda crs: projection.from_metres(outline, crs))
    stem = PurePath(located.data.name).stem
    name = stem if located.column is None else f"{stem} {located.column}"
    codes = missing.of(name)
    if classes and codes is None:
        codes = ()
    values, notes = blank_numbers(raster.values, name, codes, fewest=1)
    return PixelMap(replace(raster, values=values), projection), name, notes


def read_numbers(
    located: Located, what: str, projection: Projection, missing: MissingCodes, decimal: str | None
) -> tuple[PolygonMap, str, list[Note]]:
    """The polygons that have a number, and the name of its column."""
    shapes, column, _, notes = _read_column(located, what, projection)
    name = str(column.name)
    numbers = parse_numbers(column, name, decimal)
    values, said = blank_numbers(numbers.values, name, missing.of(name), fewest=1)
    kept = np.isfinite(values) & (shapely.area(shapes) > 0)
    if numbers.unreadable.sum() >= kept.sum():
        raise InputError(
            f"The column '{name}' of {what} does not hold numbers. Name another as FILE:COLUMN; "
            "a covariate made of classes goes in --class-covariates."
        )
    return PolygonMap(shapes[kept], values[kept]), name, notes + said


def read_classes(
    located: Located, what: str, projection: Projection, missing: MissingCodes
) -> tuple[PolygonMap, str, tuple[Level, ...], list[Note]]:
    """The polygons that have a label, valued by its place among the labels; and the column's name."""
    shapes, column, typed, notes = _read_column(located, what, projection)
    name = str(column.name)
    labels = clean_labels(blank_labels(column, missing.of(name)), typed)
    levels = tuple(level for level in labels.levels if level is not None)
    kept = (labels.codes < len(levels)) & (shapely.area(shapes) > 0)
    if not kept.any():
        raise InputError(f"The column '{name}' of {what} is empty. Name another as FILE:COLUMN.")
    return PolygonMap(shapes[kept], labels.codes[kept].astype(float)), name, levels, notes


def _read_column(
    located: Located, what: str, projection: Projection
) -> tuple[Array, pd.Series, bool, list[Note]]:
    """The polygons in metres, their one column, whether that has a type, and notes."""
    polygons = read_geometries(located, what, projection.crs, needs_column=True)
    shapes, notes = polygons_in_metres(polygons, projection, what)
    assert polygons.column is not None
    return shapes, polygons.column, polygons.typed, notes


# The population.


@dataclass(frozen=True)
class Population:
    """Counts of people, by polygon or by pixel."""

    counts: Map

    def at(self, xy: Array) -> Array:
        """People per square metre; 0 where there are none."""
        return np.maximum(self.counts.density(xy), 0)

    @cached_property
    def inhabited(self) -> Any:
        """Where there are people. It may reach beyond the study area."""
        return self.counts.positive()


def read_population(
    source: Any, area: Any, projection: Projection, missing: MissingCodes, decimal: str | None
) -> tuple[Population, list[Note]]:
    what = "the population"
    located = locate(source, what)
    counts: Map
    if is_raster(located):
        counts, _, notes = read_pixels(located, area, projection, missing)
    else:
        counts, _, notes = read_numbers(located, what, projection, missing, decimal)
        counts = _reaching(counts, area)
    if (counts.values < 0).any():
        notes.append(Note("Negative counts of people are taken to mean no data, and count as none."))
    if not (counts.values > 0).any():
        raise InputError(
            "The population is zero or absent in all the area, and so at every record. Check --population "
            "and its CRS."
        )
    return Population(counts), notes


def check_population(population: Population, xy: Array) -> list[Note]:
    """Against the records at `xy`."""
    empty = int((population.at(xy) == 0).sum())
    if empty == len(xy):
        raise InputError("The population is zero or absent at every record. Check --population and its CRS.")
    text = (
        f"The population is zero or absent at {counted(empty, 'record')}. They are kept, but synthetic "
        "points go only where there are people."
    )
    return [Note(text, warning=True)] if empty else []


# Labelled polygons: `--zones`, `--regions` and `--by-place`.


@dataclass(frozen=True)
class Places:
    """Labelled polygons in metres, one for each label. Where two overlap, the first counts."""

    labels: tuple[Level, ...]
    geometries: tuple[Any, ...]

    def label(self, xy: Array) -> Array:
        """The label under each place, or that of the nearest polygon in a gap."""
        labels = np.array(self.labels, dtype=object if isinstance(self.labels[0], str) else None)
        return labels[self.number(xy)]

    def number(self, xy: Array) -> Array:
        """Each `label`'s place among the `labels`."""
        return self._map.filled(xy).astype(int)

    def in_gaps(self, xy: Array) -> Array:
        return np.isnan(self._map.at(xy))

    @cached_property
    def _map(self) -> PolygonMap:
        return PolygonMap(np.array(self.geometries, dtype=object), np.arange(len(self.labels), dtype=float))


def read_zones(source: Any, projection: Projection, what: str = "the zones") -> Places:
    """The user's polygons, united by the label in FILE:COLUMN, or else numbered from 1."""
    located = locate(source, what)
    if located.column is not None:
        classes, _, levels, _ = read_classes(located, what, projection, MissingCodes({}))
        return _dissolve(classes, levels)
    shapes = polygons_in_metres(read_geometries(located, what, projection.crs), projection, what)[0]
    kept = np.flatnonzero(shapely.area(shapes) > 0)
    return _dissolve(PolygonMap(shapes[kept], kept), tuple(range(1, len(shapes) + 1)))


def read_places(
    name: str, source: Any, area: Any, projection: Projection, missing: MissingCodes
) -> tuple[Places, list[Note]]:
    """The polygons that fill the column `name`."""
    what = f"the polygons for '{name}'"
    classes, _, levels, notes = read_classes(locate(source, what), what, projection, missing)
    if not len((reaching := _reaching(classes, area)).values):
        raise InputError(f"The study area is outside {what}. Check --by-place and its CRS.")
    return _dissolve(reaching, levels), notes


def check_places(name: str, places: Places, xy: Array) -> list[Note]:
    """Against the records at `xy`."""
    what, gaps = f"the polygons for '{name}'", int(places.in_gaps(xy).sum())
    if gaps > len(xy) / 2:
        raise InputError(
            f"{gaps / len(xy):.0%} of the records are outside {what}. Check --by-place and its CRS."
        )
    text = f"Outside {what}: {counted(gaps, 'record')}. A point there takes the nearest polygon's label."
    return [Note(text, warning=gaps > len(xy) / 20)] if gaps else []


def _reaching(polygons: PolygonMap, area: Any) -> PolygonMap:
    shapely.prepare(area)
    kept = shapely.intersects(area, polygons.geometries)
    return replace(polygons, geometries=polygons.geometries[kept], values=polygons.values[kept])


def _dissolve(polygons: PolygonMap, levels: tuple[Level, ...]) -> Places:
    order = np.argsort(polygons.values, kind="stable")
    codes, starts = np.unique(polygons.values[order].astype(int), return_index=True)
    groups = np.split(polygons.geometries[order], starts[1:])
    shapes = tuple(shapely.union_all(polygon_parts(group)) for group in groups)
    return Places(tuple(levels[code] for code in codes), shapes)
