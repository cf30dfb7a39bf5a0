"""How a table says where its rows are: the names of such columns, and what their cells hold.

A cell holds a geometry, both coordinates, or one coordinate as a number or an angle.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from geosynth import limits
from geosynth.errors import InputError
from geosynth.io.names import squash, words
from geosynth.io.read.crs import share_in_degrees
from geosynth.io.read.numbers import Numbers, parse_numbers
from geosynth.records import Array

# Columns whose names say that they hold coordinates.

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


# Cells that hold a whole location, and the geometries among them.

_SRID = re.compile(r"\s*SRID=(\d+)\s*;\s*", re.IGNORECASE)
_WKT = re.compile(
    r"\s*(SRID=\d+\s*;\s*)?((MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)\s*(Z?M?\s*\(|EMPTY)",
    re.IGNORECASE,
)
# SQL Server and PostgreSQL each put a prefix before the digits.
_HEX_WKB = re.compile(r"\s*(?:0x|\\x)?((?:010[1-7]|01E9|00[028A]00000)[0-9A-F]{30,})\s*$", re.IGNORECASE)
_GEOJSON = re.compile(r'\s*\{.*"coordinates"\s*:', re.DOTALL)
_POINT_WKB_BYTES = 21
# The start of a collection, or of a kind of shape that can hold itself: in WKT and GeoJSON, and in WKB.
_COLLECTION = re.compile(
    r"GEOMETRYCOLLECTION|MULTISURFACE|MULTICURVE|COMPOUNDCURVE|CURVEPOLYGON", re.IGNORECASE
)
_WKB_COLLECTION = re.compile(
    rb"\x01(?:[\x04-\x0c]\x00|\xef\x03|\xd7\x07|\xbf\x0b)\x00|\x00{4}[\x04-\x0c]\x00{3}\x01"
)

# Ranges such as (10, 20) and numbers such as 1.234,5 have too few digits to pass.
_PRECISE = r"[-+\u2212]?(?:\d+[.,]\d{3,}|\d{5,}(?:\.\d+)?)°?"
_LOOKS_LIKE_ANGLE = r"\d[-\d\s.,:°\xba'\"\u2019\u201d\u2032\u2033]{3,}"
_PAIR = re.compile(
    rf"(?:^|[(\[])\s*(?:{_PRECISE}[\s,;/|]+{_PRECISE}"
    rf"|{_LOOKS_LIKE_ANGLE}[NSEW][\s,;/|]*{_LOOKS_LIKE_ANGLE}[NSEW]"
    rf"|[NSEW]\s*{_LOOKS_LIKE_ANGLE}[;/|]?\s*[NSEW]\s*{_LOOKS_LIKE_ANGLE})\s*[)\]]?\s*$"
)
_LONGEST_PAIR = 200
_HALF_OPEN = re.compile(r"\(.*\]|\[.*\)")


def is_shape(cell: Any) -> bool:
    """Whether a cell holds a geometry: an object, WKT, EWKT, GeoJSON, or WKB as bytes or in hexadecimal."""
    if isinstance(cell, str):
        return bool(_WKT.match(cell) or _HEX_WKB.match(cell) or _GEOJSON.match(cell))
    if isinstance(cell, bytes):
        return len(cell) >= _POINT_WKB_BYTES and bool(_HEX_WKB.match(cell[:_POINT_WKB_BYTES].hex()))
    return isinstance(cell, shapely.Geometry)


def is_location(cell: Any) -> bool:
    """Whether a cell holds a geometry or a pair of coordinates."""
    if is_shape(cell):
        return True
    text = pair_text(cell)[-_LONGEST_PAIR:]
    return bool(_PAIR.search(text)) and not _HALF_OPEN.fullmatch(text)


def hold_locations(cells: Iterable[Any]) -> bool:
    """Whether most of the cells that could be locations are. Words such as NULL do not count."""
    verdicts = [is_location(cell) for cell in cells if is_shape(cell) or re.search(r"\d", pair_text(cell))]
    return sum(verdicts) > len(verdicts) / 2


def pair_text(cell: Any) -> str:
    """A cell that may hold two coordinates, as text; empty if it cannot."""
    if isinstance(cell, tuple | list | np.ndarray) and len(cell) == 2:
        return f"({cell[0]}, {cell[1]})" if isinstance(cell, tuple) else f"[{cell[0]}, {cell[1]}]"
    return cell.strip() if isinstance(cell, str) else ""


def check_nesting(cell: str | bytes, where: str) -> None:
    """Refuse a shape whose collections could lie so deep within each other that GEOS overflows its stack."""
    if len(cell) > limits.COLLECTIONS:
        found = _COLLECTION.findall(cell) if isinstance(cell, str) else _WKB_COLLECTION.findall(cell)
        remedy = "Split it into single points, lines or polygons."
        limits.check(f"collections within one shape of {where}", len(found), limits.COLLECTIONS, remedy)


def parse_shapes(column: pd.Series) -> tuple[Array, CRS | None]:
    """The geometry in each cell, or None; and the CRS that their SRID names."""
    shapes, srids = shapes_in(column)
    return shapes, _crs_of(srids, column.name)


def shapes_in(column: pd.Series) -> tuple[Array, set[int]]:
    """The geometry in each cell, or None; and their SRIDs."""
    cells = column.to_numpy(dtype=object, na_value=None)
    shapes = cells.copy()
    shapes[~shapely.is_geometry(cells)] = None
    wkt, wkb, geojson = np.full((3, len(cells)), None)
    srids, where = set(), f"the column '{column.name}'"
    for row, cell in enumerate(cells):
        if isinstance(cell, bytes):
            wkb[row] = cell
        elif not isinstance(cell, str):
            continue
        elif prefix := _SRID.match(cell):
            wkt[row] = cell[prefix.end() :]
            srids.add(int(prefix[1]))
        elif digits := _HEX_WKB.match(cell):
            wkb[row] = bytes.fromhex(digits[1][: len(digits[1]) // 2 * 2])
        else:
            (geojson if _GEOJSON.match(cell) else wkt)[row] = cell.replace("\N{NO-BREAK SPACE}", " ")
    for written, parse in (wkt, shapely.from_wkt), (wkb, shapely.from_wkb), (geojson, shapely.from_geojson):
        for cell in filter(None, written):
            check_nesting(cell, where)
        parsed = parse(written, on_invalid="ignore")
        shapes = np.where(shapely.is_missing(parsed), shapes, parsed)
    srids.update(np.unique(shapely.get_srid(shapes)).tolist())
    return shapes, {srid for srid in srids if srid > 0}


def _crs_of(srids: set[int], name: Any) -> CRS | None:
    if len(srids) > 1:
        raise InputError(f"The geometries in '{name}' have different SRIDs. Bring them into one CRS first.")
    try:
        return CRS.from_epsg(min(srids)) if srids else None
    except CRSError:  # A database's own number, which tells nothing here.
        return None


# Cells with both coordinates, such as (41.6433, -83.6334).

# Open-data portals put an address before the brackets.
_BRACKETED = r"[(\[]([^()\[\]]*)[)\]]$"
# Ways to part the two, of which the first that fits is taken. A comma may also be a decimal mark.
_PARTINGS = (
    r"^([^;/|]+)[;/|]([^;/|]+)$",
    r"^(.+[NSEW])[\s,]*(\d.*[NSEW])$",
    r"^([NSEW].*?)[\s,]*([NSEW].+)$",
    r"^([^,]+),([^,]+)$",
    r"^(.+),\s+(.+)$",
    r"^(\S+)\s+(\S+)$",
)
_NAMES_X_FIRST = re.compile(r"(lon|lng).*lat|xy|east.*north")
_NAMES_Y_FIRST = re.compile(r"lat.*(lon|lng)|yx|north.*east")
# GeoJSON's arrays and R's vectors have x first, where people and web maps put the latitude first.
_WRITTEN_X_FIRST = r"\[|c\("


@dataclass(frozen=True)
class Paired:
    """`degrees` if the positions could be such; `order_assumed` if only custom says which is the latitude."""

    xy: Array
    unreadable: Array
    degrees: bool
    order_assumed: bool


def parse_pairs(column: pd.Series, crs: CRS | None) -> Paired:
    """`crs` is the one that the user gave, if any."""
    name, text = str(column.name), pd.Series([pair_text(cell) for cell in column], dtype=object)
    first, second = (parse_coordinates(half, name, None, ".") for half in _halves(text))
    written = np.column_stack([first.numbers.values, second.numbers.values])
    complete = np.isfinite(written).all(axis=1)
    unreadable = ~complete & text.str.contains(r"\d").to_numpy(bool)
    x_first_fits, y_first_fits = (share_in_degrees(written[complete, ::step]) > 0.5 for step in (1, -1))
    lettered = first.latitudes | first.longitudes
    degrees = (x_first_fits or y_first_fits) and bool(crs is None or crs.is_geographic or lettered.any())
    assumed = False
    if _NAMES_X_FIRST.search(squash(name)) or _NAMES_Y_FIRST.search(squash(name)):
        y_first = not _NAMES_X_FIRST.search(squash(name))
    elif not degrees or x_first_fits != y_first_fits:
        y_first = degrees and y_first_fits
    else:
        y_first, assumed = text[complete].str.match(_WRITTEN_X_FIRST).mean() < 0.5, not lettered.any()
    turned = np.where(lettered, first.latitudes, y_first)
    unreadable |= (first.latitudes & second.latitudes) | (first.longitudes & second.longitudes)
    return Paired(np.where(turned[:, None], written[:, ::-1], written), unreadable, degrees, assumed)


def _halves(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    inner = text.str.extract(_BRACKETED, expand=False)
    waiting = inner.where(inner.notna(), text).str.strip()
    halves = np.full((len(text), 2), "", dtype=object)
    for parting in _PARTINGS:
        found = waiting.str.extract(parting).dropna()
        halves[found.index] = found.to_numpy()
        waiting = waiting.drop(found.index)
    return pd.Series(halves[:, 0], dtype="string[pyarrow]"), pd.Series(halves[:, 1], dtype="string[pyarrow]")


# Cells with one coordinate: a plain number, or an angle such as 83°38'00.1"W.

_ANGLE = re.compile(
    r"""^(?P<before>[NSEW])? \s* (?P<sign>[-+])? \s* (?P<degrees>\d{1,3}(?:\.\d+)?)
    (?: \s* [°:\s-] \s* (?: (?P<minutes>\d\d?(?:\.\d+)?)
        (?: \s* [':\s-] \s* (?: (?P<seconds>\d\d?(?:\.\d+)?) \s* (?:"|'')? )? )?
    )? )? \s* (?P<after>[NSEW])?$""",
    re.VERBOSE,
)
# The signs that keyboards and word processors give, and the one that each stands for.
_LOOK_ALIKES = {
    "°": "\xba\u02da",
    "'": "\u2032\u2019\xb4",
    '"': "\u2033\u201d",
    "-": "\u2212\u2013",
    ".": ",",
}
_PLAIN_SIGNS = {ord(sign): plain for plain, signs in _LOOK_ALIKES.items() for sign in signs}
_IN_LETTERS = re.compile(r"(\d) ?d ?([\d.]+) ?m(?: ?([\d.]+) ?s)?")  # 83d38m00.1s
_NOT_A_PLAIN_NUMBER = r"[^\d\s.,+-]|\d[\s-]+\d"


@dataclass(frozen=True)
class Coordinates:
    """One coordinate of each row.

    Attributes
    ----------
    angles, latitudes, longitudes : bool arrays
        The cells that are written as angles, and those whose hemisphere letter tells their axis.
    """

    numbers: Numbers
    angles: Array
    latitudes: Array
    longitudes: Array


def parse_coordinates(
    column: pd.Series,
    name: str,
    decimal: str | None,
    hint: str | None,
    read: Callable[..., Numbers] = parse_numbers,
) -> Coordinates:
    """As `read`, which is left every cell that has neither minutes nor a hemisphere."""
    column = column.reset_index(drop=True)
    parts = _split_angles(column)
    angles, latitudes, longitudes = np.zeros((3, len(column)), dtype=bool)
    if parts.empty:
        return Coordinates(read(column, name, decimal, hint), angles, latitudes, longitudes)
    angles[parts.index] = True
    latitudes[parts.index] = parts.hemisphere.isin(["N", "S"])
    longitudes[parts.index] = parts.hemisphere.isin(["E", "W"])
    numbers = read(column.astype(object).where(~angles, ""), name, decimal, hint)
    values = numbers.values.copy()
    values[parts.index] = _in_degrees(parts)
    numbers = replace(numbers, values=values, unreadable=numbers.unreadable | (angles & np.isnan(values)))
    return Coordinates(numbers, angles, latitudes, longitudes)


def _split_angles(column: pd.Series) -> pd.DataFrame:
    """The parts of each cell that is an angle, under that cell's index."""
    text = (column[:0] if column.dtype.kind != "O" else column).astype("string[pyarrow]").dropna()
    text = text[text.str.contains(_NOT_A_PLAIN_NUMBER)].astype(object).str.translate(_PLAIN_SIGNS)
    text = text.str.replace(_IN_LETTERS, r"\1°\2'\3", regex=True).str.strip().str.upper()
    parts = text.str.extract(_ANGLE)
    parts["hemisphere"] = parts.before.where(parts.before.notna(), parts.after)
    return parts[parts.hemisphere.notna() | parts.minutes.notna()]


def _in_degrees(parts: pd.DataFrame) -> Array:
    """NaN where the parts contradict each other."""
    degrees, minutes, seconds = parts[["degrees", "minutes", "seconds"]].to_numpy(float, na_value=np.nan).T
    # Only the last part can have decimals, and rounding can carry a part up to 60 but no further.
    wrong = ((degrees % 1 > 0) & ~np.isnan(minutes)) | ((minutes % 1 > 0) & ~np.isnan(seconds))
    wrong |= (minutes > 60) | (seconds > 60)
    wrong |= (parts.sign.eq("-") & parts.hemisphere.isin(["N", "E"])).to_numpy(bool)
    size = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    negative = parts.sign.eq("-") | parts.hemisphere.isin(["S", "W"])
    return np.where(wrong, np.nan, np.where(negative, -size, size))
