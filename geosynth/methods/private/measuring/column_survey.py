"""The first queries: each column's labels, or its decimals, its range and its bins."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from geosynth import times
from geosynth.marks.columns import Column
from geosynth.marks.periods import period_label, period_number
from geosynth.marks.schema import Categorical, Numeric, Time
from geosynth.methods.private import axes
from geosynth.methods.private.answers import Histogram, MeasuredMarks
from geosynth.methods.private.axes import Intervals
from geosynth.methods.private.measuring import weights
from geosynth.methods.private.measuring.asking import Answer, Respondent
from geosynth.methods.private.measuring.label_survey import find_labels, usual_weight, with_other
from geosynth.methods.private.measuring.stated_facts import Stated
from geosynth.methods.private.measuring.zooming import (
    LARGEST,
    decade_edges,
    doubling_edges,
    first_bins,
    missing_values,
    zoom,
)
from geosynth.protection.precision import MOST_DECIMALS

# The chance that noise alone gives a column more decimals than it has.
FALSE_PRECISION = 0.001
LONGEST_GAP = 200 * times.DAYS_PER_YEAR * times.SECONDS_PER_DAY
# Where the counts are mostly noise, a column is taken as whole unless another class leads by so many scales.
WHOLE_LEAD = 3
# The last digit of a number with more decimals than are ever kept.
FINEST_UNIT = 1e-12


def column_weights(column: Column, form: str, stated: Stated) -> list[float]:
    """Of the column's own queries, in the order in which they are asked."""
    if column.kind == "categorical":
        return []
    if column.kind == "time" and _is_clock(form):
        return [weights.PRECISION]
    searches = 1 if stated.is_bounded(column.name) else 2 if column.kind == "numeric" else 3
    return [weights.PRECISION, *[weights.FIND_RANGE] * searches, weights.BINS]


def _is_clock(form: str) -> bool:
    return Time("", form=form).kind == times.CLOCK


def _whole_weight(columns: Sequence[Column], forms: Mapping[Column, str], stated: Stated) -> float:
    """Of these queries, and of the tables that are likely to follow."""
    own = sum(sum(column_weights(column, forms[column], stated)) for column in columns)
    each = {"categorical": weights.A_LABEL, "numeric": weights.A_NUMBER}
    later = weights.PLACES + sum(each.get(column.kind, weights.A_TIME) for column in columns)
    return weights.ROUGH_SIZE + usual_weight(len(_sought(columns, stated))) + own + later


def survey_columns(
    curator: Respondent,
    columns: Sequence[Column],
    forms: Mapping[Column, str],
    stated: Stated,
    epsilon: float,
    delta: float,
) -> MeasuredMarks:
    """It takes a part of `epsilon`, which is the whole release's.

    `columns` are in the order of `Marks`. `forms` holds a time's form, and a number's type in the file.
    """
    unit = epsilon / _whole_weight(columns, forms, stated)
    (size,), scale = curator.counts("size, roughly", unit * weights.ROUGH_SIZE, axes.Everyone())
    ease = weights.ease(size / scale / weights.ROUGH_SIZE)
    found = find_labels(curator, _sought(columns, stated), unit, ease, delta, size)
    categorical, other, histograms = [], [], []
    numeric: list[Numeric] = []
    for place, column in enumerate(columns):
        epsilons = [unit * ease * weight for weight in column_weights(column, forms[column], stated)]
        if column.kind == "categorical":
            texts = found[place] if place in found else stated.labels[column.name]
            mark, code = with_other(column, texts, in_order=column.name in stated.labels)
            categorical.append(mark)
            other.append(code)
        elif column.period is not None:
            mark, histogram = _period(curator, column, place, epsilons)
            categorical.append(mark)
            other.append(-1)
            histograms.append(histogram)
        elif column.kind == "numeric":
            number, histogram = _number(curator, column, place, forms[column], stated, epsilons)
            numeric.append(number)
            histograms.append(histogram)
        else:
            earlier = {len(categorical) + at: one for at, one in enumerate(numeric) if isinstance(one, Time)}
            time, histogram = _time(curator, column, place, forms[column], stated, epsilons, earlier)
            numeric.append(time)
            histograms.append(histogram)
    return MeasuredMarks(tuple(categorical), tuple(numeric), tuple(other), tuple(histograms))


def _sought(columns: Sequence[Column], stated: Stated) -> list[int]:
    """The places of the columns whose labels are not stated."""
    return [
        at for at, one in enumerate(columns) if one.kind == "categorical" and one.name not in stated.labels
    ]


def _precision(answer: Answer) -> int:
    """The finest class that the values need. The last class is of missing values."""
    known = Answer(answer.counts[:-1], answer.scale)
    likeliest = (known.counts + WHOLE_LEAD * known.scale * (np.arange(len(known.counts)) == 0)).argmax()
    return int(max([likeliest, *np.flatnonzero(known.above(FALSE_PRECISION))]))


def _blank(place: int, part: str, unit: float, base: int = -1) -> Intervals:
    return Intervals(place, part, float(unit), np.zeros(1), np.zeros(1), base=base)


def _number(
    curator: Respondent, column: Column, place: int, dtype: str, stated: Stated, epsilons: list[float]
) -> tuple[Numeric, Histogram]:
    answer = curator.counts(f"{column.name}: decimals", epsilons[0], axes.Decimals(place, dtype))
    needed, (low, high) = _precision(answer), stated.bounds(column.name)
    while needed <= MOST_DECIMALS and high - low < 10.0**-needed:
        needed += 1
    decimals = needed if needed <= MOST_DECIMALS else None
    unit = FINEST_UNIT if decimals is None else 10.0**-decimals
    ends = np.ceil(low / unit - 1e-9), np.floor(high / unit + 1e-9)
    bins = first_bins(_blank(place, axes.NUMBER, unit), doubling_edges(LARGEST / unit), *ends)
    histogram, missing = zoom(
        curator, column.name, bins, epsilons[1:], answer, bounded=stated.is_bounded(column.name), tails=True
    )
    dtype = "int64" if decimals == 0 else "float64"
    return Numeric(column.name, decimals == 0, decimals, missing, dtype, column.typed), histogram


def _time(
    curator: Respondent,
    column: Column,
    place: int,
    form: str,
    stated: Stated,
    epsilons: list[float],
    earlier: Mapping[int, Time],
) -> tuple[Time, Histogram]:
    """A time of day has fixed bins, and a date after the first is measured by its gap from that."""
    name, is_clock = column.name, _is_clock(form)
    answer = curator.counts(f"{name}: precision", epsilons[0], axes.TimeStep(place))
    step = axes.STEPS[max(_precision(answer), is_clock)]
    base = next((at for at, one in earlier.items() if one.kind != times.CLOCK), None)
    if is_clock:
        missing = missing_values([answer])
        histogram = Histogram(hours(place, step, missing > 0), ())
    elif base is None:
        bins = first_bins(_blank(place, axes.DAY, 1), decade_edges(), *np.floor(stated.bounds(name)))
        histogram, missing = zoom(
            curator, name, bins, epsilons[1:], answer, bounded=stated.is_bounded(name), tails=False
        )
    else:
        unit, query = max(step, earlier[base].step), f"{name}, from {earlier[base].name}"
        bins = first_bins(_blank(place, axes.GAP, unit, base), doubling_edges(LONGEST_GAP / unit))
        histogram, missing = zoom(curator, query, bins, epsilons[1:], answer, bounded=False, tails=True)
    return Time(name, missing=missing, column=column.typed, step=step, form=form), histogram


def hours(place: int, step: int, missing: bool = False) -> Intervals:
    edges = np.arange(25.0) * times.SECONDS_PER_HOUR / step
    return Intervals(place, axes.CLOCK, float(step), edges[:-1], edges[1:] - 1, missing)


def _period(
    curator: Respondent, column: Column, place: int, epsilons: list[float]
) -> tuple[Categorical, Histogram]:
    """Its levels are all the periods of its range. The curator holds their numbers."""
    unit = str(column.period)
    answer = curator.counts(f"{column.name}: missing", epsilons[0], axes.Decimals(place, ""))
    bins = first_bins(_blank(place, axes.NUMBER, 1), period_number(decade_edges(), unit))
    found, _ = zoom(curator, column.name, bins, epsilons[1:], answer, bounded=False, tails=False)
    first, last = int(found.bins.low[0]), int(found.bins.high[-1])
    levels = (*(period_label(number, unit) for number in range(first, last + 1)), None)
    mark = Categorical(
        column.name, levels, (), True, "int64" if unit == "year" else "str", unit, column.typed
    )
    bins = replace(found.bins, part=axes.PERIOD, low=found.bins.low - first, high=found.bins.high - first)
    return mark, replace(found, bins=bins)
