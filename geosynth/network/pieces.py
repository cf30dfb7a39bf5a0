"""Blocks cut into short straight pieces, and the room that each has to its left and right."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.network.graph import JUNCTION_DEGREE, Network
from geosynth.records import Array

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
        distance, post = posts.query(middle[open_] + radius[open_, None] * outwards[open_])
        # The piece's own posts, and those around a gentle bend, lie on the circle or barely within.
        inside = distance < 0.98 * radius[open_] - STRAIGHT_ENOUGH
        open_, to_post = open_[inside], posts.data[post[inside]] - middle[open_[inside]]
        radius[open_] = (to_post**2).sum(axis=1) / (2 * (to_post * outwards[open_]).sum(axis=1))
    return radius.reshape(-1, 2)
