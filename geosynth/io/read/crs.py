"""Parse a CRS, and catch coordinates that cannot be in the one they claim."""

from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from geosynth.errors import InputError, Note
from geosynth.records import Array


def _plane(name: str, unit: str, metres: float) -> CRS:
    return CRS.from_wkt(
        f'ENGCRS["Local plane ({name})",EDATUM["Local plane"],CS[Cartesian,2],'
        f'AXIS["easting",east],AXIS["northing",north],LENGTHUNIT["{unit}",{metres}]]'
    )


# For coordinates that are nowhere on Earth, by their name in --crs.
PLANES = {
    "local": _plane("metres", "metre", 1),
    "local:km": _plane("kilometres", "kilometre", 1000),
    "local:ft": _plane("feet", "foot", 0.3048),
}


def is_plane(crs: CRS | None) -> bool:
    return crs is not None and crs.is_engineering


def parse_crs(given: Any) -> CRS:
    """The CRS in the option --crs."""
    if isinstance(given, str) and (name := given.strip().lower().removesuffix(":m")) in PLANES:
        return PLANES[name]
    try:
        crs = usable(CRS.from_user_input(given.strip() if isinstance(given, str) else given))
    except (CRSError, RecursionError):
        crs = None
    if crs is None:
        raise InputError(
            f"--crs {given} is not a known geographic or projected CRS. Write it like EPSG:25830; or "
            f"for a plane that is nowhere on Earth, as one of {', '.join(PLANES)}."
        )
    return crs


def usable(crs: CRS | None) -> CRS | None:
    """The horizontal part of a file's CRS; None for the placeholders that stand for an unknown one."""
    if crs is None or crs.name.lower().startswith("undefined"):
        return None
    if is_plane(crs):  # Other programs' local systems are placeholders too, whose unit is a mere default.
        return next((plane for plane in PLANES.values() if plane.name == crs.name), None)
    crs = crs.to_2d() if len(crs.axis_info) > 2 else crs
    return crs if crs.is_geographic or crs.is_projected else None


def layer_crs(stated: CRS | None, own: CRS | None, what: str) -> tuple[CRS | None, list[Note]]:
    """The CRS in which to read a layer beside points in `own`; None if it states none.

    Beside points on a plane, a label that places the layer on Earth cannot be true. GeoJSON always has one.
    """
    crs = usable(stated)
    if crs is None or is_plane(crs) or not is_plane(own):
        return crs, []
    return own, [Note(f"The label '{crs.name}' on {what} is ignored, since the points are on a local plane.")]


def share_in_degrees(xy: Array) -> float:
    """The share of positions that could be longitude and latitude."""
    return float(np.mean((np.abs(xy[:, 0]) <= 360) & (np.abs(xy[:, 1]) <= 90))) if len(xy) else 0.0


def check_units(xy: Array, crs: CRS, what: str, remedy: str) -> None:
    """Refuse positions `xy` that are in other units than `crs`, or have latitude first."""
    if not len(xy):
        return
    straight, crossed = share_in_degrees(xy), share_in_degrees(xy[:, ::-1])
    # A small plot at a projection's origin straddles these ranges; degrees sit in one spot inside them.
    if crs.is_projected and max(straight, crossed) > 0.95 and _spread(xy) < 60:
        raise InputError(
            f"The coordinates of {what} look like degrees, but are labelled as the projected CRS "
            f"'{crs.name}'. If they are longitude and latitude (EPSG:4326), {remedy}. "
            "If they are kilometres, convert them or give --crs local:km."
        )
    if crs.is_geographic and straight < 0.5:
        if crossed > 0.5:
            raise InputError(swapped(what))
        raise InputError(
            f"The coordinates of {what} are too large for degrees, but are labelled as '{crs.name}'. "
            f"If they are in a projected CRS, {remedy}."
        )


def swapped(what: str) -> str:
    return (
        f"The x and y of {what} seem to be swapped. x is the longitude or easting, and y the latitude or "
        "northing: exchange --x and --y, or swap the coordinates in the file."
    )


def _spread(xy: Array) -> float:
    low, high = np.quantile(xy, [0.05, 0.95], axis=0)
    return float((high - low).min())
