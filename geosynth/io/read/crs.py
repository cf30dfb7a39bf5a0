"""Parse a CRS, and catch coordinates that cannot be in the one they claim."""

from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from geosynth.errors import InputError
from geosynth.records import Array


def parse_crs(given: Any) -> CRS:
    """The CRS in the option --crs."""
    try:
        crs = usable(CRS.from_user_input(given.strip() if isinstance(given, str) else given))
    except CRSError:
        crs = None
    if crs is None:
        raise InputError(
            f"--crs {given} is not a known geographic or projected CRS. Write it like EPSG:25830."
        )
    return crs


def usable(crs: CRS | None) -> CRS | None:
    """The horizontal part of a file's CRS; None for the placeholders that stand for an unknown one."""
    if crs is None or crs.name.lower().startswith("undefined"):
        return None
    crs = crs.to_2d() if len(crs.axis_info) > 2 else crs
    return crs if crs.is_geographic or crs.is_projected else None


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
            f"'{crs.name}'. If they are longitude and latitude (EPSG:4326), {remedy}."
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
