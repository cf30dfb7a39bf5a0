"""Streets: a record can be at a junction, along a block or beside it, or on land far from any street."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.network.graph import AT_JUNCTION
from geosynth.network.pieces import REACH, StraightPieces, posts_along
from geosynth.records import Array, chunks
from geosynth.space import regions
from geosynth.space.quadtree import Quadtree
from geosynth.support.cells import Cells
from geosynth.support.interface import Sites
from geosynth.support.street_plan import Position, StreetPlan
from geosynth.support.street_sites import Offsets, StreetSites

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
