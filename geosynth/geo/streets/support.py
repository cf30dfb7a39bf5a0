"""Streets: a record can be at a junction, along a block or beside it, or on land far from any street."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.geo import regions
from geosynth.geo.quadtree import Quadtree
from geosynth.geo.streets.layout import REACH, Position, StraightPieces, StreetPlan, left_of, posts_along
from geosynth.geo.streets.network import AT_JUNCTION
from geosynth.geo.support.base import Sites
from geosynth.geo.support.cells import Cells, CellSites
from geosynth.geo.zones import Sheet, zones_at
from geosynth.records import Array, chunks

# A record's piece is the nearest among so many with the nearest middles.
NEAR_PIECES = 16
RECORDS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Streets(Cells):
    """The cells that are far from every street, and the `plan` for the rest.

    A site weighs one if it is a junction, and else its metres or square metres; times any people per square
    metre. Those units do not compare, so a method must learn what each position is worth.
    """

    plan: StreetPlan

    @property
    def is_layered(self) -> bool:
        return True

    def within(self, part: shapely.Geometry) -> Self:
        return replace(super().within(part), plan=self.plan.take(regions.within(part, self.plan.xy)))

    def sites(self, tree: Quadtree, regular: bool, rng: np.random.Generator) -> Sites:
        plan, cells = self.plan, self._cells(tree, regular)
        land = cells.take(np.isinf(self._posts.query(cells.xy, distance_upper_bound=REACH)[0]))
        xy, metres = np.concatenate([plan.xy, land.xy]), 2 * np.hypot(*plan.half.T)
        weight = np.concatenate([np.where(plan.position == Position.JUNCTION, 1, metres), land.weight])
        sites = StreetSites(xy, weight, np.empty((len(xy), 0)), plan.half, plan.room, Offsets.even(), land)
        return self._by_population(sites)

    def locate(self, sites: Sites, xy: Array) -> Array:
        """A junction if the record is at one; else its nearest piece, or beyond their reach its cell."""
        assert isinstance(sites, StreetSites)
        site, distance = self.nearest_piece(xy)
        junctions = np.flatnonzero(self.plan.position == Position.JUNCTION)
        to_junction, junction = KDTree(self.plan.xy[junctions]).query(xy, distance_upper_bound=AT_JUNCTION)
        site[np.isfinite(to_junction)] = junctions[junction[np.isfinite(to_junction)]]
        if len(sites.land) and len(far := np.flatnonzero(distance > REACH)):
            to_centre, cell = KDTree(sites.land.xy).query(xy[far])
            nearer = to_centre - np.hypot(*sites.land.size[cell].T) < distance[far]
            site[far[nearer]] = len(self.plan) + cell[nearer]
        return site

    def nearest_piece(self, xy: Array) -> tuple[Array, Array]:
        """Each place's nearest piece and its distance from that, which is infinite if there is no street."""
        piece, distance = np.zeros(len(xy), int), np.full(len(xy), np.inf)
        pieces = np.flatnonzero(self.plan.position != Position.JUNCTION)
        if not len(pieces):
            return piece, distance
        middles = KDTree(self.plan.xy[pieces], balanced_tree=False)
        for rows in chunks(np.arange(len(xy)), RECORDS_AT_ONCE):
            near = pieces[middles.query(xy[rows], range(1, 1 + min(NEAR_PIECES, len(pieces))))[1]]
            # As complex numbers, the piece is turned and scaled to run from -1 to 1.
            half = self.plan.half[near] @ [1, 1j]
            relative = (xy[rows, None] - self.plan.xy[near]) @ [1, 1j] / half
            metres = np.abs((relative - relative.real.clip(-1, 1)) * half)
            best = np.arange(len(rows)), metres.argmin(axis=1)
            piece[rows], distance[rows] = near[best], metres[best]
        return piece, distance

    def remoteness(self, xy: Array) -> Array:
        """A feature of the land at each place: zero at the streets' reach, and nearly one far beyond."""
        return 1 - REACH / np.maximum(self._posts.query(xy)[0], REACH)

    @cached_property
    def _posts(self) -> KDTree:
        unused = np.zeros(len(self.plan))
        return posts_along(StraightPieces(self.plan.xy, self.plan.half, unused, unused), REACH / 3)


# The sites of a street network: junctions, pieces of blocks with the ground beside them, and other land.

# Within so many metres, a record is on the centre line, and its like are drawn exactly there.
ON_THE_LINE = 0.5
# The bands of distance from the centre line, in metres.
OFFSET_EDGES = np.array([0, ON_THE_LINE, 2, 4, 6, 8, 10.5, 13, 16, 20, 24, 29, 35, 42, 50, REACH])
# The raster shows the centre lines alone, so its pixels are at least so wide.
SMALLEST_PIXEL = 20.0
# The room on a side where another site takes the records, even those on the centre line.
CLOSED = -1.0
# A piece that runs into another zone is halved so often.
BORDER_HALVINGS = 3


@dataclass(frozen=True)
class Offsets:
    """How far from the centre line each group lies. The (groups, bands) odds are Gamma(shape, rate).

    Beside a given piece, only the bands within its room are open.
    """

    shape: Array
    rate: Array

    @classmethod
    def even(cls) -> Self:
        """For one group, before anything is learned."""
        widths = np.diff(OFFSET_EDGES)[None]
        return cls(widths, np.ones_like(widths))

    def draw(self, room: Array, group: Array, rng: np.random.Generator) -> Array:
        """Metres to the left, or negative to the right, for records with this (records, 2) room."""
        odds = np.maximum(rng.gamma(self.shape) / self.rate, 1e-9)
        # Group k's distribution function runs from 2k to 2k + 1, so that one search serves all groups.
        start = 2 * np.arange(len(odds))[:, None]
        shares = np.cumsum(odds, axis=1) / odds.sum(axis=1, keepdims=True)
        cumulative = (start + np.insert(shares, 0, 0, axis=1)).ravel()
        metres, own = (start * REACH + OFFSET_EDGES).ravel(), start[group]
        reach = np.where(room == CLOSED, 0, np.maximum(room, ON_THE_LINE))
        left, right = (np.interp(own * REACH + reach, metres, cumulative) - own).T
        signed = rng.uniform(-right, left)
        offset = np.interp(own[:, 0] + np.abs(signed), cumulative, metres) - own[:, 0] * REACH
        return np.where(offset > ON_THE_LINE * 1.001, np.copysign(offset, signed), 0)


def open_shares(room: Array) -> Array:
    """(pieces, bands): how much of each band lies within the (pieces, 2) room, averaged over the sides."""
    reach = np.maximum(room, ON_THE_LINE)[:, :, None]
    return np.clip((reach - OFFSET_EDGES[:-1]) / np.diff(OFFSET_EDGES), 0, 1).mean(axis=1)


@dataclass(frozen=True)
class StreetSites(Sites):
    """The sites on streets come first, then those of `land`. A junction is a piece without length or room.

    Attributes
    ----------
    half : (pieces, 2) array
        From a piece's middle, which is its `xy`, to its end.
    room : (pieces, 2) array
        The metres to its left and right that are in the area, and nearer to it than to another street.
    """

    half: Array
    room: Array
    offsets: Offsets
    land: CellSites

    def cut(self, sheets: Sequence[Sheet]) -> tuple[Self, Array]:
        """A piece is parted into its two sides where a border runs along it, and halved where one crosses."""
        parent: Array = np.arange(len(self.half))
        share: Array = np.ones(len(parent))
        xy, half, room = self.xy[parent], self.half, self.room
        odds = (self.offsets.shape / self.offsets.rate).mean(axis=0)
        for halving in range(1 + BORDER_HALVINGS):
            left, right = (left_of(half) * side[:, None] / 2 for side in np.maximum(room, 0).T)
            centre, arm = xy + (left - right) / 2, half if halving else (left + right) / 2
            apart = (zones_at(sheets, centre + arm) != zones_at(sheets, centre - arm)).any(axis=1)
            rows = np.repeat(np.arange(len(parent)), 1 + apart)
            parent, xy, half, room, share = (own[rows] for own in (parent, xy, half, room, share))
            parted = np.flatnonzero(apart[rows])
            side = np.arange(len(parted)) % 2
            if halving:
                half[parted] /= 2
                xy[parted] += half[parted] * (1 - 2 * side[:, None])
                share[parted] /= 2
            else:
                both = open_shares(room[parted]) @ odds
                share[parted] = open_shares(room[parted, side, None]) @ odds / (2 * both)
                room[parted, 1 - side] = CLOSED
        land, cell = self.land.cut(sheets)
        parent = np.append(parent, len(self.half) + cell)
        weight = self.weight[parent] * np.append(share, land.weight / self.land.weight[cell])
        xy = np.concatenate([xy, land.xy])
        return type(self)(xy, weight, self.covariates[parent], half, room, self.offsets, land), parent

    def scatter(self, site: Array, group: Array, rng: np.random.Generator) -> Array:
        on_street, xy = site < len(self.half), self.xy[site]
        piece = site[on_street]
        half = self.half[piece].astype(float)
        offset = self.offsets.draw(self.room[piece], group[on_street], rng)
        xy[on_street] += rng.uniform(-1, 1, (len(piece), 1)) * half + offset[:, None] * left_of(half)
        xy[~on_street] = self.land.anywhere_in(site[~on_street] - len(self.half), rng)
        return xy

    def footprints(self, pixel: float) -> tuple[Array, Array, Array]:
        pieces = len(self.half)
        site, centre, size = self.land.footprints(pixel)
        return (
            np.concatenate([np.arange(pieces), pieces + site]),
            np.concatenate([self.xy[:pieces], centre]),
            np.concatenate([2 * np.abs(self.half), size]),
        )

    def smallest_pixel(self) -> float:
        return SMALLEST_PIXEL
