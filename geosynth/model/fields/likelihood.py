"""Poisson and multinomial counts under a sum of terms: log likelihood, gradient and curvature.

Products are in single precision, for speed, and sums that enter a Metropolis test in double.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from geosynth.model.fields.terms import Term
from geosynth.records import Array


@dataclass(frozen=True)
class Likelihood:
    """Counts by outcome and row.

    Attributes
    ----------
    interpolation : (rows, nodes) sparse array
        From a field's values at the nodes to those at the rows.
    counts : (outcomes, rows) sparse array
    offset : array that broadcasts to (outcomes, rows)
    poisson : bool
        Independent Poisson counts; otherwise multinomial given each row's total.
    """

    terms: Sequence[Term]
    interpolation: sparse.csr_array
    counts: sparse.coo_array
    offset: Array
    poisson: bool = False

    @cached_property
    def _spans(self) -> list[slice]:
        ends = np.cumsum([term.log_sd.size for term in self.terms])
        return [slice(end - term.log_sd.size, end) for term, end in zip(self.terms, ends, strict=True)]

    @cached_property
    def _totals(self) -> Array:
        return self.counts.sum(axis=0).astype(np.float32)

    @cached_property
    def _filled(self) -> tuple[Array, Array]:
        counts = self.counts.tocsr().tocoo()  # merges repeated entries
        return np.ravel_multi_index(counts.coords, counts.shape), counts.data.astype(float)

    @cached_property
    def _gather(self) -> sparse.csr_array:
        return sparse.csr_array(self.interpolation.T)

    def split(self, coefficients: Array) -> list[Array]:
        """The flat coefficients as one (columns, size) matrix per term."""
        pairs = zip(self.terms, self._spans, strict=True)
        return [coefficients[span].reshape(term.log_sd.shape) for term, span in pairs]

    def __call__(self, coefficients: Array) -> tuple[float, Array]:
        """The log likelihood, up to a constant, and its gradient."""
        matrices = self.split(coefficients.astype(np.float32))
        log_likelihood, excess = self._expected(matrices)
        filled, counts = self._filled
        excess.reshape(-1)[filled] -= counts.astype(np.float32)
        gradient = np.empty(len(coefficients))
        for term, span in zip(self.terms, self._spans, strict=True):
            if term.is_field:
                block = _product(_sparse_product(self._gather, term.loadings @ excess), term.design.T)
            elif len(term.design) < len(term.loadings):
                block = term.loadings @ (excess @ term.design.T)
            else:
                block = _product(term.loadings @ excess, term.design.T)
            gradient[span] = -block.ravel()
        return log_likelihood, gradient

    def _expected(self, matrices: list[Array]) -> tuple[float, Array]:
        """The log likelihood and the expected counts."""
        left, right = [], []
        for term, matrix in zip(self.terms, matrices, strict=True):
            if not term.is_field and len(term.design) < len(term.loadings):
                left.append(matrix.T @ term.loadings)
                right.append(term.design)
            else:
                values = _product(matrix, term.design)
                left.append(term.loadings)
                right.append(_sparse_product(self.interpolation, values) if term.is_field else values)
        predictor = np.vstack(left).T @ np.vstack(right)
        predictor += self.offset
        filled, counts = self._filled
        if self.poisson:
            fit = predictor.take(filled) @ counts
            np.exp(predictor, out=predictor)
            return float(fit - predictor.sum(dtype=float)), predictor
        predictor -= predictor.max(axis=0)
        fit = predictor.take(filled) @ counts
        # The floor keeps subnormal numbers, which are very slow, out of the products.
        np.exp(np.maximum(predictor, -40, out=predictor), out=predictor)
        total = predictor.sum(axis=0)
        predictor *= self._totals / total
        return float(fit - np.log(total).astype(float) @ self._totals), predictor

    def _between_nodes(self, weight: Array) -> sparse.csr_array:
        gather = self._gather
        scaled = gather.data * weight.astype(np.float32)[gather.indices]
        return sparse.csr_array((scaled, gather.indices, gather.indptr), gather.shape) @ self.interpolation

    def _covariances(self, coefficients: Array) -> Iterator[Array]:
        """For each column of loadings, its (columns, rows) covariance with itself and all later ones."""
        expected = self._expected(self.split(coefficients.astype(np.float32)))[1]
        loadings = np.vstack([term.loadings for term in self.terms])
        means = 0 * expected[:1] if self.poisson else loadings @ expected / np.sqrt(self._totals + 1e-9)
        means = np.broadcast_to(means, (len(loadings), means.shape[1]))
        for a in range(len(loadings)):
            yield (loadings[a:] * loadings[a]) @ expected - means[a:] * means[a]

    def curvature(self, coefficients: Array) -> Array:
        """The diagonal of the Fisher information."""
        expected = self._expected(self.split(coefficients.astype(np.float32)))[1].astype(float)
        blocks = []
        for term in self.terms:
            variance = term.loadings**2 @ expected
            if not self.poisson:
                variance -= (term.loadings @ expected) ** 2 / (self._totals + 1e-9)
            if term.is_field:
                waves = np.ascontiguousarray(term.design.T)
                blocks += [np.einsum("nw,nw->w", self._between_nodes(v) @ waves, waves) for v in variance]
            else:
                blocks += list(variance.astype(np.float32) @ (term.design**2).T)
        return np.maximum(np.concatenate(blocks), 0).astype(float)

    def information(self, coefficients: Array, chosen: Array) -> Array:
        """The Fisher information among the coefficients that the mask `chosen` picks."""
        columns = [
            (term.design[mask], term.is_field)
            for term, masks in zip(self.terms, self.split(chosen), strict=True)
            for mask in masks
        ]
        ends = np.cumsum([0] + [len(design) for design, _ in columns])
        matrix = np.zeros((ends[-1], ends[-1]))
        for a, covariances in enumerate(self._covariances(coefficients)):
            for b, weight in enumerate(covariances, start=a):
                if len(columns[a][0]) and len(columns[b][0]):
                    block = self._cross(columns[a], columns[b], weight)
                    matrix[ends[a] : ends[a + 1], ends[b] : ends[b + 1]] = block
                    matrix[ends[b] : ends[b + 1], ends[a] : ends[a + 1]] = block.T
        return matrix

    def _cross(self, first: tuple[Array, bool], second: tuple[Array, bool], weight: Array) -> Array:
        if first[1] and second[1]:
            return first[0] @ (self._between_nodes(weight) @ second[0].T)
        if first[1]:
            return first[0] @ (self._gather @ (second[0] * weight).T)
        if second[1]:
            return self._cross(second, first, weight).T
        return (first[0] * weight) @ second[0].T


def _product(few: Array, matrix: Array) -> Array:
    # BLAS repacks the large matrix for a matrix product, which costs about four vector products.
    return np.array([row @ matrix for row in few]) if 0 < len(few) < 5 else few @ matrix


def _sparse_product(matrix: sparse.csr_array, few: Array) -> Array:
    return np.array([matrix @ row for row in few]) if 0 < len(few) < 5 else (matrix @ few.T).T
