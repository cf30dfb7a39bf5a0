"""Read points, from a geometry or from columns, and say why a row has no usable position."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from geosynth.errors import InputError, Note
from geosynth.io.names import find_name, listed, matches
from geosynth.io.read.crs import is_plane, share_in_degrees, swapped, usable
from geosynth.io.read.formats import read_table
from geosynth.io.read.locations import (
    Pair,
    find_pairs,
    find_shape,
    is_crossed,
    is_shape,
    named_pair,
    pair_text,
    parse_coordinates,
    parse_pairs,
    parse_shapes,
)
from geosynth.io.read.source import Located
from geosynth.io.read.table import Heading, Request, Table
from geosynth.options import Settings
from geosynth.records import Array

REASONS = (
    "",
    "more cells than the header",
    "blank coordinates",
    "coordinates that are not numbers",
    "not a single point",
    "coordinates (0, 0)",
    "impossible coordinates",
    "outside the study area",
    "no readable count",
    "a count of zero",
    "no --person id",
)
GOOD, RAGGED, BLANK, UNREADABLE, NOT_A_POINT, ZERO, IMPOSSIBLE, OUTSIDE, NO_COUNT, ZERO_COUNT, NO_ID = range(
    len(REASONS)
)


@dataclass(frozen=True)
class Points:
    """Every row of a source of points.

    Attributes
    ----------
    reasons : int array
        A position in `REASONS`; `GOOD` where `xy` can be used.
    crs : CRS or None
        The one that the source states.
    columns : tuple
        The two columns that `xy` came from, or the one; none for the source's own geometry.
    degrees : bool
        Whether their names, or the way that they are written, say longitude and latitude.
    order_assumed : bool
        Whether only custom says which of two numbers in a cell is the latitude.
    decimal : str or None
        The decimal mark that the file is seen to use.
    """

    table: Table
    xy: Array
    reasons: Array
    crs: CRS | None = None
    columns: tuple[Any, ...] = ()
    degrees: bool = False
    order_assumed: bool = False
    decimal: str | None = None
    notes: tuple[Note, ...] = ()

    @property
    def good(self) -> Array:
        return self.xy[self.reasons == GOOD]

    @property
    def named_degrees(self) -> bool:
        """Whether the columns say longitude and latitude and are in range, in either order."""
        return self.degrees and max(share_in_degrees(self.good), share_in_degrees(self.good[:, ::-1])) > 0.5


def read_points(
    located: Located,
    what: str,
    settings: Settings,
    pick: Callable[[Sequence[Any]], Sequence[Any]],
    *,
    crs: CRS | None,
    own: bool = False,
    polygons: bool = False,
    prefer: str | None = None,
    hint: tuple[str, str] | None = None,
) -> Points:
    """Read positions, and the columns that `pick` chooses.

    `crs` and `own` are as for `find_position`. With `polygons`, a point inside each polygon stands for it.
    `prefer` is a layer, and `hint` a pair of columns, to take if present.
    """
    if (settings.x is None) != (settings.y is None):
        raise InputError(
            "Give both --x and --y, or neither. For one column that holds both, give --geometry."
        )

    def position(heading: Heading) -> Any:
        if hint is not None and not heading.spatial and set(hint) <= set(heading.columns):
            return named_pair(*hint)
        return find_position(heading, what, settings, crs, own)

    def all_columns(heading: Heading) -> list[Any]:
        return [*position_columns(position(heading)), *pick(heading.columns)]

    is_header = partial(names_position, settings=settings)
    request = Request(what, all_columns, is_header, settings.encoding, located.layer, prefer)
    table = read_table(located.data, request)
    found, decimal = position(table.heading), "." if table.separator == "," else None
    if isinstance(found, Pair):
        points = _from_two_columns(table, found, settings.decimal, decimal, what)
    elif found is None:
        points = Points(table, *from_geometry(np.asarray(table.geometry), what, polygons), usable(table.crs))
    else:
        points = _from_one_column(table, found, crs, what, polygons)
    return replace(
        points,
        table=replace(table, geometry=None),  # Millions of shapely objects outweigh all the rest.
        reasons=flag_rows(points, on_plane=is_plane(crs or points.crs)),
        decimal=points.decimal or decimal,
        notes=table.notes + points.notes,
    )


def _from_two_columns(table: Table, pair: Pair, decimal: str | None, hint: str | None, what: str) -> Points:
    x, y = (parse_coordinates(table.frame[name], name, decimal, hint) for name in (pair.x, pair.y))
    crossed = x.latitudes | y.longitudes
    if crossed.mean() > 0.5:
        raise InputError(swapped(what))
    return Points(
        table,
        np.column_stack([x.numbers.values, y.numbers.values]),
        np.where(x.numbers.unreadable | y.numbers.unreadable | crossed, UNREADABLE, GOOD),
        columns=(pair.x, pair.y),
        degrees=pair.degrees or bool((x.angles & y.angles).mean() > 0.5),
        decimal=x.numbers.mark or y.numbers.mark,
        notes=x.numbers.notes + y.numbers.notes,
    )


def _from_one_column(table: Table, name: Any, crs: CRS | None, what: str, polygons: bool) -> Points:
    column = table.frame[name]
    if not any(map(is_shape, column)):
        paired = parse_pairs(column, crs)
        if np.isnan(paired.xy).all():
            raise InputError(
                f"The column '{name}' of {what} holds no location that can be read. Write them like "
                "POINT (-83.6334 41.6433) or (41.6433, -83.6334). Addresses must be geocoded first."
            )
        reasons = np.where(paired.unreadable, UNREADABLE, GOOD)
        return Points(table, paired.xy, reasons, None, (name,), paired.degrees, paired.order_assumed)
    shapes, stated = parse_shapes(column)
    xy, reasons = from_geometry(shapes, what, polygons)
    unread = np.flatnonzero(shapely.is_missing(shapes))
    reasons[unread] = [UNREADABLE if "(" in pair_text(cell) else GOOD for cell in column.iloc[unread]]
    return Points(table, xy, reasons, usable(stated), (name,))


def from_geometry(geometry: Array, what: str, polygons: bool) -> tuple[Array, Array]:
    """Each row's position, NaN where it has none, and its reason."""
    present = ~(shapely.is_missing(geometry) | shapely.is_empty(geometry))
    single = present & (shapely.get_num_coordinates(geometry) == 1)
    xy = np.full((len(geometry), 2), np.nan)
    xy[single] = shapely.get_coordinates(geometry[single])
    if polygons:
        areas = present & (shapely.get_dimensions(geometry) == 2)
        xy[areas] = shapely.bounds(shapely.point_on_surface(geometry[areas]))[:, :2]
        single |= areas
    if present.any() and not single.any():
        raise InputError(
            f"The geometries of {what} are lines, polygons or clusters, not single points. "
            "Choose another layer, or turn them into points (their centroids, say)."
        )
    return xy, np.where(present & ~single, NOT_A_POINT, GOOD)


def flag_rows(points: Points, on_plane: bool) -> Array:
    """The reasons, with those that show in a row's length or in its coordinates."""
    xy, reasons = points.xy, points.reasons.astype(np.int8)
    if points.table.ragged is not None:
        reasons[points.table.ragged] = RAGGED
    for reason, hit in ((BLANK, np.isnan(xy)), (IMPOSSIBLE, np.isinf(xy))):
        reasons[(reasons == GOOD) & hit.any(axis=1)] = reason
    if not on_plane:  # There, the origin is a place like any other.
        reasons[(reasons == GOOD) & (xy == 0).all(axis=1)] = ZERO
    return reasons


def tally(reasons: Array) -> str:
    """Such as "blank coordinates: 3; outside the study area: 18"."""
    counts = np.bincount(reasons, minlength=len(REASONS))
    return "; ".join(f"{REASONS[reason]}: {counts[reason]:,}" for reason in np.flatnonzero(counts) if reason)


# Choosing the columns that say where each row is.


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
    if heading.location is not None:
        return heading.location
    if heading.locations:
        remedy = "Choose one with --geometry." if own else "Call one of them geometry."
        raise InputError(f"Several columns of {what} hold locations: {listed(heading.locations)}. {remedy}")
    raise InputError(f"No coordinates were found in {what}, whose columns are {listed(columns)}. {remedy}")


def position_columns(position: Any) -> list[Any]:
    """The columns to load for what `find_position` found."""
    if isinstance(position, Pair):
        return [position.x, position.y]
    return [] if position is None else [position]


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
