"""Poisson and multinomial counts under a sum of terms: the log likelihood and its gradient.

Products are in single precision, for speed, and sums that enter a Metropolis test in double.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from geosynth.geo.support.mesh import FEW_VECTORS, MeshBasis, few_rows_product
from geosynth.model.fields.terms import LEAST_LOG_ODDS, Term
from geosynth.records import Array

# Rows are taken in blocks of about this many values, which stay in the processor's cache.
BLOCK_VALUES, LEAST_BLOCK_ROWS = 60_000, 256
# Log odds within this of zero neither overflow nor give subnormal numbers, which are very slow.
SAFE_LOG_ODDS = 30
# The mean length from which runs of rows with equal predictors are summed first.
SHORTEST_RUNS = 10


@dataclass(frozen=True)
class _RowBlock:
    """Some rows of a likelihood. Records come sorted by group, so most predictors are constant in a block.

    Attributes
    ----------
    design : (1 + varying predictors + fields, rows) array
        A row of ones, the predictors that vary, and room for the fields' values.
    expansion : (1 + varying predictors + fields, predictors + fields) array
        `expansion.T @ design` is all predictors and fields.
    counts, count_index, count_row : (counts,) arrays
        The counts that are not zero, their flat indices in (outcomes, rows), and their rows.
    """

    rows: slice
    design: Array
    expansion: Array
    offset: Array
    totals: Array
    counts: Array
    count_index: Array
    count_row: Array

    def with_fields(self, fields: Array, weights: Array) -> Array:
        """Put all rows' `fields` into `design`, and return the `weights` of its rows."""
        self.design[len(self.design) - len(fields) :] = fields[:, self.rows]
        return self.expansion @ weights


@dataclass(frozen=True)
class CountLikelihood:
    """Counts y by outcome b and row r, with the linear predictor eta = offset + the sum of the terms.

        Poisson:      log L = sum_br (y_br eta_br - exp(eta_br))
        multinomial:  log L = sum_br y_br (eta_br - log sum_c exp(eta_cr))

    Attributes
    ----------
    interpolation : (rows, nodes) sparse array
        From a field's values at the nodes to those at the rows.
    counts : (outcomes, rows) sparse array
    offset : (outcomes, rows) or (outcomes, 1) array
    poisson : bool
        Independent Poisson counts; otherwise multinomial given each row's total.
    """

    terms: Sequence[Term]
    interpolation: sparse.csr_array
    counts: sparse.coo_array
    offset: Array
    poisson: bool = False

    @cached_property
    def totals(self) -> Array:
        """(rows,): the counts of all outcomes together."""
        return self.counts.sum(axis=0).astype(np.float32)

    @cached_property
    def to_nodes(self) -> sparse.csr_array:
        """(nodes, rows): the transpose of `interpolation`."""
        return sparse.csr_array(self.interpolation.T)

    @cached_property
    def node_pairs(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The (nodes, nodes) pairs that share a row, and the (pairs, rows) products of their weights."""
        matrix, nodes = self.interpolation, self.interpolation.shape[1]
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        # `first` and `second` run over all ordered pairs of stored entries that lie in the same row.
        first = np.repeat(np.arange(len(row)), np.diff(matrix.indptr)[row])
        second = matrix.indptr[row[first]] + np.arange(len(first)) - np.searchsorted(first, first)
        keys = matrix.indices[first].astype(np.int64) * nodes + matrix.indices[second]
        pairs, pair = np.unique(keys, return_inverse=True)
        products = sparse.csr_array((matrix.data[first] * matrix.data[second], (pair, row[first])))
        return sparse.csr_array((np.ones(len(pairs)), np.divmod(pairs, nodes)), (nodes, nodes)), products

    @cached_property
    def run_starts(self) -> Array:
        """The first row of each run of rows with equal predictors. Without covariates, a run is a group.

        Short runs save less than summing them costs, so then every row is one.
        """
        is_start = np.append(True, np.diff(self._predictors()).any(axis=0))
        return np.flatnonzero(is_start | (is_start.mean() > 1 / SHORTEST_RUNS))

    def _predictors(self) -> Array:
        return np.vstack([term.design for term in self.terms if not isinstance(term.design, MeshBasis)])

    @cached_property
    def _blocks(self) -> list[_RowBlock]:
        (outcomes, size), counts, predictors = self.counts.shape, self.counts.tocsc(), self._predictors()
        step = max(BLOCK_VALUES // outcomes, LEAST_BLOCK_ROWS)
        slices = (slice(start, start + step) for start in range(0, size, step))
        return [self._block(rows, predictors[:, rows], counts[:, rows].tocoo()) for rows in slices]

    def _block(self, rows: slice, predictors: Array, counts: sparse.coo_array) -> _RowBlock:
        fields = sum(len(term.loadings) for term in self.terms if term.is_field)
        varies, room = np.ptp(predictors, axis=1) > 0, np.empty((fields, counts.shape[1]), np.float32)
        design = np.vstack([np.ones_like(predictors[:1]), predictors[varies], room])
        constants = np.append(predictors[:, 0] * ~varies, np.zeros(fields, np.float32))
        in_design = np.append(varies, np.ones(fields, bool))
        expansion = np.vstack([constants, np.eye(len(in_design), dtype=np.float32)[in_design]])
        offset = self.offset if self.offset.shape[1] == 1 else self.offset[:, rows].copy()
        index, row = np.ravel_multi_index(counts.coords, counts.shape), counts.col.astype(np.intp)
        return _RowBlock(rows, design, expansion, offset, self.totals[rows], counts.data, index, row)

    @cached_property
    def _latest(self) -> dict[bytes, tuple[float, Array]]:
        return {}

    def without_empty_terms(self) -> Self:
        """It has the same coefficients."""
        return replace(self, terms=[term for term in self.terms if term.log_sd.size])

    def split(self, coefficients: Array) -> list[Array]:
        """The flat coefficients as one (columns, size) matrix per term."""
        matrices, start = [], 0
        for term in self.terms:
            matrices.append(coefficients[start : start + term.log_sd.size].reshape(term.log_sd.shape))
            start += term.log_sd.size
        return matrices

    def __call__(self, coefficients: Array) -> tuple[float, Array]:
        """The log likelihood and its gradient. A term's is `loadings @ (counts - expected) @ design.T`."""
        # A move of the hyperparameters alone asks again for the point that it started from.
        key = coefficients.astype(np.float32).tobytes()
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = self._evaluate(coefficients)
        return self._latest[key]

    def _evaluate(self, coefficients: Array) -> tuple[float, Array]:
        weights, fields = self._weights_and_fields(coefficients)
        predictors = len(weights) - len(fields)
        # Minus the gradient in the effects and in the fields. The latter overwrites each finished block.
        value, by_effect, by_field = 0.0, np.zeros((weights.shape[1], predictors)), fields
        for block in self._blocks:
            part, excess, scale = self._odds(block, weights, fields)
            value += part
            # This leaves (expected - counts) / scale. Scaling the few sums saves a pass over the odds.
            excess.reshape(-1)[block.count_index] -= block.counts / scale[block.count_row]
            own = len(block.design) - len(fields)
            by_effect += (
                few_rows_product(block.design[:own] * scale, excess.T).T @ block.expansion[:own, :predictors]
            )
            by_field[:, block.rows] = few_rows_product(weights[predictors:], excess) * scale
        return value, -self._by_coefficient(by_effect, _sparse_product(self.to_nodes, by_field))

    def _by_coefficient(self, by_effect: Array, by_node: Array) -> Array:
        """The chain rule, from gradients in the (outcomes, predictors) effects and (fields, nodes) values."""
        parts = []
        for term in self.terms:
            if isinstance(term.design, MeshBasis):
                own, by_node = by_node[: len(term.loadings)], by_node[len(term.loadings) :]
                parts.append(term.design.project(own).ravel())
            else:
                own, by_effect = by_effect[:, : len(term.design)], by_effect[:, len(term.design) :]
                parts.append((term.loadings @ own).ravel())
        return np.concatenate(parts, dtype=float)

    def expected(self, coefficients: Array) -> Array:
        """The (outcomes, rows) expected counts."""
        weights, fields = self._weights_and_fields(coefficients)
        by_block = (self._odds(block, weights, fields) for block in self._blocks)
        return np.hstack([odds * scale for _, odds, scale in by_block])

    def linear(self, coefficients: Array) -> Array:
        """The (outcomes, rows) sum of the terms."""
        weights, fields = self._weights_and_fields(coefficients)
        return np.hstack([block.with_fields(fields, weights).T @ block.design for block in self._blocks])

    def _weights_and_fields(self, coefficients: Array) -> tuple[Array, Array]:
        """The (predictors + fields, outcomes) effects and loadings, and the (fields, rows) values."""
        pairs = list(zip(self.terms, self.split(coefficients.astype(np.float32)), strict=True))
        weights = [matrix.T @ term.loadings for term, matrix in pairs if not term.is_field]
        weights += [term.loadings for term in self.terms if term.is_field]
        at_nodes = [term.design.combine(own) for term, own in pairs if isinstance(term.design, MeshBasis)]
        none = np.empty((0, self.interpolation.shape[1]), np.float32)
        return np.vstack(weights), _sparse_product(self.interpolation, np.vstack([none, *at_nodes]))

    def _odds(self, block: _RowBlock, weights: Array, fields: Array) -> tuple[float, Array, Array]:
        """A block's log likelihood, its (outcomes, rows) odds, and the (rows,) scale to expected counts."""
        weights, constant_offset = block.with_fields(fields, weights), block.offset.shape[1] == 1
        if constant_offset:
            weights[0] += block.offset[:, 0]
        predictor = weights.T @ block.design
        if not constant_offset:
            predictor += block.offset
        if self.poisson:
            observed = predictor.take(block.count_index) @ block.counts
            rate = np.exp(predictor, out=predictor)
            return float(observed - rate.sum(dtype=float)), rate, np.ones_like(block.totals)
        if extreme := not -SAFE_LOG_ODDS < predictor.min() <= predictor.max() < SAFE_LOG_ODDS:
            predictor -= predictor.max(axis=0)
        observed = predictor.take(block.count_index) @ block.counts
        if extreme:
            predictor.clip(LEAST_LOG_ODDS, 0, out=predictor)
        odds = np.exp(predictor, out=predictor)
        total = np.ones(len(odds), np.float32) @ odds
        return float(observed - np.log(total, dtype=float) @ block.totals), odds, block.totals / total


def effects_and_fields(
    likelihood: CountLikelihood, baseline: Array, coefficients: Array
) -> tuple[Array, Array, Array]:
    """The arrays of `FieldDraws`, from (draws, coefficients). Fields at the nodes need no basis."""
    draws, nodes = len(coefficients), likelihood.interpolation.shape[1]
    matrices_by_term = zip(*map(likelihood.split, coefficients), strict=True)
    effects, fields, loadings = [], [np.empty((draws, 0, nodes))], [np.empty((0, len(baseline)))]
    for term, matrices in zip(likelihood.terms, matrices_by_term, strict=True):
        if not isinstance(term.design, MeshBasis):
            effects.append(np.transpose(matrices, (0, 2, 1)) @ term.loadings)
        elif term.log_sd.size:
            fields.append(term.design.combine(np.concatenate(matrices)).reshape(draws, -1, nodes))
            loadings.append(term.loadings)
    effects[0] += baseline
    return (
        np.concatenate(effects, axis=1, dtype=np.float32),
        np.ascontiguousarray(np.concatenate(fields, axis=1, dtype=np.float16).transpose(0, 2, 1)),
        np.concatenate(loadings, dtype=np.float32),
    )


def tally(
    outcome: Array, row: Array, shape: tuple[int, int], weight: Array | float = 1.0
) -> sparse.coo_array:
    """The (outcomes, rows) counts of records, given each one's outcome, row and weight."""
    return sparse.coo_array((weight * np.ones(len(row)), (outcome, row)), shape)


def _sparse_product(matrix: sparse.csr_array, rows: Array) -> Array:
    """rows @ matrix.T."""
    return np.array([matrix @ row for row in rows]) if 0 < len(rows) <= FEW_VECTORS else (matrix @ rows.T).T
