"""Test statistics, and p-values that reach as far into the tail as many tests need."""

import numpy as np
from scipy.special import ndtr, xlogy

from geosynth.audit.analyses.signals import DataSet
from geosynth.records import Array

# A test passes on only what is significant by itself.
ALONE = 0.05
# Small files get more shuffles: they cost little there, and weak findings need the precision.
FEWEST_SHUFFLES, MOST_SHUFFLES, SHUFFLED_ROWS = 99, 1999, 600_000
SMALL_FILE, SMALL_FILE_ROWS = 1500, 2_000_000
# A p-value is counted from the shuffles if so many of them reach the statistic, and extrapolated otherwise.
COUNTED_TAIL = 10
# Under this many expected pairs, the shuffles say too little of a count's spread.
FEW_PAIRS = 10


def bernoulli_ratio(cases: Array, records: Array, all_cases: Array, all_records: Array) -> Array:
    """The log likelihood ratio for a window's share of cases to differ from the share outside it."""

    def best(part: Array, whole: Array) -> Array:
        return xlogy(part, part) + xlogy(whole - part, whole - part) - xlogy(whole, whole)

    apart = best(cases, records) + best(all_cases - cases, all_records - records)
    return np.maximum(apart - best(all_cases, all_records), 0)


def poisson_ratio(cases: Array, exposure: Array, all_cases: Array, all_exposure: Array) -> Array:
    """The log likelihood ratio for a window's rate to differ from the rate outside it."""

    def best(count: Array, time: Array) -> Array:
        return xlogy(count, count) - xlogy(count, time)

    apart = best(cases, exposure) + best(all_cases - cases, all_exposure - exposure)
    return np.maximum(apart - best(all_cases, all_exposure), 0)


def z_score(log_ratio: float) -> float:
    return float(np.sqrt(2 * log_ratio))


def bonferroni(z: float, tries: int) -> float:
    """The one-sided p-value of the best of so many tries."""
    return min(float(ndtr(-z)) * tries, 1.0)


def shuffles(data: DataSet) -> Array:
    """(records, 1 + shuffles): the rows in their own order, and then in random ones."""
    rows = SMALL_FILE_ROWS if len(data) <= SMALL_FILE else SHUFFLED_ROWS
    count = int(np.clip(rows // len(data), FEWEST_SHUFFLES, MOST_SHUFFLES))
    orders = np.tile(np.arange(len(data), dtype=np.int32), (1 + count, 1))
    orders[1:] = data.rng.permuted(orders[1:], axis=1)
    return np.ascontiguousarray(orders.T)


def monte_carlo(log_ratio: float, shuffled: Array) -> float:
    """The p-value of a log likelihood ratio, or of half a squared z, given its largest in each shuffle.

    Beyond the last few shuffles, the tail of such a statistic falls as ``exp(-x)``.
    """
    # Counts are whole, so ties are common, and rounding must not break them.
    reached = int((shuffled >= log_ratio - 1e-6).sum())
    if reached >= COUNTED_TAIL:
        return (1 + reached) / (1 + len(shuffled))
    last = np.sort(shuffled)[-COUNTED_TAIL]
    return float((1 + COUNTED_TAIL) / (1 + len(shuffled)) * np.exp(last - log_ratio))


def over_scales(pairs: Array, expected: Array) -> tuple[Array, list[float]]:
    """A z and a p-value for an excess of pairs at each scale. The p-values allow for trying them all.

    `pairs` is (scales, 1 + shuffles), as counted and then as shuffled.
    """
    expected = np.maximum(expected, np.finfo(float).eps)[:, None]
    deviance = 2 * (xlogy(pairs, pairs / expected) - pairs + expected)
    # The root of the deviance is near normal even where few pairs are expected.
    root = np.sign(pairs - expected) * np.sqrt(np.maximum(deviance, 0))
    spread = root[:, 1:].std(axis=1, keepdims=True)
    spread = np.where((expected < FEW_PAIRS) | (spread == 0), np.maximum(spread, 1), spread)
    z = np.maximum(root / spread, 0)
    largest = z[:, 1:].max(axis=0) ** 2 / 2
    return z[:, 0], [monte_carlo(own**2 / 2, largest) for own in z[:, 0]]
