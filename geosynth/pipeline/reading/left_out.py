"""Who is left out for lack of a place. Geocoders fail more often for some people, and in some years."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from geosynth import times
from geosynth.io.read import points
from geosynth.io.read.dates import DATED
from geosynth.marks.cleaning import CleanColumns
from geosynth.marks.labels import spell
from geosynth.records import Array
from geosynth.report.left_out import STEADY

NO_PLACE = points.BLANK, points.UNREADABLE, points.NOT_A_POINT, points.ZERO, points.IMPOSSIBLE
# The rows that are compared: those that are used, and those that are left out for where they are or are not.
COMPARED = points.GOOD, points.OUTSIDE, *NO_PLACE
# A mark's labels lose unevenly if chance would part them so far this seldom, and two shares are so far apart.
FALSE_ALARM, LEAST_GAP = 0.01, 0.02
EVERY, RARE = "all rows", "(rarer labels)"


def left_out_table(columns: CleanColumns | None, reasons: Array, min_count: int) -> pd.DataFrame:
    """mark, label, rows, no_place, outside, share, uneven: first for all the rows, and then for each label.

    `columns` and `reasons` are those of the rows that are `COMPARED`. A row outside the area may rightly be
    left out, so `share` is that of the other rows which have no place.
    """
    rows = pd.DataFrame(
        {"rows": 1, "no_place": np.isin(reasons, NO_PLACE), "outside": reasons == points.OUTSIDE}
    )
    parts = []
    for mark, labels in [("", np.full(len(rows), EVERY, object)), *_labels(columns)]:
        # A rare label may be a name, and a rare year is somebody's own.
        rare = rows.groupby(labels).rows.transform("size").to_numpy() < min_count * bool(mark)
        labels = np.where(rare, RARE, labels)
        own = rows.groupby(labels, sort=True).sum().rename_axis("label").reset_index()
        own["share"] = own.no_place / (own.rows - own.outside).where(own.rows > own.outside)
        parts.append(own.assign(mark=mark, uneven=_is_uneven(own.dropna())))
    table = pd.concat(parts, ignore_index=True)
    return table[["mark", "label", "rows", "no_place", "outside", "share", "uneven"]]


def _labels(columns: CleanColumns | None) -> Iterator[tuple[str, Array]]:
    """Each row's label in every mark, and its year or month."""
    if columns is None:
        return
    for column, own in columns.labels.items():
        shown = np.array(["(missing)" if level is None else spell(level) for level in own.levels], object)
        yield column.name, shown[own.codes]
    for column, days in columns.numbers.items():
        if columns.dtypes[column] == DATED:
            unit = "year" if pd.Series(times.period_number(days, "year")).nunique() > 1 else "month"
            codes, numbers = pd.factorize(times.period_number(days, unit))
            periods = [str(times.period_label(int(number), unit)) for number in numbers]
            yield column.name, np.array([*periods, "(missing)"], object)[codes]
            return


def _is_uneven(labels: pd.DataFrame) -> bool:
    """Pearson's test over the labels that have rows enough."""
    steady = labels[labels.rows - labels.outside >= STEADY]
    if len(steady) < 2 or np.ptp(steady.share) < LEAST_GAP:
        return False
    size = steady.rows - steady.outside
    share = steady.no_place.sum() / size.sum()
    statistic = (size * (steady.share - share) ** 2).sum() / (share * (1 - share))
    return bool(chdtrc(len(steady) - 1, statistic) < FALSE_ALARM)
