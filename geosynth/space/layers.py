"""Maps that can be asked about any place in metres: population, covariates and labelled polygons."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from geosynth.errors import InputError, Note, counted
from geosynth.io.read.geometries import read_geometries
from geosynth.io.read.raster import is_raster
from geosynth.io.read.source import locate
from geosynth.marks.labels import Level
from geosynth.marks.missing import MissingCodes
from geosynth.records import Array
from geosynth.space.area import in_metres, polygon_parts
from geosynth.space.lookup import PixelMap, PolygonMap, read_classes, read_numbers, read_pixels
from geosynth.space.projection import Projection

# In standard deviations. One peak must not become a lever on the whole log-intensity.
CLIP = 4.0


@dataclass(frozen=True)
class Population:
    """Counts of people, by polygon or by pixel."""

    counts: PolygonMap | PixelMap

    def at(self, xy: Array) -> Array:
        """People per square metre; 0 where there are none."""
        return np.maximum(self.counts.density(xy), 0)

    @cached_property
    def inhabited(self) -> Any:
        """Where there are people. It may reach beyond the study area."""
        return self.counts.positive()


@dataclass(frozen=True)
class Continuous:
    source: PolygonMap | PixelMap
    mean: float
    spread: float

    def at(self, xy: Array) -> Array:
        return np.clip((self.source.filled(xy) - self.mean) / self.spread, -CLIP, CLIP)[:, None]


@dataclass(frozen=True)
class Classes:
    """One 0/1 column for each of `members`, a set of the source's values."""

    source: PolygonMap | PixelMap
    members: tuple[Array, ...]

    def at(self, xy: Array) -> Array:
        values = self.source.filled(xy)
        return np.column_stack([np.isin(values, members) for members in self.members])


@dataclass(frozen=True)
class Covariates:
    names: tuple[str, ...] = ()
    parts: tuple[Continuous | Classes, ...] = ()

    def at(self, xy: Array) -> Array:
        """A row for each place and a column for each name, with no NaN."""
        return np.hstack([np.empty((len(xy), 0)), *(part.at(xy) for part in self.parts)])


@dataclass(frozen=True)
class Places:
    """Labelled polygons in metres, one for each label. Where two overlap, the first counts."""

    labels: tuple[Level, ...]
    geometries: tuple[Any, ...]

    def label(self, xy: Array) -> Array:
        """The label under each place, or that of the nearest polygon in a gap."""
        labels = np.array(self.labels, dtype=object if isinstance(self.labels[0], str) else None)
        return labels[self._map.filled(xy).astype(int)]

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
    shapes = in_metres(read_geometries(located, what, projection.crs), projection, what)[0]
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


def read_population(
    source: Any, area: Any, projection: Projection, missing: MissingCodes, decimal: str | None
) -> tuple[Population, list[Note]]:
    what = "the population"
    located = locate(source, what)
    counts: PolygonMap | PixelMap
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
