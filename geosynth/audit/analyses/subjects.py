"""What the analyses are about: labels, each of which splits the records into cases and the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain, zip_longest

import numpy as np

from geosynth.audit.analyses.signals import DataSet, shuffles
from geosynth.audit.context import Context
from geosynth.audit.time_axes import TimeAxis, time_axes
from geosynth.records import Array, Records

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
        return data.once(_cases, self)

    def shuffled(self, data: DataSet) -> Array:
        """(records, 1 + shuffles) of ones and zeros: the cases as they are, and then at random."""
        return self.cases(data).astype(np.int16)[data.once(shuffles)]

    def testable(self, data: DataSet) -> bool:
        return bool(FEWEST_CASES <= self.cases(data).sum() <= len(data) - FEWEST_CASES)


def _cases(data: DataSet, label: Label) -> Array:
    return label.holds(data.records)


def column_of(records: Records, column: int) -> Array:
    """One mark, by its place among the categorical marks and then the numeric ones."""
    categorical = records.codes.shape[1]
    return records.codes[:, column] if column < categorical else records.values[:, column - categorical]


@dataclass(frozen=True)
class Subjects:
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
    def of(cls, real: Records, context: Context) -> "Subjects":
        by_mark = []
        for column, mark in enumerate([*context.categorical, *context.numeric]):
            if mark in context.times or mark in context.periods:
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
