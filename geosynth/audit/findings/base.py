"""What the analyses share: their data and variables, the `Finding` that they give, and their tests."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, zip_longest
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtr, xlogy

from geosynth.audit.context import Context
from geosynth.audit.statistics import column_of
from geosynth.audit.time_axes import TimeAxis, time_axes
from geosynth.records import Array, Records

T = TypeVar("T")
# What stands for a count of zero under a ratio.
HALF_A_RECORD = 0.5


class DataSet:
    """Real or synthetic records, with what several findings would otherwise each work out from them."""

    def __init__(self, records: Records, rng: np.random.Generator) -> None:
        self.records, self.rng = records, rng
        self._known: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.records)

    def cached(self, work: Callable[..., T], *arguments: Hashable) -> T:
        """`work(self, *arguments)`, remembered."""
        if (key := (work, *arguments)) not in self._known:
            self._known[key] = work(self, *arguments)
        return self._known[key]


class Excess(NamedTuple):
    """A count of records or of pairs, and what it would be without the pattern."""

    observed: float
    expected: float

    @classmethod
    def of(cls, cases: Array, records: Array, inside: Array, outside: Array) -> "Excess":
        """The cases inside a window, against the rate outside it. The ratio is then the relative risk.

        `cases` and `records` are counts by class or by row, and the other two select from them.
        """
        elsewhere = records[outside].sum()
        rate = max(cases[outside].sum(), HALF_A_RECORD) / elsewhere if elsewhere else 0.0
        return cls(float(cases[inside].sum()), float(records[inside].sum() * rate))

    @property
    def ratio(self) -> float:
        return self.observed / self.expected if self.expected else np.nan

    @property
    def effect(self) -> float:
        """The logarithm of the ratio. Half a record stands for fewer, but never so as to make an excess."""
        if not self.expected:
            return 0.0
        return float(np.log(max(self.observed, min(HALF_A_RECORD, self.expected)) / self.expected))


class Circle(NamedTuple):
    x: float
    y: float
    radius: float

    def distances(self, xy: Array) -> Array:
        return np.sqrt((xy[:, 0] - self.x) ** 2 + (xy[:, 1] - self.y) ** 2)


@dataclass(frozen=True)
class Finding:
    """What one test found.

    Attributes
    ----------
    subject, where : str
        What it is about, and the window or scale at which it is strongest.
    p : float
        It allows for the windows and scales that the test tried, and not yet for other tests.
    z : float
        The effect in standard errors, with no such allowance.
    measure : callable
        The same effect, in the same window, on any data set.
    circle : Circle, optional
        Where a cluster lies.
    """

    subject: str
    where: str
    p: float
    z: float
    measure: Callable[[DataSet], Excess]
    circle: Circle | None = None


# What the analyses are about: times, and labels, each of which splits the records into cases and the rest.

EVERYONE = "all records"
FEWEST_CASES = 5
MOST_LABELS = 60
# A label that holds more of the records than this is the background against which the others are seen.
BACKGROUND = 0.75
# A number is "high" above this quantile.
HIGH = 0.75


@dataclass(frozen=True)
class Label:
    """The records whose mark lies from `least` to `most`: one label, or the high values of a number.

    Attributes
    ----------
    values : callable
        Reads that mark from records.
    mark : str
        Its name.
    mirror : bool
        Whether it is the commoner of two labels, so that most tests of it would repeat the other's.
    """

    name: str
    values: Callable[[Records], Array]
    least: float
    most: float
    mark: str = ""
    mirror: bool = False

    def holds(self, records: Records) -> Array:
        values = self.values(records)
        return (self.least <= values) & (values <= self.most)

    def cases(self, data: DataSet) -> Array:
        return data.cached(_cases, self)

    def shuffled(self, data: DataSet) -> Array:
        """(records, 1 + shuffles) of ones and zeros: the cases as they are, and then at random."""
        return self.cases(data).astype(np.int16)[data.cached(shuffles)]

    def testable(self, data: DataSet) -> bool:
        return bool(FEWEST_CASES <= self.cases(data).sum() <= len(data) - FEWEST_CASES)


def _cases(data: DataSet, label: Label) -> Array:
    return label.holds(data.records)


@dataclass(frozen=True)
class Variables:
    """The labels and times of a study, chosen from its real records.

    Attributes
    ----------
    labels : tuple of Label
        The commonest of each mark in turn, up to `MOST_LABELS`.
    left_out : int
        How many more there are.
    """

    context: Context
    labels: tuple[Label, ...]
    left_out: int
    time_axes: tuple[TimeAxis, ...]

    @classmethod
    def of(cls, real: Records, context: Context) -> "Variables":
        by_mark = []
        for column, mark in enumerate(context.marks):
            if context.is_time(mark):
                continue
            values = partial(column_of, column=column)
            if mark in context.categorical:
                by_mark.append(_labels(mark, values, real, context.categorical[mark]))
            else:
                by_mark.append(high_values(f"high {mark}", values, real, mark=mark))
        labels = [label for label in chain.from_iterable(zip_longest(*by_mark)) if label]
        left_out = max(len(labels) - MOST_LABELS, 0)
        return cls(context, tuple(labels[:MOST_LABELS]), left_out, time_axes(real, context))

    @property
    def calendar(self) -> TimeAxis | None:
        """The main time that has dates, if they are not all alike."""
        return next((axis for axis in self.time_axes if len(axis.starts) > 1), None)

    def distinct(self, data: DataSet) -> list[Label]:
        """The labels that can be tested in `data`, less those that mirror another."""
        return [label for label in self.labels if not label.mirror and label.testable(data)]


def _labels(
    mark: str, codes: Callable[[Records], Array], real: Records, names: tuple[str, ...]
) -> list[Label]:
    sizes = np.bincount(codes(real))
    commonest = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)].tolist()
    mirror = commonest[0] if len(commonest) == 2 else None
    return [
        Label(f"{mark} = {names[code]}", codes, code, code, mark, code == mirror)
        for code in commonest
        if FEWEST_CASES <= sizes[code] <= BACKGROUND * len(real)
    ]


def high_values(
    name: str, values: Callable[[Records], Array], records: Records, level: float = HIGH, mark: str = ""
) -> list[Label]:
    """The label for the values over a quantile, or none if the values do not vary."""
    known = values(records)[np.isfinite(values(records))]
    if not len(known) or np.ptp(known) == 0:
        return []
    cut = float(np.quantile(known, level))
    # Where the quantile falls in a pile of greatest values, the pile is what is high.
    least = cut if cut == known.max() else float(np.nextafter(cut, np.inf))
    return [Label(name, values, least, np.inf, mark)]


# Test statistics, and p-values that reach as far into the tail as many tests need.

# A test passes on only what is significant by itself.
SIGNIFICANCE = 0.05
# Small files get more shuffles: they cost little there, and weak findings need the precision.
FEWEST_SHUFFLES, MOST_SHUFFLES, SHUFFLED_ROWS = 99, 1999, 600_000
SMALL_FILE, SMALL_FILE_ROWS = 1500, 2_000_000
# A p-value is counted from the shuffles if so many of them reach the statistic, and extrapolated otherwise.
COUNTED_TAIL = 10
# Under this many expected pairs, the shuffles say too little of a count's spread.
FEW_PAIRS = 10


def bernoulli_ratio(cases: Array, records: Array, all_cases: Array, all_records: Array) -> Array:
    """The log likelihood ratio for a window's share of cases to differ from the share outside it."""

    def best(part: Array, whole: Array) -> Array:
        return xlogy(part, part) + xlogy(whole - part, whole - part) - xlogy(whole, whole)

    apart = best(cases, records) + best(all_cases - cases, all_records - records)
    return np.maximum(apart - best(all_cases, all_records), 0)


def poisson_ratio(cases: Array, exposure: Array, all_cases: Array, all_exposure: Array) -> Array:
    """The log likelihood ratio for a window's rate to differ from the rate outside it."""

    def best(count: Array, time: Array) -> Array:
        return xlogy(count, count) - xlogy(count, time)

    apart = best(cases, exposure) + best(all_cases - cases, all_exposure - exposure)
    return np.maximum(apart - best(all_cases, all_exposure), 0)


def z_score(log_ratio: float) -> float:
    return float(np.sqrt(2 * log_ratio))


def bonferroni(z: float, tries: int) -> float:
    """The one-sided p-value of the best of so many tries."""
    return min(float(ndtr(-z)) * tries, 1.0)


def shuffles(data: DataSet) -> Array:
    """(records, 1 + shuffles): the rows in their own order, and then in random ones."""
    rows = SMALL_FILE_ROWS if len(data) <= SMALL_FILE else SHUFFLED_ROWS
    count = int(np.clip(rows // len(data), FEWEST_SHUFFLES, MOST_SHUFFLES))
    orders = np.tile(np.arange(len(data), dtype=np.int32), (1 + count, 1))
    orders[1:] = data.rng.permuted(orders[1:], axis=1)
    return np.ascontiguousarray(orders.T)


def monte_carlo(log_ratio: float, shuffled: Array) -> float:
    """The p-value of a log likelihood ratio, or of half a squared z, given its largest in each shuffle.

    Beyond the last few shuffles, the tail of such a statistic falls as ``exp(-x)``.
    """
    # Counts are whole, so ties are common, and rounding must not break them.
    reached = int((shuffled >= log_ratio - 1e-6).sum())
    if reached >= COUNTED_TAIL:
        return (1 + reached) / (1 + len(shuffled))
    last = np.sort(shuffled)[-COUNTED_TAIL]
    return float((1 + COUNTED_TAIL) / (1 + len(shuffled)) * np.exp(last - log_ratio))


def over_scales(pairs: Array, expected: Array) -> tuple[Array, list[float]]:
    """A z and a p-value for an excess of pairs at each scale. The p-values allow for trying them all.

    `pairs` is (scales, 1 + shuffles), as counted and then as shuffled.
    """
    expected = np.maximum(expected, np.finfo(float).eps)[:, None]
    deviance = 2 * (xlogy(pairs, pairs / expected) - pairs + expected)
    # The root of the deviance is near normal even where few pairs are expected.
    root = np.sign(pairs - expected) * np.sqrt(np.maximum(deviance, 0))
    spread = root[:, 1:].std(axis=1, keepdims=True)
    spread = np.where((expected < FEW_PAIRS) | (spread == 0), np.maximum(spread, 1), spread)
    z = np.maximum(root / spread, 0)
    largest = z[:, 1:].max(axis=0) ** 2 / 2
    return z[:, 0], [monte_carlo(own**2 / 2, largest) for own in z[:, 0]]


# Finding the run of classes, such as months or tenths of a number, whose rate differs most from the rest.


def runs(classes: int, cyclic: bool = False) -> Array:
    """(windows, classes) of booleans: every run, shortest first, less those that are another's complement."""
    place = np.arange(classes)
    found: dict[bytes, Array] = {}
    for length in range(1, classes):
        for first in range(classes if cyclic else classes - length + 1):
            inside = (place - first) % classes < length
            found.setdefault((inside ^ inside[0]).tobytes(), inside)
    return np.array(list(found.values()), bool).reshape(-1, classes)


def ends(inside: Array) -> tuple[int, int]:
    """The first and the last class of a run, which may wrap around."""
    return int((inside & ~np.roll(inside, 1)).argmax()), int((inside & ~np.roll(inside, -1)).argmax())


@dataclass(frozen=True)
class RateTable:
    """Cases by class, and how to look for a difference between classes.

    Attributes
    ----------
    count : callable
        Gives a data set's cases by class, and the records that they are among. Where `per_day` is set, the
        second is the length of time instead.
    describe : callable
        A window in words.
    dispersion : float
        How many times more the counts vary than independent records would make them.
    """

    subject: str
    count: Callable[[DataSet], tuple[Array, Array]]
    describe: Callable[[Array], str]
    per_day: bool = False
    dispersion: float = 1.0

    def ratios(self, cases: Array, records: Array, all_cases: Array, all_records: Array) -> Array:
        ratio = poisson_ratio if self.per_day else bernoulli_ratio
        return ratio(cases, records, all_cases, all_records) / self.dispersion

    def finding(self, inside: Array, outside: Array, where: str, z: float, tries: int) -> Finding:
        def measure(other: DataSet) -> Excess:
            return Excess.of(*other.cached(self.count), inside, outside)

        return Finding(self.subject, where, bonferroni(z, tries), z, measure)

    def strongest(self, data: DataSet, windows: Array, detail: bool = False) -> Iterator[Finding]:
        """Of `windows`, the one that differs most, either way. With `detail`, one more on each side of it."""
        everywhere = np.ones(windows.shape[1], bool)
        if (found := self._best(data, windows, everywhere)) is None:
            return
        (inside, z), tries = found, 2 * len(windows)
        yield (first := self.finding(inside, ~inside, self.describe(inside), z, tries))
        for side in (inside, ~inside) if detail and first.p < SIGNIFICANCE else ():
            if (found := self._best(data, windows, side)) is not None:
                part, z = found
                rest = self.describe(inside) if side is inside else f"those outside {self.describe(inside)}"
                where = f"{self.describe(part)}, against the rest of {rest}"
                yield self.finding(part, side & ~part, where, z, 2 * tries)

    def _best(self, data: DataSet, windows: Array, among: Array) -> tuple[Array, float] | None:
        cases, records = data.cached(self.count)
        windows = windows[~(windows & ~among).any(axis=1)]
        if not len(windows):
            return None
        ratios = self.ratios(windows @ cases, windows @ records, cases[among].sum(), records[among].sum())
        return windows[ratios.argmax()], z_score(ratios.max())
