"""The units of `--linked`, such as households or crashes, in the forms that the measures take them in.

Each form is a `Records` with a row for each unit, in the order of `person_number`. So a measure that was
written for rows serves for units too.
"""

import numpy as np

from geosynth.audit.context import Context
from geosynth.audit.statistics import hashed, share
from geosynth.records import Array, Records

SIZE = "size"
# So many labels are counted in each unit: the commonest of every mark, then the next, and so on.
MOST_LABELS = 24
# So many numbers are summed up, times first.
MOST_NUMBERS = 8
SUMMARIES = "least", "mean", "greatest", "range"


def unit_sizes(records: Records) -> Array:
    return np.bincount(records.person_number)


def telling_rows(records: Records) -> Records:
    """One row of each unit, by a lot that its marks decide. A copy of the unit gives the same row."""
    unit, lots = records.person_number, [hashed(own).sum(axis=0) for own in (records.xy, records.table)]
    order = np.lexsort([*lots, unit])
    return records.take(order[np.diff(unit[order], prepend=-1) > 0])


def fingerprints(records: Records) -> Records:
    """Two units agree in a mark if they hold the same values of it, in any order. Size is the first mark."""
    unit, sizes = records.person_number, unit_sizes(records)
    # Hashes of 30 bits add up exactly, and the sums fit a code.
    sums = [np.bincount(unit, own >> np.uint64(34)) % 2**30 for own in hashed(records.table)]
    table = np.column_stack([sizes, *sums])
    return Records.from_table(np.zeros((len(sizes), 2)), table, 1 + records.codes.shape[1])


class Summing:
    """Sums each unit up in one row.

    The codes are its size and its rows with each common label. The values are each number's `SUMMARIES`.

    Attributes
    ----------
    context : Context
        For such rows.
    labels : mapping
        The column and the code of each label that is counted, by a name such as "role = driver".
    """

    def __init__(self, real: Records, context: Context) -> None:
        found = []
        for column, (mark, labels) in enumerate(context.categorical.items()):
            codes, counts = np.unique(real.codes[:, column], return_counts=True)
            for rank, code in enumerate(codes[np.argsort(-counts, kind="stable")]):
                found.append((rank, column, code, f"{mark} = {labels[code]}"))
        chosen = sorted(sorted(found)[:MOST_LABELS], key=lambda label: label[1])
        self.labels = {name: (column, code) for _, column, code, name in chosen}
        names = sorted(context.numeric, key=lambda name: name not in context.times)[:MOST_NUMBERS]
        self._numbers = [context.numeric.index(name) for name in names]
        self.context = Context(
            context.area,
            categorical=dict.fromkeys([SIZE, *self.labels], ()),
            numeric=tuple(f"{summary} {name}" for summary in SUMMARIES for name in names),
            times={f"least {name}": kind for name, kind in context.times.items() if name in names},
        )

    def __call__(self, records: Records) -> Records:
        unit = records.person_number
        counts = [np.bincount(unit, records.codes[:, at] == code) for at, code in self.labels.values()]
        codes = np.column_stack([np.bincount(unit), *counts]).astype(np.int32)
        values, starts = (
            records.values[np.argsort(unit)][:, self._numbers],
            codes[:, 0].cumsum() - codes[:, 0],
        )
        least, greatest = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        # Counted from the least, so that equal values have exactly their own mean.
        above = values - least.repeat(codes[:, 0], axis=0)
        mean = least + share(
            *(np.add.reduceat(own, starts) for own in (np.nan_to_num(above), 1 * (above >= 0)))
        )
        return Records(telling_rows(records).xy, codes, np.hstack([least, mean, greatest, greatest - least]))
