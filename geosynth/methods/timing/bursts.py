"""Clustering in space and time that is too fine to learn, such as aftershocks or a household's cases.

A date is drawn by turning a uniform quantile through the record's own distribution. In a burst, a few
neighbours get nearly the same quantile. Each quantile is still uniform, so no record's distribution changes.
Only the bursts' number, reach and length come from the data: they are in no real place and at no real time.
"""

from dataclasses import dataclass

import numpy as np

from geosynth.records import Array


@dataclass(frozen=True)
class Bursts:
    """Bursts of up to `size` records. The arrays are (kinds,).

    Attributes
    ----------
    reach : array
        A burst lies within one cell of a lattice of this spacing in metres, turned and shifted at random.
    width : array
        The range of its quantiles.
    share : array
        Of the records that are in bursts of each kind.
    """

    size: int
    reach: Array
    width: Array
    share: Array

    def quantiles(self, xy: Array, rng: np.random.Generator) -> Array:
        quantile, free, left = rng.random(len(xy)), np.arange(len(xy)), 1.0
        for reach, width, share in zip(self.reach, self.width, self.share, strict=True):
            burst = _within_cells(xy[free], reach, self.size, rng)
            active, centre = rng.random((2, len(free)))[:, burst]
            taken = active < share / left
            quantile[free[taken]] = (centre[taken] + width * quantile[free[taken]]) % 1
            free, left = free[~taken], left - share
        return quantile


def _within_cells(xy: Array, reach: float, size: int, rng: np.random.Generator) -> Array:
    """(points,): a number below theirs, which up to `size` points of one cell share."""
    turned = (xy @ [1, 1j]) * np.exp(2j * np.pi * rng.random()) / reach + rng.random(2) @ [1, 1j]
    cell = np.unique(np.floor(turned.real) + 1j * np.floor(turned.imag), return_inverse=True)[1]
    order = np.lexsort([rng.random(len(xy)), cell])
    place, burst = np.arange(len(xy)), np.empty(len(xy), int)
    burst[order] = place - (place - np.searchsorted(cell[order], cell[order])) % size
    return burst
