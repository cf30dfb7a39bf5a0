"""A hierarchy of cells, which can be small in a city and large in empty land.

A cell is a rectangle with sides in the ratio root two, so halving it gives two of the same shape.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.records import Array

DEEPEST = 52


@dataclass(frozen=True)
class Quadtree:
    """Disjoint cells of one hierarchy, in the order of their keys.

    Attributes
    ----------
    origin, root : (2,) arrays
        The lower left corner and the size of the rectangle that holds them all.
    depth : (n,) int array
        How often the root was halved.
    index : (n, 2) int array
        Column and row among the cells of that depth.
    """

    origin: Array
    root: Array
    depth: Array
    index: Array

    @classmethod
    def covering(cls, area: shapely.Geometry, finest: float) -> Self:
        """One cell over the area, sized so that some of its descendants have the side `finest`."""
        low, high = np.reshape(area.bounds, (2, 2))
        shape = finest * np.array([2**0.25, 2**-0.25])
        root = shape * 2 ** max(np.ceil(np.log2(((high - low) / shape).max() * 1.001)), 0)
        return cls((low + high - root) / 2, root, np.zeros(1, np.int64), np.zeros((1, 2), np.int64))

    def __len__(self) -> int:
        return len(self.depth)

    @property
    def size(self) -> Array:
        return self.root / 2.0 ** _halvings(self.depth)

    @property
    def side(self) -> Array:
        return np.sqrt(self.root.prod() / 2.0**self.depth)

    @property
    def centre(self) -> Array:
        return self.origin + (self.index + 0.5) * self.size

    def boxes(self) -> Array:
        return shapely.box(*(self.centre - self.size / 2).T, *(self.centre + self.size / 2).T)

    def take(self, rows: Array) -> Self:
        return type(self)(self.origin, self.root, self.depth[rows], self.index[rows])

    def halved(self, chosen: Array) -> Self:
        """The same cells, with each chosen one replaced by its two halves."""
        parent = np.repeat(np.arange(len(self)), 1 + chosen)
        depth, index, split = self.depth[parent], self.index[parent], np.flatnonzero(chosen[parent])
        axis = depth[split] % 2
        index[split, axis] = 2 * index[split, axis] + np.arange(len(split)) % 2
        depth[split] += 1
        return type(self)(self.origin, self.root, depth, index)

    def locate(self, xy: Array) -> Array:
        """The cell that holds each point, or the one with the nearest centre if none does."""
        keys = morton_keys(self.index << (DEEPEST // 2 - _halvings(self.depth)))
        scaled = (xy - self.origin) / self.root
        wanted = morton_keys((np.clip(scaled, 0, 1 - 1e-12) * 2 ** (DEEPEST // 2)).astype(np.int64))
        found = np.searchsorted(keys, wanted, side="right") - 1
        lost = (found < 0) | (wanted - keys[found] >= 1 << (DEEPEST - self.depth[found]))
        if lost.any():
            found[lost] = KDTree(self.centre).query(xy[lost])[1]
        return found


def _halvings(depth: Array) -> Array:
    return np.column_stack([(depth + 1) // 2, depth // 2])


def morton_keys(index: Array) -> Array:
    """Interleave the bits of columns and rows, so that a cell's descendants form one run of keys."""
    for shift, mask in (
        (16, 0x0000FFFF0000FFFF),
        (8, 0x00FF00FF00FF00FF),
        (4, 0x0F0F0F0F0F0F0F0F),
        (2, 0x3333333333333333),
        (1, 0x5555555555555555),
    ):
        index = (index | index << shift) & mask
    return index[:, 0] << 1 | index[:, 1]
