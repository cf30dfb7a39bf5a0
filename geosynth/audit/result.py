"""The figures of an audit, and their form in `metrics.json`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from geosynth.audit.context import Context, Thresholds
from geosynth.audit.findings.compare import FindingComparison
from geosynth.audit.groups import LARGE_GROUP
from geosynth.audit.risk.identity import ClosestRecords, MatchRates, PlainDistances, Uniques
from geosynth.audit.risk.membership import Membership
from geosynth.audit.risk.type_s_a import TYPE_S_A
from geosynth.audit.statistics import rounded
from geosynth.audit.utility.classifier import Classifier, Propensity
from geosynth.audit.utility.counts import AreaCounts
from geosynth.audit.utility.geography import StreetComparison
from geosynth.audit.utility.marks import MarkComparison
from geosynth.audit.utility.units import UnitComparison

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
class AuditResult:
    """The figures of an audit. They describe real records, so they are confidential.

    Attributes
    ----------
    context : Context
        What the audit was told.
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
    counts, marks, classifier, uniques
        See `AreaCounts`, `MarkComparison`, `Classifier` and `Uniques`.
    totals : DataFrame
        See `Totals.table`.
    earlier : DataFrame or None
        See `beside_earlier`. None unless an earlier release is published beside this one.
    estimates : mapping of DataFrames
        Each group's share and means, pooled and real, with the columns of `regress`.
    findings : FindingComparison
        What a recipient's analyses find in the real records and in the replicates.
    risk : DataFrame
        A row per real record: see `RiskTally.table`, `over_ceiling` and `membership_by_record`.
    membership : Membership or None
        None if there was no hold-out.
    attribute_risk : DataFrame
        See `attribute_test`.
    closest : ClosestRecords or None
        None if no group has records to compare.
    distances : PlainDistances
    on_trial : bool
        Whether `membership`, `attribute_risk` and `closest` are those of a trial run on part of the people,
        and not of the release itself.
    matches : MatchRates or None
        None unless the synthesis is partial.
    streets : StreetComparison or None
        None without streets.
    by_distance : DataFrame or None
        See `compare_by_distance`. None without any source.
    breaches : tuple of Breach
    k_sampling_error : float
        The largest relative error in the root of K that comes of sampling; zero if all pairs were counted.
    pooled_sample : int or None
        If the measures of the pooled replicates go by samples, the size of the smallest.
    unlike_its_model : bool
        See `check_provenance`.
    unpaired : bool
        Whether the rows of a partial file may each be somebody's, in an order that does not tell whose.
    units : UnitComparison or None
        None without `--linked`. With it, `people` counts the units.
    """

    context: Context
    records: int
    people: int
    replicates: int
    groups: int
    wide: bool
    thresholds: Thresholds
    l_function: pd.DataFrame
    cross_l: pd.DataFrame
    patterns: pd.DataFrame
    counts: AreaCounts
    totals: pd.DataFrame
    earlier: pd.DataFrame | None
    marks: MarkComparison
    classifier: Classifier
    estimates: Mapping[str, pd.DataFrame]
    findings: FindingComparison
    risk: pd.DataFrame
    membership: Membership | None
    attribute_risk: pd.DataFrame
    closest: ClosestRecords | None
    distances: PlainDistances
    on_trial: bool
    uniques: Uniques
    matches: MatchRates | None
    streets: StreetComparison | None
    by_distance: pd.DataFrame | None
    breaches: tuple[Breach, ...]
    k_sampling_error: float
    pooled_sample: int | None
    unlike_its_model: bool = False
    unpaired: bool = False
    units: UnitComparison | None = None

    def __repr__(self) -> str:
        sizes = f"{self.records} records, {self.replicates} replicates"
        return f"<AuditResult: {sizes}, {len(self.breaches)} breaches>"

    @property
    def ceilings(self) -> Mapping[str, float]:
        return self.context.ceilings

    @property
    def propensity(self) -> Propensity:
        return self.classifier.propensity

    @property
    def has_marks(self) -> bool:
        return len(self.attribute_risk) > 0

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

        Utility: `l_error`, `count_error`, `mark_error` and `pmse_ratio` (low is good), `classifier` (0.5 is
        ideal), `hot_spots` and `findings_kept`. With streets, also `street_gap`, `junction_gap` and
        `network_error`. With `--linked`, also `unit_classifier`.
        Risk: `membership` and `nearer` (0.5 is chance), `uniques`, and the 99th percentile over records of
        the pooled `type_s` and `type_a`.
        """
        numeric = self.marks.numeric
        figures = {
            "l_error": self.large_groups.l_error.mean(),
            "count_error": self.counts.misplaced,
            "mark_error": numeric.ks_in_groups.astype(float).fillna(numeric.ks).mean(),
            "pmse_ratio": self.propensity.ratio,
            "classifier": self.classifier.auc,
            "hot_spots": self.counts.hot_spots,
            "findings_kept": self.findings.share_kept,
            **(self.streets.headline() if self.streets else {}),
            **({"unit_classifier": self.units.classifier.auc} if self.units else {}),
            "membership": self.membership.auc if self.membership else np.nan,
            "nearer": self.closest.nearer if self.closest else np.nan,
            "uniques": self.uniques.reproduced,
            **{kind: self.risk[f"{kind}_pooled"].quantile(0.99) for kind in TYPE_S_A},
        }
        return {name: float(value) for name, value in figures.items()}

    def metrics(self) -> dict[str, Any]:
        """The figures as strict JSON: no NaN, and no record's place or values."""
        overlaps = {title: table.overlap.mean() for title, table in self.estimates.items()}
        utility = {
            "supported_distance": self.supported_distance,
            "patterns": self.patterns,
            "counts": _without(self.counts, "table", "zones", "cells")
            | {"cells_off": self.counts.cells.off.sum()},
            "totals": self.totals,
            "earlier": self.earlier,
            "zones_furthest_off": self.counts.furthest_off,
            "propensity": self.propensity,
            "classifier": _without(self.classifier, "propensity"),
            "numeric_marks": self.marks.numeric,
            "correlations": self.marks.correlations,
            "interval_overlap": overlaps,
            "wide": self.wide,
            "analyses": self.findings.by_analysis,
            "findings": self.findings.without_places,
            "streets": self.streets,
            "by_distance": self.by_distance,
            "units": self.units,
        }
        risk = {
            **{kind: self.risk_summary(kind) for kind in TYPE_S_A},
            "over_ceiling": self.risk.over_ceiling.sum(),
            "membership": self.membership and _without(self.membership, "results"),
            "marks": self.attribute_risk,
            "closest_record": self.closest and _without(self.closest, "quantiles"),
            "nearest_real_record": self.distances,
            "on_trial": self.on_trial,
            "uniques": self.uniques,
            "matches": self.matches,
            "unpaired": self.unpaired,
        }
        metrics = {
            "format_version": FORMAT_VERSION,
            "records": self.records,
            "people": self.people,
            "replicates": self.replicates,
            "groups": self.groups,
            "thresholds": self.thresholds,
            "headline": self.headline(),
            "utility": utility,
            "risk": risk,
            "ceilings": self.ceilings,
            "breaches": self.breaches,
        }
        return _plain(metrics)

    def risk_summary(self, kind: str) -> dict[str, dict[str, float]]:
        """Type S or Type A over the records: of the paper's medians, the pooled ratios and the baselines."""
        columns = {"median": kind, "pooled": f"{kind}_pooled", "baseline": f"{kind}_baseline"}
        summary = {}
        for name, column in columns.items():
            values = self.risk[column].dropna()
            levels = dict(zip(("p50", "p99", "max"), values.quantile([0.5, 0.99, 1]), strict=True))
            summary[name] = {"records": len(values), "mean": values.mean(), **levels}
        return summary


def _without(result: Any, *names: str) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result) if field.name not in names}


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
