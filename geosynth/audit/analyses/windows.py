"""Find the run of classes, such as months or tenths of a number, whose rate differs most from the rest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from geosynth.audit.analyses.signals import DataSet, Excess, Signal
from geosynth.audit.analyses.significance import ALONE, bernoulli_ratio, bonferroni, poisson_ratio, z_score
from geosynth.records import Array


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

    def signal(self, inside: Array, outside: Array, where: str, z: float, tries: int) -> Signal:
        def measure(other: DataSet) -> Excess:
            return Excess.of(*other.once(self.count), inside, outside)

        return Signal(self.subject, where, bonferroni(z, tries), z, measure)

    def strongest(self, data: DataSet, windows: Array, detail: bool = False) -> Iterator[Signal]:
        """Of `windows`, the one that differs most, either way. With `detail`, one more on each side of it."""
        everywhere = np.ones(windows.shape[1], bool)
        if (found := self._best(data, windows, everywhere)) is None:
            return
        (inside, z), tries = found, 2 * len(windows)
        yield (first := self.signal(inside, ~inside, self.describe(inside), z, tries))
        for side in (inside, ~inside) if detail and first.p < ALONE else ():
            if (found := self._best(data, windows, side)) is not None:
                part, z = found
                rest = self.describe(inside) if side is inside else f"those outside {self.describe(inside)}"
                where = f"{self.describe(part)}, against the rest of {rest}"
                yield self.signal(part, side & ~part, where, z, 2 * tries)

    def _best(self, data: DataSet, windows: Array, among: Array) -> tuple[Array, float] | None:
        cases, records = data.once(self.count)
        windows = windows[~(windows & ~among).any(axis=1)]
        if not len(windows):
            return None
        ratios = self.ratios(windows @ cases, windows @ records, cases[among].sum(), records[among].sum())
        return windows[ratios.argmax()], z_score(ratios.max())
