"""The first queries: each column's labels, or its decimals, its range and its bins."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from geosynth import times
from geosynth.io.read.moments import DATED
from geosynth.marks.columns import Column
from geosynth.marks.labels import label_keys, typed_levels
from geosynth.marks.periods import period_label, period_number
from geosynth.marks.schema import Categorical, Numeric, Time
from geosynth.methods.private import axes
from geosynth.methods.private.answers import Histogram, MeasuredMarks
from geosynth.methods.private.axes import Scale
from geosynth.methods.private.measuring import weights
from geosynth.methods.private.measuring.asking import Answer, Respondent
from geosynth.methods.private.measuring.stated_facts import Stated
from geosynth.methods.private.measuring.zooming import decade_edges, doubling_edges, first_bins, zoom
from geosynth.protection.precision import MOST_DECIMALS
from geosynth.protection.rare_labels import OTHER

MOST_LABELS = 200
# The chance that noise alone gives a column more decimals than it has; or missing values.
FALSE_PRECISION, FALSE_MISSING = 0.002, 0.02
# Where the counts are mostly noise, a column is taken as whole unless another class leads by so many scales.
WHOLE_LEAD = 3
# The last digit of a number with more decimals than are ever kept.
FINEST_UNIT = 1e-12


def column_weights(column: Column, form: str, stated: Stated) -> list[float]:
    """Of the column's queries, in the order in which they are asked."""
    if column.kind == "categorical":
        return [] if column.name in stated.labels else [weights.FIND_LABELS]
    if column.kind == "time" and form != DATED:
        return [weights.PRECISION]
    searches = 1 if stated.is_bounded(column.name) else 2 if column.kind == "numeric" else 3
    return [weights.PRECISION, *[weights.FIND_RANGE] * searches, weights.BINS]


def columns_share(columns: Sequence[Column], forms: Mapping[Column, str], stated: Stated) -> float:
    """The part of epsilon that these queries get. It depends on the settings alone."""
    own = sum(sum(column_weights(column, forms[column], stated)) for column in columns)
    later = {"categorical": weights.A_LABEL, "numeric": weights.A_NUMBER}
    return own / (own + weights.PLACES + sum(later.get(column.kind, weights.A_TIME) for column in columns))


def survey_columns(
    curator: Respondent,
    columns: Sequence[Column],
    forms: Mapping[Column, str],
    stated: Stated,
    epsilon: float,
    delta: float,
) -> MeasuredMarks:
    """`columns` are in the order of `Marks`. `forms` holds a time's form, and a number's type in the file."""
    planned = [column_weights(column, forms[column], stated) for column in columns]
    unlisted = sum(column.kind == "categorical" and column.name not in stated.labels for column in columns)
    categorical, other, histograms = [], [], []
    numeric: list[Numeric] = []
    for place, (column, own) in enumerate(zip(columns, planned, strict=True)):
        epsilons = [epsilon * weight / sum(map(sum, planned)) for weight in own]
        if column.kind == "categorical":
            texts = stated.labels.get(column.name)
            if texts is None:
                texts = _commonest(
                    curator.labels(f"{column.name}: labels", epsilons[0], delta / unlisted, place)
                )
            mark, code = _with_other(column, texts, in_order=column.name in stated.labels)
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


def _commonest(found: Mapping[str, int]) -> list[str]:
    """Of labels that differ only in case, the one with the highest count."""
    spellings: dict[str, str] = {}
    for text in sorted(found, key=lambda text: (-found[text], text)):
        spellings.setdefault(label_keys(text)[0], text)
    return list(spellings.values())[:MOST_LABELS]


def _with_other(column: Column, texts: Sequence[str], in_order: bool) -> tuple[Categorical, int]:
    """The mark, and the code for all further labels: "Other" among words, and missing among numbers."""
    levels, dtype = typed_levels([text for text in texts if text])
    levels = levels if in_order else sorted(levels)  # type: ignore[type-var]
    if dtype != "str":
        levels.append(None)
        return Categorical(column.name, tuple(levels), dtype=dtype, column=column.typed), len(levels) - 1
    keys = [label_keys(level)[0] for level in [*levels, OTHER]]
    code = keys.index(keys[-1])
    levels += [OTHER] * (code == len(levels)) + [None] * ("" in texts)
    return Categorical(column.name, tuple(levels), dtype=dtype, column=column.typed), code


def _precision(answer: Answer) -> tuple[int, int]:
    """The finest class that the values need, and about how many are missing, which is the last class."""
    known = Answer(answer.counts[:-1], answer.scale)
    likeliest = (known.counts + WHOLE_LEAD * known.scale * (np.arange(len(known.counts)) == 0)).argmax()
    needed = max([likeliest, *np.flatnonzero(known.above(FALSE_PRECISION))])
    missing = Answer(answer.counts[-1:], answer.scale)
    return int(needed), int(missing.counts[0] * missing.above(FALSE_MISSING)[0])


def _blank(place: int, part: str, unit: float, missing: int, base: int = -1) -> Scale:
    return Scale(place, part, float(unit), np.zeros(1), np.zeros(1), missing > 0, base)


def _number(
    curator: Respondent, column: Column, place: int, dtype: str, stated: Stated, epsilons: list[float]
) -> tuple[Numeric, Histogram]:
    answer = curator.counts(f"{column.name}: decimals", epsilons[0], axes.Decimals(place, dtype))
    needed, missing = _precision(answer)
    low, high = stated.bounds(column.name)
    while needed <= MOST_DECIMALS and high - low < 10.0**-needed:
        needed += 1
    decimals = needed if needed <= MOST_DECIMALS else None
    unit = FINEST_UNIT if decimals is None else 10.0**-decimals
    ends = np.ceil(low / unit - 1e-9), np.floor(high / unit + 1e-9)
    bins = first_bins(_blank(place, axes.NUMBER, unit, missing), doubling_edges(unit), *ends)
    dtype = "int64" if decimals == 0 else "float64"
    mark = Numeric(column.name, decimals == 0, decimals, missing, dtype, column.typed)
    return mark, zoom(curator, column.name, bins, epsilons[1:], stated.is_bounded(column.name))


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
    needed, missing = _precision(
        curator.counts(f"{column.name}: precision", epsilons[0], axes.TimeStep(place))
    )
    step = axes.STEPS[needed if form == DATED else max(needed, 1)]
    mark = Time(column.name, missing=missing, column=column.typed, step=step, form=form)
    if form != DATED:
        return mark, Histogram(hours(place, step, missing > 0), ())
    base = next((at for at, one in earlier.items() if one.form == DATED), None)
    if base is None:
        low, high = stated.bounds(column.name)
        bins = first_bins(_blank(place, axes.DAY, 1, missing), decade_edges(), np.floor(low), np.floor(high))
        return mark, zoom(curator, column.name, bins, epsilons[1:], stated.is_bounded(column.name))
    unit = max(step, earlier[base].step)
    blank = _blank(place, axes.GAP, unit, missing, base)
    bins = first_bins(blank, doubling_edges(1e5 * unit), -np.inf, np.inf)
    return mark, zoom(curator, f"{column.name}, from {earlier[base].name}", bins, epsilons[1:], False)


def hours(place: int, step: int, missing: bool = False) -> Scale:
    edges = np.arange(25.0) * times.SECONDS_PER_HOUR / step
    return Scale(place, axes.CLOCK, float(step), edges[:-1], edges[1:] - 1, missing)


def _period(
    curator: Respondent, column: Column, place: int, epsilons: list[float]
) -> tuple[Categorical, Histogram]:
    """Its levels are all the periods of its range. The curator holds their numbers."""
    unit = str(column.period)
    _, missing = _precision(curator.counts(f"{column.name}: missing", epsilons[0], axes.Decimals(place, "")))
    bins = first_bins(
        _blank(place, axes.NUMBER, 1, missing), period_number(decade_edges(), unit), -np.inf, np.inf
    )
    found = zoom(curator, column.name, bins, epsilons[1:], False)
    first, last = int(found.bins.low[0]), int(found.bins.high[-1])
    levels = (*(period_label(number, unit) for number in range(first, last + 1)), None)
    mark = Categorical(
        column.name, levels, (), True, "int64" if unit == "year" else "str", unit, column.typed
    )
    bins = replace(found.bins, part=axes.PERIOD, low=found.bins.low - first, high=found.bins.high - first)
    return mark, replace(found, bins=bins)
