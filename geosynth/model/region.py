"""One region of a study: its records, and the model that is fitted to them. Most studies are one region."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self, runtime_checkable

import numpy as np

from geosynth.geo.support.domain import Domain, Quadrature
from geosynth.geo.support.placement import ExpectedCounts
from geosynth.model.fields.terms import FieldDraws
from geosynth.model.locations.microscale import Microscale
from geosynth.model.marks.design import Design
from geosynth.model.marks.factors import Offer, of_place
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.sequence import MarkSequence
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.specification import Specification
from geosynth.model.time.dates import DateDraws
from geosynth.protection import influence
from geosynth.randomness import choose_each
from geosynth.records import Array

# How often a Gaussian or Poisson value is drawn again, before it is moved within the limits of its rules.
REDRAWS = 20

# What a fitted intensity and a fitted parametric mark must offer, whichever method made them. They are
# protocols, so that a worker can load a model's chains without this module's GIS libraries.


@runtime_checkable
class Intensity(Protocol):
    """Posterior draws of each group's intensity over one region."""

    def quadrature(self, domain: Domain) -> Quadrature:
        """The rows of sites within which it is even."""

    def by_row(self, draw: int, domain: Domain) -> Array:
        """The (rows, groups) expected numbers of records."""

    def diagnostics(self) -> dict[str, Convergence]:
        """For each part that had chains of its own, under its name in the report."""


@runtime_checkable
class ParametricMark(Protocol):
    """Posterior draws of a numeric mark's regression. `predictors` is (records, predictors)."""

    @property
    def convergence(self) -> Convergence: ...

    def draw(self, draw: int, xy: Array, group: Array, predictors: Array, rng: np.random.Generator) -> Array:
        """A value for each record."""

    def mean(self, draw: int, xy: Array, group: Array, predictors: Array) -> Array:
        """Each record's expected value."""

    def log_density(self, draw: int, xy: Array, group: Array, predictors: Array, values: Array) -> Array:
        """Of each record's value."""


@dataclass(frozen=True)
class Batch:
    """Records in one region. Columns of `table` that are not drawn yet are filled in place."""

    site: Array
    xy: Array
    group: Array
    table: Array

    def take(self, rows: Array) -> Self:
        return type(self)(self.site[rows], self.xy[rows], self.group[rows], self.table[rows])


@dataclass(frozen=True)
class RegionData:
    """What is to be fitted. `xy`, `site` and `released` hold each record's position, site and marks.

    Each record is a person, but for the later rows of units. `unit` then says whose each is.
    """

    specification: Specification
    sequence: MarkSequence
    domain: Domain
    xy: Array
    site: Array
    released: Array
    unit: Array | None = None

    @cached_property
    def table(self) -> Array:
        """The marks as the steps see them, with gaps for times."""
        timeline = self.sequence.timeline
        return timeline.as_gaps(self.released) if timeline.drawn else self.released

    @property
    def batch(self) -> Batch:
        return Batch(self.site, self.xy, self.group, self.table)

    @cached_property
    def group(self) -> Array:
        return self.sequence.group_of(self.table)

    @cached_property
    def groups(self) -> Groups:
        shared = self.sequence.groups
        return replace(shared, counts=np.bincount(self.group, minlength=len(shared)))

    @property
    def covariates(self) -> Array:
        return self.domain.sites.covariates[self.site]

    @cached_property
    def place_factors(self) -> Offer:
        return of_place(self.domain.mesh)

    @cached_property
    def group_weights(self) -> Array:
        """(groups,). They follow the whole file's counts, as an intruder sees all regions together."""
        return influence.group_weights(self.sequence.groups.counts)

    @property
    def mark_allowance(self) -> influence.Allowance:
        """Several rows of one unit may learn no more than one person's row, and at as much more a price."""
        rows = len(self.xy)
        share = 1 if self.unit is None or not rows else len(np.unique(self.unit)) / rows
        return influence.for_mark(rows, self.specification.detail * share, self.marks_drawn)

    def is_size(self, column: int) -> bool:
        """Whether it holds the size of a unit, which is the last column of a first row."""
        is_first = self.specification.linking is not None and self.unit is None
        return is_first and column == len(self.specification.marks) - 1

    @property
    def marks_drawn(self) -> int:
        given = self.specification.kept if self.unit is not None else ()
        return max(sum(step.column not in given for step in self.sequence.steps), 1)


@dataclass(frozen=True)
class LaterMarks:
    """The regressions of units' later rows, as in `Region`."""

    classes: tuple[FieldDraws | None, ...]
    designs: tuple[Design | None, ...]
    hours: tuple[FieldDraws | None, ...]


@dataclass(frozen=True)
class Region:
    """What was fitted: where the records fall, and their marks there.

    A method that takes a `position` is about that step of the sequence, under posterior draw `draw`.

    Attributes
    ----------
    groups : Groups
        With this region's counts.
    classes, parametric : tuples
        For each step, its class model and its Gaussian or Poisson model, where it has one.
    dates, hours : DateDraws or None, tuple
        The model of the main date, and the regression of each of the timeline's clocks.
    designs : tuple
        The predictors of each class model. Models of the format's first two versions have none, and are
        regressed on `Predictors.blocks`.
    later : LaterMarks or None
        With `--linked`. All the rest is then about the first row of each unit.
    """

    domain: Domain
    groups: Groups
    intensity: Intensity
    classes: tuple[FieldDraws | None, ...]
    parametric: tuple[ParametricMark | None, ...]
    microscale: Microscale | None = None
    dates: DateDraws | None = None
    hours: tuple[FieldDraws | None, ...] = ()
    designs: tuple[Design | None, ...] = ()
    later: LaterMarks | None = None

    def of_later_rows(self, sequence: MarkSequence) -> "Region":
        """The same ground, for drawing the marks of that `sequence`."""
        assert self.later is not None
        none = (None,) * len(sequence.steps)
        return Region(self.domain, sequence.groups, self.intensity, parametric=none, **vars(self.later))

    @property
    def quadrature(self) -> Quadrature:
        return self.intensity.quadrature(self.domain)

    def expected(self, draw: int) -> ExpectedCounts:
        """Before blending with other regions."""
        by_row = self.intensity.by_row(draw, self.domain)
        return ExpectedCounts(self.quadrature, by_row, self.quadrature.share)

    def blended(self, draw: int) -> ExpectedCounts:
        expected = self.expected(draw)
        return expected if self.domain.blend.min() == 1 else expected.times(self.domain.blend)

    def predictors(self, sequence: MarkSequence, position: int, batch: Batch) -> Array:
        """(predictors, records), in the order of the effects of a step's class model."""
        covariates, design = (
            self.domain.covariates_at(batch.site),
            self.designs[position] if self.designs else None,
        )
        if design is None:
            return np.vstack(
                sequence.predictors(position, self.groups, batch.group, covariates, batch.table).blocks()
            )
        products = design.at(sequence.sources(position, self.domain, batch.site, batch.table))
        return np.vstack([*sequence.plain_predictors(position, covariates, batch.table), products])

    def class_odds(
        self, sequence: MarkSequence, position: int, draw: int, batch: Batch, allowed: Array | None = None
    ) -> Array:
        """(records, classes) odds, zero for a class that is closed: by `allowed`, or else by the rules."""
        return self.odds_by_draw(sequence, position, [draw], batch, allowed)[0]

    def odds_by_draw(
        self,
        sequence: MarkSequence,
        position: int,
        draws: list[int],
        batch: Batch,
        allowed: Array | None = None,
    ) -> list[Array]:
        fitted = self.classes[position]
        if fitted is None:
            return [np.ones((len(batch.site), 1), np.float32) for _ in draws]
        predictors, at_nodes = (
            self.predictors(sequence, position, batch).T,
            self.domain.interpolation[batch.site],
        )
        odds = [fitted.odds(draw, predictors, at_nodes) for draw in draws]
        allowed = sequence.allowed(position, batch.table) if allowed is None else allowed
        if allowed is None:
            return odds
        is_open = sequence.steps[position].open_classes(allowed).T
        return [own * is_open for own in odds]

    def draw_step(
        self,
        sequence: MarkSequence,
        position: int,
        draw: int,
        shares: Array,
        batch: Batch,
        rng: np.random.Generator,
        odds: Array | None = None,
    ) -> Array:
        """A value for each record: first its class, by `odds` or else `class_odds`, then a value in that.

        `shares` are `part_shares`.
        """
        step, parametric = sequence.steps[position], self.parametric[position]
        classes = choose_each(self.class_odds(sequence, position, draw, batch) if odds is None else odds, rng)
        limits = sequence.limits(position, batch.table)
        if parametric is None:
            allowed, soft = sequence.allowed(position, batch.table), sequence.soft_range(position)
            preferred = soft.limits(step.column, batch.table)[:2] if soft else None
            return step.classes.draw(classes, shares, allowed, rng, limits and limits[:2], preferred)
        linear = self._linear(sequence, position, batch)
        values = parametric.draw(draw, batch.xy, batch.group, linear, rng)
        if limits is not None and step.coding.bins is not None:
            for _ in range(REDRAWS):
                if len(rows := np.flatnonzero((values < limits.low) | (values > limits.high))):
                    values[rows] = parametric.draw(draw, batch.xy[rows], batch.group[rows], linear[rows], rng)
            values = step.coding.bins.nearest_within(values, limits.low, limits.high)
        return np.where(classes == 0, values, np.nan)  # The other class is the missing values'.

    def log_density(self, sequence: MarkSequence, position: int, draw: int, batch: Batch) -> Array:
        """How likely each record's value of a step is at its place, up to what does not depend on place."""
        step, parametric = sequence.steps[position], self.parametric[position]
        values, odds = batch.table[:, step.column], self.class_odds(sequence, position, draw, batch)
        own = odds[np.arange(len(odds)), step.classes.classes[step.coding.part_of(values)]]
        result = np.log(own / odds.sum(axis=1) + 1e-30)
        if parametric is not None:
            known = ~np.isnan(values)
            linear, values = self._linear(sequence, position, batch)[known], values[known].clip(*step.bounds)
            result[known] += parametric.log_density(draw, batch.xy[known], batch.group[known], linear, values)
        return result

    def mean(
        self, sequence: MarkSequence, position: int, draw: int, batch: Batch, odds: Array
    ) -> tuple[Array, Array]:
        """From its `class_odds`, each record's chance of having a value of a numeric step, and its mean."""
        coding, parametric = sequence.steps[position].classes, self.parametric[position]
        assert coding.bins is not None
        centres = coding.bins.centres()
        known = odds[:, : coding.classes[len(centres) - 1] + 1]
        if parametric is None:
            means = coding.class_means(np.resize(centres, len(coding.counts)))[: known.shape[1]]
            mean = known @ means / (known.sum(axis=1) + 1e-30)  # A rule can leave a record no value.
        else:
            mean = parametric.mean(draw, batch.xy, batch.group, self._linear(sequence, position, batch))
        return known.sum(axis=1) / odds.sum(axis=1), mean

    def _linear(self, sequence: MarkSequence, position: int, batch: Batch) -> Array:
        return sequence.linear_predictors(position, self.domain.sites.covariates[batch.site], batch.table)

    def convergence(self, sequence: MarkSequence, marks: list[str]) -> dict[str, Convergence]:
        """By part of the model; `marks` are the columns' names."""
        return self.intensity.diagnostics() | self.convergence_of_marks(sequence, marks)

    def convergence_of_marks(self, sequence: MarkSequence, marks: list[str]) -> dict[str, Convergence]:
        parts, timeline = {}, sequence.timeline
        names = [marks[step.column] for step in sequence.steps]
        for name, classes, parametric in zip(names, self.classes, self.parametric, strict=True):
            if main := parametric or classes:
                parts[f"mark {name}"] = main.convergence
            if parametric and classes:
                parts[f"mark {name} (missing)"] = classes.convergence
        for part, convergence in (self.dates.diagnostics() if self.dates else {}).items():
            parts[f"{part} of {marks[timeline.main_date]}"] = convergence
        for clock, hours in zip(timeline.clocks, self.hours, strict=True):
            if hours is not None:
                parts[f"hour of {marks[clock.column]}"] = hours.convergence
        return parts
