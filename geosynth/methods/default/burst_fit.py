"""How many bursts a release needs, by minimum contrast with simulated files.

The Knox ratio is how much likelier two records are to be near in time if they are near in space. Each kind of
burst adds to it in proportion to its share:

    real ratio - simulated ratio = response @ shares

for each band of distance and of lag. The response is measured by simulation too.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from geosynth.choice import some_rows
from geosynth.methods.default.time_regressions import dated_records
from geosynth.methods.shared.draw_times import undated
from geosynth.methods.shared.filling import blank_table, draw_steps
from geosynth.methods.shared.region import Batch, Region
from geosynth.methods.shared.region_data import RegionData
from geosynth.methods.timing.bursts import Bursts
from geosynth.records import Array
from geosynth.support.placement import place

# The bands end where a record has so many neighbours on average, and at these shares of all pairs' lags.
NEIGHBOURS, LAG_SHARES = np.array([2, 10, 50, 200]), np.array([0.003, 0.015, 0.07])
# But no band reaches beyond this share of all pairs.
MOST_PAIRS = 0.1
# A kind of burst is this many times as wide as a band's end, in space and in quantiles.
REACH, WIDTH = 1.5, 1.5
# The smallest size is taken with which at most MOST_SHARE of the records need be in a burst.
SIZES, MOST_SHARE = (2, 3, 5, 8, 12, 20), 0.8
MOST_POINTS, FEWEST_POINTS = 20_000, 50
SIMULATED_POINTS, SIMULATIONS = 15_000, (1, 8)
# A count of pairs has this many times the variance of a Poisson count, and a ratio at least this error.
PAIR_DISPERSION, LEAST_ERROR = 1.5, 0.02
# Shares cannot be negative, so noise alone would add bursts. They must lower the chi-square by more.
LEAST_GAIN = 6
CORRECTIONS = 2


class _ClosePairs:
    """The close pairs of one file, by band of distance."""

    def __init__(self, xy: Array, radii: Array) -> None:
        self._first, self._second = KDTree(xy).query_pairs(radii[-1], output_type="ndarray").T
        self._band = np.searchsorted(radii, np.hypot(*(xy[self._first] - xy[self._second]).T)).clip(
            max=len(radii) - 1
        )
        self._bands = len(radii)

    def counts(self, days: Array, lags: Array) -> Array:
        """(2, bands): the pairs in each band of distance and lag, and those that chance would put there."""
        lag = np.searchsorted(lags, np.abs(days[self._first] - days[self._second]))
        table = np.bincount(self._band * (len(lags) + 1) + lag, minlength=self._bands * (len(lags) + 1))
        table = table.reshape(self._bands, -1)
        by_chance = np.outer(table.sum(axis=1), np.diff(_within(days, lags), prepend=0))
        return np.array([table[:, :-1].ravel(), by_chance.ravel()])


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
            draw_steps(
                sequence,
                region,
                draw,
                0,
                [step.classes.draw_shares(rng) for step in sequence.steps],
                batch,
                rng,
            )
        assert region.dates and sequence.timeline.calendar
        self._dates, self._calendar, self._rng = region.dates, sequence.timeline.calendar, rng
        self._xy, self._rows, self._records = (
            batch.xy,
            rows,
            undated(sequence, data.domain, data.groups, batch.take(rows)),
        )
        self._odds = self._dates.odds(self._calendar, draw, self._records)
        self._pairs = _ClosePairs(batch.xy[rows], radii)

    def counts(self, bursts: Bursts, lags: Array) -> Array:
        quantile = bursts.quantiles(self._xy, self._rng)[self._rows]
        return self._pairs.counts(
            self._dates.draw(self._calendar, self._odds, self._records, quantile, self._rng), lags
        )


def fit_bursts(data: RegionData, region: Region, rng: np.random.Generator) -> Bursts | None:
    calendar = data.sequence.timeline.calendar
    assert calendar is not None
    rows, day, _ = dated_records(data)
    some = some_rows(len(rows), MOST_POINTS, rng)
    xy, days = data.xy[rows[some]], calendar.days[day[some]]
    if len(xy) < FEWEST_POINTS or not np.ptp(days):
        return None
    radii, lags = _radii(xy, data.specification.finest, rng), _lags(days)
    seen, by_chance = _ClosePairs(xy, radii).counts(days, lags)
    simulations = [
        _Simulation(
            data,
            region,
            number % data.specification.length.draws,
            some_rows(len(data.xy), len(xy), rng),
            radii,
            rng,
        )
        for number in range(np.clip(SIMULATED_POINTS // len(xy), *SIMULATIONS))
    ]

    def simulated(bursts: Bursts) -> Array:
        """The pairs that the real file would have under the simulated ratios."""
        pairs, chance = np.sum([one.counts(bursts, lags) for one in simulations], axis=0)
        return by_chance * pairs / (chance + 1e-9)

    reach, width = np.array(list(product(REACH * radii, WIDTH * LAG_SHARES))).T
    none = Bursts(SIZES[0], reach[:0], width[:0], reach[:0])
    without = (simulated(none) + simulated(none)) / 2
    mean = (seen + without) / 2
    error = np.sqrt(PAIR_DISPERSION * (mean + 1) + (LEAST_ERROR * mean) ** 2)
    if np.sum((np.maximum(seen - without, 0) / error) ** 2) < LEAST_GAIN:
        return None
    for size in SIZES:
        kinds = (Bursts(size, reach[[kind]], width[[kind]], np.ones(1)) for kind in range(len(reach)))
        response = np.maximum(np.transpose([simulated(one) - without for one in kinds]), 0) / error[:, None]
        needed = (seen - without) / error
        share, residual = nnls(response, needed)
        if share.sum() <= MOST_SHARE:
            break
    kept = 1 - LEAST_GAIN / max(needed @ needed - residual**2, 1e-9)
    if kept <= 0:
        return None
    for _ in range(CORRECTIONS):
        share = share / max(share.sum() / MOST_SHARE, 1)
        share = nnls(
            response, response @ share + (seen - simulated(Bursts(size, reach, width, share))) / error
        )[0]
    share = kept * share / max(share.sum() / MOST_SHARE, 1)
    return replace(none, size=size, reach=reach[share > 0], width=width[share > 0], share=share[share > 0])


def _radii(xy: Array, finest: float, rng: np.random.Generator) -> Array:
    """Distances within which a record has NEIGHBOURS others. None is much under the finest scale."""
    centres, ladder = xy[some_rows(len(xy), 2000, rng)], finest / 2 * 2 ** np.arange(0, 16, 0.5)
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
