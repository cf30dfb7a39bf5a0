"""Clumping below the scale that the fields may learn.

Real records bunch at junctions and in blocks. Learning where would show who is in the file, and
leaving the bunching out would flatten the L function. So the log intensity has a last, fine part
that is drawn from its prior, anew for each replicate. Only its variance at each scale comes from
the data, through counts of close pairs: its clumps have the right size and are in no real place.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from geosynth import randomness
from geosynth.geo.area import distinct
from geosynth.geo.support.base import Sites
from geosynth.geo.support.placement import ExpectedCounts, Noise, place, place_once_each
from geosynth.model import priors
from geosynth.model.specification import Specification
from geosynth.records import Array

# A lattice is left out unless its shared sd and some group's own add up to more than this.
LEAST_SD = 0.1
# A lattice has no bounds, so a cell's value is looked up in a table of normals, by so many bits of a hash.
TABLE_BITS = 16

# Each lattice has a band of distance, which ends at this share of its spacing.
BAND_END = 0.6
# Beyond this many, coincident records are a care home or a geocoder's fallback, not microscale variation.
# Where the model makes piles itself, as at junctions, the limit is so many times its largest.
MOST_COINCIDENT, TIMES_LARGEST_PILE = 8, 2
MOST_POINTS = 15_000
# In a pass, patterns are simulated until there are about so many points, but within this range of times.
SIMULATED_POINTS, SIMULATIONS = 30_000, (1, 8)
# The relation holds only roughly, so a second pass corrects the first.
PASSES = 2
# A log ratio of counts has the variance PAIR_DISPERSION / (their mean + LEAST_PAIRS) + LEAST_ERROR^2.
PAIR_DISPERSION, LEAST_PAIRS, LEAST_ERROR = 1.5, 0.01, 0.02
# The distances in a band, and the angles, over which the response is averaged.
RESPONSE_POINTS = 16


@dataclass(frozen=True)
class Microscale:
    """A term of the log intensity of group k: sum_l sqrt(shared_l) e_l(s) + sqrt(own_kl) e_kl(s).

    Each e is standard normal in each cell of square lattice l, which is turned and shifted at random.
    The lattices' spacings in metres, `scales`, and `shared` are (scales,); `own` is (groups, scales).
    """

    scales: Array
    shared: Array
    own: Array

    def noise(self, origin: Array, rng: np.random.Generator) -> Noise | None:
        """One draw, as a function of (points, 2) positions and their groups; None if it is negligible."""
        shared_sd, own_sd = np.sqrt(self.shared, dtype=np.float32), np.sqrt(self.own, dtype=np.float32)
        normals = rng.standard_normal(2**TABLE_BITS, np.float32)
        rotations = (np.exp(2j * np.pi * rng.random(len(self.scales))) / self.scales).astype(np.complex64)
        shifts = rng.random((len(self.scales), 2), np.float32)
        salts = rng.integers(2**32, size=(len(self.scales), 1 + len(self.own)), dtype=np.uint32)
        lattices = np.flatnonzero(shared_sd + own_sd.max(axis=0) > LEAST_SD)

        def noise(xy: Array, group: Array) -> Array:
            x, y = (xy - origin).T.astype(np.float32, order="C")
            total = np.zeros(len(xy), np.float32)
            for lattice in lattices:
                cos, sin = rotations[lattice].real, rotations[lattice].imag
                column = np.floor(cos * x + sin * y + shifts[lattice, 0]).astype(np.int32).view(np.uint32)
                row = np.floor(cos * y - sin * x + shifts[lattice, 1]).astype(np.int32).view(np.uint32)
                cell = _hash(column + salts[lattice, -1]) + row
                total += shared_sd[lattice] * normals[_table_index(cell)]
                total += own_sd[group, lattice] * normals[_table_index(cell ^ salts[lattice, group])]
            return total

        return noise if len(lattices) else None


def _hash(key: Array) -> Array:
    """Scramble 32-bit keys: multiply, fold the high bits down, and multiply again."""
    key = key * np.uint32(0x9E3779B1)
    return (key ^ (key >> 15)) * np.uint32(0x85EBCA6B)


def _table_index(key: Array) -> Array:
    return _hash(key) >> (32 - TABLE_BITS)


def fit_microscale(
    real_xy: Array,
    real_group: Array,
    sites: Sites,
    expected: Callable[[int], ExpectedCounts],
    specification: Specification,
    rng: np.random.Generator,
) -> Microscale:
    """As much variation as the posterior draws of the `expected` counts need to have the real close pairs.

    The variances are fitted by minimum contrast with simulated patterns. A Gaussian part of the log intensity
    multiplies the pairs at distance d by exp(its covariance at d). So in each band of distance

        log(real pairs / pairs without microscale variation) = response @ variances

    Pairs across groups feel the shared variances; those within one, its own too.
    """
    first = expected(0)
    groups = first.by_row.shape[1]
    counts = np.bincount(real_group, minlength=groups)
    order = np.argsort(real_group, kind="stable")  # as simulated records come
    draw_places = place if specification.replace or len(order) > len(sites) else place_once_each
    scales = specification.finest * np.array(priors.MICROSCALE_SPACINGS)
    _, smooth = draw_places(first, counts, None, randomness.fixed())
    most = max(MOST_COINCIDENT, TIMES_LARGEST_PILE * distinct(smooth)[1].max(initial=0))
    radii, rows = BAND_END * scales, _counted(real_xy[order], most, rng)
    group = real_group[order[rows]]

    def simulated_pairs(number: int, microscale: Microscale) -> Array:
        smooth = expected(number % specification.length.draws)
        _, xy = draw_places(smooth, counts, microscale.noise(sites.xy[0], rng), rng)
        return _pairs(xy[rows], group, groups, radii)

    real, response = _pairs(real_xy[order[rows]], group, groups, radii), _response(scales, radii)
    microscale = Microscale(scales, np.zeros(len(scales)), np.zeros((groups, len(scales))))
    simulations = np.clip(SIMULATED_POINTS // len(rows), *SIMULATIONS)
    for numbers in np.arange(PASSES * simulations).reshape(PASSES, simulations):
        simulated = np.mean([simulated_pairs(number, microscale) for number in numbers], axis=0)
        present = np.vstack([microscale.own + microscale.shared, microscale.shared]) @ response.T
        needed = np.log((real + 1) / (simulated + 1)) + present
        error = np.sqrt(PAIR_DISPERSION / ((real + simulated) / 2 + LEAST_PAIRS) + LEAST_ERROR**2)
        microscale = Microscale(scales, *_variances(response, needed, error))
    return microscale


def _counted(xy: Array, most: int, rng: np.random.Generator) -> Array:
    """The records whose pairs are counted: all but those beyond the `most` at one place, up to a limit."""
    rows = rng.permutation(len(xy))[:MOST_POINTS]
    rows = rows[np.lexsort(xy[rows].T)]
    excess = np.zeros(len(rows), bool)
    excess[most:] = (xy[rows[most:]] == xy[rows[:-most]]).all(axis=1)
    return rows[~excess]


def _pairs(xy: Array, group: Array, groups: int, radii: Array) -> Array:
    """(groups + 1, bands) counts of pairs within each group, and last across groups."""

    def count(points: Array) -> Array:
        tree = KDTree(points)
        return np.diff((tree.count_neighbors(tree, radii) - len(points)) / 2, prepend=0)

    within = np.array([count(xy[group == one]) for one in range(groups)])
    return np.vstack([within, count(xy) - within.sum(axis=0)])


def _response(scales: Array, radii: Array) -> Array:
    """(bands, scales) chance that a pair in each band shares a cell of each lattice.

    It is the mean of (1 - d cos(angle) / scale)+ (1 - d sin(angle) / scale)+ over the band's area.
    """
    midpoints = (np.arange(RESPONSE_POINTS) + 0.5) / RESPONSE_POINTS
    inner, angle = np.append(0, radii[:-1]), midpoints * np.pi / 2
    distance = np.sqrt(inner[:, None] ** 2 + midpoints * (radii**2 - inner**2)[:, None])
    relative = distance[:, None, :, None] / scales[:, None, None]  # (bands, scales, distances, 1)
    same_cell = np.maximum(1 - relative * np.cos(angle), 0) * np.maximum(1 - relative * np.sin(angle), 0)
    return same_cell.mean(axis=(2, 3))


def _variances(response: Array, needed: Array, error: Array) -> tuple[Array, Array]:
    """The (scales,) shared and (groups, scales) own variances, from log ratios laid out as in `_pairs`."""

    def fit(target: Array, error: Array, prior_mean: Array, prior_sd: float, least_gain: float) -> Array:
        """Minimise |(response v - target) / error|^2 + |(v - prior_mean) / prior_sd|^2 over v >= 0.

        Then shrink v towards the prior mean, unless it fits far better, and cap its sum.
        """
        design = np.vstack([response / error[:, None], np.eye(len(prior_mean)) / prior_sd])
        wanted = np.concatenate([target / error, prior_mean / prior_sd])
        solution, residual = nnls(design, wanted)
        gain = np.sum((wanted - design @ prior_mean) ** 2) - residual**2
        kept = max(1 - least_gain / max(gain, 1e-9), 0)
        solution = prior_mean + (solution - prior_mean) * kept
        return solution / max(solution.sum() / priors.MICROSCALE_MOST_VARIANCE, 1)

    around_zero = np.zeros(response.shape[1]), priors.MICROSCALE_SD, priors.MICROSCALE_LEAST_GAIN
    shared = fit(needed[-1], error[-1], *around_zero)
    remaining, errors = needed[:-1] - response @ shared, error[:-1]
    pooled, weight = np.average(remaining, axis=0, weights=errors**-2.0, returned=True)
    average = fit(pooled, weight**-0.5, *around_zero)
    around_average = average, priors.MICROSCALE_GROUP_SD, priors.MICROSCALE_GROUP_GAIN
    own = [fit(target, error, *around_average) for target, error in zip(remaining, errors, strict=True)]
    return shared, np.array(own)
