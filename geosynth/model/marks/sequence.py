"""The order in which marks are drawn, and what each is regressed on.

The leading categorical marks form the groups. Every other mark is a step, drawn given the group,
the place and all earlier steps, so that the cost follows the marks' levels and not their product.
The last steps are the gaps between times. The times themselves and any derived marks come after all steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import numpy as np

from geosynth import times
from geosynth.geo.support.domain import Domain, SiteCovariates
from geosynth.model.marks.coding import Coding
from geosynth.model.marks.design import Design, Sources
from geosynth.model.marks.groups import Groups, forbidden
from geosynth.model.rules.by_label import Range
from geosynth.model.rules.limits import Limits
from geosynth.model.rules.rulebook import RuleBook
from geosynth.model.rules.sums import Sum
from geosynth.model.specification import Specification
from geosynth.model.time.timeline import Timeline, plan_times
from geosynth.protection.bins import Bins
from geosynth.protection.thresholds import OWN_EFFECTS, SOME_EFFECTS
from geosynth.records import Array

# The scores' slopes may differ between levels, unless that takes more predictors than this.
MOST_SLOPES = 40
_OPEN = -np.inf, np.inf


@dataclass(frozen=True)
class Predictors:
    """What a time is regressed on, as (predictors, records) arrays. So are the marks of older stored models.

    Attributes
    ----------
    levels, groups : arrays
        Indicators of the leading marks' levels and of their combinations.
    scores : array
        Covariates, and the normal scores of earlier ordered marks.
    details : array
        The rest of the earlier marks: curves of their scores, and indicators of their classes apart.
    small : array
        Indicators of the levels and classes that few records have.
    geography : array
        The position on the streets, and the curves of distance.
    """

    levels: Array
    groups: Array
    scores: Array
    details: Array
    small: Array
    geography: Array

    def blocks(self) -> list[Array]:
        """The intercept, the six attributes, and each level times each score: a stored model's order."""
        records, products = self.levels.shape[1], len(self.levels) * len(self.scores)
        ones = np.ones((1, records), np.float32)
        slopes = (self.levels[:, None] * self.scores).reshape(products, records)
        slopes = slopes if products <= MOST_SLOPES else slopes[:0]
        return [ones, self.levels, self.groups, self.scores, self.details, self.small, self.geography, slopes]


def date_features(days: Array, first: float, last: float) -> Array:
    """(features, records) through which a date predicts: its weekday, its season and how late it is.

    A missing date has zeros.
    """
    year, along = (
        2 * np.pi * days / times.DAYS_PER_YEAR,
        np.pi * np.clip((days - first) / max(last - first, 1), 0, 1),
    )
    weekdays = times.weekday(days) == np.arange(1, 7)[:, None]
    waves = [wave(turns * year) for turns in (1, 2) for wave in (np.cos, np.sin)]
    return np.nan_to_num(np.vstack([weekdays, *waves, *(np.cos(k * along) for k in (1, 2, 3))])).astype(
        np.float32
    )


@dataclass(frozen=True)
class Step:
    """One column of the table. `bounds` matter to the Gaussian and Poisson families only."""

    column: int
    coding: Coding
    family: str
    bounds: tuple[float, float]

    @property
    def classes(self) -> Coding:
        """What the class model predicts. Under a parametric family, only whether a value is missing."""
        bins = self.coding.bins
        if self.family == "auto" or bins is None:
            return self.coding
        missing = (np.arange(len(self.coding.counts)) >= len(bins)).astype(int)
        return replace(self.coding, classes=missing, scores=np.zeros(len(missing)), apart=np.unique(missing))

    def open_classes(self, allowed: Array) -> Array:
        """(classes, records): the share of each class that `MarkSequence.allowed` leaves open."""
        coding = self.classes
        shares = coding.any_in_class(allowed) if allowed.dtype == bool else coding.class_shares(allowed)
        # Where the rules leave nothing, any class is drawn, and the record then starts again.
        return np.where(shares.any(axis=0), shares, True)

    def linear(self, values: Array) -> Array:
        """(features, records): the mark as a later Gaussian or Poisson regression takes it.

        A number is standardised by its bins' mean and sd, which no extreme value moves, and is zero where it
        is missing. An indicator of that follows.
        """
        bins = self.coding.bins
        if bins is None:
            return self.coding.features(values)
        centres, counts = bins.centres(), self.coding.counts[: len(bins)]
        mean = np.average(centres, weights=counts)
        sd = np.sqrt(np.average((centres - mean) ** 2, weights=counts)) or 1.0
        standard = np.nan_to_num(np.clip(values, centres[0] - sd, centres[-1] + sd) - mean) / sd
        can_be_missing = len(self.coding.counts) > len(bins)
        return np.vstack([standard, np.isnan(values)] if can_be_missing else [standard])


@dataclass(frozen=True)
class MarkSequence:
    """The groups, the steps that follow them, and further predictors of the times. All regions share it."""

    groups: Groups
    steps: tuple[Step, ...]
    impossible: Array
    rules: RuleBook = field(default_factory=RuleBook)
    timeline: Timeline = field(default_factory=Timeline)
    time_patterns: Design | None = None

    @classmethod
    def of(
        cls, table: Array, specification: Specification, leading: list[int], early: Sequence[int] = ()
    ) -> Self:
        """The groups of the `leading` columns, and a step for each other column of the records' `table`.

        The steps are in the order of the columns, but for the `early` ones.
        """
        rules = specification.rules
        columns = [one for one in range(table.shape[1]) if one not in {*leading, *rules.derived_columns}]
        timeline = plan_times(table, specification, columns)
        timed, gaps = timeline.drawn_columns, timeline.as_gaps(table)
        # Kept marks come first, so that the synthesised ones are drawn given them.
        order = sorted(
            set(columns) - timed,
            key=lambda column: (column not in specification.kept, [*early, column].index(column), column),
        )
        groups = count_groups(table[:, : specification.categorical].astype(int), specification, leading)
        steps, earlier = [], [table[:, column].astype(int) for column in leading]
        for column in order:
            step, values = _step(column, table[:, column], specification), table[:, column]
            coding = step.coding.divided_by(earlier, values)
            steps.append(replace(step, coding=coding))
            earlier.append(coding.classes[coding.part_of(values)])
        for link in timeline.drawn:
            steps.append(Step(link.column, Coding.numeric(gaps[:, link.column], 0, _OPEN), "auto", _OPEN))
        return cls(groups, tuple(steps), specification.impossible, rules, timeline)

    def group_of(self, table: Array) -> Array:
        return self.groups.of(table[:, : self.impossible.shape[1]])

    def drawn_before(self, position: int) -> set[int]:
        """The columns that hold their released values when the step at `position` is drawn."""
        earlier = {step.column for step in self.steps[:position]} - self.timeline.drawn_columns
        return earlier | set(self.groups.columns.tolist())

    def predictors(
        self, position: int, groups: Groups, group: Array, covariates: SiteCovariates, table: Array
    ) -> Predictors:
        """From each record's marks in `table` that come before the step at `position`.

        `groups` carries a region's own counts, which decide who has effects of their own.
        """
        scores, details = [covariates.layers.T.astype(np.float32)], [np.empty((0, len(table)), np.float32)]
        for step in self.steps[:position]:
            features = step.coding.features(table[:, step.column])
            own_scores = 1 if step.coding.scores.any() else 0  # only an ordered mark has one
            scores.append(features[:own_scores])
            details.append(features[own_scores:])
            if (real := self.timeline.real_date) and step.column == real.column:
                details.append(date_features(table[:, real.column], real.low, real.high))
        none = np.empty((0, len(groups)), np.float32)
        levels = np.vstack([none, *groups.level_members()])[:, group]
        small = [np.vstack([none, *groups.level_members(SOME_EFFECTS, OWN_EFFECTS)])[:, group]]
        small += [step.coding.small_classes(table[:, step.column]) for step in self.steps[:position]]
        stacked = map(np.vstack, (scores, details, small, [covariates.geography.T]))
        return Predictors(levels, groups.own_members()[:, group], *stacked)

    def totals(self, position: int) -> list[Sum]:
        """The numbers whose parts are all drawn before the step at `position`."""
        known, totals = self.drawn_before(position), []
        for rule in self.rules.derived:
            is_number = rule.column >= self.impossible.shape[1]
            if (
                isinstance(rule, Sum)
                and is_number
                and not rule.modelled
                and rule.columns - known == {rule.column}
            ):
                known.add(rule.column)
                totals.append(rule)
        return totals

    def with_totals(self, position: int, table: Array) -> Array:
        """A copy that holds those `totals`."""
        table = table.copy()
        for rule in self.totals(position):
            table[:, rule.column] = rule.of(table)
        return table

    def sources(self, position: int, domain: Domain, site: Array, table: Array) -> Sources:
        """What the factors of a step's predictors are functions of."""
        values = np.hstack([self.with_totals(position, table), domain.covariates_at(site).layers])
        return Sources(values, domain.interpolation[site])

    def plain_predictors(self, position: int, covariates: SiteCovariates, table: Array) -> list[Array]:
        """Those that are no products of factors: the intercept, the covariates and a real date, geography."""
        layers, real = [covariates.layers.T], self.timeline.real_date
        if real and real.column in self.drawn_before(position):
            layers.append(date_features(table[:, real.column], real.low, real.high))
        return [
            np.ones((1, len(table)), np.float32),
            np.vstack(layers, dtype=np.float32),
            covariates.geography.T,
        ]

    def linear_predictors(self, position: int, covariates: Array, table: Array) -> Array:
        """(records, predictors), for a Gaussian or Poisson step: the covariates, then the earlier steps."""
        return np.vstack([covariates.T, *(s.linear(table[:, s.column]) for s in self.steps[:position])]).T

    def limits(self, position: int, table: Array) -> Limits | None:
        """Of a numeric step, given the earlier marks; None if no rule bears on it."""
        column = self.steps[position].column
        limits = self.rules.limits(column, self.drawn_before(position), table)
        if limits is not None and column in self.timeline.drawn_columns:  # They limit the time, not its gap.
            return Limits.none(len(table))._replace(known=limits.known, missing=limits.missing)
        return limits

    def allowed(self, position: int, table: Array) -> Array | None:
        """(parts, records): what the rules leave open of each of a step's levels or bins; None if all."""
        step, drawn = self.steps[position], self.drawn_before(position)
        parts, bins = len(step.coding.counts), step.coding.bins
        if bins is not None:
            return self._open_bins(position, bins, table)
        masks = self.rules.levels(step.column, drawn, table)
        for rule in self.impossible:
            others = [column for column in np.flatnonzero(rule >= 0) if column != step.column]
            if rule[step.column] >= 0 and drawn.issuperset(others):
                masks.append(np.ones((parts, len(table)), bool))
                masks[-1][rule[step.column]] = (table[:, others] != rule[others]).any(axis=1)
        return reduce(np.multiply, masks) if masks else None

    def soft_range(self, position: int) -> Range | None:
        step = self.steps[position]
        drawn = self.drawn_before(position)
        return self.rules.soft_range(step.column, drawn) if step.family == "auto" else None

    def _open_bins(self, position: int, bins: Bins, table: Array) -> Array | None:
        step, limits, soft = self.steps[position], self.limits(position, table), self.soft_range(position)
        if limits is None and soft is None:
            return None
        limits = limits or Limits.none(len(table))
        ranged = step.family == "auto" and np.isfinite([limits.low, limits.high]).any()
        shares = bins.shares(limits.low, limits.high) if ranged else np.ones((len(bins), 1), bool)
        if soft is not None:
            inside = bins.shares(*soft.limits(step.column, table)[:2])
            shares = shares * (inside + np.float32(soft.slips) * (1 - inside))
        return np.vstack([shares * limits.known, limits.missing])[: len(step.coding.counts)]


def count_groups(codes: Array, specification: Specification, leading: list[int]) -> Groups:
    levels = np.array([specification.marks[column].levels for column in leading], int)
    never = specification.rules.impossible_among(
        dict(zip(leading, levels, strict=True)), specification.categorical
    )
    # A few slips keep their group, so that each record has one. Rows drawn in it take other marks.
    distinct = np.unique(codes, axis=0) if len(never) else codes
    never = never[[not forbidden(distinct, rule[None]).any() for rule in never]]
    return Groups.count(codes, np.array(leading, int), levels, np.vstack([specification.impossible, never]))


def _step(column: int, values: Array, specification: Specification) -> Step:
    mark = specification.marks[column]
    if mark.levels:
        coding = Coding.categorical(values.astype(int), mark.levels, mark.ordered)
        return Step(column, coding, "auto", mark.bounds)
    coding = Coding.numeric(values, mark.decimals, mark.bounds)
    assert coding.bins is not None
    (low, high), (least, most) = mark.bounds, coding.bins.span
    if least == most:  # a constant has no spread for a parametric family to learn
        return Step(column, coding, "auto", mark.bounds)
    if mark.family == "poisson":
        low, high = (low if np.isfinite(low) else least), (high if np.isfinite(high) else most)
    elif not np.isfinite(low) and least >= 0:
        low = 0.0
    return Step(column, coding, mark.family, (float(low), float(high)))
