"""The combining rules: one estimate and interval from an analysis that was run on each replicate."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import gammaincinv, ndtri, stdtrit

from geosynth.audit.statistics import share
from geosynth.errors import InputError
from geosynth.records import Array

Rule = Literal["reiter", "raghunathan", "raab", "private"]
RULES = ("reiter", "raghunathan", "raab", "private")
# The key, in the `attrs` of a frame of replicates, of the rule that they need if it is not the usual one.
RULE_KEY = "combining_rule"
# Likewise that of the column by which to cluster, if their rows are linked.
CLUSTER_KEY = "cluster"


def combine(
    estimates: ArrayLike,
    variances: ArrayLike,
    *,
    rule: Rule = "reiter",
    size_ratio: float = 1.0,
    level: float = 0.95,
) -> pd.DataFrame:
    """Combine the results of one analysis, run on each replicate, into estimates and intervals.

    With m replicates, let b be the variance of the estimates between them, u the mean of their variances
    and r the `size_ratio`.

    ===============  ================================  ===================================
    Rule             Variance                          Degrees of freedom
    ===============  ================================  ===================================
    "reiter"         r u + b/m                         (m - 1) (1 + m r u / b)^2
    "raghunathan"    (1 + 1/m) b - u; r u if negative  (m - 1) (1 - u / ((1 + 1/m) b))^2
    "raab"           u (r + (1 + r)/m)                 infinite
    "private"        (1 + 1/m) b; at least r u + b/m   m - 1
    ===============  ================================  ===================================

    Parameters
    ----------
    estimates, variances : array or DataFrame
        A row per replicate and, for several quantities, a column each. Variances are squared standard
        errors. A replicate with NaN for a quantity is left out of that quantity.
    rule : {"reiter", "raghunathan", "raab", "private"}
        A release made with `epsilon` needs "private", and gives no interval from one replicate. Otherwise
        only "raab" works with one, so it is used for any quantity that has only one.
        "raghunathan" needs dozens of replicates; where its variance is negative the interval is normal.
    size_ratio : float
        The records in one replicate over the real records.
    level : float
        The intervals' confidence level.

    Returns
    -------
    DataFrame
        A row per quantity: estimate, std_error, df, low, high, and the replicates and rule used.

    Examples
    --------
    >>> import geosynth
    >>> geosynth.combine([1.0, 2.0, 3.0], [0.5, 0.5, 0.5])[["estimate", "std_error", "df"]].round(3)
       estimate  std_error    df
    0       2.0      0.913  12.5
    """
    check_rule(rule, size_ratio, level)
    terms, q, v = _aligned(estimates, variances)
    known = np.isfinite(q) & np.isfinite(v)
    count = known.sum(axis=0)
    mean, within = (share(np.where(known, each, 0).sum(axis=0), count) for each in (q, v))
    between = share(np.where(known, (q - mean) ** 2, 0).sum(axis=0), count - 1)
    m = np.maximum(count, 1)
    variance, df = _variance(rule, between, within, m, size_ratio)
    alone = "private" if rule == "private" else "raab"
    variance, df = np.where(count > 1, [variance, df], _variance(alone, between, within, m, size_ratio))
    # Below one degree of freedom the t quantile runs to astronomical sizes.
    half = stdtrit(np.clip(df, 1, 1e12), 0.5 + level / 2) * np.sqrt(variance)
    columns = {
        "estimate": mean,
        "std_error": np.sqrt(variance),
        "df": df,
        "low": mean - half,
        "high": mean + half,
    }
    table = pd.DataFrame({**columns, "replicates": count, "rule": np.where(count > 1, rule, alone)}, terms)
    return table.rename_axis("term") if isinstance(estimates, pd.DataFrame) else table


def combine_counts(counts: Array, variances: Array, rule: Rule, level: float) -> pd.DataFrame:
    """count, low, high: as `combine`, for (replicates, cells) counts that may be near zero.

    A symmetric interval is too low there, and has no width at zero. So this is Fay and Feuer's gamma interval
    for a weighted sum of Poisson counts, with the variance that gives the rule's width to a large count.
    """
    # The last cell has one record in each replicate, and stands for the empty ones.
    one = np.ones((len(counts), 1))
    pooled = combine(np.hstack([counts, one]), np.hstack([variances, one]), rule=rule, level=level)
    tail = (1 - level) / 2
    weights = ((pooled.high - pooled.estimate) / ndtri(tail)) ** 2 / pooled.estimate.where(
        pooled.estimate > 0
    )
    mean, weight = pooled.estimate[:-1], weights[:-1].fillna(weights.iloc[-1])
    low, high = (weight * gammaincinv(mean / weight + more, p) for more, p in ((0, tail), (1, 1 - tail)))
    # Less than one record is none: a blurred map puts a trace of a record even where there can be none.
    return pd.DataFrame({"count": mean, "low": low.where(low >= 1, 0).where(high.notna()), "high": high})


def check_rule(rule: str, size_ratio: float, level: float) -> None:
    if rule not in RULES:
        raise InputError(f"There is no combining rule {rule!r}; choose from {', '.join(RULES)}.")
    if not 0 < level < 1:
        raise InputError("level must lie between 0 and 1, such as 0.95.")
    if not 0 < size_ratio < np.inf:
        raise InputError("size_ratio must be positive: the records in one replicate over the real records.")


def _aligned(estimates: Any, variances: Any) -> tuple[pd.Index, Array, Array]:
    if np.ndim(estimates) not in (1, 2) or np.shape(estimates) != np.shape(variances) or not len(estimates):
        raise InputError("estimates and variances need the same shape, with a row for each replicate.")
    q, v = pd.DataFrame(estimates), pd.DataFrame(variances)
    if isinstance(estimates, pd.DataFrame) and isinstance(variances, pd.DataFrame):
        if set(q.columns) != set(v.columns):
            raise InputError("estimates and variances need the same column names.")
        v = v.reindex(columns=q.columns)  # Indexing would take columns called True and False for a mask.
    if (v.to_numpy(float) < 0).any():
        raise InputError("A variance is negative; pass squared standard errors.")
    return q.columns, q.to_numpy(float), v.to_numpy(float)


def _variance(rule: str, between: Array, within: Array, m: Array, ratio: float) -> tuple[Array, Array]:
    normal = np.full(len(m), np.inf)
    if rule == "raab":
        return within * (ratio + (1 + ratio) / m), normal
    if rule == "private":
        # The replicates share the noise of one measurement, which no number of them averages away.
        return np.maximum((1 + 1 / m) * between, ratio * within + between / m), m - 1.0
    if rule == "reiter":
        df = (m - 1) * (1 + share(m * ratio * within, between)) ** 2
        return ratio * within + between / m, np.where(between > 0, df, normal)
    total = (1 + 1 / m) * between
    df = (m - 1) * (1 - share(within, total)) ** 2
    return np.where(total > within, total - within, ratio * within), np.where(total > within, df, normal)


def beside_real(
    pooled: pd.DataFrame, estimates: pd.Series, variances: pd.Series, level: float
) -> pd.DataFrame:
    """Add the real estimates, their intervals, and the overlap of the two intervals.

    The overlap is the mean share of each interval that the other covers: 1 if they agree, 0 if apart.
    """
    table = pooled.reindex(estimates.index.union(pooled.index, sort=False)).rename_axis("term")
    half = ndtri(0.5 + level / 2) * np.sqrt(variances)
    table = table.assign(real=estimates, real_low=estimates - half, real_high=estimates + half)
    common = (np.minimum(table.high, table.real_high) - np.maximum(table.low, table.real_low)).clip(lower=0)
    overlap = (common / (table.high - table.low) + common / (table.real_high - table.real_low)) / 2
    return table.assign(replicates=table.replicates.fillna(0).astype(int), overlap=overlap)
