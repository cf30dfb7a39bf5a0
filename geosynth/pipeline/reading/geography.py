"""Where the confidential points are: their CRS, the area and its land, the pool, and who is left out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from geosynth import randomness
from geosynth.errors import InputError, Note
from geosynth.geo import georeferencing
from geosynth.geo.addresses import AddressFile, Pool, make_pool, read_addresses
from geosynth.geo.area import (
    Exclusion,
    check_excluded_records,
    polygons_in_metres,
    read_exclusion,
    shapes_in_metres,
    unite,
)
from geosynth.geo.landmarks import Landmark, read_landmark
from geosynth.geo.layers import Places, check_places, read_places, read_zones
from geosynth.geo.projection import (
    SCALE_TOLERANCE,
    Projection,
    choose_projection,
    plane_projection,
    scale_error,
)
from geosynth.geo.streets.network import Network
from geosynth.geo.streets.reading import make_network, read_street_file, read_streets
from geosynth.geo.zones import Sheet, sheets_of
from geosynth.io.read.crs import is_plane
from geosynth.io.read.layers import Geometries, read_geometries
from geosynth.io.read.points import GOOD, OUTSIDE, RAGGED, ZERO_COUNT, Points, tally
from geosynth.io.read.source import locate
from geosynth.marks.missing import MissingCodes
from geosynth.options import Settings
from geosynth.pipeline.reading.readers import NOT_PUBLIC, Reader
from geosynth.protection import public_layers
from geosynth.protection.public_layers import area_to_publish, check_pool, coarse_area
from geosynth.records import Array, Records

# An area is drawn around points along the streets, so many metres apart.
STREET_POSTS = 100.0


@dataclass(frozen=True)
class Placed:
    """`xy`, `source_xy` and `reasons` cover every input row.

    `source_xy` and `public_area`, the area to publish, are in the points' CRS; `xy` and `area` are in metres.
    """

    projection: Projection
    area: Any
    public_area: Any
    xy: Array
    source_xy: Array
    reasons: Array
    exclusion: Exclusion | None
    pool: Pool | None
    notes: tuple[Note, ...]

    @property
    def land(self) -> Any:
        """The part of the area in which a synthetic point may fall."""
        return self.area if self.exclusion is None else self.exclusion.land


def place(
    points: Points,
    given: CRS | None,
    missing: MissingCodes,
    settings: Settings,
    person: Array | None,
    reader: Reader,
) -> Placed:
    check = _Checks(reader)
    check.usable(points.reasons)
    polygons = None
    if settings.area is not None:
        located = locate(settings.area, "the area")
        polygons = read_geometries(located, "the area", given or points.crs, encoding=settings.encoding)
    crs, notes = georeferencing.own_crs(points, given, polygons)
    notes += check(georeferencing.check_own_units, points, crs)
    points, said = georeferencing.settle_order(points, crs, polygons)
    notes += said
    addresses = None if settings.addresses is None else read_addresses(settings, crs, missing)
    streets = None
    if not reader.follows_records and polygons is None and addresses is None:
        streets = read_street_file(settings, crs)
    projection, said = _projection(points, crs, polygons, addresses, streets)
    notes += said
    xy, reasons = georeferencing.to_metres(points, crs, projection, to_360=not reader.follows_records)
    check.usable(reasons)
    area, said = _area(one_each(xy, reasons == GOOD, person), projection, polygons, addresses, streets)
    reasons = georeferencing.mark_outside(xy, reasons, area)
    notes += said + check(
        georeferencing.check_not_swapped, points, crs, reasons, area, projection, "the points"
    )
    notes += check.usable(reasons, is_plane(crs))
    used = xy[reasons == GOOD]
    exclusion, pool = None, None
    if settings.exclude:
        exclusion, said = read_exclusion(settings, area, projection)
        notes += said
    if addresses is not None:
        pool, said = make_pool(addresses, area, exclusion, projection)
        notes += said + reader.check_layer(check_pool, pool, used)
    public_area, said = area_to_publish(
        area, polygons, projection, points.xy[np.isin(reasons, (GOOD, OUTSIDE))], not reader.follows_records
    )
    notes += said
    return Placed(projection, area, public_area, xy, points.xy, reasons, exclusion, pool, tuple(notes))


def one_each(xy: Array, used: Array, person: Array | None) -> Array:
    """One of each person's places, among the rows that are `used`."""
    no_marks = np.empty((len(xy), 0), int)
    records = Records(xy, no_marks, no_marks, person).take(used)
    return records.xy[records.one_row_each(randomness.fixed())]


def _projection(
    points: Points,
    crs: CRS,
    polygons: Geometries | None,
    addresses: AddressFile | None,
    streets: Geometries | None,
) -> tuple[Projection, list[Note]]:
    if is_plane(crs):
        return plane_projection(crs), []
    notes = []
    if polygons is not None:
        lonlat = georeferencing.boundary_lonlat(polygons, crs)
    elif addresses is not None:
        lonlat = georeferencing.core_lonlat(addresses.points.good, addresses.crs, "the addresses")
    elif streets is not None:
        lonlat = georeferencing.core_lonlat(
            shapely.get_coordinates(streets.geometries), streets.crs or crs, "the streets"
        )
    else:
        notes = georeferencing.check_region(points.good, crs)
        lonlat = georeferencing.core_lonlat(points.good, crs, "the points")
    projection = choose_projection(crs, lonlat)
    error = scale_error(projection.metric, lonlat)
    if error > 2 * SCALE_TOLERANCE:
        notes.append(Note(f"The area is so large that distances at its edge are off by up to {error:.0%}."))
    return projection, notes


def _area(
    xy: Array,
    projection: Projection,
    polygons: Geometries | None,
    addresses: AddressFile | None,
    streets: Geometries | None,
) -> tuple[Any, list[Note]]:
    if polygons is not None:
        shapes, notes = polygons_in_metres(polygons, projection, "the area")
        return unite(shapes), notes
    if addresses is not None:
        places, reasons = georeferencing.to_metres(addresses.points, addresses.crs, projection)
        area = coarse_area(places[reasons == GOOD], "the addresses")
        return area, [Note("No --area was given, so a coarse one is drawn around the addresses.")]
    if streets is not None:
        lines = shapely.segmentize(shapes_in_metres(streets, projection, "the streets")[0], STREET_POSTS)
        area = coarse_area(shapely.get_coordinates(lines), "the streets")
        return area, [Note("No --area was given, so a coarse one is drawn around the streets.")]
    text = (
        "No --area was given, so a coarse one is drawn around the records. Synthetic points may fall in "
        "water or beyond your boundary: give --area or --addresses for a better result."
    )
    return coarse_area(xy, "the records"), [Note(text, warning=True)]


class _Checks:
    """A reader's checks of the points, which remembers the refusals that the reader has waived."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._refusals = reader, list[InputError]()

    def __call__(self, check: Callable[..., list[Note] | None], *arguments: Any) -> list[Note]:
        def remembered() -> list[Note] | None:
            try:
                return check(*arguments)
            except InputError as error:
                self._refusals.append(error)
                raise

        return self._reader.check(remembered)

    def usable(self, reasons: Array, on_plane: bool = False) -> list[Note]:
        """No run can go on without a record. The first check that failed is then the likeliest cause."""
        notes = self(_check_enough, reasons, on_plane)
        if self._refusals and not (reasons == GOOD).any():
            raise self._refusals[0]
        return notes


def _check_enough(reasons: Array, on_plane: bool) -> list[Note]:
    reasons = reasons[reasons != ZERO_COUNT]  # Such a row has no record to lose.
    used = int((reasons == GOOD).sum())
    if used == len(reasons):
        return []
    if used < georeferencing.LEAST_SHARE * len(reasons):
        outside = (reasons == OUTSIDE).sum() > len(reasons) / 2
        remedy = "that --area is the right place, and each file's CRS" if outside else "--x, --y and --crs"
        if outside and on_plane:
            remedy = "that --area is on the points' plane and in their unit, as --crs local needs"
        if (reasons == RAGGED).sum() > len(reasons) / 2:
            remedy = "that the header names every column, and that cells which hold the separator are quoted"
        raise InputError(
            f"Only {used:,} of {len(reasons):,} rows can be used ({tally(reasons)}). Check {remedy}."
        )
    text = f"{used:,} of {len(reasons):,} rows are used. Left out: {tally(reasons)}."
    return [Note(text, warning=used < 0.95 * len(reasons))]


def read_geography(
    placed: Placed, xy: Array, person: Array | None, missing: MissingCodes, settings: Settings, reader: Reader
) -> tuple[Network | None, dict[str, Landmark], int | None, list[Note]]:
    """The streets, the sources and the count of records on excluded land, each checked against the records.

    `xy` and `person` are those of the records that are used.
    """
    if settings.streets is None and not settings.exclude and not settings.distance_to:
        return None, {}, None, []
    area, places = placed.area, public_layers.independent_places(xy, person)
    network, landmarks, excluded_records, notes = None, {}, None, []
    if placed.exclusion is not None:
        notes += reader.check_layer(public_layers.check_exclusion, placed.exclusion, area, places)
        excluded_records = int(placed.exclusion.covers(xy).sum())
        notes += reader.check(check_excluded_records, excluded_records, len(xy), settings)
    if settings.streets is not None:
        streets, read = read_streets(settings, area, placed.projection, missing)
        notes += reader.check_layer(public_layers.check_street_lines, streets.lines, area, places)
        network, made = make_network(streets, placed.land, places)
        notes += read + made + reader.check_layer(public_layers.check_dead_ends, network, area, places)
    for name in settings.distance_to:
        landmarks[name], said = read_landmark(name, settings, area, placed.projection)
        notes += said + reader.check_layer(public_layers.check_landmark, name, landmarks[name], area, places)
    return network, landmarks, excluded_records, notes


def read_districts(
    by_place: Mapping[str, str],
    placed: Placed,
    xy: Array,
    person: Array | None,
    missing: MissingCodes,
    settings: Settings,
    reader: Reader,
) -> tuple[dict[str, Places], Places | None, tuple[Sheet, ...], list[Note]]:
    """The polygons of each --by-place and of --zones, and the sheets of those whose counts are kept.

    Keeping the counts of polygons that were drawn around the records would put synthetic points on real ones.
    Zones can still serve the report, whereas the labels of --by-place would show such polygons to anyone.
    """
    area, places, notes = placed.area, {}, []

    def may_shape_the_fit(what: str, layer: Places, danger: str = "") -> bool:
        records = public_layers.independent_places(xy, person)
        try:
            notes.extend(reader.check_layer(public_layers.check_zones, what, layer, area, records))
        except InputError as error:
            notes.append(Note(f"{error} Their counts are not kept.", warning=True, danger=danger))
            return False
        return True

    for typed, name in by_place.items():
        places[name], said = read_places(name, settings.by_place[typed], area, placed.projection, missing)
        notes += said + reader.check(check_places, name, places[name], xy)
    zones = None if settings.zones is None else read_zones(settings.zones, placed.projection)
    if zones is not None and not shapely.intersects(area, zones.geometries).any():
        notes.append(Note("No zone reaches into the study area. Check --zones and its CRS.", warning=True))
    sheets = sheets_of(
        zones if zones is not None and may_shape_the_fit("--zones", zones) else None,
        [layer for name, layer in places.items() if may_shape_the_fit(f"'{name}'", layer, NOT_PUBLIC)],
        area,
    )
    return places, zones, sheets, notes
