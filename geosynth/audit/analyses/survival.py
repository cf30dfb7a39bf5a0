"""Say of each real finding whether the replicates keep it, and of each synthetic one whether it is real."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit.analyses.search import ANALYSES, CLEAR, search
from geosynth.audit.analyses.signals import Circle, DataSet, Excess, Signal
from geosynth.audit.analyses.subjects import Subjects
from geosynth.audit.context import Context
from geosynth.parallel.executor import Delayed
from geosynth.records import Records

# The analyses see at most so many records of each data set, and so many replicates. Counts of the records
# in a circle are held in 16 bits, which allows up to twice as many.
ANALYSED_RECORDS, ANALYSED_REPLICATES = 30_000, 10
# An effect nearer than this to a ratio of 1 is no finding, however sure.
LEAST_RATIO = 1.05

KEPT, WEAKENED, OVERSTATED, LOST = REAL_STATUSES = "kept", "weakened", "overstated", "lost"
# The second is in the replicate that was searched, but neither in the real records nor in the others.
INVENTED, STRAY = "invented", "stray"
STATUSES = (LOST, INVENTED, WEAKENED, OVERSTATED, STRAY, KEPT)
# Shares of an effect, on the scale of its logarithm.
TOO_MUCH, MOST, HALF, LITTLE = 1.5, 0.75, 0.5, 0.25
# In standard errors: the margin that is left for the replicates' own noise, and how far they must exceed
# the real records to overstate or to invent a finding.
MARGIN, SURE = 1.5, 3.0

POSSIBLY_LOST = "possibly_lost"
SUPPORTED, PARTLY, UNSUPPORTED = "supported", "partly supported", "not shown to be supported"
COLUMNS = {
    **dict.fromkeys(("analysis", "subject", "where", "status"), object),
    "clear": bool,
    **dict.fromkeys(("p", "real", "synthetic", "share", *Circle._fields), float),
}


@dataclass(frozen=True)
class Survival:
    """The findings of the real records and of the release.

    Attributes
    ----------
    table : DataFrame
        A row per finding, worst first: analysis, subject, where, status; `clear`, or else only possible;
        `p`, which allows for all tests; the `real` and `synthetic` ratios of observed to expected; the
        `share` of a real finding's effect that the replicates show; and a cluster's x, y and radius.
    analyses : tuple of str
        Those that could be run on the real records.
    records, replicates : int
        How many were analysed.
    labels_left_out : int
    """

    table: pd.DataFrame
    analyses: tuple[str, ...]
    records: int
    replicates: int
    labels_left_out: int

    @property
    def without_places(self) -> pd.DataFrame:
        return self.table.drop(columns=["share", *Circle._fields])

    def having(self, *statuses: str, clear: bool = True) -> pd.DataFrame:
        return self.table[self.table.status.isin(statuses) & (self.table.clear == clear)]

    @property
    def share_kept(self) -> float:
        """Of the clear real findings; NaN if there are none."""
        return float((self.having(*REAL_STATUSES).status == KEPT).mean())

    def by_analysis(self) -> pd.DataFrame:
        """A row per analysis: its clear findings by status, the possible ones lost, and `support`."""
        rows, statuses = [], [*REAL_STATUSES, INVENTED, STRAY]
        for name in ANALYSES:
            own = self.table[self.table.analysis == name]
            if name in self.analyses or len(own):
                counts = {status: int((own.clear & (own.status == status)).sum()) for status in statuses}
                counts[POSSIBLY_LOST] = int((~own.clear & (own.status == LOST)).sum())
                rows.append((name, *counts.values(), _support(counts)))
        return pd.DataFrame(rows, columns=["analysis", *statuses, POSSIBLY_LOST, "support"])


def _support(counts: dict[str, int]) -> str:
    """An analysis with nothing to find has the word of one that lost everything.

    Nothing shows that it would keep a finding, and the public README must not tell the two apart.
    """
    shown = counts[KEPT] + counts[WEAKENED] + counts[OVERSTATED]
    if shown <= counts[LOST] + counts[INVENTED]:
        return UNSUPPORTED
    flawless = shown == sum(counts.values())
    return SUPPORTED if flawless and counts[KEPT] >= MOST * shown else PARTLY


def which_survive(
    real: Records, replicates: Sequence[Records], context: Context, seed: int = 0
) -> Delayed[Survival]:
    """`real` has a row per person, and no data set has more than `ANALYSED_RECORDS`."""
    subjects = Subjects.of(real, context)

    def gather(results: list[Any]) -> Survival:
        (analyses, rows), invented = results
        table = pd.DataFrame([*rows, *invented], columns=list(COLUMNS)).astype(COLUMNS)
        worst_first = np.lexsort([table.p, ~table.clear, table.status.map(STATUSES.index)])
        table = table.iloc[worst_first].reset_index(drop=True)
        return Survival(table, analyses, len(real), len(replicates), subjects.left_out)

    return Delayed(
        [partial(work, real, replicates, subjects, seed) for work in (_real_findings, _inventions)], gather
    )


class Echo(NamedTuple):
    """How other data sets show a finding: their ratio, their share of its effect, and that share's error."""

    ratio: float
    share: float
    error: float

    @classmethod
    def of(cls, signal: Signal, source: DataSet, others: Sequence[DataSet]) -> "Echo":
        mean = Excess(*np.mean([signal.measure(data) for data in others], axis=0).tolist())
        error = float(np.sqrt(len(source) / sum(map(len, others))) / signal.z)
        return cls(mean.ratio, mean.effect / signal.measure(source).effect, error)

    @property
    def absent(self) -> bool:
        """Only the others' own error counts, so even a weak finding is lost where they show none of it."""
        return self.share < LITTLE and self.share + MARGIN * self.error < HALF

    def lacks(self, other: "Echo") -> bool:
        """Whether these data show under half of what `other` shows, and the gap is beyond chance."""
        sure = other.share - self.share > SURE * np.hypot(self.error, other.error)
        return bool(sure and self.share < HALF * other.share)

    def status(self, signal: Signal) -> str:
        if self.absent:
            return LOST
        if self.share > max(TOO_MUCH, 1 + SURE * np.hypot(self.error, 1 / signal.z)):
            return OVERSTATED
        return KEPT if self.share >= max(MOST - MARGIN * self.error, HALF) else WEAKENED


def _data_sets(real: Records, replicates: Sequence[Records], seed: int) -> list[DataSet]:
    numbered = enumerate([real, *replicates])
    return [DataSet(records, randomness.generator(seed, "analyses", number)) for number, records in numbered]


def _notable(found: dict[str, list[Signal]], data: DataSet) -> Iterator[tuple[str, Signal, float]]:
    for analysis, signals in found.items():
        for signal in signals:
            if abs((excess := signal.measure(data)).effect) >= np.log(LEAST_RATIO):
                yield analysis, signal, excess.ratio


def _row(
    analysis: str, signal: Signal, status: str, real: float, synthetic: float, share: float = np.nan
) -> tuple[Any, ...]:
    circle = signal.circle or (np.nan,) * len(Circle._fields)
    return (
        analysis,
        signal.subject,
        signal.where,
        status,
        signal.p < CLEAR,
        signal.p,
        real,
        synthetic,
        share,
        *circle,
    )


def _real_findings(
    real: Records, replicates: Sequence[Records], subjects: Subjects, seed: int
) -> tuple[tuple[str, ...], list[tuple[Any, ...]]]:
    truth, *made = _data_sets(real, replicates, seed)
    found, rows = search(truth, subjects), []
    for analysis, signal, ratio in _notable(found, truth):
        echo = Echo.of(signal, truth, made)
        rows.append(_row(analysis, signal, echo.status(signal), ratio, echo.ratio, echo.share))
    return tuple(found), rows


def _inventions(
    real: Records, replicates: Sequence[Records], subjects: Subjects, seed: int
) -> list[tuple[Any, ...]]:
    """The first replicate's clear findings that the real records lack. The others tell which are its own."""
    truth, first, *others = _data_sets(real, replicates, seed)
    rows = []
    for analysis, signal, ratio in _notable(search(first, subjects), first):
        if signal.p >= CLEAR:
            continue
        in_real = Echo.of(signal, first, [truth])
        again = Echo.of(signal, first, others) if others else None
        if again is not None and not again.absent and in_real.lacks(again):
            rows.append(_row(analysis, signal, INVENTED, in_real.ratio, again.ratio))
        elif in_real.absent and (again is None or again.absent):
            rows.append(_row(analysis, signal, STRAY if others else INVENTED, in_real.ratio, ratio))
    return rows
