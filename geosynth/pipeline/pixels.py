"""A map's pixels, and the two ways from a model's sites to one: what lies in it, and what lies around it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from rasterio import Affine
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from geosynth.geo.support.base import Sites
from geosynth.model.region import Region
from geosynth.pipeline.fitted import Fitted
from geosynth.records import Array

PIXELS_ACROSS = 400
MOST_ACROSS = 1500
MOST_VALUES = 8_000_000
# A node's surroundings reach to its so-manyth nearest node.
NODES_AROUND = 24
# A gap between sites is mapped up to twice this many of their smallest pixels wide: a block, but no lake.
GAP_RADIUS = 4


@dataclass(frozen=True)
class Pixels:
    """A north-up grid in metres."""

    west: float
    north: float
    side: float
    shape: tuple[int, int]

    @classmethod
    def over(cls, fitted: Fitted) -> Self:
        process, (west, south, east, north) = fitted.process, fitted.area.bounds
        across = min(PIXELS_ACROSS * np.sqrt(len(process.regions)), MOST_ACROSS)
        side = max(
            max(east - west, north - south) / across,
            np.sqrt((east - west) * (north - south) * (len(process.groups) + 1) / MOST_VALUES),
            np.median([region.domain.sites.smallest_pixel() for region in process.regions]),
        )
        unit = 10 ** np.floor(np.log10(side)) / 2
        side = float(np.ceil(side / unit) * unit)
        west, north = west // side * side, (north // side + 1) * side
        return cls(west, north, side, (int((north - south) // side) + 1, int((east - west) // side) + 1))

    @property
    def transform(self) -> Affine:
        return Affine(self.side, 0, self.west, 0, -self.side, self.north)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        return (
            self.west,
            self.west + self.side * self.shape[1],
            self.north - self.side * self.shape[0],
            self.north,
        )

    def shares(self, sites: Sites) -> sparse.csr_array:
        """(pixels, sites): how much of each site lies in each pixel."""
        site, centre, size = sites.footprints(self.side)
        size = size / self.side + 1e-6  # so that a point overlaps its pixel
        low = (centre - [self.west, self.north]) * [1, -1] / self.side - size / 2
        first = np.floor(low).astype(int)
        spans = np.floor(low + size).astype(int) - first + 1
        owner = np.repeat(np.arange(len(site)), spans.prod(axis=1))
        within = np.arange(len(owner)) - np.searchsorted(owner, owner)
        pixel = first[owner] + np.column_stack(np.divmod(within, spans[owner, 1]))
        overlap = (np.minimum(pixel + 1, (low + size)[owner]) - np.maximum(pixel, low[owner])).prod(axis=1)
        share = overlap / np.bincount(site[owner], overlap)[site[owner]]
        flat = np.ravel_multi_index((pixel[:, 1], pixel[:, 0]), self.shape, mode="clip")
        return sparse.csr_array(
            (share.astype(np.float32), (flat, site[owner])), (np.prod(self.shape), len(sites))
        )

    def centres(self, flat: Array) -> Array:
        row, column = np.divmod(flat, self.shape[1])
        return np.column_stack([self.west + (column + 0.5) * self.side, self.north - (row + 0.5) * self.side])


@dataclass(frozen=True)
class Cells:
    """`size` pixels or nodes, in which the sites of all regions are added up.

    For each region, `own` has the cells that it reaches, and `shares` the (those cells, sites) weights,
    before any blending.
    """

    size: int
    own: list[Array]
    shares: list[sparse.csr_array]

    @classmethod
    def of_pixels(cls, regions: Sequence[Region], pixels: Pixels) -> tuple[Self, Array]:
        """With the pixels that they are: those in which a record can fall."""
        used, shares = [], []
        for region in regions:
            share = pixels.shares(region.domain.sites)
            used.append(np.flatnonzero(np.diff(share.indptr)))
            shares.append(share[used[-1]])
        filled = np.unique(np.concatenate(used))
        return cls(len(filled), [np.searchsorted(filled, rows) for rows in used], shares), filled

    @classmethod
    def of_nodes(cls, regions: Sequence[Region]) -> Self:
        ends = np.cumsum([len(region.domain.mesh) for region in regions])
        shares = [region.domain.interpolation.T for region in regions]
        return cls(int(ends[-1]), np.split(np.arange(ends[-1]), ends[:-1]), shares)

    def from_rows(self, regions: Sequence[Region]) -> sparse.csr_array:
        """(cells, the quadrature's rows of all regions): how much of each row lies in each cell."""
        blocks = (
            (own, share @ (region.quadrature.spreading() * region.domain.blend[:, None]))
            for region, share, own in zip(regions, self.shares, self.own, strict=True)
        )
        return _side_by_side(blocks, self.size)


@dataclass(frozen=True)
class Surroundings:
    """Fixed weights on the records around each of some `pixels`: `to_pixels @ blur`, from the mesh's nodes.

    A share of one pixel's records jumps between a junction and its block, and at the rim of a hot spot, and
    between two streets there is none. A share of the records around it does not. The nodes are dense where
    records are, so the surroundings are small in a city and wide in the country.
    """

    pixels: Array
    blur: sparse.csr_array
    to_pixels: sparse.csr_array

    @classmethod
    def of(cls, regions: Sequence[Region], grid: Pixels, inside: Array, filled: Sequence[Array]) -> Self:
        """`filled` has each region's pixels. The blur crosses the regions' borders, and so hides them."""
        domains = [region.domain for region in regions]
        radii = [int(np.ceil(GAP_RADIUS * domain.sites.smallest_pixel() / grid.side)) for domain in domains]
        mapped = [_with_gaps(own, inside, radius) for own, radius in zip(filled, radii, strict=True)]
        pixels = np.unique(np.concatenate(mapped))
        blocks = (
            (np.searchsorted(pixels, own), domain.mesh.interpolation(grid.centres(own)))
            for domain, own in zip(domains, mapped, strict=True)
        )
        blur = _kernel(np.concatenate([domain.mesh.xy for domain in domains]))
        return cls(pixels, blur, _side_by_side(blocks, len(pixels)))

    def total(self, by_node: Array) -> Array:
        return self.to_pixels @ (self.blur @ by_node)


def _side_by_side(blocks: Iterable[tuple[Array, sparse.csr_array]], rows: int) -> sparse.csr_array:
    """Each matrix in the rows that are given with it. Every draw reads the result, so it has 32 bits."""
    placed = []
    for own, matrix in blocks:
        entries = matrix.tocoo()
        where = own.astype(np.int32)[entries.row], entries.col.astype(np.int32)
        placed.append(sparse.coo_array((entries.data, where), (rows, entries.shape[1]), np.float32))
    return sparse.csr_array(sparse.hstack(placed))


def _with_gaps(filled: Array, inside: Array, radius: int) -> Array:
    """The `filled` pixels, and the narrow gaps between them or between them and the outline."""
    if not (radius and len(filled)):
        return filled
    places = np.unravel_index(filled, inside.shape)
    box = tuple(slice(max(own.min() - 2 * radius, 0), own.max() + 2 * radius + 1) for own in places)
    held, width = np.zeros_like(inside), 2 * radius + 1
    held[places] = True
    reached = ndimage.maximum_filter(held[box], width)
    held[box] |= ndimage.minimum_filter(reached | ~inside[box], width) & reached & inside[box]
    return np.flatnonzero(held)


def _kernel(xy: Array) -> sparse.csr_array:
    """(nodes, nodes): the biweight (1 - (distance / reach)^2)^2."""
    distance, node = KDTree(xy).query(xy, range(1, min(NODES_AROUND, len(xy)) + 1))
    weight = (1 - (distance / np.maximum(distance[:, -1:], 1e-9)) ** 2) ** 2
    starts = np.arange(0, node.size + 1, node.shape[1], dtype=np.int32)
    return sparse.csr_array(
        (weight.ravel().astype(np.float32), node.ravel().astype(np.int32), starts), (len(xy), len(xy))
    )
