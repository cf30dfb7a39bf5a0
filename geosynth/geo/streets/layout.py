"""A network laid out as places for records: which of it is in the area, and what is known of each place."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Self

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.errors import InputError
from geosynth.geo.area import inside
from geosynth.geo.landmarks import Landmark
from geosynth.geo.streets.features import NetworkFeatures, network_features
from geosynth.geo.streets.network import JUNCTION_DEGREE, Network
from geosynth.geo.streets.traffic import Traffic
from geosynth.geo.support.base import SITE_SHARE
from geosynth.parallel.threads import in_threads
from geosynth.records import Array

# Blocks cut into short straight pieces, and the room that each has to its left and right.

# A place further than this from every centre line, in metres, is on no street.
REACH = 60.0
# Blocks are cut at so many metres from a junction, since records thin out or thicken quickly there.
CUTS = np.array([12.0, 30.0])
# No piece is longer than this, unless the network is so large that there would be too many.
LONGEST, MOST_EVEN_PIECES = 50.0, 200_000
# Vertices that bend a line by less than so many metres are dropped.
STRAIGHT_ENOUGH = 0.25
# To measure room, streets are stood in for by points so many metres apart, and by no more than so many.
POST_SPACING, MOST_POSTS = 6.0, 1_000_000
ROOM_PASSES = 3


@dataclass(frozen=True)
class StraightPieces:
    """A piece runs from `middle - half` to `middle + half`. Its middle lies so far `along` its `block`."""

    middle: Array
    half: Array
    block: Array
    along: Array

    def __len__(self) -> int:
        return len(self.block)

    @property
    def length(self) -> Array:
        return 2 * np.hypot(*self.half.T)

    def take(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def parts(self, longest: Array | float) -> Array:
        """How many equal parts keep each within `longest`."""
        return np.ceil(self.length / longest).astype(int)

    def divided(self, longest: Array | float) -> Self:
        parts = self.parts(longest)
        owner = np.repeat(np.arange(len(self)), parts)
        whole, count = self.take(owner), parts[owner]
        # From -1 to 1 along the whole piece.
        place = (2 * (np.arange(len(owner)) - np.searchsorted(owner, owner)) + 1) / count - 1
        middle, along = whole.middle + place[:, None] * whole.half, whole.along + place * whole.length / 2
        return type(self)(middle, whole.half / count[:, None], whole.block, along)


def left_of(half: Array) -> Array:
    """Unit vectors at right angles; zero where `half` is."""
    return half[:, ::-1] * [-1, 1] / np.maximum(np.hypot(*half.T), 1e-12)[:, None]


def cut_blocks(network: Network) -> StraightPieces:
    xy, block = shapely.get_coordinates(
        shapely.simplify(network.lines, STRAIGHT_ENOUGH, preserve_topology=False), return_index=True
    )
    # All blocks are laid end to end on one axis, a metre apart, so that one search serves them all.
    is_first = np.diff(block, prepend=-1) > 0
    axis = np.cumsum(np.where(is_first, 1, np.hypot(*np.diff(xy, axis=0, prepend=xy[:1]).T)))
    start, stop = axis[is_first], axis[np.roll(is_first, -1)]
    wanted = (network.degree[network.ends] >= JUNCTION_DEGREE)[:, :, None]
    # A cut near the middle of a block would leave a sliver there.
    wanted = wanted & (2 * CUTS + CUTS[0] / 2 < (stop - start)[:, None, None])
    cuts = np.stack([start[:, None] + CUTS, stop[:, None] - CUTS], axis=1)[wanted]
    edges = np.unique(np.concatenate([axis, cuts]))
    corners = np.column_stack([np.interp(edges, axis, coordinate) for coordinate in xy.T])
    owner = np.searchsorted(start, edges, side="right") - 1
    pieces = StraightPieces(
        (corners[1:] + corners[:-1]) / 2,
        np.diff(corners, axis=0) / 2,
        owner[1:],
        (edges[1:] + edges[:-1]) / 2 - start[owner[1:]],
    )
    pieces = pieces.take((np.diff(owner) == 0) & (np.diff(edges) > 1e-3))
    return pieces.divided(max(LONGEST, network.length.sum() / MOST_EVEN_PIECES))


def posts_along(pieces: StraightPieces, spacing: float = POST_SPACING) -> KDTree:
    """Points that stand in for the centre lines."""
    spacing = max(spacing, pieces.length.sum() / MOST_POSTS)
    return KDTree(pieces.divided(spacing).middle, balanced_tree=False, compact_nodes=False)


def room_beside(pieces: StraightPieces, posts: KDTree) -> Array:
    """(pieces, 2): how far one can go to the left and right before another street is nearer, up to REACH.

    That is the radius of the largest empty circle that touches the piece's middle. A circle that holds a
    post shrinks to the one through that post, and so on.
    """
    middle, outwards = np.repeat(pieces.middle, 2, axis=0), np.repeat(left_of(pieces.half), 2, axis=0)
    outwards[1::2] *= -1
    radius, open_ = np.full(len(middle), REACH), np.arange(len(middle))
    for _ in range(ROOM_PASSES):
        centres = middle[open_] + radius[open_, None] * outwards[open_]
        distance, post = posts.query(centres, distance_upper_bound=REACH)
        # The piece's own posts, and those around a gentle bend, lie on the circle or barely within.
        held = distance < 0.98 * radius[open_] - STRAIGHT_ENOUGH
        open_, to_post = open_[held], posts.data[post[held]] - middle[open_[held]]
        radius[open_] = (to_post**2).sum(axis=1) / (2 * (to_post * outwards[open_]).sum(axis=1))
    return radius.reshape(-1, 2)


# The pieces and junctions that are in the area, with their positions and features.

# Pieces are cut down to so many metres where they leave the area, or pass a source.
SHORTEST = 10.0
# The room that the area leaves is found by halving so many times.
BISECTIONS = 5
# Points keep so many metres from the area's edge, which rounding must not carry them over.
EDGE_GAP = 0.05


class Position(IntEnum):
    """Where on the network a site is. The two in the middle end at the `CUTS`."""

    JUNCTION = 0
    CORNER = 1
    APPROACH = 2
    BLOCK = 3
    OFF_STREET = 4


@dataclass(frozen=True)
class StreetPlan:
    """One row for each junction and piece, with `xy`, `half` and `room` as in `StreetSites`.

    Attributes
    ----------
    position : int array
        Its `Position`.
    feature_row : int array
        Its row of `features`: a junction's for a junction and its corners, and otherwise its block's.
    """

    xy: Array
    half: Array
    room: Array
    position: Array
    feature_row: Array
    features: NetworkFeatures

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, rows: Array) -> Self:
        used, feature_row = np.unique(self.feature_row[rows], return_inverse=True)
        by_row = self.xy[rows], self.half[rows], self.room[rows], self.position[rows]
        return type(self)(*by_row, feature_row, self.features.take(used))


def lay_out(
    network: Network, area: shapely.Geometry, landmarks: Iterable[Landmark], threads: int = 1
) -> StreetPlan:
    pieces = cut_blocks(network)
    slow: list[Callable[[], Any]] = [
        lambda: room_beside(pieces, posts_along(pieces)),
        lambda: Traffic.of(network),
    ]
    room, traffic = in_threads(slow, threads)
    length = np.bincount(pieces.block, pieces.length, len(network))
    block_room = [np.bincount(pieces.block, side * pieces.length, len(network)) for side in np.sort(room).T]
    features = network_features(network, traffic, (block_room / np.maximum(length, 1e-9)).T)
    edge = KDTree(shapely.get_coordinates(shapely.segmentize(area, SHORTEST)))
    pieces, room = _divided(pieces, room, edge, landmarks)
    pieces, room = _within_area(pieces, room, area, edge)
    if not len(pieces):
        raise InputError(
            "No street lies where a point may fall. Check --streets, --exclude and --population."
        )
    position, node = _positions(network, pieces)
    corner, block = np.searchsorted(network.junctions, node), len(network.junctions) + pieces.block
    open_ = np.flatnonzero(inside(area, network.nodes[network.junctions]))
    nothing = np.zeros((len(open_), 2))
    return StreetPlan(
        xy=np.concatenate([network.nodes[network.junctions[open_]], pieces.middle]),
        half=np.concatenate([nothing, pieces.half], dtype=np.float32),
        room=np.concatenate([nothing, room], dtype=np.float32),
        position=np.concatenate([np.full(len(open_), Position.JUNCTION), position]).astype(np.int8),
        feature_row=np.append(open_, np.where(position == Position.CORNER, corner, block)),
        features=features,
    )


def _divided(
    pieces: StraightPieces, room: Array, edge: KDTree, landmarks: Iterable[Landmark]
) -> tuple[StraightPieces, Array]:
    """Shorter where they may cross the `edge` of the area, and near a source."""
    to_edge = edge.query(pieces.middle, distance_upper_bound=pieces.length.max() + SHORTEST)[0]
    longest = np.where(to_edge < (pieces.length + SHORTEST) / 2, SHORTEST, pieces.length)
    for landmark in landmarks:
        longest = np.minimum(longest, np.maximum(SITE_SHARE * landmark.distance(pieces.middle), SHORTEST))
    return pieces.divided(longest), np.repeat(room, pieces.parts(longest), axis=0)


def _within_area(
    pieces: StraightPieces, room: Array, area: shapely.Geometry, edge: KDTree
) -> tuple[StraightPieces, Array]:
    """The pieces that are wholly in the area, with no more room than is in it too."""
    kept, room = inside(area, pieces.middle), room.copy()
    reach = np.hypot(room.max(axis=1), pieces.length / 2) + SHORTEST
    near = np.flatnonzero(kept & (edge.query(pieces.middle, distance_upper_bound=reach.max())[0] < reach))

    def fits(rows: Array, side: int, depth: Array | float) -> Array:
        """Whether the ground to that depth on one side of each piece is in the area."""
        middle, half = pieces.middle[rows], pieces.half[rows]
        out = left_of(half) * (-1) ** side * np.reshape(depth + EDGE_GAP, (-1, 1))
        corners = np.stack([middle - half, middle + half, middle + half + out, middle - half + out], axis=1)
        return shapely.contains(area, shapely.polygons(corners))

    kept[near] = fits(near, 0, 0.0) & fits(near, 1, 0.0)
    for side in 0, 1:
        rows = near[kept[near]]
        rows = rows[~fits(rows, side, room[rows, side])]
        depth, step = np.zeros(len(rows)), room[rows, side]
        for _ in range(BISECTIONS):
            step = step / 2
            depth += step * fits(rows, side, depth + step)
        room[rows, side] = depth
    return pieces.take(kept), room[kept]


def _positions(network: Network, pieces: StraightPieces) -> tuple[Array, Array]:
    """Each piece's `Position`, and the node at the end of its block where the nearer junction is."""
    ends = network.ends[pieces.block]
    metres = np.column_stack([pieces.along, network.length[pieces.block] - pieces.along])
    metres[network.degree[ends] < JUNCTION_DEGREE] = np.inf
    nearer = np.arange(len(pieces)), metres.argmin(axis=1)
    return Position.CORNER + np.searchsorted(CUTS, metres[nearer]), ends[nearer]
