"""Do the marks keep their distributions, their correlations and their pattern over the map?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.audit.combining import beside_real, combine
from geosynth.audit.context import Context
from geosynth.audit.groups import ALL, LARGE_GROUP, Grouping
from geosynth.audit.statistics import QUANTILES, Ranks, share
from geosynth.audit.time_axes import DAY, HOURS, MONTHS, WEEK, YEAR, TimeAxis, time_axes
from geosynth.records import Array, Records

# Correlations are a mean over so many replicates.
CORRELATED_REPLICATES = 5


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
        _correlations(real, replicates[:CORRELATED_REPLICATES], context),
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
    names = context.marks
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


# Each time mark as a series, and by month, weekday and hour.

# A series has so many records to a step on average, unless that makes too few steps or too many.
RECORDS_PER_STEP, FEWEST_STEPS, MOST_STEPS = 10, 40, 200
DATE, MONTH_OF_YEAR, WEEKDAY, HOUR = "date", "month", "weekday", "hour"


def compare_series(real: Records, made: Records, context: Context) -> pd.DataFrame:
    """mark, by, at, days, real, synthetic: counts of records, with the synthetic scaled to the real total.

    `by` is "date", "month", "weekday" or "hour". `at` is a step's first day, or the class from zero, and
    `days` is how many the calendar has of it; 1 for an hour.
    """
    rows, most = [], int(np.clip(len(real) // RECORDS_PER_STEP, FEWEST_STEPS, MOST_STEPS))
    for axis in time_axes(real, context):
        for truth, (by, at, days, counts) in zip(
            _series(axis, real, most), _series(axis, made, most), strict=True
        ):
            scaled = counts * len(real) / len(made)
            rows += [(axis.name, by, *row) for row in zip(at, days, truth[-1], scaled, strict=True)]
    return pd.DataFrame(rows, columns=["mark", "by", "at", "days", "real", "synthetic"])


def _series(axis: TimeAxis, records: Records, most_steps: int) -> Iterator[tuple[str, Array, Array, Array]]:
    if axis.dated:
        by_tick = np.bincount(axis.ticks(records) + 1, minlength=len(axis.edges))[1:]

        def totals(classes: Array, count: int) -> tuple[Array, Array]:
            return np.bincount(classes, np.diff(axis.edges), count), np.bincount(classes, by_tick, count)

        steps = axis.coarse_steps(most_steps)
        yield DATE, axis.starts[np.unique(steps, return_index=True)[1]], *totals(steps, 0)
        if axis.unit < YEAR and axis.span > 1.5 * YEAR:
            months = times.month(axis.starts).astype(int)
            yield MONTH_OF_YEAR, np.arange(len(MONTHS)), *totals(months, len(MONTHS))
        if axis.unit == DAY and axis.span >= 2 * WEEK:
            yield WEEKDAY, np.arange(WEEK), *totals(times.weekday(axis.starts).astype(int), WEEK)
    if axis.clock:
        by_hour = np.bincount(axis.hours(records) + 1, minlength=HOURS + 1)[1:]
        yield HOUR, np.arange(HOURS), np.ones(HOURS), by_hour


# Intervals that every audit gives without a regression: each group's share and its mean of each mark.

MOST_GROUPS = 200


def group_estimates(
    values: Array, rows: Sequence[Array], groups: Grouping, unit: Array | None = None
) -> Array:
    """A (2, quantities, groups) array: estimates, then variances.

    The quantities are the share and each mean. The groups are all records, and then the largest groups.
    `rows` are those of each group. Given each row's `unit`, the variances are clustered by it.
    """
    largest, records = groups.largest(MOST_GROUPS), len(values)

    def totals(weights: Array) -> Array:
        return np.array([weights.sum(), *(weights[rows[group]].sum() for group in largest)], float)

    shares = totals(np.ones(records)) / records
    found = [(shares, shares * (1 - shares) / records)]
    for column in values.T:
        known = np.isfinite(column)
        centre = column[known].mean() if known.any() else 0.0
        centred = np.where(known, column - centre, 0)
        count = totals(known)
        mean = share(totals(centred), count)
        found.append(
            (centre + mean, share(np.maximum(share(totals(centred**2), count) - mean**2, 0), count - 1))
        )
    estimates = np.swapaxes(found, 0, 1)
    if unit is not None:
        estimates[1] = _clustered(values, [np.arange(records), *(rows[group] for group in largest)], unit)
    return estimates


def _clustered(values: Array, rows: Sequence[Array], unit: Array) -> Array:
    """(quantities, groups): the variances of `group_estimates`, from the residuals summed in each unit."""
    sizes, variances = np.bincount(unit), np.full((1 + values.shape[1], len(rows)), np.nan)
    for group, own in enumerate(rows):
        number, units = pd.factorize(unit[own])
        # A unit's residual in a share is its rows in the group, less that share of all its rows.
        inside, part = np.bincount(number), len(own) / len(unit)
        squares = inside @ inside - 2 * part * (inside @ sizes[units]) + part**2 * (sizes @ sizes)
        variances[0, group] = max(squares, 0) / len(unit) ** 2
        for row, column in enumerate(values[own].T, 1):
            known = np.isfinite(column)
            if (count := np.count_nonzero(np.bincount(number[known]))) > 1:
                sums = np.bincount(number[known], column[known] - column[known].mean())
                variances[row, group] = sums @ sums / known.sum() ** 2 * count / (count - 1)
    return variances


def estimate_tables(
    real: Array, synthetic: Sequence[Array], groups: Grouping, context: Context, size_ratio: float
) -> dict[str, pd.DataFrame]:
    """Tables like that of `regress`: the shares, and the means of each mark that is not a time."""
    names = pd.Index([ALL, *map(groups.name, groups.largest(MOST_GROUPS))])
    made, tables = np.array(synthetic), {}
    means = {row: f"Mean {name}" for row, name in enumerate(context.numeric, 1) if not context.is_time(name)}
    for row, title in {0: "Share of records", **means}.items():
        pooled = combine(made[:, 0, row], made[:, 1, row], rule=context.rule, size_ratio=size_ratio)
        table = beside_real(pooled, pd.Series(real[0, row]), pd.Series(real[1, row]), 0.95)
        tables[title] = table.set_axis(names.rename("term"))[0 if row else 1 :]
    return {title: table for title, table in tables.items() if len(table)}
