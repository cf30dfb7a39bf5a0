"""The address pool: the only places where a synthetic record may go."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyproj import CRS

from geosynth.errors import InputError, Note
from geosynth.geo import placing
from geosynth.geo.area import inside
from geosynth.geo.exclusion import Exclusion
from geosynth.geo.projection import Projection, transform
from geosynth.io.read.names import find_name
from geosynth.io.read.numbers import parse_numbers
from geosynth.io.read.points import GOOD, Points, read_points
from geosynth.io.read.source import locate
from geosynth.marks.missing import MissingCodes, blank_numbers
from geosynth.options import Settings
from geosynth.records import Array

_WHAT = "the addresses"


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
    crs, notes = placing.other_crs(points, own, _WHAT)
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
    xy, reasons = placing.to_metres(points, crs, projection)
    reasons = placing.mark_outside(xy, reasons, area)
    placing.check_not_swapped(points, crs, reasons, area, projection, _WHAT)
    kept = (reasons == GOOD) & (addresses.weights > 0)
    weightless = int((reasons == GOOD).sum() - kept.sum())
    causes = [placing.tally(reasons), f"no positive weight: {weightless:,}" if weightless else ""]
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
