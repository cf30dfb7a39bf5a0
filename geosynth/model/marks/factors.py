"""The factors that a mark's regression can choose from: of earlier marks, of covariates and of the place."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from geosynth.geo.support.mesh import Mesh, halve
from geosynth.model.marks.coding import Coding
from geosynth.model.marks.design import PLACE, Design, Factors, Product, Sources
from geosynth.model.marks.sequence import MarkSequence
from geosynth.model.specification import Specification
from geosynth.protection.thresholds import FEWEST_RECORDS, OWN_EFFECTS, SOME_EFFECTS
from geosynth.records import Array

# The kinds of factor. A mark has an indicator of each class apart and, if it is ordered, a score, its own
# value and thresholds. So has a covariate, but for the classes. The place has a score of density with its
# thresholds, and neighbourhoods.
CLASS, SCORE, VALUE, THRESHOLD, NEIGHBOURHOOD = range(5)
# Covariates are standardised and clipped. As factors they are rounded to these values.
COVARIATE_VALUES = np.linspace(-4, 4, 33)
# The smallest neighbourhoods have at least so many nodes of the mesh.
FEWEST_NODES = 8
# A neighbourhood's bump falls to zero at this squared distance from its centre, in the sds of its nodes.
BUMP_REACH = 10
# Nodes may lie on a line, so this share of their spread is added in every direction.
LEAST_SPREAD = 0.05


class Offer(NamedTuple):
    """The factors of one source, and the kind of each."""

    factors: Factors
    kinds: Array


@dataclass(frozen=True)
class Candidates:
    """All factors, and the `records` of the fit. `kind` and `source` are (factors,).

    With a `unit` for each record, all the records of one count as a single person.
    """

    factors: tuple[Factors, ...]
    kind: Array
    source: Array
    marks: tuple[int, ...]
    covariates: range
    records: Sources
    unit: Array | None = None

    @classmethod
    def before(
        cls,
        sequence: MarkSequence,
        position: int,
        specification: Specification,
        records: Sources,
        place: Offer | None,
    ) -> Self:
        """For the step at `position`, or the times that follow the last."""
        marks, values = specification.marks, records.values
        earlier = {
            column: Coding.categorical(values[:, column].astype(int), marks[column].levels, ordered=False)
            for column in sequence.groups.columns.tolist()
        }
        earlier |= {step.column: step.coding for step in sequence.steps[:position]}
        for column in (rule.column for rule in sequence.totals(position)):
            if np.isfinite(values[:, column]).sum() >= FEWEST_RECORDS:
                earlier[column] = Coding.numeric(
                    values[:, column], marks[column].decimals, marks[column].bounds
                )
        return cls.of(earlier, range(len(marks), values.shape[1]), place, records)

    @classmethod
    def of(
        cls, marks: Mapping[int, Coding], covariates: range, place: Offer | None, records: Sources
    ) -> Self:
        """`marks` and `covariates` are by their columns in `records.values`. The `place` may be left out."""
        offers = [_of_mark(column, coding) for column, coding in marks.items()]
        offers += [*map(_of_covariate, covariates), *([place] if place else [])]
        factors = tuple(offer.factors for offer in offers)
        sources = np.repeat([own.source for own in factors], [len(own) for own in factors])
        return cls(
            factors,
            np.concatenate([offer.kinds for offer in offers]),
            sources,
            tuple(marks),
            covariates,
            records,
        )

    @property
    def predicting(self) -> tuple[int, ...]:
        """The sources that have main effects."""
        return *self.marks, *self.covariates

    def at(self, products: Sequence[Product]) -> Array:
        """(predictors, records)."""
        return Design.of(self.factors, products).at(self.records)

    def on(self, rows: Array) -> Self:
        return replace(
            self, records=self.records.take(rows), unit=None if self.unit is None else self.unit[rows]
        )

    def main(self, source: int, kinds: tuple[int, ...] = (CLASS, SCORE)) -> list[int]:
        """A source's factors of these kinds that enough people support."""
        chosen = (self.source == source) & np.isin(self.kind, kinds) & (self._support >= OWN_EFFECTS)
        return np.flatnonzero(chosen).tolist()

    def small(self) -> list[Product]:
        """The indicators of the classes that few people have."""
        few = (self._support >= SOME_EFFECTS) & (self._support < OWN_EFFECTS)
        return [(factor,) for factor in np.flatnonzero((self.kind == CLASS) & few).tolist()]

    def crossed(self, choices: Iterable[list[int]]) -> list[Product]:
        """The products of a factor from each list that enough people support."""
        products: list[Product] = [()]
        for factors in choices:
            so_far, further = (
                np.abs(np.sign(self.at(own))) for own in (products, [(one,) for one in factors])
            )
            supported = np.argwhere(so_far * self._share @ further.T >= OWN_EFFECTS).tolist()
            products = [(*products[old], factors[new]) for old, new in supported]
        return products

    def kept(self, specification: Specification, last: set[int]) -> list[Product]:
        """What --keep asks for, of the interactions in which these columns are the last to be drawn.

        A mark that is worked out later stands for each of those that it follows from.
        """
        derived = (rule for rule in specification.rules.derived if rule.column not in self.marks)
        sources, products = {rule.column: rule.columns - {rule.column} for rule in derived}, []
        for named in specification.interactions:
            for columns in map(set, itertools.product(*(sources.get(one, {one}) for one in named))):
                if columns & last and (others := columns - last) and others <= set(self.marks):
                    products += self.crossed(self.main(one, (CLASS, SCORE, VALUE)) for one in sorted(others))
        return list(dict.fromkeys(products))

    def sums(self, by_record: Array, powers: tuple[int, ...]) -> list[Array]:
        """For each power, the (factors, rows) sums of factor^power times the (rows, records) values."""
        starts = np.cumsum([own.by_cell.shape[1] for own in self.factors])
        by_source = list(zip(self.factors, np.split(self._cells @ by_record.T, starts), strict=False))
        return [np.vstack([own.by_cell**power @ sums for own, sums in by_source]) for power in powers]

    @cached_property
    def _cells(self) -> sparse.csc_array:
        """(cells of all sources, records)."""
        return sparse.hstack([own.cells(self.records) for own in self.factors], "csr").T

    @cached_property
    def _share(self) -> Array:
        """(records,): how much of a person each is."""
        if self.unit is None:
            return np.ones(len(self.records.values), np.float32)
        return (1 / np.bincount(self.unit)[self.unit]).astype(np.float32)

    @cached_property
    def _support(self) -> Array:
        """(factors,): the people at whom each is not zero."""
        return np.concatenate(
            [(own.by_cell != 0) @ (self._share @ own.cells(self.records)) for own in self.factors]
        )


def _offer(source: int, edges: Array, by_kind: Mapping[int, Array]) -> Offer:
    by_cell = np.vstack(list(by_kind.values())).astype(np.float32)
    return Offer(
        Factors(source, edges, by_cell), np.repeat(list(by_kind), [len(own) for own in by_kind.values()])
    )


def _of_mark(column: int, coding: Coding) -> Offer:
    """The cells are the mark's parts."""
    edges = coding.edges
    part = np.arange(len(edges) + 2).clip(max=len(coding.counts) - 1)
    by_kind = {CLASS: coding.classes[part] == coding.apart[:, None]}
    if coding.scores.any():
        by_kind |= {SCORE: coding.scores[None, part], VALUE: coding.standard_values[None, part]}
        by_kind[THRESHOLD] = _thresholds(len(edges) + 1)
    return _offer(column, edges, by_kind)


def _of_covariate(column: int) -> Offer:
    edges, score = (COVARIATE_VALUES[1:] + COVARIATE_VALUES[:-1]) / 2, np.append(COVARIATE_VALUES, 0)
    return _offer(column, edges, {SCORE: score[None], THRESHOLD: _thresholds(len(COVARIATE_VALUES))})


def _thresholds(cells: int) -> Array:
    """Indicators of the cells below each edge, and of those above it. A missing value is on neither side."""
    below = np.arange(cells) < np.arange(1, cells)[:, None]
    return np.pad(np.vstack([below, ~below]), ((0, 0), (0, 1)))


def of_place(mesh: Mesh) -> Offer:
    """The mesh is fine where records are dense, so its cells' size tells town from country."""
    size = np.log(mesh.side)
    density = (size.mean() - size) / (size.std() or 1)
    denser = density > np.unique(density)[:-1, None]
    hoods = _bumps(mesh.xy, list(_halves(mesh.xy, np.arange(len(mesh)))))
    by_kind = {SCORE: density[None], THRESHOLD: np.vstack([denser, ~denser]), NEIGHBOURHOOD: hoods}
    return _offer(PLACE, np.empty(0), by_kind)


def _halves(xy: Array, nodes: Array) -> Iterator[Array]:
    """The two halves of the `nodes`, their halves, and so on."""
    for half in halve(nodes, xy) if len(nodes) >= 2 * FEWEST_NODES else ():
        yield half
        yield from _halves(xy, half)


def _bumps(xy: Array, neighbourhoods: list[Array]) -> Array:
    """(neighbourhoods, nodes): a dome over each one, with its place, its size and its slant."""
    bumps = np.empty((len(neighbourhoods), len(xy)), np.float32)
    for bump, nodes in zip(bumps, neighbourhoods, strict=True):
        away = xy - xy[nodes].mean(axis=0)
        spread = away[nodes].T @ away[nodes] / len(nodes)
        axes = np.linalg.cholesky(np.linalg.inv(spread + LEAST_SPREAD * np.trace(spread) * np.eye(2)))
        bump[:] = np.maximum(1 - (away @ axes) ** 2 @ np.ones(2) / BUMP_REACH, 0)
    return bumps
