"""The first queries: each column's labels, or its decimals, its range and its bins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geosynth import times
from geosynth.errors import InputError
from geosynth.marks.columns import Column
from geosynth.marks.labels import label_keys, typed_levels
from geosynth.marks.schema import Categorical, Marks, Numeric, Time
from geosynth.model.rules.limits import ZERO, Order
from geosynth.model.rules.stated import rules_without_records
from geosynth.model.specify import stated_bounds
from geosynth.options import Settings
from geosynth.privacy.measurements import Histogram, MeasuredMarks
from geosynth.privacy.partitions import (
    CLOCK,
    DAY,
    GAP,
    LARGEST,
    NUMBER,
    PERIOD,
    STEPS,
    Decimals,
    Everyone,
    Intervals,
    TimeStep,
)
from geosynth.privacy.queries import Answer, CuratorInterface, budget
from geosynth.privacy.queries.ranges import (
    decade_edges,
    doubling_edges,
    first_bins,
    missing_values,
    refine_histogram,
)
from geosynth.protection.rare_values import MOST_DECIMALS, OTHER
from geosynth.times import period_label, period_number

# What the user states of the columns. It is public, and so costs nothing.


@dataclass(frozen=True)
class Stated:
    """By the marks' names: the labels of `--labels`, and the limits of `--bounds` and `--rule`."""

    labels: Mapping[str, Sequence[str]]
    limits: Mapping[str, tuple[float, float]]

    @classmethod
    def of(cls, columns: Sequence[Column], forms: Mapping[Column, str], settings: Settings) -> Self:
        marks = _unmeasured(columns, forms)
        labels = {}
        for name, texts in settings.labels.items():
            mark = marks.find(name)
            if not isinstance(mark, Categorical) or mark.period:
                raise InputError(f"--labels names '{mark.name}', which is not in --categorical.")
            if not texts or len({label_keys(text)[0] for text in texts}) < len(texts):
                raise InputError(
                    f"--labels must list each label of '{mark.name}' once, as in sex=female,male."
                )
            labels[mark.name] = texts
        limits = stated_bounds(marks, settings)
        for rule in rules_without_records(settings.rule, marks, {})[0].constraints:
            if isinstance(rule, Order) and ZERO in (rule.lower, rule.upper):
                name = marks.names[max(rule.lower, rule.upper)]
                low, high = limits.get(name, (-np.inf, np.inf))
                ends = (max(low, rule.margin), high) if rule.lower == ZERO else (low, min(high, -rule.margin))
                if ends[0] > ends[1]:
                    raise InputError(f"--rule and --bounds leave no value for '{name}'. Check them.")
                limits[name] = ends
        # A later date is measured by its gap from the first, which its own limits do not bound.
        later = [name for name, kind in marks.times.items() if kind != times.CLOCK][1:]
        return cls(labels, {name: ends for name, ends in limits.items() if name not in later})

    def bounds(self, name: str) -> tuple[float, float]:
        return self.limits.get(name, (-np.inf, np.inf))

    def is_bounded(self, name: str) -> bool:
        return bool(np.isfinite(self.bounds(name)).all())


def _unmeasured(columns: Sequence[Column], forms: Mapping[Column, str]) -> Marks:
    """Marks with nothing but their names and kinds, against which the options can be read."""
    labelled = [one for one in columns if one.kind not in ("numeric", "time")]
    return Marks(
        tuple(Categorical(one.name, (), period=one.period, column=one.typed) for one in labelled),
        tuple(
            Time(one.name, column=one.typed, form=forms[one])
            if one.kind == "time"
            else Numeric(one.name, column=one.typed)
            for one in columns[len(labelled) :]
        ),
    )


# The queries of each column in turn.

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
        return [budget.PRECISION]
    searches = 1 if stated.is_bounded(column.name) else 2 if column.kind == "numeric" else 3
    return [budget.PRECISION, *[budget.FIND_RANGE] * searches, budget.BINS]


def _is_clock(form: str) -> bool:
    return Time("", form=form).kind == times.CLOCK


def _whole_weight(columns: Sequence[Column], forms: Mapping[Column, str], stated: Stated) -> float:
    """Of these queries, and of the tables that are likely to follow."""
    own = sum(sum(column_weights(column, forms[column], stated)) for column in columns)
    each = {"categorical": budget.RESERVE_PER_LABEL, "numeric": budget.RESERVE_PER_NUMBER}
    later = budget.RESERVE_FOR_PLACES + sum(
        each.get(column.kind, budget.RESERVE_PER_TIME) for column in columns
    )
    return budget.ROUGH_SIZE + usual_weight(len(_sought(columns, stated))) + own + later


def measure_columns(
    curator: CuratorInterface,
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
    (size,), scale = curator.counts("size, roughly", unit * budget.ROUGH_SIZE, Everyone())
    search_share = budget.search_share(size / scale / budget.ROUGH_SIZE)
    found = find_labels(curator, _sought(columns, stated), unit, search_share, delta, size)
    categorical, other, histograms = [], [], []
    numeric: list[Numeric] = []
    for place, column in enumerate(columns):
        epsilons = [unit * search_share * weight for weight in column_weights(column, forms[column], stated)]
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
    curator: CuratorInterface, column: Column, place: int, dtype: str, stated: Stated, epsilons: list[float]
) -> tuple[Numeric, Histogram]:
    answer = curator.counts(f"{column.name}: decimals", epsilons[0], Decimals(place, dtype))
    needed, (low, high) = _precision(answer), stated.bounds(column.name)
    while needed <= MOST_DECIMALS and high - low < 10.0**-needed:
        needed += 1
    decimals = needed if needed <= MOST_DECIMALS else None
    unit = FINEST_UNIT if decimals is None else 10.0**-decimals
    ends = np.ceil(low / unit - 1e-9), np.floor(high / unit + 1e-9)
    bins = first_bins(_blank(place, NUMBER, unit), doubling_edges(LARGEST / unit), *ends)
    histogram, missing = refine_histogram(
        curator, column.name, bins, epsilons[1:], answer, bounded=stated.is_bounded(column.name), tails=True
    )
    dtype = "int64" if decimals == 0 else "float64"
    return Numeric(column.name, decimals == 0, decimals, missing, dtype, column.typed), histogram


def _time(
    curator: CuratorInterface,
    column: Column,
    place: int,
    form: str,
    stated: Stated,
    epsilons: list[float],
    earlier: Mapping[int, Time],
) -> tuple[Time, Histogram]:
    """A time of day has fixed bins, and a date after the first is measured by its gap from that."""
    name, is_clock = column.name, _is_clock(form)
    answer = curator.counts(f"{name}: precision", epsilons[0], TimeStep(place))
    step = STEPS[max(_precision(answer), is_clock)]
    base = next((at for at, one in earlier.items() if one.kind != times.CLOCK), None)
    if is_clock:
        missing = missing_values([answer])
        histogram = Histogram(hours(place, step, missing > 0), ())
    elif base is None:
        bins = first_bins(_blank(place, DAY, 1), decade_edges(), *np.floor(stated.bounds(name)))
        histogram, missing = refine_histogram(
            curator, name, bins, epsilons[1:], answer, bounded=stated.is_bounded(name), tails=False
        )
    else:
        unit, query = max(step, earlier[base].step), f"{name}, from {earlier[base].name}"
        bins = first_bins(_blank(place, GAP, unit, base), doubling_edges(LONGEST_GAP / unit))
        histogram, missing = refine_histogram(
            curator, query, bins, epsilons[1:], answer, bounded=False, tails=True
        )
    return Time(name, missing=missing, column=column.typed, step=step, form=form), histogram


def hours(place: int, step: int, missing: bool = False) -> Intervals:
    edges = np.arange(25.0) * times.SECONDS_PER_HOUR / step
    return Intervals(place, CLOCK, float(step), edges[:-1], edges[1:] - 1, missing)


def _period(
    curator: CuratorInterface, column: Column, place: int, epsilons: list[float]
) -> tuple[Categorical, Histogram]:
    """Its levels are all the periods of its range. The curator holds their numbers."""
    unit = str(column.period)
    answer = curator.counts(f"{column.name}: missing", epsilons[0], Decimals(place, ""))
    bins = first_bins(_blank(place, NUMBER, 1), period_number(decade_edges(), unit))
    found, _ = refine_histogram(curator, column.name, bins, epsilons[1:], answer, bounded=False, tails=False)
    first, last = int(found.bins.low[0]), int(found.bins.high[-1])
    levels = (*(period_label(number, unit) for number in range(first, last + 1)), None)
    mark = Categorical(
        column.name, levels, (), True, "int64" if unit == "year" else "str", unit, column.typed
    )
    bins = replace(found.bins, part=PERIOD, low=found.bins.low - first, high=found.bins.high - first)
    return mark, replace(found, bins=bins)


# Finding the labels that are common enough to be released, in all columns at once.

MOST_LABELS = 200
MOST_ROUNDS = 3
# The last round is held only if this share of the records lacks a label, and so many scales of the noise.
LACKING_SHARE, LACKING_SCALES = 0.08, 3


def usual_weight(columns: int) -> float:
    """Of the search for the labels of so many columns, without its last round."""
    return budget.COMMON_LABELS * columns * (columns > 1) + budget.RARER_LABELS * (columns > 0)


def find_labels(
    curator: CuratorInterface,
    places: Sequence[int],
    unit: float,
    search_share: float,
    delta: float,
    size: float,
) -> dict[int, list[str]]:
    """By column. `unit` is the epsilon of a weight of one, and `size` about the number of records.

    A record names only one label in a round. So among several columns a cheap round first lists the
    commonest, which leaves the records free to name their rarer ones.
    """
    found: dict[int, list[str]] = {place: [] for place in places}

    def seek(which: str, weight: float) -> None:
        for place, more in curator.labels(
            f"labels: {which}", unit * weight, delta / MOST_ROUNDS, found
        ).items():
            found[place] += more

    if len(places) > 1:
        seek("the commonest", search_share * budget.COMMON_LABELS * len(places))
    if places:
        seek("rarer ones", budget.RARER_LABELS)
        (lacking,), scale = curator.unlisted(
            "labels: records left", unit * search_share * budget.LABELS_LEFT, found
        )
        if lacking > max(LACKING_SHARE * size, LACKING_SCALES * scale):
            seek("the last", budget.RARER_LABELS + budget.LAST_LABELS * len(places))
    return {place: _one_spelling(texts)[:MOST_LABELS] for place, texts in found.items()}


def _one_spelling(texts: Sequence[str]) -> list[str]:
    """Of labels that differ only in case, the first."""
    spellings: dict[str, str] = {}
    for text in texts:
        spellings.setdefault(label_keys(text)[0], text)
    return list(spellings.values())


def with_other(column: Column, texts: Sequence[str], in_order: bool) -> tuple[Categorical, int]:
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
