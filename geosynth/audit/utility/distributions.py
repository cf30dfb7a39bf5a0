"""Do the marks keep their distributions, their correlations and their pattern over the map?"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from geosynth.audit.context import Context
from geosynth.audit.margins import LARGE_GROUP, Grouping
from geosynth.audit.utility.time_counts import compare_series
from geosynth.records import Array, Records

QUANTILES = np.arange(1, 100) / 100
CORRELATED = 5


class Ranks:
    """Maps each numeric mark to its rank, from 0 to 1, among reference values."""

    def __init__(self, reference: Array) -> None:
        self._tables = []
        for column in reference.T:
            distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
            middles = (counts.cumsum() - counts / 2) / max(counts.sum(), 1)
            self._tables.append((distinct, middles) if len(distinct) else (np.zeros(1), np.zeros(1)))

    def __call__(self, values: Array) -> Array:
        ranks = np.empty(values.shape)
        for mark, table in enumerate(self._tables):
            ranks[:, mark] = np.interp(values[:, mark], *table)
        return np.where(np.isfinite(values), ranks, np.nan)

    def filled(self, values: Array) -> Array:
        """Ranks, with a missing value as far from every known one as the least is from the greatest."""
        return np.nan_to_num(self(values), nan=-1.0)


@dataclass(frozen=True)
class MarkComparison:
    """Real and synthetic marks, side by side.

    Attributes
    ----------
    levels : DataFrame
        mark, label, and the `real` and `synthetic` shares.
    quantiles : DataFrame
        mark, level, real, synthetic: the percentiles of each numeric mark.
    numeric : DataFrame
        A row per numeric mark. `ks` is the Kolmogorov-Smirnov distance, `ks_in_groups` its mean within the
        large groups, and `map_correlation` the correlation over cells of the mean rank.
    correlations : DataFrame
        mark, other, measure, real, synthetic: Spearman's for two numeric marks, Cramér's V for two
        categorical ones, and the correlation ratio of the ranks for one of each.
    series : DataFrame
        See `compare_series`.
    """

    levels: pd.DataFrame
    quantiles: pd.DataFrame
    numeric: pd.DataFrame
    correlations: pd.DataFrame
    series: pd.DataFrame


def compare_marks(
    real: Records, replicates: Sequence[Records], groups: Grouping, context: Context
) -> MarkComparison:
    """Distributions are those of the pooled replicates, and correlations are a mean over the first few."""
    made = Records.join(replicates)
    return MarkComparison(
        _levels(real, made, context),
        _quantiles(real, made, context),
        _numeric(real, made, groups, context),
        _correlations(real, replicates[:CORRELATED], context),
        compare_series(real, made, context),
    )


def _levels(real: Records, made: Records, context: Context) -> pd.DataFrame:
    rows = []
    for column, (name, labels) in enumerate(context.categorical.items()):
        levels = max(len(labels), made.codes[:, column].max(initial=0) + 1)
        shares = [np.bincount(r.codes[:, column], minlength=levels) / len(r) for r in (real, made)]
        named = [*labels, *["(not in the real data)"] * (levels - len(labels))]
        rows += [(name, *row) for row in zip(named, *shares, strict=True) if row[1] or row[2]]
    return pd.DataFrame(rows, columns=["mark", "label", "real", "synthetic"])


def _known(values: Array) -> Array:
    return np.sort(values[np.isfinite(values)])


def _quantiles(real: Records, made: Records, context: Context) -> pd.DataFrame:
    rows = []
    for mark, name in enumerate(context.numeric):
        known = [_known(records.values[:, mark]) for records in (real, made)]
        found = [np.quantile(values, QUANTILES) if len(values) else QUANTILES * np.nan for values in known]
        rows += [(name, *row) for row in zip(QUANTILES, *found, strict=True)]
    return pd.DataFrame(rows, columns=["mark", "level", "real", "synthetic"])


def ks_distance(one: Array, other: Array) -> float:
    """The largest gap between two samples' distribution functions, leaving out missing values."""
    one, other = _known(one), _known(other)
    if not (len(one) and len(other)):
        return np.nan
    at = np.concatenate([one, other])
    gaps = one.searchsorted(at, "right") / len(one) - other.searchsorted(at, "right") / len(other)
    return float(np.abs(gaps).max())


def _numeric(real: Records, made: Records, groups: Grouping, context: Context) -> pd.DataFrame:
    rank = Ranks(real.values)
    ranked = [(records.xy, rank(records.values)) for records in (real, made)]
    own, theirs = groups.members(real.codes), groups.members(made.codes)
    large = groups.largest(200, at_least=LARGE_GROUP)
    rows = []
    for mark, name in enumerate(context.numeric):
        one, other = real.values[:, mark], made.values[:, mark]
        within = pd.Series([ks_distance(one[own[g]], other[theirs[g]]) for g in large], dtype=float).mean()
        local = [_local_means(xy, ranks[:, mark], context.size / 16) for xy, ranks in ranked]
        agreement = pd.concat(local, axis=1, keys=[0, 1]).corr(min_periods=5).iloc[0, 1]
        missing = np.isnan(one).mean(), np.isnan(other).mean()
        rows.append((name, ks_distance(one, other), within, agreement, *missing))
    columns = ["mark", "ks", "ks_in_groups", "map_correlation", "real_missing", "synthetic_missing"]
    return pd.DataFrame(rows, columns=columns)


def _local_means(xy: Array, ranks: Array, side: float) -> pd.Series:
    cells = pd.Series(ranks).groupby((xy // side) @ [2.0**26, 1]).agg(["mean", "count"])
    return cells["mean"][cells["count"] >= 10]


def _correlations(real: Records, replicates: Sequence[Records], context: Context) -> pd.DataFrame:
    names = [*context.categorical, *context.numeric]
    columns = [[*r.codes.T, *Ranks(r.values)(r.values).T] for r in (real, *replicates)]
    measures = [("Spearman", _spearman), ("correlation ratio", _correlation_ratio), ("Cramér's V", _cramer)]
    rows = []
    for i, j in combinations(range(len(names)), 2):
        name, measure = measures[(i < len(context.categorical)) + (j < len(context.categorical))]
        truth, *made = (measure(each[i], each[j]) for each in columns)
        rows.append((names[i], names[j], name, truth, pd.Series(made).mean()))
    return pd.DataFrame(rows, columns=["mark", "other", "measure", "real", "synthetic"])


def _spearman(one: Array, other: Array) -> float:
    return float(pd.DataFrame({0: one, 1: other}).corr().iloc[0, 1])


def _correlation_ratio(codes: Array, ranks: Array) -> float:
    known = np.isfinite(ranks)
    if known.sum() < 2 or np.ptp(ranks[known]) == 0:
        return np.nan
    codes, centred = codes[known], ranks[known] - ranks[known].mean()
    sizes = np.bincount(codes)
    between = (np.bincount(codes, centred) ** 2 / np.maximum(sizes, 1)).sum() / (centred**2).sum()
    # Less what chance explains, or a small file would seem more correlated than a large one.
    return float(np.sqrt(max(between - (np.count_nonzero(sizes) - 1) / (len(codes) - 1), 0)))


def _cramer(one: Array, other: Array) -> float:
    rows, columns = np.bincount(one), np.bincount(other)
    free = np.count_nonzero(rows) - 1, np.count_nonzero(columns) - 1
    if min(free) == 0:
        return np.nan
    cells, counts = np.unique(one.astype(np.int64) * len(columns) + other, return_counts=True)
    association = (counts**2 / (rows[cells // len(columns)] * columns[cells % len(columns)])).sum() - 1
    return float(np.sqrt(max(association - free[0] * free[1] / (len(one) - 1), 0) / min(free)))
