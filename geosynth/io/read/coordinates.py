"""Choose the columns of a table that say where each row is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyproj import CRS

from geosynth.errors import InputError
from geosynth.io.read.crs import swapped
from geosynth.io.read.names import find_name, listed, matches, squash, words
from geosynth.io.read.table import Heading
from geosynth.options import Settings

# Recognise the columns of a table that hold its coordinates.

_LONGITUDE = {"lon", "long", "lng", "longitude", "longitud", "longitudine", "langengrad", "laengengrad"}
_LATITUDE = {"lat", "latitude", "latitud", "latitudine", "breitengrad"}
_EASTING = {"x", "east", "easting", "eastings", "rechtswert", "ostwert", "este"}
_NORTHING = {"y", "north", "northing", "northings", "hochwert", "nordwert", "norte"}
# An x or y run into one of these words is an axis; in "max" and "may" it is not.
_SYSTEM = re.compile("coor|koor|utm|wgs|gcs|ref|point|pos|etrs|gps|geo|map|cent")
_SHAPES = ("geometry", "geom", "wkt", "thegeom", "wktgeom", "shape", "point")


@dataclass(frozen=True)
class Pair:
    """Two columns. `degrees` if their names say longitude and latitude; `plain` if they say no more."""

    x: Any
    y: Any
    degrees: bool
    plain: bool = False


def find_pairs(columns: Sequence[Any]) -> list[Pair]:
    """Columns whose names differ only in the axis, such as home_lon and home_lat."""
    axes = [(column, axis) for column in columns if (axis := _axis(column))]
    return [
        Pair(x, y, degrees, not rest)
        for x, (east, degrees, rest) in axes
        for y, other in axes
        if east and other == (False, degrees, rest)
    ]


def named_pair(x: Any, y: Any) -> Pair:
    """The pair that the user chose."""
    return Pair(x, y, all(axis is not None and axis[1] for axis in (_axis(x), _axis(y))))


def is_crossed(pair: Pair) -> bool:
    """Whether x is called latitude and y longitude."""
    x, y = _axis(pair.x), _axis(pair.y)
    return pair.degrees and x is not None and y is not None and y[0] and not x[0]


def names_an_axis(column: Any) -> bool:
    return _axis(column) is not None


def find_shape(columns: Sequence[Any]) -> Any:
    """The column that holds whole geometries, as WKT or shapely objects, if any."""
    return next((column for name in _SHAPES for column in columns if squash(column) == name), None)


def _axis(column: Any) -> tuple[bool, bool, str] | None:
    """Whether a name means east or north, whether in degrees, and what else it says."""
    parts = words(column)
    whole = "".join(parts)
    wgs = "wgs" in whole and "utm" not in whole
    for east, north, degrees in ((_LONGITUDE, _LATITUDE, True), (_EASTING, _NORTHING, wgs)):
        for i, word in enumerate(parts):
            if word in east or word in north:
                return word in east, degrees, "".join(parts[:i] + parts[i + 1 :])
    for word, rest in ((whole[:1], whole[1:]), (whole[-1:], whole[:-1])):
        if word in ("x", "y") and _SYSTEM.search(rest):
            return word == "x", wgs, rest
    # With no change of case to part the words, as in DECIMALLONGITUDE or INTPTLAT.
    if match := re.fullmatch("(.+?)(longitude|latitude|long|lon|lng|lat)", whole):
        return match[2] in _LONGITUDE, True, match[1]
    return None


# Choose the columns of a table that say where each row is.


def names_position(cells: Sequence[str], settings: Settings) -> bool:
    """Whether a row of cells, taken as a header, names coordinates or a column of locations."""
    if _has_named_pair(cells, settings) or _has_named_location(cells, settings) or find_pairs(cells):
        return True
    return find_shape(cells) is not None and len(set(cells) - {""}) > 1


def find_position(heading: Heading, what: str, settings: Settings, crs: CRS | None, own: bool) -> Any:
    """A `Pair`, the name of a column of locations, or None for the source's own geometry.

    The options are binding for the user's `own` points, and only a hint for other files. `crs` chooses
    between a pair of columns in degrees and a projected one.
    """
    columns = heading.columns
    if (own and settings.geometry is not None) or (
        not heading.spatial and _has_named_location(columns, settings)
    ):
        if heading.spatial and not _has_named_location(columns, settings) and find_shape([settings.geometry]):
            return None  # It names the layer's own geometry.
        return find_name(settings.geometry, columns, "column", what)
    if (own and settings.x is not None) or (not heading.spatial and _has_named_pair(columns, settings)):
        return _named_pair(columns, what, settings)
    if heading.spatial:
        return None
    pairs = find_pairs(columns)
    degrees = crs is None or crs.is_geographic
    pairs = [pair for pair in pairs if pair.degrees == degrees] or pairs
    pairs = [pair for pair in pairs if pair.plain] or pairs
    if len(pairs) == 1:
        return pairs[0]
    remedy = "Call them x and y, or longitude and latitude."
    if own:
        remedy = "Name them with --x and --y, or one column that holds both with --geometry."
    if pairs:
        options = "; ".join(dict.fromkeys(listed([pair.x, pair.y]) for pair in pairs))
        raise InputError(f"Several pairs of columns could be the coordinates of {what}: {options}. {remedy}")
    if (column := find_location(heading)) is not None:
        return column
    if heading.locations:
        remedy = "Choose one with --geometry." if own else "Call one of them geometry."
        raise InputError(f"Several columns of {what} hold locations: {listed(heading.locations)}. {remedy}")
    raise InputError(f"No coordinates were found in {what}, whose columns are {listed(columns)}. {remedy}")


def find_location(heading: Heading) -> Any:
    """The column of whole locations, by its contents and then by its name; None if that leaves it open."""
    if len(heading.locations) == 1:
        return heading.locations[0]
    return find_shape(heading.locations or heading.columns)


def _named_pair(columns: Sequence[Any], what: str, settings: Settings) -> Pair:
    x, y = (find_name(name, columns, "column", what) for name in (settings.x, settings.y))
    if x == y:
        raise InputError("--x and --y name the same column. Give one for each axis, or use --geometry.")
    if is_crossed(named_pair(x, y)):
        raise InputError(swapped(what))
    return named_pair(x, y)


def _has_named_pair(columns: Sequence[Any], settings: Settings) -> bool:
    return settings.x is not None and bool(matches(settings.x, columns) and matches(settings.y, columns))


def _has_named_location(columns: Sequence[Any], settings: Settings) -> bool:
    return settings.geometry is not None and bool(matches(settings.geometry, columns))
