"""The counts that readers quote first: all records, those with each label, and those in each period."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from geosynth.audit.context import Context
from geosynth.audit.time_axes import main_date
from geosynth.audit.utility.counts import in_standard_errors, periods_of, tally
from geosynth.records import Array, Records

# The `mark` of the row for all records.
EVERY = ""


class Totals:
    """Unlike those by area, these counts are not scaled to the real total: a recipient cannot do that."""

    def __init__(self, real: Records, context: Context) -> None:
        self._axis, self._linked = main_date(real, context), bool(context.linked)
        self._period, self._periods = periods_of(self._axis, fewest=2)
        self._date = self._axis.name if self._axis and self._periods else None
        self._labels = {
            column: (name, labels)
            for column, (name, labels) in enumerate(context.categorical.items())
            if name != self._date and name not in context.coded
        }

    def count(self, records: Records) -> Array:
        """(2, rows of `table`): the counts, and their variances."""
        keys = [(np.zeros(len(records), int), 1)]
        keys += [(records.codes[:, column], len(labels)) for column, (_, labels) in self._labels.items()]
        if self._axis and self._date:
            keys.append(
                (np.append(self._period, len(self._periods))[self._axis.ticks(records)], len(self._periods))
            )
        # One more cell takes the labels and dates that the real records lack.
        return np.array(
            [
                np.concatenate([tally(key.clip(max=size), size + 1, unit)[:size] for key, size in keys])
                for unit in (None, records.person_number if self._linked else None)
            ]
        )

    def table(self, real: Array, replicates: Sequence[Array]) -> pd.DataFrame:
        """mark, label, is_period, real, synthetic (the mean), their `difference` in standard errors, off."""
        rows = [(EVERY, "all records")]
        rows += [(name, label) for name, labels in self._labels.values() for label in labels]
        rows += [(str(self._date), period) for period in self._periods]
        made = np.mean(replicates, axis=0)
        difference, off = in_standard_errors(real[0], made[0], real[1] + made[1], 1 + 1 / len(replicates))
        table = pd.DataFrame(rows, columns=["mark", "label"])
        return table.assign(
            is_period=table.mark == self._date,
            real=real[0].astype(int),
            synthetic=made[0],
            difference=difference,
            off=off,
        )


def beside_earlier(totals: pd.DataFrame, earlier: Mapping[str, Sequence[Array]]) -> pd.DataFrame:
    """release, period, published, synthetic, real: what each release said of a period, or of the whole."""
    chosen = totals.is_period if totals.is_period.any() else totals.mark == EVERY
    tables = [
        totals.assign(release=name, published=np.mean(counts, axis=0)[0])[chosen]
        for name, counts in earlier.items()
    ]
    table = pd.concat(tables, ignore_index=True).rename(columns={"label": "period"})
    return table.loc[table.published > 0, ["release", "period", "published", "synthetic", "real"]]
