"""The results of an audit, as tables and as figures for a file."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from geosynth.audit.analyses.survival import Survival
from geosynth.audit.context import Thresholds, rounded
from geosynth.audit.groups import LARGE_GROUP
from geosynth.audit.risk.closest import Closest, PlainDistances, Uniques
from geosynth.audit.risk.matching import Matches
from geosynth.audit.risk.membership import Membership
from geosynth.audit.risk.ratios import KINDS
from geosynth.audit.utility.counts import AreaCounts
from geosynth.audit.utility.distributions import MarkComparison
from geosynth.audit.utility.propensity import Propensity
from geosynth.audit.utility.streets import StreetComparison
from geosynth.errors import Note

# Each version added keys and removed none. In version 1, the membership figures were a nearest-record test's.
FORMAT_VERSION = 3


@dataclass(frozen=True)
class Breach:
    """A ceiling that is not met. `value` is the worst risk over it.

    `records` is how many are over it; None for membership, which is a risk of the whole file.
    """

    measure: str
    ceiling: float
    value: float
    records: int | None
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """What an audit found. It describes real records, so it is confidential.

    Attributes
    ----------
    records, people, replicates, groups : int
        The numbers of real records, of the people whose they are, of replicates, and of real groups.
    wide : bool
        Whether those groups are so many that the tables go by label and by pair of labels instead.
    thresholds : Thresholds
        The `close` and `similar` that were used.
    l_function, cross_l : DataFrame
        group (and `other`), h, real, synthetic, low, high: ``sqrt(K / pi) - h`` in metres, with the mean and
        the pointwise 95% band over replicates.
    patterns : DataFrame
        group, records, l_error, supported: the whole pattern first, then the groups by size.
    counts, marks, propensity, uniques
        See `AreaCounts`, `MarkComparison`, `Propensity` and `Uniques`.
    estimates : mapping of DataFrames
        Each group's share and means, pooled and real, with the columns of `regress`.
    survival : Survival
        What a recipient's analyses find in the real records and in the replicates.
    risk : DataFrame
        A row per real record: the columns of `Tally.table`, `over_ceiling`, and those of `exposure`.
    membership : Membership or None
        None if there was no hold-out.
    guesses : DataFrame
        See `guess_marks`.
    closest : Closest or None
        None if no group has records to compare.
    distances : PlainDistances
    on_trial : bool
        Whether `membership`, `guesses` and `closest` are those of a trial run on part of the people, and not
        of the release itself.
    matches : Matches or None
        None unless the synthesis is partial.
    streets : StreetComparison or None
        None without streets.
    by_distance : DataFrame or None
        See `compare_by_distance`. None without any source.
    """

    records: int
    people: int
    replicates: int
    groups: int
    wide: bool
    thresholds: Thresholds
    ceilings: Mapping[str, float]
    l_function: pd.DataFrame
    cross_l: pd.DataFrame
    patterns: pd.DataFrame
    counts: AreaCounts
    marks: MarkComparison
    propensity: Propensity
    estimates: Mapping[str, pd.DataFrame]
    survival: Survival
    risk: pd.DataFrame
    membership: Membership | None
    guesses: pd.DataFrame
    closest: Closest | None
    distances: PlainDistances
    on_trial: bool
    uniques: Uniques
    matches: Matches | None
    streets: StreetComparison | None
    by_distance: pd.DataFrame | None
    breaches: tuple[Breach, ...]
    notes: tuple[Note, ...]

    def __repr__(self) -> str:
        return (
            f"<Findings: {self.records} records, {self.replicates} replicates, {len(self.breaches)} breaches>"
        )

    @property
    def supported_distance(self) -> float | None:
        """The distance in metres down to which the whole pattern's clustering is kept, if there is one."""
        distance = self.patterns.supported.iloc[0]
        return None if np.isnan(distance) else float(distance)

    @property
    def large_groups(self) -> pd.DataFrame:
        """The rows of `patterns` for groups of 100 records or more, or for the whole if there are none."""
        large = self.patterns[1:].query(f"records >= {LARGE_GROUP}")
        return large if len(large) else self.patterns[:1]

    @property
    def share_without_match(self) -> float:
        """Of the real records, those that no synthetic one is both close and similar to."""
        return float(1 - (self.risk.type_s_pooled > 0).mean())

    def headline(self) -> dict[str, float]:
        """A few figures to compare releases by; NaN where one was not measured.

        Utility: `l_error`, `count_error`, `mark_error` and `pmse_ratio` (low is good), and `hot_spots` and
        `findings_kept`. With streets, also `street_gap`, `junction_gap` and `network_error`.
        Risk: `membership` and `nearer` (0.5 is chance), `uniques`, and the 99th percentile over records of
        the pooled `type_s` and `type_a`.
        """
        numeric = self.marks.numeric
        figures = {
            "l_error": self.large_groups.l_error.mean(),
            "count_error": self.counts.misplaced,
            "mark_error": numeric.ks_in_groups.astype(float).fillna(numeric.ks).mean(),
            "pmse_ratio": self.propensity.ratio,
            "hot_spots": self.counts.hot_spots,
            "findings_kept": self.survival.share_kept,
            **(self.streets.headline() if self.streets else {}),
            "membership": self.membership.auc if self.membership else np.nan,
            "nearer": self.closest.nearer if self.closest else np.nan,
            "uniques": self.uniques.reproduced,
            **{kind: self.risk[f"{kind}_pooled"].quantile(0.99) for kind in KINDS},
        }
        return {name: float(value) for name, value in figures.items()}

    def metrics(self) -> dict[str, Any]:
        """The figures as strict JSON: no NaN, and no record's place or values."""
        overlaps = {title: table.overlap.mean() for title, table in self.estimates.items()}
        utility = {
            "supported_distance": self.supported_distance,
            "patterns": self.patterns,
            "counts": _without(self.counts, "table"),
            "propensity": self.propensity,
            "numeric_marks": self.marks.numeric,
            "correlations": self.marks.correlations,
            "interval_overlap": overlaps,
            "wide": self.wide,
            "analyses": self.survival.by_analysis(),
            "findings": self.survival.without_places,
            "streets": self.streets,
            "by_distance": self.by_distance,
        }
        risk = {
            **{kind: self.risk_summary(kind) for kind in KINDS},
            "over_ceiling": self.risk.over_ceiling.sum(),
            "membership": self.membership and _without(self.membership, "results"),
            "marks": self.guesses,
            "closest_record": self.closest and _without(self.closest, "quantiles"),
            "nearest_real_record": self.distances,
            "on_trial": self.on_trial,
            "uniques": self.uniques,
            "matches": self.matches,
        }
        sizes = "records", "people", "replicates", "groups"
        first = {name: getattr(self, name) for name in (*sizes, "thresholds")}
        last = {name: getattr(self, name) for name in ("ceilings", "breaches", "notes")}
        middle = {"headline": self.headline(), "utility": utility, "risk": risk}
        return _plain({"format_version": FORMAT_VERSION, **first, **middle, **last})

    def risk_summary(self, kind: str) -> dict[str, dict[str, float]]:
        """Type S or Type A over the records: of the paper's medians, the pooled ratios and the baselines."""
        columns = {"median": kind, "pooled": f"{kind}_pooled", "baseline": f"{kind}_baseline"}
        summary = {}
        for name, column in columns.items():
            values = self.risk[column].dropna()
            levels = dict(zip(("p50", "p99", "max"), values.quantile([0.5, 0.99, 1]), strict=True))
            summary[name] = {"records": len(values), "mean": values.mean(), **levels}
        return summary


def _without(result: Any, name: str = "") -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result) if field.name != name}


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return _plain(_without(value))
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return rounded(float(value), 6) if np.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else value
