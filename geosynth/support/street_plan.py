"""A network laid out as places for records: which of it is in the area, and what is known of each place."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.errors import InputError
from geosynth.network.features import NetworkFeatures, network_features
from geosynth.network.graph import JUNCTION_DEGREE, Network
from geosynth.network.pieces import CUTS, StraightPieces, cut_blocks, left_of, posts_along, room_beside
from geosynth.records import Array
from geosynth.space.area import inside
from geosynth.space.landmarks import Landmark
from geosynth.support.curves import SITE_SHARE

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


def lay_out(network: Network, area: shapely.Geometry, landmarks: Iterable[Landmark]) -> StreetPlan:
    pieces = cut_blocks(network)
    room = room_beside(pieces, posts_along(pieces))
    length = np.bincount(pieces.block, pieces.length, len(network))
    block_room = [np.bincount(pieces.block, side * pieces.length, len(network)) for side in np.sort(room).T]
    features = network_features(network, (block_room / np.maximum(length, 1e-9)).T)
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
