"""The counts of the steward's zones: in all, by label and by period.

A smooth field spills a town over its border, and cannot know that the border matters to anyone. So each
zone, and each cell of its tables by label and by period, has a factor on what the fields expect there:

    count ~ Poisson(factor * expected),    factor ~ Gamma(shape, shape)

Each posterior draw of the fields gets a draw of the factors, so replicates still differ by what is unknown.
The factors see no count, only the counts that are *plausible*: its band, or those near a noisy answer.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import gammaln, logsumexp, xlogy

from geosynth.protection.influence import Allowance
from geosynth.protection.thresholds import CROWD, FEWEST_IN_HOT_SPOT, band_of
from geosynth.randomness import choose_each
from geosynth.records import Array

# The shapes from which a table's is chosen, widest first. The last is so narrow that it stands for none.
SHAPES = np.append(4 * 2 ** np.arange(0, 11, 0.5), 1e7)
# The priors are chosen against the mean of so many posterior draws.
BASELINE_DRAWS = 10
# Tables that cross are drawn in turn so often. Their factors mix slowly, but the cells' means at once.
SWEEPS = 4
# A cell that expects less than this has no place to put a record.
LEAST_EXPECTED = 1e-3
# A cell has no factor if its count would have less than about this weight in it.
LEAST_WEIGHT = 0.02
# A count may lie so many scales of the noise from its noisy answer.
NOISE_REACH = 15


@dataclass(frozen=True)
class ZoneTable:
    """Zones by sets of classes, such as the groups that have a label or the months of a year.

    Attributes
    ----------
    row : (pieces,) int array
        The zone of each piece of a `Zoning`.
    column : (classes,) int array
        The set of each class.
    cells : int array
        Those that have a factor, as flat indices.
    log_factors : (draws, cells) array
    """

    row: Array
    column: Array
    cells: Array = field(default_factory=lambda: np.empty(0, int))
    log_factors: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def size(self) -> int:
        return int(self.row.max() + 1) * int(self.column.max() + 1)

    def cell_of(self) -> Array:
        """(pieces, classes)."""
        return self.row[:, None].astype(int) * int(self.column.max() + 1) + self.column

    def sums(self, values: Array) -> Array:
        """Of (pieces, classes) values, in every cell."""
        return np.bincount(self.cell_of().ravel(), values.ravel(), self.size)

    def spread(self, factors: Array) -> Array:
        """From the factors of the `cells` to those of all (pieces, classes)."""
        every = np.ones(self.size)
        every[self.cells] = factors
        return every[self.cell_of()]


def zone_factors(tables: Sequence[ZoneTable], draw: int) -> Array:
    """(pieces, classes), from one table or more."""
    each = [table.spread(np.exp(table.log_factors[draw], dtype=float)) for table in tables]
    return np.prod(each, axis=0, dtype=np.float32)


def sum_by_piece(values: Array, piece: Array, pieces: int) -> Array:
    """From (rows, classes) values, each row in a `piece`, to (pieces, classes)."""
    rows = np.arange(len(piece) + 1)
    return sparse.csc_array((np.ones(len(piece)), piece, rows), (pieces, len(piece))) @ values


@dataclass(frozen=True)
class Plausible:
    """The (cells, choices) counts that a table may hold, the likeliest in the middle, with log weights."""

    counts: Array
    log_weights: Array

    @classmethod
    def in_bands(cls, counts: Array) -> Self:
        return cls(bands := band_of(counts), np.zeros(bands.shape))

    @classmethod
    def near(cls, answers: Array, scale: float) -> Self:
        """Given counts with Laplace noise. The choices lie about one sd of a Poisson count apart."""
        steps = int(2 * np.sqrt(NOISE_REACH * scale)) + 1
        roots = np.sqrt(np.maximum(answers, 0))[:, None] + np.arange(-steps, steps + 1) / 2
        log_weights = np.log(np.maximum(roots, 0.5)) - np.abs(roots**2 - answers[:, None]) / scale
        return cls(roots**2, np.where(roots < 0, -np.inf, log_weights))

    @property
    def likeliest(self) -> Array:
        return self.counts[:, self.counts.shape[1] // 2]

    def take(self, cells: Array) -> Self:
        return type(self)(self.counts[cells], self.log_weights[cells])

    def log_odds(self, expected: Array, shape: Array, rate: Array) -> Array:
        """Of the choices under the negative binomial, less shape * log(rate / (rate + expected))."""
        shape, share = shape[:, None], (expected / (rate + expected))[:, None]
        ways = gammaln(shape + self.counts) - gammaln(shape) - gammaln(self.counts + 1)
        return self.log_weights + ways + xlogy(self.counts, share)

    def log_evidence(self, expected: Array, shape: float = SHAPES[-1]) -> Array:
        """(cells,), if the factors have this shape. By default they are all one."""
        shapes = np.full(len(expected), shape)
        return logsumexp(self.log_odds(expected, shapes, shapes), axis=1) - shape * np.log1p(expected / shape)


def counted_tables(
    zones: Array, columns: Iterable[Array], piece: Array, classes: Array
) -> Iterator[tuple[ZoneTable, Plausible]]:
    """Each sheet of the (pieces, sheets) `zones` by each way to sort the classes, from coarse to fine.

    Each table comes with the plausible counts of the records, which have a `piece` and one of the `classes`.
    """
    distinct = {tuple(np.unique(column, return_inverse=True)[1]) for column in columns}
    rows = [np.unique(own, return_inverse=True)[1].astype(np.int32) for own in zones.T]
    tables = [ZoneTable(row, np.array(column)) for column in sorted(distinct) for row in rows]
    for table in sorted(tables, key=lambda table: table.size):
        yield table, Plausible.in_bands(np.bincount(table.cell_of()[piece, classes], minlength=table.size))


@dataclass(frozen=True)
class _Posterior:
    """Of the factors of a table's `cells`, given the counts that are `plausible` in each.

    A cell that is `sure` to differ has a flat prior, and the others share the `shape`.
    """

    table: ZoneTable
    plausible: Plausible
    sure: Array
    shape: float

    def prior(self) -> tuple[Array, Array]:
        """Each cell's shape and rate."""
        return np.where(self.sure, 1, self.shape), np.where(self.sure, 0, self.shape)

    def odds(self, expected: Array) -> Array:
        """Of the plausible counts."""
        log_odds = self.plausible.log_odds(expected, *self.prior())
        return np.exp(log_odds - log_odds.max(axis=1, keepdims=True))

    def mean(self, expected: Array) -> Array:
        shape, rate = self.prior()
        count = np.average(self.plausible.counts, axis=1, weights=self.odds(expected))
        return (shape + count) / (rate + expected)

    def draw(self, expected: Array, rng: np.random.Generator) -> Array:
        shape, rate = self.prior()
        count = self.plausible.counts[np.arange(len(shape)), choose_each(self.odds(expected), rng)]
        return rng.standard_gamma(shape + count) / (rate + expected)


class ZoneFit:
    """Tables are added from coarse to fine, each for what those before it leave unexplained.

    `expected` gives a draw's (pieces, classes) expected records.
    """

    def __init__(self, expected: Callable[[int], Array], draws: int) -> None:
        self._expected, self._draws = expected, draws
        self._mean = np.mean([expected(draw) for draw in range(min(BASELINE_DRAWS, draws))], axis=0)
        self._posteriors: list[_Posterior] = []
        self._means: list[Array] = []

    def add(
        self, tables: Iterable[tuple[ZoneTable, Plausible]], allowance: Allowance, doubt: float = 0.0
    ) -> None:
        """Each table comes with its cells' plausible counts. They share the `allowance`.

        To be sure, a cell needs `doubt` more in log likelihood than its price and the number of cells ask.
        """
        spent = 0.0
        for table, plausible in tables:
            expected = table.sums(self._mean)
            sure = _sure(plausible, expected, allowance.price + doubt, allowance.limit - spent)
            shared = (expected >= CROWD) & ~sure
            spent += sure.sum()
            shape = _shape(plausible.take(shared), expected[shared], allowance, spent)
            spent += np.sum(expected[shared] / (expected[shared] + shape))
            if len(cells := np.flatnonzero(sure | (shared & (expected > LEAST_WEIGHT * shape)))):
                posterior = _Posterior(replace(table, cells=cells), plausible.take(cells), sure[cells], shape)
                self._posteriors.append(posterior)
                self._means.append(posterior.mean(expected[cells]))
                self._mean = self._mean * posterior.table.spread(self._means[-1])

    def strata(self) -> Array:
        """Numbers the pieces by their zones, among those whose counts are more learned than not.

        The tables so far must be of all classes together.
        """
        zones = [np.zeros(len(self._mean), int)]
        for one in self._posteriors:
            learned = one.table.cells[one.table.sums(self._mean)[one.table.cells] > one.prior()[1]]
            zones.append(np.where(np.isin(one.table.row, learned), one.table.row, -1))
        return np.unique(np.column_stack(zones), axis=0, return_inverse=True)[1].ravel().astype(np.int32)

    def draw(self, rng: np.random.Generator) -> tuple[ZoneTable, ...]:
        """The tables that have factors, by Gibbs sampling for each draw of the fields."""
        drawn = [self._sweep(self._expected(draw), rng) for draw in range(self._draws) if self._posteriors]
        return tuple(
            replace(one.table, log_factors=np.log(factors).astype(np.float16))
            for one, factors in zip(self._posteriors, zip(*drawn, strict=True), strict=True)
        )

    def _sweep(self, expected: Array, rng: np.random.Generator) -> list[Array]:
        factors = list(self._means)
        for one, own in zip(self._posteriors, factors, strict=True):
            expected = expected * one.table.spread(own)
        for _ in range(SWEEPS if len(factors) > 1 else 1):
            for number, one in enumerate(self._posteriors):
                without = one.table.sums(expected)[one.table.cells] / factors[number]
                new = one.draw(np.maximum(without, LEAST_EXPECTED), rng)
                expected, factors[number] = expected * one.table.spread(new / factors[number]), new
        return factors


def _sure(plausible: Plausible, expected: Array, margin: float, most: float) -> Array:
    """The cells that differ by more than chance would make any of so many: the `most` surest.

    As for a hot spot, a cell is raised only for a crowd.
    """
    likeliest = plausible.likeliest
    can_move = (expected >= LEAST_EXPECTED) & ((likeliest >= FEWEST_IN_HOT_SPOT) | (likeliest < expected))
    cells = np.flatnonzero(can_move)
    own = plausible.take(cells)
    gain = own.log_evidence(np.maximum(own.likeliest, 1)) - own.log_evidence(expected[cells])
    count = min(np.sum(gain > np.log(max(len(cells), 1)) + margin), max(most, 0))
    return np.isin(np.arange(len(expected)), cells[np.argsort(-gain, kind="stable")[: int(count)]])


def _shape(plausible: Plausible, expected: Array, allowance: Allowance, spent: float) -> float:
    """That with the most evidence less its price, or a wider one if its parameters are all cheap.

    The steward asked for these counts, and fields that were fitted to them hide much of their own error.
    """
    parameters = spent + np.array([np.sum(expected / (expected + shape)) for shape in SHAPES])
    evidence = np.array([plausible.log_evidence(expected, shape).sum() for shape in SHAPES])
    merit = evidence - allowance.price * np.hypot(parameters, allowance.cheap)
    merit[:-1][parameters[:-1] > allowance.limit] = -np.inf
    return float(SHAPES[min([merit.argmax(), *np.flatnonzero(parameters <= allowance.cheap)])])
