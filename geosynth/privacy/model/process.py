"""The fitted private model, and a replicate drawn from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from geosynth import randomness, times
from geosynth.errors import InputError
from geosynth.geo.support.placement import ExpectedCounts, place, place_once_each
from geosynth.guarantee import Guarantee
from geosynth.model.fields.terms import FieldDraws
from geosynth.model.marks.groups import Groups, forbidden
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.method import Process
from geosynth.model.region import Region
from geosynth.model.specification import Specification
from geosynth.privacy.measurements import PlaceCounts, Variable
from geosynth.privacy.partitions import CLOCK, DAY, GAP, MONTH, NUMBER, PERIOD, WEEKDAY, Intervals, LabelSets
from geosynth.randomness import ChoiceWithin, choose_each
from geosynth.records import Array, chunks

RECORDS_AT_ONCE = 100_000
# A record that breaks a stated rule gets other marks, up to so many times. Then it takes a valid one's.
REDRAWS = 30
# So many records of each posterior draw show whether it can keep the rules.
TRIAL_RECORDS = 100
_RULES_SELDOM_KEPT = (
    "The model seldom draws a record that keeps --rule and --impossible. Check them. If they are right, the "
    "noise hides the ranges: give --bounds, or a higher --epsilon."
)
DRAWS_FOR_VARIANCE = 40


# In a large file, how the records lie within the mesh's cells: a gamma factor for each finer cell.
#
# count ~ quasi-Poisson(factor * expected),  with the variance  expected + 2 scale^2
# factor ~ Gamma(shape, shape),  whose variance is found by moments

LEAST_VARIANCE, LEAST_SHAPE = 1e-3, 0.1


@dataclass(frozen=True)
class FineDetail:
    """The posterior of each cell's factor: a gamma with this `shape`, whose mean is in the sites' weights."""

    cell_of: Array
    shape: Array

    @classmethod
    def fit(cls, counted: PlaceCounts, by_site: Array) -> tuple[Self, Array]:
        """With the mean factor at each site, whose expected records without it are `by_site`."""
        expected = np.bincount(counted.part_of, by_site, len(counted.counts)) + 1e-9
        noise = expected + 2 * counted.scale**2
        excess = np.sum((counted.counts - expected) ** 2 / noise - 1) / np.sum(expected**2 / noise)
        prior, weight = 1 / max(excess, LEAST_VARIANCE), expected / noise
        shape = np.maximum(prior + weight * counted.counts, min(prior, LEAST_SHAPE))
        mean = shape / (prior + weight * expected)
        return cls(counted.part_of.astype(np.int32), shape), mean[counted.part_of]

    def draw(self, rng: np.random.Generator) -> Array:
        """Each site's factor over its mean."""
        return (rng.standard_gamma(self.shape) / self.shape + 1e-12).astype(np.float32)[self.cell_of]


@dataclass(frozen=True)
class PrivateProcess(Process):
    """Its one region holds the places and the groups, which are the first of the `variables`.

    `regressions` has each later variable's, or None if it has one class. `records` is a noisy estimate.
    """

    specification: Specification
    regions: tuple[Region, ...]
    records: int
    variables: tuple[Variable, ...]
    regressions: tuple[FieldDraws | None, ...]
    detail: FineDetail | None
    promise: Guarantee

    @property
    def size(self) -> int:
        return self.records

    @property
    def groups(self) -> Groups:
        return self.regions[0].groups

    @property
    def guarantee(self) -> Guarantee:
        return self.promise

    def share_variances(self) -> Array:
        draws = range(min(self.specification.length.draws, DRAWS_FOR_VARIANCE))
        masses = np.array([self.regions[0].expected(draw).by_group() for draw in draws], float)
        shares = masses / masses.sum(axis=1, keepdims=True)
        return shares.var(axis=0) / shares.mean(axis=0) ** 2

    def convergence(self) -> Iterator[tuple[str, Convergence]]:
        yield from self.regions[0].intensity.diagnostics().items()
        for variable, fitted in zip(self.variables[1:], self.regressions, strict=True):
            if fitted is not None:
                yield f"mark {variable.name}", fitted.convergence

    def mark_means(self, region: Region) -> dict[int, Array]:
        means = {}
        for position, scale in scales_of(self, NUMBER).items():
            chances = _chances_at_nodes(self, position)[:, : len(scale.low)]
            at_nodes = chances @ ((scale.low + scale.high) / 2 * scale.unit) / chances.sum(axis=1)
            means[scale.column] = region.domain.interpolation @ at_nodes
        return means

    def calendar_days(self) -> tuple[Array, bool] | None:
        return next(((days_by_class([one])[0], True) for one in scales_of(self, DAY).values()), None)

    def period_shares(self, region: Region, starts: Array) -> Array:
        """They follow the trend alone."""
        ((position, scale),) = scales_of(self, DAY).items()
        stretch = days_by_class([scale])[1][0]
        by_day = np.eye(len(scale.low))[stretch] / scale.widths
        chances = _chances_at_nodes(self, position)[:, : len(scale.low)]
        at_nodes = chances / chances.sum(axis=1, keepdims=True) @ np.add.reduceat(by_day, starts[:-1]).T
        return region.domain.interpolation @ at_nodes.astype(np.float32)

    def odds(self, position: int, draw: int, site: Array, classes: Array) -> Array:
        """(records, classes) of one variable, given the (records, variables) `classes` before it."""
        domain, fitted = self.regions[0].domain, self.regressions[position - 1]
        log_odds = np.zeros((len(site), 1)) + log_baseline(self.variables, position, classes)
        if fitted is not None:
            design = design_of(self.variables, position, domain.sites.covariates[site], classes)
            log_odds += fitted.predictor(draw, np.hstack(design), domain.interpolation[site])
        return np.exp(log_odds - log_odds.max(axis=1, keepdims=True))

    def draw_classes(self, draw: int, site: Array, group: Array, rng: np.random.Generator) -> Array:
        """(records, variables). A variable that a record lacks, as a weekday with no date, stays at zero."""
        classes = np.zeros((len(site), len(self.variables)), int)
        classes[:, 0] = group
        for position in range(1, len(self.variables)):
            for rows in chunks(np.flatnonzero(has_value(self.variables, position, classes)), RECORDS_AT_ONCE):
                classes[rows, position] = choose_each(
                    self.odds(position, draw, site[rows], classes[rows]), rng
                )
        return classes

    def draw(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The positions and the table of marks of one replicate, in random order."""
        expected = self.regions[0].expected(draw)
        if self.detail is not None:
            expected = expected.times(self.detail.draw(rng))
        counts = _group_counts(expected, self.size, rng)
        site, xy = (place if self.specification.replace else place_once_each)(expected, counts, None, rng)
        table = self._marks(draw, site, np.repeat(np.arange(len(counts)), counts), rng)
        order = rng.permutation(self.size)
        return xy[order], table[order]

    def check_drawable(self, rng: np.random.Generator) -> None:
        """Refuse now what `draw` could not do later. It looks only at the model, and so costs no privacy."""
        specification, region = self.specification, self.regions[0]
        if not specification.replace:
            self.draw(0, rng)
        if not (
            len(specification.impossible) or specification.rules.constraints or specification.rules.derived
        ):
            return
        for draw in range(specification.length.draws):
            counts = _group_counts(expected := region.expected(draw), TRIAL_RECORDS, rng)
            site, group = place(expected, counts, None, rng)[0], np.repeat(np.arange(len(counts)), counts)
            if len(self._try_marks(draw, site, group, rng)[1]) > len(site) / 2:
                raise InputError(_RULES_SELDOM_KEPT)

    def _marks(self, draw: int, site: Array, group: Array, rng: np.random.Generator) -> Array:
        table, stuck = self._try_marks(draw, site, group, rng)
        if len(stuck) == len(site) > 0:
            raise InputError(_RULES_SELDOM_KEPT)
        if len(stuck):
            table[stuck] = table[rng.choice(np.delete(np.arange(len(site)), stuck), len(stuck))]
        return table

    def _try_marks(
        self, draw: int, site: Array, group: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The table of marks, and the rows that still break a rule."""
        specification = self.specification
        table, waiting = np.empty((len(site), len(specification.marks))), np.arange(len(site))
        for _ in range(REDRAWS):
            classes = self.draw_classes(draw, site[waiting], group[waiting], rng)
            made = values_of(self.variables, classes, specification, rng)
            specification.rules.derive(made, self.regions[0].domain.sites.xy[site[waiting]], rng)
            table[waiting] = made
            impossible = forbidden(made[:, : specification.categorical], specification.impossible)
            if not len(waiting := waiting[impossible | specification.rules.broken(made)]):
                break
        return table, waiting


def _group_counts(expected: ExpectedCounts, records: int, rng: np.random.Generator) -> Array:
    masses = expected.by_group().astype(float)
    return rng.multinomial(records, masses / masses.sum())


# What a variable's odds depend on, in the fit as in a draw.

# The log odds of a class that cannot be.
IMPOSSIBLE = -60.0


def design_of(variables: Sequence[Variable], position: int, covariates: Array, classes: Array) -> list[Array]:
    """The (records, predictors) blocks for one variable, given the `classes` of those before it.

    They are a one, the covariates, each earlier variable's scores, which group it is, and each of its terms.
    """
    earlier = variables[:position]
    scores = [one.scores[classes[:, at]] for at, one in enumerate(earlier)]
    groups = [np.eye(len(one.classes))[classes[:, 0]] for one in earlier[:1]]
    terms = [term.predictors(classes) for term in variables[position].terms]
    return [np.ones((len(covariates), 1)), covariates, *scores, *groups, *terms]


def has_value(variables: Sequence[Variable], position: int, classes: Array) -> Array:
    """Which records have the variable at all: a month, a weekday or an hour needs a date.

    `classes` is (records, variables), and is filled before `position`.
    """
    own, known = variables[position].classes, np.ones(len(classes), bool)
    columns = (own.column, own.base) if isinstance(own, Intervals) else ()
    for earlier, one in enumerate(variables[:position]):
        if isinstance(one.classes, Intervals) and one.classes.column in columns:
            known &= classes[:, earlier] < len(one.classes.low)
    return known


def log_baseline(variables: Sequence[Variable], position: int, classes: Array) -> Array:
    """(records or 1, classes): log odds before any effect.

    A bin is as likely as it is wide, and a month or a weekday as it has days in the date's stretch.
    """
    own = variables[position].classes
    if not isinstance(own, Intervals):
        return np.zeros((1, len(own)))
    if own.part not in (MONTH, WEEKDAY):
        return np.append(np.log(own.widths / own.widths.sum()), [0.0] * own.missing)[None]
    parts = parts_of_date(variables[: position + 1], own.column)
    days = np.zeros([len(part) for part in parts.values()])
    np.add.at(days, tuple(days_by_class(list(parts.values()))[1]), 1)
    open_ = days[tuple(classes[:, list(parts)[:-1]].T)]
    return np.log(open_, out=np.full(open_.shape, IMPOSSIBLE), where=open_ > 0)


def parts_of_date(variables: Sequence[Variable], column: int) -> dict[int, Intervals]:
    """By their positions: the stretch of a date, and then its month and its weekday, if it has them."""
    return {
        position: one.classes
        for position, one in enumerate(variables)
        if isinstance(one.classes, Intervals) and one.classes.column == column
        if one.classes.part in (DAY, MONTH, WEEKDAY)
    }


def days_by_class(parts: Sequence[Intervals]) -> tuple[Array, Array]:
    """Every day that can be drawn, and its (parts, days) classes."""
    days = np.concatenate(
        [np.arange(low, high + 1) for low, high in zip(parts[0].low, parts[0].high, strict=True)]
    )
    table = np.broadcast_to(days[:, None], (len(days), parts[0].column + 1))
    return days, np.array([part.of(days, table) for part in parts])


# From the classes that were drawn to labels, numbers and times. Within a bin, all values are alike.


def values_of(
    variables: Sequence[Variable], classes: Array, specification: Specification, rng: np.random.Generator
) -> Array:
    """The table of marks, as in `Records`, from the (records, variables) `classes`."""
    table = np.zeros((len(classes), len(specification.marks)))
    for own, drawn in zip((variable.classes for variable in variables), classes.T, strict=True):
        if isinstance(own, LabelSets):
            table[:, own.columns] = own.codes[drawn]
        elif own.part == DAY:
            table[:, own.column] = _days(variables, own, classes, rng)
        elif own.part == NUMBER:
            table[:, own.column] = _units(own, drawn, rng) * own.unit
        elif own.part == PERIOD:
            table[:, own.column] = np.nan_to_num(_units(own, drawn, rng), nan=own.high[-1] + 1)
        elif own.part == GAP:
            units = times.seconds(table[:, own.base]) // own.unit + _units(own, drawn, rng)
            table[:, own.column] = units * own.unit / times.SECONDS_PER_DAY
        elif own.part == CLOCK:
            seconds = (
                times.day_of(table[:, own.column]) * times.SECONDS_PER_DAY
                + _units(own, drawn, rng) * own.unit
            )
            table[:, own.column] = seconds / times.SECONDS_PER_DAY
    return table


def _units(scale: Intervals, drawn: Array, rng: np.random.Generator) -> Array:
    low, widths = np.append(scale.low, np.nan)[drawn], np.append(scale.widths, 0)[drawn]
    return low + np.floor(widths * rng.random(len(drawn)))


def _days(
    variables: Sequence[Variable], stretch: Intervals, classes: Array, rng: np.random.Generator
) -> Array:
    """Any day that has the stretch, the month and the weekday that were drawn."""
    parts = parts_of_date(variables, stretch.column)
    shape, (days, of_day) = [len(part) for part in parts.values()], days_by_class(list(parts.values()))
    kind = np.ravel_multi_index(tuple(of_day), shape)
    order, drawn = np.argsort(kind, kind="stable"), classes[:, list(parts)]
    known, found = drawn[:, 0] < len(stretch.low), np.full(len(classes), np.nan)
    choice = ChoiceWithin(kind[order], np.ones(len(days)), int(np.prod(shape)))
    found[known] = days[order[choice.choose(np.ravel_multi_index(tuple(drawn[known].T), shape), rng)]]
    return found


# The private model's summaries over space, from records simulated at the mesh's nodes.

DRAWS, RECORDS_PER_NODE = 16, 8


def scales_of(process: PrivateProcess, part: str) -> dict[int, Intervals]:
    """The variables that are such a part of a column, by their positions."""
    scales = enumerate(variable.classes for variable in process.variables)
    return {position: one for position, one in scales if isinstance(one, Intervals) and one.part == part}


def _chances_at_nodes(process: PrivateProcess, position: int) -> Array:
    """(nodes, classes): those of one variable, averaged over the ones before it and over draws."""
    total = np.zeros((len(process.regions[0].domain.mesh), len(process.variables[position].classes)))
    for draw, site, classes in _simulated(process):
        odds = process.odds(position, draw, site, classes)
        total += (odds / odds.sum(axis=1, keepdims=True)).reshape(-1, *total.shape).sum(axis=0)
    return total


def _simulated(process: PrivateProcess) -> Iterator[tuple[int, Array, Array]]:
    region, rng = process.regions[0], randomness.fixed()
    site = np.tile(region.domain.sites.neighbours(region.domain.mesh.xy)[1], RECORDS_PER_NODE)
    for draw in range(min(DRAWS, process.specification.length.draws)):
        group = choose_each(region.expected(draw).by_row[region.quadrature.row[site]] + 1e-30, rng)
        yield draw, site, process.draw_classes(draw, site, group, rng)
