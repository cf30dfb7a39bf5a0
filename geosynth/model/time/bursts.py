"""How many bursts a release needs, by minimum contrast with simulated files.

The Knox ratio is how much likelier two records are to be near in time if they are near in space. The
chances of `Bursts` are moved until the simulated ratios match the real ones for each distance and each lag,
by Gauss-Newton steps whose derivatives are simulated too.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from geosynth.geo.support.placement import place
from geosynth.model.marks.drawing import blank_table, draw_steps
from geosynth.model.region import Batch, Region, RegionData
from geosynth.model.time.dates import Bursts, Leaders
from geosynth.model.time.drawing import date_inputs
from geosynth.model.time.regression import dated_records
from geosynth.randomness import some_rows
from geosynth.records import Array

# The bands end where a record has so many neighbours on average, and at these shares of all pairs' lags.
NEIGHBOURS, LAG_SHARES = np.array([0.3, 2, 10, 50, 200]), np.array([0.002, 0.007, 0.02, 0.07])
# The last band has no bursts: it only keeps the others from reaching too far.
# No band reaches beyond this share of all pairs.
MOST_PAIRS = 0.1
# The widths of bursts, in units of LAG_SHARES.
WIDTH = 0.3
MOST_CHANCE = 0.95
MOST_POINTS, FEWEST_POINTS = 10_000, 50
SIMULATED_POINTS, SIMULATIONS = 20_000, (2, 12)
# A count of pairs has this many times the variance of a Poisson count, and at least this relative error.
PAIR_DISPERSION, LEAST_ERROR = 1.5, 0.03
# Chances cannot be negative, so noise alone would add bursts. It takes this chi-square of missing pairs,
# and each chance must lower it by the second.
LEAST_GAIN, LEAST_OWN_GAIN = 15, 4
# The Gauss-Newton steps, the change of a chance that gives a derivative, and the sd that damps a step.
STEPS, DIFFERENCE, STEP_SD = 3, 0.25, 0.3


class _ClosePairs:
    """The close pairs of one file, by band of distance."""

    def __init__(self, xy: Array, radii: Array) -> None:
        self._first, self._second = KDTree(xy).query_pairs(radii[-1], output_type="ndarray").T
        distance = np.hypot(*(xy[self._first] - xy[self._second]).T)
        self._band = np.searchsorted(radii, distance).clip(max=len(radii) - 1)
        self._bands = len(radii)

    def counts(self, days: Array, lags: Array) -> Array:
        """(2, bands * lags): the pairs in each band within each lag, and those that chance would give."""
        lag = np.searchsorted(lags, np.abs(days[self._first] - days[self._second]))
        table = np.bincount(self._band * (len(lags) + 1) + lag, minlength=self._bands * (len(lags) + 1))
        table = table.reshape(self._bands, -1)
        by_chance = np.outer(table.sum(axis=1), _within(days, lags))
        return np.array([table[:, :-1].cumsum(axis=1).ravel(), by_chance.ravel()])


class _Simulation:
    """One synthetic file of the region, whose dates can be drawn again and again."""

    def __init__(
        self, data: RegionData, region: Region, draw: int, rows: Array, radii: Array, rng: np.random.Generator
    ) -> None:
        sequence, specification = data.sequence, data.specification
        batch = data.batch
        if not specification.partial:
            noise = region.microscale.noise(data.domain.sites.xy[0], rng) if region.microscale else None
            site, xy = place(region.expected(draw), data.groups.counts, noise, rng)
            group = np.repeat(np.arange(len(data.groups)), data.groups.counts)
            batch = Batch(site, xy, group, blank_table(specification, sequence, group))
            shares = [step.classes.draw_shares(rng) for step in sequence.steps]
            draw_steps(sequence, region, draw, 0, shares, batch, rng)
        assert region.dates and sequence.timeline.calendar
        self._dates, self._calendar = region.dates, sequence.timeline.calendar
        self._seed = int(rng.integers(2**62))
        self._rows, self._records = rows, date_inputs(sequence, data.domain, data.groups, batch.take(rows))
        self._odds = self._dates.odds(self._calendar, draw, self._records)
        self._leaders, self._pairs = Leaders.among(batch.xy, rng), _ClosePairs(batch.xy[rows], radii)

    def counts(self, bursts: Bursts, lags: Array, step: int) -> Array:
        """Within a `step` the random numbers are the same, so that their noise cancels in a difference."""
        variates = bursts.variates(self._leaders, np.random.default_rng([self._seed, step])).take(self._rows)
        return self._pairs.counts(self._dates.draw(self._calendar, self._odds, self._records, variates), lags)


def fit_bursts(data: RegionData, region: Region, rng: np.random.Generator) -> Bursts | None:
    calendar, draws = data.sequence.timeline.calendar, data.specification.length.draws
    assert calendar is not None
    rows, day, _ = dated_records(data)
    some = some_rows(len(rows), MOST_POINTS, rng)
    xy, days = data.xy[rows[some]], calendar.days[day[some]]
    if len(xy) < FEWEST_POINTS or not np.ptp(days):
        return None
    radii, lags = _radii(xy, data.specification.finest, rng), _lags(days)
    reach = radii[: max(len(radii) - 1, 1)]
    seen, by_chance = _ClosePairs(xy, radii).counts(days, lags)
    simulations = [
        _Simulation(data, region, number % draws, some_rows(len(data.xy), len(xy), rng), radii, rng)
        for number in range(np.clip(SIMULATED_POINTS // len(xy), *SIMULATIONS))
    ]

    def simulated(chance: Array, step: int) -> Array:
        """The pairs that the real file would have under the simulated ratios."""
        bursts = Bursts(reach, WIDTH * LAG_SHARES, chance)
        pairs, unrelated = np.sum([one.counts(bursts, lags, step) for one in simulations], axis=0)
        return by_chance * pairs / (unrelated + 1e-9)

    chance = np.zeros((len(reach), len(LAG_SHARES)))
    without = simulated(chance, 0)
    error = np.sqrt(PAIR_DISPERSION * ((seen + without) / 2 + 1) + (LEAST_ERROR * seen) ** 2)
    if np.sum((np.maximum(seen - without, 0) / error) ** 2) < LEAST_GAIN:
        return None

    def misfit(tried: Array, step: int) -> Array:
        return (seen - simulated(tried, step)) / error

    for step in range(STEPS):
        chance = _improved(chance, partial(misfit, step=step))
    return Bursts(reach, WIDTH * LAG_SHARES, chance) if chance.any() else None


def _improved(chance: Array, misfit: Callable[[Array], Array]) -> Array:
    """One damped Gauss-Newton step, after which the chances are still at least zero and sum to under one."""
    now, slopes = misfit(chance), []
    for band, width in np.ndindex(chance.shape):
        tried = chance.copy()
        # A chance that has no room to rise is lowered instead.
        change = (
            DIFFERENCE
            if chance[band].sum() + DIFFERENCE <= 1
            else -min(float(chance[band, width]), DIFFERENCE)
        )
        tried[band, width] += change
        slopes.append((now - misfit(tried)) / (change or np.inf))
    response, damping = np.transpose(slopes), np.eye(chance.size) / STEP_SD
    wanted = np.append(now + response @ chance.ravel(), damping @ chance.ravel())
    chance = _sparse_fit(np.vstack([response, damping]), wanted).reshape(chance.shape)
    return chance / np.maximum(chance.sum(axis=1, keepdims=True) / MOST_CHANCE, 1)


def _sparse_fit(design: Array, wanted: Array) -> Array:
    """Non-negative least squares. Terms that gain under LEAST_OWN_GAIN are dropped in turn."""

    def fit(used: Array) -> tuple[Array, float]:
        solution, residual = nnls(design * used, wanted)
        return solution, residual**2

    best, misfit = fit(np.ones(design.shape[1]))
    while best.any():
        fewer = (fit((best > 0) & (np.arange(len(best)) != one)) for one in np.flatnonzero(best))
        simpler, its_misfit = min(fewer, key=itemgetter(1))
        if its_misfit > misfit + LEAST_OWN_GAIN:
            break
        best, misfit = simpler, its_misfit
    return best


def _radii(xy: Array, finest: float, rng: np.random.Generator) -> Array:
    """Distances within which a record has NEIGHBOURS others. None is much under the finest scale."""
    centres, ladder = xy[some_rows(len(xy), 2000, rng)], finest / 4 * 2 ** np.arange(0, 16, 0.5)
    tree, wanted, neighbours = KDTree(xy), np.minimum(NEIGHBOURS, MOST_PAIRS * len(xy)), list[float]()
    while len(neighbours) < len(ladder) and (not neighbours or neighbours[-1] < wanted[-1]):
        neighbours.append(tree.count_neighbors(KDTree(centres), ladder[len(neighbours)]) / len(centres) - 1)
    return np.unique(ladder[np.searchsorted(neighbours, wanted).clip(max=len(neighbours) - 1)])


def _lags(days: Array) -> Array:
    """Whole days within which LAG_SHARES of all pairs lie, or more."""
    ladder = np.unique(np.append(0, np.rint(np.geomspace(1, np.ptp(days), 60))))
    return np.unique(ladder[np.searchsorted(_within(days, ladder), LAG_SHARES)])


def _within(days: Array, lags: Array) -> Array:
    """The share of all pairs that are at most each lag apart."""
    distinct, counts = np.unique(days, return_counts=True)
    up_to = np.cumsum(counts)
    later = [counts @ (up_to[np.searchsorted(distinct, distinct + lag, "right") - 1] - up_to) for lag in lags]
    return (2 * np.array(later) + counts @ (counts - 1)) / (len(days) * (len(days) - 1))
