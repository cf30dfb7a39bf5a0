"""Cells: a record can be anywhere in the area, or wherever people live."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely

from geosynth import randomness
from geosynth.geo import regions
from geosynth.geo.area import polygons
from geosynth.geo.layers import Population
from geosynth.geo.quadtree import Quadtree
from geosynth.geo.regions import Tile
from geosynth.geo.support.base import PointSites, Sites, Support
from geosynth.geo.zones import Sheet, cut_along_borders, zones_at
from geosynth.randomness import ChoiceWithin
from geosynth.records import Array

# Each mesh cell is halved this often into sites; under a map layer, until there are about LAYER_SITES.
SITE_HALVINGS = 3
LAYER_SITES = 40_000
# Near a source they are halved further, while there are no more than this.
CURVE_SITES = 120_000
# Cells to a side of a regular grid: the paper's, and a finer one that can follow map layers.
GRID, GRID_UNDER_LAYERS = 50, 150
# Without addresses the mesh alone gives the detail, so a file that is cut anyway is cut finer.
FINER_REGION_SIZE = 20_000
# A site whose centre misses the people keeps this share of the highest density, since part of it has some.
LEAST_DENSITY = 1e-6
# A cell with less than this share of itself in the area is a rounding error of the overlay.
SLIVER = 1e-6
# The points that stand for a cut cell on a raster: so many for each pixel of it, and the most in all.
POINTS_PER_PIXEL, MOST_POINTS_PER_CELL = 20, 5000


@dataclass(frozen=True)
class CellSites(Sites):
    """Rectangles, clipped to the area. `xy` is the centre of a whole one, and lies inside a cut one.

    Attributes
    ----------
    size : (sites, 2) array
        Width and height. The parts of a cell that zones have cut share its size.
    corners : (triangles, 3, 2) array
        Triangles that fill the part inside of each cut cell.
    owner : (triangles,) int array
        The site of each triangle, ascending.
    """

    size: Array
    corners: Array
    owner: Array

    @classmethod
    def clipped(cls, area: shapely.Geometry, centre: Array, size: Array) -> Self:
        """The rectangles that reach into the area, each weighted by its square metres inside."""
        inside, parts = _clip(area, centre, size)
        kept = inside > SLIVER * np.minimum(size.prod(axis=1), inside.max())
        centre, parts = centre[kept], parts[kept]
        cut = ~shapely.is_missing(parts)
        centre[cut] = shapely.get_coordinates(shapely.point_on_surface(parts[cut]))
        return cls(centre, inside[kept], np.empty((len(centre), 0)), size[kept], *_triangulate(parts))

    @classmethod
    def grid(cls, area: shapely.Geometry, across: int) -> Self:
        """`across` by `across` cells over the area's bounds."""
        low, high = np.reshape(area.bounds, (2, 2))
        size = np.tile((high - low) / across, (across**2, 1))
        return cls.clipped(area, low + (np.indices((across, across)).reshape(2, -1).T + 0.5) * size, size)

    def take(self, kept: Array) -> Self:
        """The cells at which `kept` is true."""
        own, number = kept[self.owner], np.cumsum(kept) - 1
        by_cell = self.xy[kept], self.weight[kept], self.covariates[kept], self.size[kept]
        return type(self)(*by_cell, self.corners[own], number[self.owner[own]])

    def cut(self, sheets: Sequence[Sheet]) -> tuple[Self, Array]:
        if not len(self):
            return self, np.arange(0)
        whole = np.delete(np.arange(len(self)), self.owner)
        low, high = (self.xy[whole] + side * self.size[whole] for side in (-0.5, 0.5))
        shapes = np.append(shapely.box(*low.T, *high.T), shapely.polygons(self.corners))
        faces, shape = cut_along_borders(sheets, shapes)
        # The faces of one cell that are in the same zones make a site, which lies in the largest of them.
        order = np.argsort(-shapely.area(faces), kind="stable")
        faces, cell = faces[order], np.append(whole, self.owner)[shape[order]]
        share = shapely.area(faces) / np.bincount(cell, shapely.area(faces))[cell]
        faces, cell, share = (own[share > SLIVER] for own in (faces, cell, share))
        xy = shapely.get_coordinates(shapely.point_on_surface(faces))
        keys = np.column_stack([cell, zones_at(sheets, xy)])
        _, first, site = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        site, parent = site.ravel(), cell[first]
        is_cut = np.bincount(parent)[parent] > 1
        filled = np.flatnonzero((is_cut | np.isin(parent, self.owner))[site])
        filled = filled[np.argsort(site[filled], kind="stable")]
        corners, face = _triangulate(faces[filled])
        xy = np.where(is_cut[:, None], xy[first], self.xy[parent])
        share = np.bincount(site, share)
        size = self.size[parent] * np.where(is_cut, np.sqrt(share), 1)[:, None]
        by_site = self.weight[parent] * share, self.covariates[parent], size
        return type(self)(xy, *by_site, corners, site[filled][face]), parent

    def scatter(self, site: Array, group: Array, rng: np.random.Generator) -> Array:
        return self.anywhere_in(site, rng)

    def anywhere_in(self, site: Array, rng: np.random.Generator) -> Array:
        uniform = rng.random((len(site), 2))
        xy = self.xy.take(site, axis=0) + (uniform - 0.5) * self.size.take(site, axis=0)
        by_area, sides = self._triangles
        cut = np.flatnonzero(by_area.starts[site + 1] > by_area.starts[site])
        if len(cut):
            triangle = by_area.choose(site[cut], rng)
            # Fold the unit square onto its lower triangle.
            along = np.where(uniform[cut].sum(axis=1, keepdims=True) > 1, 1 - uniform[cut], uniform[cut])
            xy[cut] = self.corners[triangle, 0] + np.einsum("ni,nij->nj", along, sides[triangle])
        return xy

    def footprints(self, pixel: float) -> tuple[Array, Array, Array]:
        """A cut cell has no simple shape, so points scattered over it stand in for it."""
        cut = np.unique(self.owner)
        whole = np.delete(np.arange(len(self)), cut)
        points = POINTS_PER_PIXEL * self.size[cut].prod(axis=1) / pixel**2
        scattered = np.repeat(cut, np.clip(points, POINTS_PER_PIXEL, MOST_POINTS_PER_CELL).astype(int))
        return (
            np.concatenate([whole, scattered]),
            np.concatenate([self.xy[whole], self.anywhere_in(scattered, randomness.fixed())]),
            np.concatenate([self.size[whole], np.zeros((len(scattered), 2))]),
        )

    def smallest_pixel(self) -> float:
        return 0.0

    @cached_property
    def _triangles(self) -> tuple[ChoiceWithin, Array]:
        """The choice of a cut cell's triangle by area, and the two sides of each triangle."""
        sides = self.corners[:, 1:] - self.corners[:, :1]
        area = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])
        return ChoiceWithin(self.owner, area, len(self)), sides


@dataclass(frozen=True)
class Cells(Support):
    """The area, weighted by its `population` if there is one.

    Attributes
    ----------
    candidates : {"cells", "grid", "uniform"}
        Points go anywhere in a cell, on the centres of a grid, or on a fixed set of uniform draws.
    grid : int or None
        The cells to a side, if the user asks for a regular grid.
    """

    population: Population | None
    candidates: str
    grid: int | None

    def within(self, part: shapely.Geometry) -> Self:
        return replace(self, area=polygons(self.area & part))

    def sites(self, tree: Quadtree, regular: bool, rng: np.random.Generator) -> Sites:
        sites = self._cells(tree, regular) if self.candidates == "cells" else self._candidate_points(rng)
        return self._by_population(sites)

    def blend(self, sites: Sites, tiles: Sequence[Tile], own: int) -> Array:
        low, high = regions.shares(tiles, own, sites.xy)
        return high - low

    @property
    def address_weights(self) -> None:
        return None

    def region_size(self, records: int, asked: int | None) -> int:
        usual = super().region_size(records, asked)
        return FINER_REGION_SIZE if asked is None and records > usual else usual

    @property
    def is_layered(self) -> bool:
        """Whether the cells must be small enough to follow a map layer."""
        return self.population is not None or bool(self.covariates.names or self.curves)

    def _by_population(self, sites: Sites) -> Sites:
        if self.population is None:
            return sites
        density = self.population.at(sites.xy)
        return replace(
            sites, weight=sites.weight * np.maximum(density, LEAST_DENSITY * density.max(initial=0))
        )

    def _cells(self, tree: Quadtree, regular: bool) -> CellSites:
        layered = self.is_layered
        if regular or self.grid is not None:
            return CellSites.grid(self.area, self.grid or (GRID_UNDER_LAYERS if layered else GRID))
        for _ in range(SITE_HALVINGS):
            tree = tree.halved(np.ones(len(tree), bool))
        widest = np.sqrt(2 * self.area.area / LAYER_SITES) if layered else np.inf
        while (wide := tree.side > widest).any():
            tree = self._halved(tree, wide)
        while (wide := self._too_wide_for_curves(tree)).any() and len(tree) + wide.sum() <= CURVE_SITES:
            tree = self._halved(tree, wide)
        return CellSites.clipped(self.area, tree.centre, tree.size)

    def _too_wide_for_curves(self, tree: Quadtree) -> Array:
        return np.any([tree.side > curve.widest_site(tree.centre) for curve in self.curves], axis=0)

    def _halved(self, tree: Quadtree, chosen: Array) -> Quadtree:
        tree = tree.halved(chosen)
        return tree.take(shapely.intersects(self.area, tree.boxes()))

    def _candidate_points(self, rng: np.random.Generator) -> Sites:
        across = self.grid or GRID
        cells, count = CellSites.grid(self.area, across), across**2
        if self.candidates == "grid":
            return PointSites.at(cells.xy, cells.weight)
        site = np.sort(rng.choice(len(cells), count, p=cells.weight / cells.weight.sum()))
        return PointSites.at(cells.anywhere_in(site, rng), np.full(count, self.area.area / count))


def _clip(area: shapely.Geometry, centre: Array, size: Array) -> tuple[Array, Array]:
    """Each rectangle's area inside, and its part inside where that is not the whole (else None)."""
    shapely.prepare(area)
    boxes = shapely.box(*(centre - size / 2).T, *(centre + size / 2).T)
    whole = shapely.contains(area, boxes)
    cut = np.flatnonzero(~whole & shapely.intersects(area, boxes))
    parts = np.full(len(boxes), None, object)
    _intersect(area, boxes, cut, parts)
    inside = np.where(whole, size.prod(axis=1), 0.0)
    inside[cut] = shapely.area(parts[cut])
    return inside, parts


def _intersect(area: shapely.Geometry, boxes: Array, rows: Array, parts: Array) -> None:
    """Halve the work until the outline is short, since an overlay costs as much as the whole outline."""
    if len(rows) <= 16 or shapely.get_num_coordinates(area) < 60:
        parts[rows] = shapely.intersection(area, boxes[rows])
        return
    bounds = shapely.bounds(boxes[rows])
    order = np.argsort(bounds[:, int(np.ptp(bounds[:, 1]) > np.ptp(bounds[:, 0]))], kind="stable")
    for half in np.array_split(rows[order], 2):
        _intersect(polygons(area & shapely.box(*shapely.total_bounds(boxes[half]))), boxes, half, parts)


def _triangulate(parts: Array) -> tuple[Array, Array]:
    """The (n, 3, 2) corners of triangles that fill the parts, and the part of each, in order."""
    pieces, owner = shapely.get_parts(parts, return_index=True)
    polygon = shapely.get_type_id(pieces) == 3
    triangles, piece = shapely.get_parts(
        shapely.constrained_delaunay_triangles(pieces[polygon]), return_index=True
    )
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], owner[polygon][piece]
