"""The address pool: how it is read, and the support in which a record can be at its points only."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import shapely
from pyproj import CRS

from geosynth.errors import InputError, Note
from geosynth.geo import georeferencing, regions
from geosynth.geo.area import Exclusion, inside, polygons
from geosynth.geo.projection import Projection, transform
from geosynth.geo.quadtree import Quadtree
from geosynth.geo.regions import Tile
from geosynth.geo.support.base import PointSites, Sites, Support
from geosynth.io.names import find_name
from geosynth.io.read.numbers import parse_numbers
from geosynth.io.read.points import GOOD, Points, read_points, tally
from geosynth.io.read.source import locate
from geosynth.marks.missing import MissingCodes, blank_numbers
from geosynth.options import Settings
from geosynth.records import Array

_WHAT = "the addresses"
# Its multiples, less their whole part, spread more evenly over [0, 1) than any other number's.
GOLDEN_RATIO = 0.6180339887498949


@dataclass(frozen=True)
class Pool:
    """Addresses in the study area, sorted from west to east.

    Attributes
    ----------
    xy : (n, 2) float array
        In metres.
    weights : (n,) float array
        Positive; ones if none were given.
    source_xy : (n, 2) float array
        In the points' CRS, to the bit if the addresses came in it.
    """

    xy: Array
    weights: Array
    source_xy: Array


@dataclass(frozen=True)
class AddressFile:
    """An address file as it was read."""

    points: Points
    crs: CRS
    weights: Array
    notes: tuple[Note, ...]


def read_addresses(settings: Settings, own: CRS, missing: MissingCodes) -> AddressFile:
    """The positions and weights of `settings.addresses`. No other column is read."""
    located = locate(settings.addresses, _WHAT)

    def pick(columns: Any) -> list[Any]:
        return [] if located.column is None else [find_name(located.column, columns, "column", _WHAT)]

    points = read_points(located, _WHAT, settings, pick, crs=own, polygons=True)
    crs, notes = georeferencing.other_crs(points, own, _WHAT)
    weights = np.ones(len(points.xy))
    for name in pick(points.table.columns):
        numbers = parse_numbers(points.table.frame[name], name, settings.decimal, points.decimal)
        weights, said = blank_numbers(numbers.values, str(name), missing.of(str(name)))
        notes += [*numbers.notes, *said]
    return AddressFile(points, crs, weights, (*points.notes, *notes))


def make_pool(
    addresses: AddressFile, area: Any, exclusion: Exclusion | None, projection: Projection
) -> tuple[Pool, list[Note]]:
    """The usable addresses in the area, but for those on excluded land."""
    points, crs = addresses.points, addresses.crs
    xy, reasons = georeferencing.to_metres(points, crs, projection)
    reasons = georeferencing.mark_outside(xy, reasons, area)
    georeferencing.check_not_swapped(points, crs, reasons, area, projection, _WHAT)
    kept = (reasons == GOOD) & (addresses.weights > 0)
    weightless = int((reasons == GOOD).sum() - kept.sum())
    causes = [tally(reasons), f"no positive weight: {weightless:,}" if weightless else ""]
    if exclusion is not None and (closed := kept & inside(exclusion.closed, xy)).any():
        kept &= ~closed
        causes.append(f"on excluded land: {closed.sum():,}")
    why = "; ".join(filter(None, causes))
    if not kept.any():
        raise InputError(f"None of the addresses can be used ({why}). Check --addresses, its CRS and --area.")
    notes = list(addresses.notes)
    if why:
        notes.append(Note(f"{kept.sum():,} of {len(kept):,} addresses are used. Left out: {why}."))
    xy, weights = xy[kept], addresses.weights[kept]
    order = np.lexsort((weights, xy[:, 1], xy[:, 0]))
    return Pool(xy[order], weights[order], transform(points.xy[kept][order], crs, projection.crs)), notes


@dataclass(frozen=True)
class Addresses(Support):
    """Points with weights. `number` is each one's row in the whole pool, which runs from west to east."""

    xy: Array
    weights: Array
    number: Array

    def within(self, part: shapely.Geometry) -> Self:
        area = polygons(self.area & part)
        rows = regions.within(area, self.xy)
        return replace(
            self, area=area, xy=self.xy[rows], weights=self.weights[rows], number=self.number[rows]
        )

    def sites(self, tree: Quadtree, regular: bool, rng: np.random.Generator) -> Sites:
        return PointSites.at(self.xy, self.weights)

    def blend(self, sites: Sites, tiles: Sequence[Tile], own: int) -> Array:
        """Each address goes whole to one of the regions that overlap there, so that none is used twice."""
        low, high = regions.shares(tiles, own, self.xy)
        ticket = self.number * GOLDEN_RATIO % 1
        return (low <= ticket) & (ticket < high)

    @property
    def address_weights(self) -> Array:
        return self.weights
