"""Recognise cells that hold a whole location, and read those that hold a geometry."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from geosynth import limits
from geosynth.errors import InputError
from geosynth.records import Array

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
_ANGLE = r"\d[-\d\s.,:°\xba'\"\u2019\u201d\u2032\u2033]{3,}"
_PAIR = re.compile(
    rf"(?:^|[(\[])\s*(?:{_PRECISE}[\s,;/|]+{_PRECISE}"
    rf"|{_ANGLE}[NSEW][\s,;/|]*{_ANGLE}[NSEW]|[NSEW]\s*{_ANGLE}[;/|]?\s*[NSEW]\s*{_ANGLE})\s*[)\]]?\s*$"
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
