"""The exact distance from many points to the nearest of many straight segments.

The points are sorted into a quadtree. Going down it, each cell keeps only those of its parent's segments that
could be the nearest to one of its points, and few are left to measure.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely

from geosynth.records import Array, chunks

LEVELS = 16
POINTS_AT_ONCE = 50_000
# Points are measured one by one once they have this few segments each, on average.
FEW_SEGMENTS = 10


@dataclass(frozen=True, eq=False)
class Segments:
    """Each runs from `start` by `step`. Positions are complex numbers, x + iy."""

    start: Array
    step: Array

    @classmethod
    def of(cls, lines: Array) -> Self:
        """The segments of some line strings or rings."""
        xy, line = shapely.get_coordinates(lines, return_index=True)
        start, step = (xy @ [1, 1j])[:-1], np.diff(xy @ [1, 1j])
        real = (np.diff(line) == 0) & (step != 0)
        return cls(start[real], step[real])

    def distance(self, xy: Array) -> Array:
        """To the nearest segment; infinite if there is none."""
        found = np.full(len(xy), np.inf)
        if len(xy) and len(self.start):
            codes = _quadtree_codes(xy)
            for rows in chunks(np.argsort(codes), POINTS_AT_ONCE):
                found[rows] = self._descend(xy[rows], codes[rows])
        return found

    def _descend(self, xy: Array, codes: Array) -> Array:
        """A cell is a run of the sorted points, known by its first. Its segments are a run of `segment`."""
        firsts, counts, segment = np.array([0]), np.array([len(self.start)]), np.arange(len(self.start))
        x, y = xy.T.copy()
        for shift in range(2 * LEVELS, -1, -2):
            if counts @ np.diff(firsts, append=len(xy)) <= FEW_SEGMENTS * len(xy):
                break
            cells = np.flatnonzero(np.diff(codes >> shift, prepend=-1))
            counts, segment = _inherited(firsts, counts, segment, cells)
            low, high = (
                end.reduceat(x, cells) + 1j * end.reduceat(y, cells) for end in (np.minimum, np.maximum)
            )
            kept = self._contenders((low + high) / 2, np.abs(high - low) / 2, counts, segment)
            firsts, counts, segment = cells, np.add.reduceat(kept, _starts(counts)), segment[kept]
        # Points that share a place have one answer, however many segments tie for it.
        places = x + 1j * y
        new = np.append(True, places[1:] != places[:-1])
        counts, segment = _inherited(firsts, counts, segment, np.flatnonzero(new))
        distance = np.abs(self._offset(np.repeat(places[new], counts), segment))
        return np.minimum.reduceat(distance, _starts(counts))[new.cumsum() - 1]

    def _contenders(self, centre: Array, radius: Array, counts: Array, segment: Array) -> Array:
        """Whether each of a cell's segments could be the nearest within `radius` of its `centre`.

        The distance to a segment is convex, so it lies above its tangent plane at the centre. That to the one
        which is nearest at the centre, d, lies at most radius² / 2d above its own.
        """
        cell = np.repeat(np.arange(len(counts)), counts)
        offset = self._offset(centre[cell], segment)
        distance = np.maximum(np.abs(offset), 1e-9)
        least = np.minimum.reduceat(distance, _starts(counts))[cell]
        nearest, slope = np.empty(len(counts), int), offset / distance
        nearest[cell[distance == least]] = np.flatnonzero(distance == least)
        gain_per_metre = np.abs(slope - slope[nearest[cell]]) + radius[cell] / (2 * least)
        return distance - least <= radius[cell] * np.minimum(gain_per_metre, 2)

    def _offset(self, places: Array, segment: Array) -> Array:
        """From the nearest point of each segment to its place."""
        offset, step = places - self.start[segment], self.step[segment]
        return offset - step * np.clip((offset / step).real, 0, 1)


def _inherited(firsts: Array, counts: Array, segment: Array, cells: Array) -> tuple[Array, Array]:
    """The counts and segments of smaller `cells`, each with all that its parent has."""
    parent = np.searchsorted(firsts, cells, side="right") - 1
    own = counts[parent]
    return own, segment[np.arange(own.sum()) + np.repeat(_starts(counts)[parent] - _starts(own), own)]


def _starts(counts: Array) -> Array:
    return counts.cumsum() - counts


def _quadtree_codes(xy: Array) -> Array:
    """Two bits for each level, which name the quarter that a point is in (Morton's order)."""
    side, steps = max(np.ptp(xy, axis=0).max(), 1.0), np.arange(2**LEVELS)
    column, row = ((xy - xy.min(axis=0)) / side * steps[-1]).astype(int).T
    spread = sum((steps >> bit & 1) << 2 * bit for bit in range(LEVELS))
    return np.take(spread, column) << 1 | np.take(spread, row)
