"""The area, the address pool and the map layers shape a release in detail, so none may show the records."""

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.errors import InputError, Note, counted
from geosynth.geo.addresses import Pool
from geosynth.geo.area import Exclusion, distinct, inside, polygon_parts, position_keys
from geosynth.geo.landmarks import Landmark
from geosynth.geo.layers import Places
from geosynth.geo.projection import Projection, repair, transform
from geosynth.geo.streets.network import Network, linked_sets
from geosynth.io.read.layers import Geometries
from geosynth.records import Array

# The study area is published, so its boundary must show no record.

SMALLEST_CELL_METRES = 1000.0
PLACES_PER_CELL = 5


def coarse_area(xy: Array, what: str) -> Any:
    """Large square cells, on a round lattice, with several distinct places in or beside them.

    A record far from the rest, or a pile of them at one place, neither adds a cell nor sets their size.
    """
    places = distinct(xy)[0]
    trim = min(max(1, len(places) // 20), (len(places) - 1) // 2)
    ordered = np.sort(places, axis=0)
    options = []
    across = np.clip(np.sqrt(len(places) / 10), 1, 6)
    for side in _round_lengths((ordered[-1 - trim] - ordered[trim]).max() / across):
        cells, counts = distinct(np.floor(places / side))
        kept = _busy(cells, counts)
        if len(kept):
            options.append((side, kept, counts[np.isin(position_keys(cells), position_keys(kept))].sum()))
    # Cells grow only if that takes in several more places.
    for side, kept, held in options:
        if held > max(option[2] for option in options) - PLACES_PER_CELL:
            return _without_holes(_squares(kept, side))
    raise InputError(
        f"{what.capitalize()} are at too few places to draw an area that hides them. Give --area."
    )


def area_to_publish(
    area: Any, polygons: Geometries | None, projection: Projection, xy: Array, private: bool = False
) -> tuple[Any, list[Note]]:
    """The area in the points' CRS, or a coarse one if it was drawn through `xy`, the records in that CRS.

    For a `private` release such an area is refused: it is no public layer.
    """
    notes = []
    if polygons is not None:
        crs = polygons.crs or projection.crs
        corners = shapely.get_coordinates(polygons.geometries)
        centimetre = 1e-7 if crs.is_geographic else 0.01 / max(crs.axis_info[0].unit_conversion_factor, 1)
        xy = transform(xy, projection.crs, crs)
        if _drawn_through(corners, xy[np.isfinite(xy).all(axis=1)], centimetre):
            if private:
                raise InputError(
                    "The area runs through real records, as their hull or bounding box does, which would "
                    "break the guarantee of --epsilon. Give --area an official boundary."
                )
            area = _covering_cells(area)
            text = (
                "The area runs through real records, as their hull or bounding box does, so a coarse outline "
                "is published instead. Synthetic points still trace it: give --area an official boundary."
            )
            notes.append(Note(text, warning=True))
    return repair(projection.geometry_from_metres(area)), notes


def _covering_cells(area: Any) -> Any:
    """The large cells, on a round lattice, that `area` reaches into."""
    low, high = np.reshape(area.bounds, (2, 2))
    side = _round_lengths((high - low).max() / 12)[0]
    first, last = np.floor(low / side), np.floor(high / side)
    cells = first + np.indices((last - first + 1).astype(int)).reshape(2, -1).T
    boxes = shapely.box(*(cells * side).T, *((cells + 1) * side).T)
    return _squares(cells[shapely.intersects(area, boxes)], side)


def _drawn_through(vertices: Array, xy: Array, tolerance: float) -> bool:
    """Whether records mark out a boundary, as they do their hull or their bounding box."""
    corners = distinct(vertices)[0]
    reach = np.abs([corners.min(axis=0) - xy.min(axis=0), corners.max(axis=0) - xy.max(axis=0)])
    distance, nearest = KDTree(corners).query(xy, distance_upper_bound=tolerance)
    on_records = len(np.unique(nearest[np.isfinite(distance)]))
    return bool((reach < tolerance).all()) or on_records >= max(3, len(corners) / 4)


def _round_lengths(least: float) -> list[float]:
    """The first few of 1, 2, 5, 10, ... km that reach `least` metres."""
    lengths = (SMALLEST_CELL_METRES * step * 10**power for power in range(7) for step in (1, 2, 5))
    return [length for length in lengths if length >= least][:3]


def _busy(cells: Array, counts: Array) -> Array:
    """The cells that hold enough places together with their eight neighbours."""
    around = np.indices((3, 3)).reshape(2, -1).T - 1
    near = (cells[:, None] + around).reshape(-1, 2)
    _, first, owner = np.unique(position_keys(near), return_index=True, return_inverse=True)
    return near[first[np.bincount(owner, np.repeat(counts, len(around))) >= PLACES_PER_CELL]]


def _squares(cells: Array, side: float) -> Any:
    return shapely.union_all(shapely.box(*(cells * side).T, *((cells + 1) * side).T)).simplify(0)


def _without_holes(area: Any) -> Any:
    return shapely.union_all(shapely.polygons(shapely.get_exterior_ring(polygon_parts(area))))


# Synthetic points go to the pool's addresses, so a pool must not be the records themselves.

# A record counts as being at its nearest address up to this distance: geocoders disagree by a rooftop.
SAME_METRES = 25.0
FAR_METRES = 100.0
MOST_OCCUPIED = 2 / 3
NEIGHBOURS = 20


def check_pool(pool: Pool, xy: Array) -> list[Note]:
    """Refuse a pool that would give away the records at `xy`, and warn of records that it does not serve."""
    # Flats share a position, and repeating a position hides nothing.
    first = np.flatnonzero(np.r_[True, (np.diff(pool.xy, axis=0) != 0).any(axis=1)])
    tree = KDTree(pool.xy[first], balanced_tree=False, compact_nodes=False)
    # From west to east, as the pool is, each search finds the last one's addresses in the processor's cache.
    distance, nearest = tree.query(xy[np.argsort(xy[:, 0])], distance_upper_bound=FAR_METRES)
    occupied = np.bincount(nearest[distance <= SAME_METRES], minlength=len(first)) > 0
    # Large buildings nearly all hold a record, so weights count only when the rest are mere decoys.
    by_weight = np.add.reduceat(pool.weights, first)[occupied].sum() / pool.weights.sum()
    if occupied.mean() > MOST_OCCUPIED or by_weight > 0.95:
        raise InputError(
            "The address pool is little more than the confidential points themselves: "
            f"{max(occupied.mean(), by_weight):.0%} of it is at a record, so synthetic points would show "
            "where the real ones are. Give --addresses a full address register, or leave the option out."
        )
    notes = []
    if occupied.mean() > MOST_OCCUPIED / 2:
        text = (
            f"{occupied.mean():.0%} of the pool's addresses hold a real record. Use it only if it is public."
        )
        notes.append(Note(text, warning=True))
    notes += _check_neighbourhoods(tree, occupied)
    if far := int(np.isinf(distance).sum()):
        text = (
            f"No address of the pool is within {FAR_METRES:.0f} m of {counted(far, 'record')}. They are "
            "kept, but synthetic points go to addresses only: check that the pool is complete."
        )
        notes.append(Note(text, warning=True))
    return notes


def _check_neighbourhoods(tree: KDTree, occupied: Array) -> list[Note]:
    """A register that covers part of the area, with the records added to it, is safe only on average."""
    homes = np.flatnonzero(occupied)
    step = 1 + len(homes) // 100_000
    around = tree.query(tree.data[homes[::step]], k=list(range(1, min(NEIGHBOURS, tree.n) + 1)))[1]
    exposed = int((occupied[around].mean(axis=1) >= 0.9).sum()) * step
    cause = f"around {counted(exposed, 'address', 'addresses')} with a record, nearly all others hold one too"
    if exposed > len(homes) / 4:
        raise InputError(
            f"In part of the area the address pool is little more than the confidential points: {cause}. "
            "Give --addresses a register of the whole area, or leave the option out."
        )
    text = f"The pool is thin in places: {cause}, so synthetic points there show real homes."
    return [Note(text, warning=True)] if exposed else []


# Streets, sources, zones and excluded land shape the release in detail, so none may come from the records.
#
# Real records do sit on public features, and a dense file can occupy nearly all of them. But they fall there
# by chance, so where many features hold just one record, many others hold none. However unequal their
# chances, about f1² / 2 f2 or more are empty, where f1 hold one record and f2 two (Chao's lower bound). A
# layer that was drawn from the records has the single records without the empty features.

# A record within so many metres of a corner or a line is on it, whatever rounding did to either.
ON_METRES = 1.0
# A vertex at which a line turns by less than this is no corner.
STRAIGHT = np.radians(0.5)
# The distances at which features may have been picked for being near a record.
REACHES = (ON_METRES, 3.0, 10.0, 20.0, 40.0, 80.0, 160.0)
# A buffer's corners lie at its radius from a record, to within this factor.
SAME_RADIUS = 1.02
# A layer is refused if this share of its features is occupied, and if chance would have left empty at least
# so many of them, and so many times more than are.
NEARLY_ALL, FEWEST_EMPTY, TOO_FEW = 0.9, 20, 5
MOST_FEATURES = 2000
# A dead end of up to so many metres is a stub. These shares of the records' places, at most, may be on a stub
# and at its tip.
STUB_METRES, MOST_ON_STUBS, MOST_AT_TIPS = 50.0, 0.75, 0.25
# Dead ends are suspect only if so many stop at a record, and so many times more often than other vertices.
FEWEST_TIPS, TIP_RATIO = 20, 3
# Chao's bound is unsteady for tips, of which few hold two records, so it must be exceeded further.
TOO_FEW_TIPS = 2 * TOO_FEW
# Fewer junctions or vertices than this tell little of how often one is at a record.
ENOUGH_SPOTS = 100


def independent_places(xy: Array, person: Array | None) -> Array:
    """The records as these guards count them. A person's many rows at one place are one, and so are the
    rows of a panel, in which every place is repeated alike."""
    if person is not None:
        xy = np.unique(np.column_stack([xy, person]), axis=0)[:, :2]
    places, counts = distinct(xy)
    return np.repeat(places, counts // np.gcd.reduce(counts), axis=0)


def check_street_lines(lines: Array, area: Any, xy: Array) -> None:
    """For the lines as they were drawn: a path through the records can cross itself too often to be noded."""
    if cause := _traced(lines, area, xy, "line"):
        raise _refusal("The streets", cause, "Give --streets a whole public street map")


def check_dead_ends(network: Network, area: Any, xy: Array) -> None:
    """Stubs that were added to real streets leave most lines innocent."""
    places = distinct(xy)[0]
    loose_ends = (network.degree[network.ends] == 1).sum(axis=1)
    is_stub = network.length <= STUB_METRES * loose_ends
    dead_ends = np.flatnonzero((network.degree == 1) & inside(area, network.nodes))
    marked = np.append(network.lines[is_stub], shapely.points(network.nodes[dead_ends]))
    on_stubs = len(np.unique(shapely.STRtree(shapely.points(places)).query(marked, "dwithin", ON_METRES)[1]))

    tree = KDTree(xy)
    distance, record = tree.query(network.nodes[dead_ends], k=3)
    counts = (distance <= ON_METRES).sum(axis=1)
    tips, stub_tips = (counts > 0).sum(), (counts > 0)[np.isin(dead_ends, network.ends[is_stub])].sum()
    favoured = tips >= max(FEWEST_TIPS, TIP_RATIO * len(dead_ends) * _usual_share(network, area, tree))
    # Snapping records to the nearest street favours tips too, but it puts few there, and those by chance.
    planted = stub_tips > MOST_AT_TIPS * len(places) or _too_few_empty(counts, record[:, 0], TOO_FEW_TIPS)
    if favoured and planted:
        cause = f"{tips:,} dead ends stop at a record"
    elif on_stubs >= FEWEST_TIPS and on_stubs > MOST_ON_STUBS * len(places):
        cause = f"{on_stubs / len(places):.0%} of the records' places have a dead end of their own"
    else:
        return
    remedy = "Give --streets a public street map without them (for public driveways, give --addresses)"
    raise _refusal("The streets", cause, remedy)


def _usual_share(network: Network, area: Any, records: KDTree) -> float:
    """The share of junctions that are at a record, or if it is higher, that of all vertices but dead ends."""
    vertices = shapely.get_coordinates(network.lines)
    vertices = vertices[~np.isin(position_keys(vertices), position_keys(network.nodes[network.degree == 1]))]
    shares = []
    for spots in network.nodes[network.junctions], vertices:
        distance = records.query(spots[inside(area, spots)], distance_upper_bound=ON_METRES)[0]
        shares.append(np.isfinite(distance).sum() / max(len(distance), ENOUGH_SPOTS))
    return max(shares)


def check_landmark(name: str, landmark: Landmark, area: Any, xy: Array) -> list[Note]:
    """A source too small to judge draws a warning if it is made of records' places alone."""
    if cause := _traced(landmark.shapes, area, xy, "shape"):
        raise _refusal(f"The shapes of '{name}'", cause, "Give --distance-to a public layer")
    if (KDTree(xy).query(shapely.get_coordinates(landmark.shapes))[0] > ON_METRES).any():
        return []
    text = (
        f"Each point of the source '{name}' is at a real record, and synthetic points may gather there. "
        "Use it only if its place is public."
    )
    return [Note(text, warning=True)]


def check_exclusion(exclusion: Exclusion, area: Any, xy: Array) -> None:
    """Holes show where the records are as well as islands do."""
    remedy = "Give --exclude a public layer, such as water"
    for what, shapes in exclusion.layers.items():
        if cause := _traced(shapes, area, xy, "polygon"):
            raise _refusal(f"The polygons of {what}", cause, remedy)
    if cause := _picked(polygon_parts(exclusion.land), area, xy, "piece of land that is left"):
        raise _refusal("The polygons of the excluded land", cause, remedy)


def check_zones(what: str, zones: Places, area: Any, xy: Array) -> None:
    """Each polygon is judged by itself, since under one name the buffers of all records are a crowd."""
    if cause := _traced(polygon_parts(np.array(zones.geometries, object)), area, xy, "polygon"):
        raise _refusal(f"The polygons of {what}", cause, "Give a public layer, such as all the districts")


def _refusal(subject: str, cause: str, remedy: str) -> InputError:
    return InputError(
        f"{subject} seem to be drawn from the confidential points themselves: {cause}, so synthetic points "
        f"would show where the real ones are. {remedy}, or leave the option out."
    )


def _traced(shapes: Array, area: Any, xy: Array, noun: str) -> str | None:
    """What gives the shapes away, if anything does."""
    return _drawn_around(shapes, area, xy) or _picked(shapes, area, xy, noun)


def _drawn_around(shapes: Array, area: Any, xy: Array) -> str | None:
    """Corners at the records, as of a path, a tree or a triangulation; or all equally far, as of buffers."""
    corners, figure = _corners(shapes)
    # The area's own outline says nothing, and a layer that was cut to it has many corners there.
    within = inside(area.buffer(-ON_METRES, quad_segs=1), corners)
    if not within.any():
        return None
    distance, record = KDTree(xy).query(corners[within], k=3)
    radius = max(ON_METRES, SAME_RADIUS * np.median(distance[:, 0]))
    if _too_full((distance <= radius).sum(axis=1), record[:, 0]):
        return f"nearly every corner is {'at' if radius == ON_METRES else 'equally far from'} a record"
    # A figure that was added to a public layer shares no corner with it.
    figure, counts = figure[within], (distance <= ON_METRES).sum(axis=1)
    order = np.argsort(figure, kind="stable")
    starts = np.append(0, np.bincount(figure).cumsum())
    for one in np.flatnonzero(np.bincount(figure, counts == 1) >= FEWEST_EMPTY):
        rows = order[starts[one] : starts[one + 1]]
        if _too_full(counts[rows], record[rows, 0]):
            return "in one connected part nearly every corner is at a record"
    return None


def _corners(shapes: Array) -> tuple[Array, Array]:
    """The distinct corners, and a label that is the same for those of shapes that share one."""
    xy, shape = shapely.get_coordinates(shapely.remove_repeated_points(shapes), return_index=True)
    step = np.diff(position_keys(xy))
    straight = np.zeros(len(xy), bool)
    straight[1:-1] = (shape[:-2] == shape[2:]) & (np.abs(np.angle(step[1:] * step[:-1].conj())) < STRAIGHT)
    xy, shape = xy[~straight], shape[~straight]
    _, first, corner = np.unique(position_keys(xy), return_index=True, return_inverse=True)
    follows = np.flatnonzero(np.diff(shape) == 0)
    return xy[first], linked_sets(corner[follows], corner[follows + 1], len(first))


def _picked(shapes: Array, area: Any, xy: Array, noun: str) -> str | None:
    """Shapes that are there only because a record is on them or near them."""
    shapely.prepare(area)
    shapes = shapes[shapely.intersects(area, shapes)]
    shapes = shapes[np.lexsort(shapely.bounds(shapes).T)][:: 1 + len(shapes) // MOST_FEATURES]
    places, records = distinct(xy)
    tree = shapely.STRtree(shapely.points(places))
    for reach in REACHES:
        shape, place = tree.query(shapes, "dwithin", reach)
        counts, holder = np.bincount(shape, records[place], len(shapes)), np.zeros(len(shapes), int)
        holder[shape] = place
        if _too_full(counts, holder):
            return f"nearly every {noun} has a record within {reach:.0f} m"
        shapes_left = (counts <= 1).sum()
        if shapes_left * (shapes_left - 1) / 2 < FEWEST_EMPTY:  # A longer reach only fills them further.
            break
    return None


def _too_full(counts: Array, holder: Array) -> bool:
    return (counts > 0).sum() >= NEARLY_ALL * len(counts) and _too_few_empty(counts, holder, TOO_FEW)


def _too_few_empty(counts: Array, holder: Array, times: int) -> bool:
    """Whether chance would leave `times` as many empty. `holder` is the record of those with just one."""
    empty, once, twice = ((counts == count).sum() for count in range(3))
    # Features that share their one record are a single piece of evidence.
    weight = len(np.unique(holder[counts == 1])) / max(once, 1)
    empty, once, twice = weight * empty, weight * once, weight * twice
    by_chance = once * (once - 1) / (2 * (twice + 1))
    return bool(by_chance >= max(FEWEST_EMPTY, times * empty))
