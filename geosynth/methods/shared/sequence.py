"""The order in which marks are drawn, and what each is regressed on.

The leading categorical marks form the groups. Every other mark is a step, drawn given the group,
the place and all earlier steps, so that the cost follows the marks' levels and not their product.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geosynth.methods.shared.coding import Coding
from geosynth.methods.shared.groups import Groups
from geosynth.methods.shared.predictors import Predictors
from geosynth.methods.shared.specification import Specification
from geosynth.protection.small_groups import OWN_EFFECTS, SOME_EFFECTS
from geosynth.records import Array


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
    """The groups, and the steps that follow them. All regions share it."""

    groups: Groups
    steps: tuple[Step, ...]
    impossible: Array

    @classmethod
    def of(cls, table: Array, specification: Specification, leading: list[int]) -> Self:
        """The groups of the `leading` columns, and a step for each other column of the records' `table`."""
        marks = specification.marks
        # Kept marks come first, so that the synthesised ones are drawn given them.
        order = sorted(range(len(marks)), key=lambda column: column not in specification.kept)
        groups = count_groups(table[:, : specification.categorical].astype(int), specification, leading)
        steps = (_step(column, table[:, column], specification) for column in order if column not in leading)
        return cls(groups, tuple(steps), specification.impossible)

    def group_of(self, table: Array) -> Array:
        return self.groups.of(table[:, : self.impossible.shape[1]].astype(int))

    def predictors(
        self, position: int, groups: Groups, group: Array, covariates: Array, table: Array
    ) -> Predictors:
        """For the class regression of the step at `position`, from each record's earlier marks in `table`.

        `groups` carries a region's own counts, which decide who has effects of their own.
        """
        scores, details = [covariates.T.astype(np.float32)], [np.empty((0, len(table)), np.float32)]
        for step in self.steps[:position]:
            features = step.coding.features(table[:, step.column])
            own_scores = 1 if step.coding.scores.any() else 0  # only an ordered mark has one
            scores.append(features[:own_scores])
            details.append(features[own_scores:])
        none = np.empty((0, len(groups)), np.float32)
        levels = np.vstack([none, *groups.level_members()])[:, group]
        small = [np.vstack([none, *groups.level_members(SOME_EFFECTS, OWN_EFFECTS)])[:, group]]
        small += [step.coding.small_classes(table[:, step.column]) for step in self.steps[:position]]
        return Predictors(levels, groups.own_members()[:, group], *map(np.vstack, (scores, details, small)))

    def linear_predictors(self, position: int, covariates: Array, table: Array) -> Array:
        """(records, predictors), for a Gaussian or Poisson step: the covariates, then the earlier steps."""
        return np.vstack([covariates.T, *(s.linear(table[:, s.column]) for s in self.steps[:position])]).T

    def allowed(self, position: int, table: Array) -> Array | None:
        """The (levels, records) mask of a step's possible levels, given the earlier marks; None if all."""
        step, later = self.steps[position], [step.column for step in self.steps[position + 1 :]]
        mask = None
        for rule in self.impossible:
            named = np.flatnonzero(rule >= 0)
            if step.column in named and not np.isin(named, later).any():
                others = named[named != step.column]
                mask = np.ones((len(step.coding.counts), len(table)), bool) if mask is None else mask
                mask[rule[step.column]] &= (table[:, others] != rule[others]).any(axis=1)
        return mask


def count_groups(codes: Array, specification: Specification, leading: list[int]) -> Groups:
    levels = np.array([specification.marks[column].levels for column in leading], int)
    return Groups.count(codes, np.array(leading, int), levels, specification.impossible)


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
