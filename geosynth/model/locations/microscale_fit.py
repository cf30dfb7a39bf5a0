"""The variances of the microscale variation, by minimum contrast with simulated patterns.

A Gaussian part of the log intensity multiplies the pairs at distance d by exp(its covariance at d). So

    log(real pairs / pairs without microscale variation) = response @ variances

in each band of distance. Pairs across groups feel the shared variances; those within one, its own too.
"""

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from geosynth import randomness
from geosynth.geo.area import distinct
from geosynth.geo.support.placement import place, place_once_each
from geosynth.model import priors
from geosynth.model.locations.microscale import Microscale
from geosynth.model.region import Region
from geosynth.model.region_data import RegionData
from geosynth.records import Array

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


def fit_microscale(data: RegionData, region: Region, rng: np.random.Generator) -> Microscale:
    """As much microscale variation as the region's draws need to have the records' close pairs."""
    specification, sites, groups = data.specification, data.domain.sites, len(data.groups)
    order = np.argsort(data.group, kind="stable")  # as simulated records come
    draw_places = place if specification.replace or len(order) > len(sites) else place_once_each
    scales = specification.finest * np.array(priors.MICROSCALE_SPACINGS)
    _, smooth = draw_places(region.expected(0), data.groups.counts, None, randomness.fixed())
    most = max(MOST_COINCIDENT, TIMES_LARGEST_PILE * distinct(smooth)[1].max(initial=0))
    radii, rows = BAND_END * scales, _counted(data.xy[order], most, rng)
    group = data.group[order[rows]]

    def simulated_pairs(number: int, microscale: Microscale) -> Array:
        expected = region.expected(number % specification.length.draws)
        _, xy = draw_places(expected, data.groups.counts, microscale.noise(sites.xy[0], rng), rng)
        return _pairs(xy[rows], group, groups, radii)

    real, response = _pairs(data.xy[order[rows]], group, groups, radii), _response(scales, radii)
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
