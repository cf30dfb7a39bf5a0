"""The sites of a street network: junctions, pieces of blocks with the ground beside them, and other land."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geosynth.network.pieces import REACH, left_of
from geosynth.records import Array
from geosynth.support.cells import CellSites
from geosynth.support.interface import Sites

# Within so many metres, a record is on the centre line, and its like are drawn exactly there.
ON_THE_LINE = 0.5
# The bands of distance from the centre line, in metres.
OFFSET_EDGES = np.array([0, ON_THE_LINE, 2, 4, 6, 8, 10.5, 13, 16, 20, 24, 29, 35, 42, 50, REACH])
# The raster shows the centre lines alone, so its pixels are at least so wide.
SMALLEST_PIXEL = 20.0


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
        left, right = (np.interp(own * REACH + np.maximum(room, ON_THE_LINE), metres, cumulative) - own).T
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

    def scatter(self, site: Array, group: Array, rng: np.random.Generator) -> Array:
        on_street, xy = site < len(self.half), self.xy[site]
        piece = site[on_street]
        half, offset = (
            self.half[piece].astype(float),
            self.offsets.draw(self.room[piece], group[on_street], rng),
        )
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
