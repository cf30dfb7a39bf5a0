"""Say of each real finding whether the replicates keep it, and of each synthetic one whether it is real."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit.context import Context
from geosynth.audit.findings import associations, spatial, temporal
from geosynth.audit.findings.base import Circle, DataSet, Excess, Finding, Variables
from geosynth.parallel.executor import Delayed
from geosynth.records import Records

MAPS, CLUSTERS = "Relative-risk maps", "Clusters of a label"
# The names go into metrics.json and the public README.
ANALYSES = {
    MAPS: spatial.label_maps,
    CLUSTERS: spatial.label_clusters,
    "Case-control clustering": spatial.label_clustering,
    "Pairs of marks": associations.mark_pairs,
    "Three-way patterns": associations.mark_triples,
    "Trends": temporal.trends,
    "Seasons": temporal.seasons,
    "Weekdays": temporal.weekdays,
    "Hours": temporal.hours,
    "Outbreaks": temporal.outbreaks,
    "Maps that move": temporal.moving_map,
    "Space-time clusters": temporal.space_time_clusters,
    "Space-time clustering (Knox)": temporal.space_time_clustering,
}
# The chance that records without any pattern have a finding at all, and that they have a possible one. The
# second is what a recipient risks by running the three analyses of a case-control file at 5% each.
CLEAR, POSSIBLE = 0.05, 0.15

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
class FindingComparison:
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

    @cached_property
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

    @property
    def totals(self) -> pd.Series:
        """The counts of `by_analysis`, over all analyses."""
        return self.by_analysis.drop(columns=["analysis", "support"]).sum().astype(int)


def _support(counts: dict[str, int]) -> str:
    """An analysis with nothing to find has the word of one that lost everything.

    Nothing shows that it would keep a finding, and the public README must not tell the two apart.
    """
    shown = counts[KEPT] + counts[WEAKENED] + counts[OVERSTATED]
    if shown <= counts[LOST] + counts[INVENTED]:
        return UNSUPPORTED
    flawless = shown == sum(counts.values())
    return SUPPORTED if flawless and counts[KEPT] >= MOST * shown else PARTLY


def compare_findings(
    real: Records, replicates: Sequence[Records], context: Context, seed: int = 0
) -> Delayed[FindingComparison]:
    """`real` has a row per person, and no data set has more than `ANALYSED_RECORDS`."""
    variables = Variables.of(real, context)

    def gather(results: list[Any]) -> FindingComparison:
        (analyses, rows), invented = results
        table = pd.DataFrame([*rows, *invented], columns=list(COLUMNS)).astype(COLUMNS)
        worst_first = np.lexsort([table.p, ~table.clear, table.status.map(STATUSES.index)])
        table = table.iloc[worst_first].reset_index(drop=True)
        return FindingComparison(table, analyses, len(real), len(replicates), variables.left_out)

    return Delayed(
        [partial(work, real, replicates, variables, seed) for work in (_real_findings, _inventions)], gather
    )


def search(data: DataSet, variables: Variables) -> dict[str, list[Finding]]:
    """For each analysis that could be run, its findings that are at least possible.

    Their p-values allow for every test, by Bonferroni's rule: the analyses get equal shares of the risk,
    and each divides its share among its tests.
    """
    tests = {name: own for name, analysis in ANALYSES.items() if (own := list(analysis(data, variables)))}
    found = {}
    for name, own in tests.items():
        adjusted = (replace(finding, p=finding.p * len(own) * len(tests)) for test in own for finding in test)
        found[name] = [finding for finding in adjusted if finding.p < POSSIBLE]
    return found


class Replication(NamedTuple):
    """How other data sets show a finding: their ratio, their share of its effect, and that share's error."""

    ratio: float
    share: float
    error: float

    @classmethod
    def of(cls, finding: Finding, source: DataSet, others: Sequence[DataSet]) -> "Replication":
        mean = Excess(*np.mean([finding.measure(data) for data in others], axis=0).tolist())
        error = float(np.sqrt(len(source) / sum(map(len, others))) / finding.z)
        return cls(mean.ratio, mean.effect / finding.measure(source).effect, error)

    @property
    def absent(self) -> bool:
        """Only the others' own error counts, so even a weak finding is lost where they show none of it."""
        return self.share < LITTLE and self.share + MARGIN * self.error < HALF

    def lacks(self, other: "Replication") -> bool:
        """Whether these data show under half of what `other` shows, and the gap is beyond chance."""
        sure = other.share - self.share > SURE * np.hypot(self.error, other.error)
        return bool(sure and self.share < HALF * other.share)

    def status(self, finding: Finding) -> str:
        if self.absent:
            return LOST
        if self.share > max(TOO_MUCH, 1 + SURE * np.hypot(self.error, 1 / finding.z)):
            return OVERSTATED
        return KEPT if self.share >= max(MOST - MARGIN * self.error, HALF) else WEAKENED


def _data_sets(real: Records, replicates: Sequence[Records], seed: int) -> list[DataSet]:
    numbered = enumerate([real, *replicates])
    return [DataSet(records, randomness.generator(seed, "analyses", number)) for number, records in numbered]


def _notable(found: dict[str, list[Finding]], data: DataSet) -> Iterator[tuple[str, Finding, float]]:
    for analysis, findings in found.items():
        for finding in findings:
            if abs((excess := finding.measure(data)).effect) >= np.log(LEAST_RATIO):
                yield analysis, finding, excess.ratio


def _row(
    analysis: str, finding: Finding, status: str, real: float, synthetic: float, share: float = np.nan
) -> tuple[Any, ...]:
    """In the order of `COLUMNS`."""
    circle = finding.circle or (np.nan,) * len(Circle._fields)
    return (
        analysis,
        finding.subject,
        finding.where,
        status,
        finding.p < CLEAR,
        finding.p,
        real,
        synthetic,
        share,
        *circle,
    )


def _real_findings(
    real: Records, replicates: Sequence[Records], variables: Variables, seed: int
) -> tuple[tuple[str, ...], list[tuple[Any, ...]]]:
    truth, *made = _data_sets(real, replicates, seed)
    found, rows = search(truth, variables), []
    for analysis, finding, ratio in _notable(found, truth):
        again = Replication.of(finding, truth, made)
        rows.append(_row(analysis, finding, again.status(finding), ratio, again.ratio, again.share))
    return tuple(found), rows


def _inventions(
    real: Records, replicates: Sequence[Records], variables: Variables, seed: int
) -> list[tuple[Any, ...]]:
    """The first replicate's clear findings that the real records lack. The others tell which are its own."""
    truth, first, *others = _data_sets(real, replicates, seed)
    rows = []
    for analysis, finding, ratio in _notable(search(first, variables), first):
        if finding.p >= CLEAR:
            continue
        in_real = Replication.of(finding, first, [truth])
        again = Replication.of(finding, first, others) if others else None
        if again is not None and not again.absent and in_real.lacks(again):
            rows.append(_row(analysis, finding, INVENTED, in_real.ratio, again.ratio))
        elif in_real.absent and (again is None or again.absent):
            rows.append(_row(analysis, finding, STRAY if others else INVENTED, in_real.ratio, ratio))
    return rows
