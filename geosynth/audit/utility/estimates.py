"""Intervals that every audit gives without a regression: each group's share and its mean of each mark."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geosynth.audit.combinations import ALL
from geosynth.audit.combining import beside_real, combine
from geosynth.audit.context import Context
from geosynth.audit.margins import Grouping
from geosynth.audit.subsets import share
from geosynth.records import Array

MOST_GROUPS = 200


def group_estimates(values: Array, rows: Sequence[Array], groups: Grouping) -> Array:
    """A (2, quantities, groups) array: estimates, then variances.

    The quantities are the share and each mean. The groups are all records, and then the largest groups.
    `rows` are those of each group.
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
    return np.swapaxes(found, 0, 1)


def estimate_tables(
    real: Array, synthetic: Sequence[Array], groups: Grouping, context: Context, size_ratio: float
) -> dict[str, pd.DataFrame]:
    """Tables like that of `regress`: the shares, and the means of each mark that is not a time."""
    names = pd.Index([ALL, *map(groups.name, groups.largest(MOST_GROUPS))])
    made, tables = np.array(synthetic), {}
    means = {row: f"Mean {name}" for row, name in enumerate(context.numeric, 1) if name not in context.times}
    for row, title in {0: "Share of records", **means}.items():
        pooled = combine(made[:, 0, row], made[:, 1, row], rule=context.rule, size_ratio=size_ratio)
        table = beside_real(pooled, pd.Series(real[0, row]), pd.Series(real[1, row]), 0.95)
        tables[title] = table.set_axis(names.rename("term"))[0 if row else 1 :]
    return {title: table for title, table in tables.items() if len(table)}
