"""Ripley's K and the paper's L, for the whole pattern, each group and pairs of groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import fft, ndimage

from geosynth.audit.context import Context
from geosynth.audit.groups import ALL, Grouping, Margins
from geosynth.audit.statistics import mean_and_band, rounded, share
from geosynth.audit.utility.pairs import estimate_pairs, pointpats_pairs, suits_pointpats
from geosynth.randomness import some_rows
from geosynth.records import Array

# So many of the largest groups get a K of their own, and so many get one between each two of them.
MOST_GROUPS = 500
CROSSED_GROUPS = 3
# The groups of a wide table hold each record many times over, so each is thinned to this many points.
# Thinning at random does not change K.
MARGIN_POINTS = 2000
# The root of K is kept at a radius if its relative error there is at most this.
TOLERANCE = 0.1


@dataclass(frozen=True)
class Curves:
    """One data set's K, a row per pattern, and the largest relative error in its root from sampling."""

    k: Array
    error: float


class Patterns:
    """The patterns that are compared: all records, each group, and pairs of the largest groups."""

    def __init__(self, groups: Grouping, context: Context, radii: Array) -> None:
        self.radii = radii
        self._groups, self._area = groups, context.area.area
        self._weights = ring_weights(context.area, radii) if context.edge_correction else np.ones(len(radii))
        self.single = groups.largest(MOST_GROUPS, at_least=2)
        self._crossed = list(combinations(groups.comparable(CROSSED_GROUPS), 2))

    def measure(self, xy: Array, rows: Sequence[Array], rng: np.random.Generator) -> Curves:
        """The paper's K: ``|area| / n^2`` times the ordered pairs within each radius.

        `rows` are those of each group.
        """
        if isinstance(self._groups, Margins):
            rows = [own[some_rows(len(own), MARGIN_POINTS, rng)] for own in rows]
        patterns: list[tuple[Array, Array | None]] = [(xy, None), *((xy[rows[g]], None) for g in self.single)]
        patterns += [(xy[rows[one]], xy[rows[other]]) for one, other in self._crossed]
        if suits_pointpats(xy):
            counted = [(pointpats_pairs(xy, self.radii), 0 * self.radii)]
        else:
            counted = [estimate_pairs(xy, self.radii, rng)]
        counted += [estimate_pairs(a, self.radii, rng, b) for a, b in patterns[1:]]
        pairs, errors = np.stack(counted, axis=1)
        # A lone point has no pairs to count, so its replicate says nothing about the group's K.
        possible = np.array([len(a) * (len(a) * (len(a) > 1) if b is None else len(b)) for a, b in patterns])
        k = share(_weighted(pairs, self._weights) * self._area, possible[:, None])
        return Curves(k, float(np.median(errors / np.maximum(2 * pairs, 1), axis=1).max()))

    def tables(self, real: Curves, synthetic: Sequence[Curves]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The L function by group, and across pairs of groups."""
        made = np.array([l_from_k(curves.k, self.radii).ravel() for curves in synthetic])
        columns = dict(zip(("synthetic", "low", "high"), mean_and_band(made), strict=True))
        name = self._groups.name
        names = [
            (ALL, ""),
            *((name(g), "") for g in self.single),
            *((name(a), name(b)) for a, b in self._crossed),
        ]
        group, other = np.repeat(np.array(names, object), len(self.radii), axis=0).T
        h = np.tile(self.radii, len(names))
        table = pd.DataFrame(
            {"group": group, "other": other, "h": h, "real": l_from_k(real.k, self.radii).ravel(), **columns}
        )
        split = (1 + len(self.single)) * len(self.radii)
        return table[:split].drop(columns="other"), table[split:].reset_index(drop=True)


def default_radii(size: float, close: float) -> Array:
    """About 25 round radii, densest at the short end: a quarter of `close` to a tenth of `size`."""
    reach = size / 10
    step = rounded(np.clip(close / 4, reach / 5000, reach / 25), 1)
    return step * np.unique(np.rint(np.geomspace(1, reach / step, 30)))


def l_from_k(k: Array, radii: Array) -> Array:
    return np.sqrt(k / np.pi) - radii


def curve_errors(l_function: pd.DataFrame, sizes: Sequence[int]) -> pd.DataFrame:
    """For each group: its records, the mean relative error of sqrt(K), and the distance it is good from.

    A radius is good when the synthetic sqrt(K) is within 10% of the real one, or the real one lies in the
    band. `supported` is the least radius from which all are good, and NaN if the largest is not.
    """
    h, real, made, low, high = (
        l_function[column].to_numpy().reshape(len(sizes), -1)
        for column in ("h", "real", "synthetic", "low", "high")
    )
    error = np.abs(share(made + h, real + h) - 1)
    good = (error <= TOLERANCE) | ((low <= real) & (real <= high)) | ((real + h == 0) & ~(low > real))
    from_here = np.logical_and.accumulate(good[:, ::-1], axis=1)[:, ::-1]
    return pd.DataFrame(
        {
            "group": l_function.group.to_numpy()[:: h.shape[1]],
            "records": sizes,
            "l_error": mean_and_band(error.T)[0],
            "supported": np.where(from_here[:, -1], h[0, from_here.argmax(axis=1)], np.nan),
        }
    )


def ring_weights(area: Any, radii: Array) -> Array:
    """Ohser and Stoyan's rigid-motion edge correction, for the pairs between one radius and the next.

    A pair's weight is one over the share of the area that still overlaps itself when moved that far in a
    random direction. It depends on distance alone, so holes and islands cost nothing extra.
    """
    west, south, east, north = area.bounds
    pixel = np.sqrt((east - west) * (north - south)) / 800
    x, y = np.arange(west + pixel / 2, east, pixel), np.arange(south + pixel / 2, north, pixel)
    inside = shapely.contains_xy(area, x[:, None], y)
    if not inside.any():
        return np.ones(len(radii))
    shape = [fft.next_fast_len(2 * side) for side in inside.shape]
    overlap = fft.fftshift(fft.irfft2(np.abs(fft.rfft2(inside, shape)) ** 2, shape)) / inside.sum()
    inner = np.concatenate([[0], radii[:-1]])
    lengths = np.sqrt(inner[:, None] ** 2 + np.outer(radii**2 - inner**2, (np.arange(8) + 0.5) / 8)) / pixel
    angles = (np.arange(90) + 0.5) * np.pi / 90
    moves = [
        side // 2 + lengths[..., None] * f(angles) for side, f in zip(shape, (np.cos, np.sin), strict=True)
    ]
    return 1 / np.maximum(ndimage.map_coordinates(overlap, moves, order=1).mean(axis=(1, 2)), 0.01)


def _weighted(pairs: Array, weights: Array) -> Array:
    return (np.diff(pairs, prepend=0) * weights).cumsum(axis=-1)
