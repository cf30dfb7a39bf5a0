"""The Fisher information of a likelihood at one point."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geosynth.methods.fields.likelihood import CountLikelihood
from geosynth.records import Array
from geosynth.support.mesh_basis import MeshBasis

# Rows with equal predictors are summed first if there are at most so many runs of them.
FEW_RUNS = 100


class _Column(NamedTuple):
    """Some coefficients of a term that have one (outcomes,) `loading`, and their `place` in the matrix.

    `design` is (coefficients, runs) for effects, and (nodes, coefficients) for a field, which has a `basis`.
    """

    loading: Array
    place: slice
    design: Array
    basis: MeshBasis | None


@dataclass(frozen=True)
class FisherInformation:
    """Minus the Hessian of the log likelihood at `coefficients`.

    For two coefficients with the loadings f and g over outcomes b, and the designs x and y over rows r:

        I = sum_r x_r y_r weight_r
        weight_r = sum_b f_b g_b mu_br - (sum_b f_b mu_br) (sum_b g_b mu_br) / n_r

    where mu are the expected counts and n the rows' totals. Poisson counts lack the part that is subtracted.
    """

    likelihood: CountLikelihood
    coefficients: Array

    @cached_property
    def _expected(self) -> Array:
        return self.likelihood.expected(self.coefficients)

    def _means(self, loadings: Array) -> Array:
        """(columns, rows): sum_b f_b mu_br / sqrt(n_r), or zero for Poisson counts."""
        scale = 0.0 if self.likelihood.poisson else 1 / np.sqrt(self.likelihood.totals + np.float32(1e-9))
        return loadings @ self._expected * scale

    @cached_property
    def diagonal(self) -> Array:
        """(coefficients,): the curvature in each coefficient alone."""
        parts = []
        for term in self.likelihood.terms:
            weights = term.loadings**2 @ self._expected - self._means(term.loadings) ** 2
            if isinstance(term.design, MeshBasis):
                parts += [term.design.quadratic_forms(self._at_nodes(weight)) for weight in weights]
            else:
                parts += list(weights @ (term.design**2).T)
        return np.maximum(np.concatenate(parts), 0).astype(float)

    def among(self, chosen: Array) -> Array:
        """The full matrix, in single precision, for the coefficients that the mask `chosen` picks."""
        columns = self._columns(chosen)
        # Each column is paired with itself and those after it, so a field meets all effects.
        columns.sort(key=lambda column: column.basis is None)
        loadings = np.array([column.loading for column in columns])
        matrix, means = np.zeros((chosen.sum(), chosen.sum()), np.float32), self._means(loadings)
        for a, first in enumerate(columns):
            weights = (loadings[a:] * loadings[a]) @ self._expected - means[a:] * means[a]
            block, start = self._cross(first, columns[a:], weights), 0
            for second in columns[a:]:
                own = block[start : start + second.place.stop - second.place.start]
                matrix[second.place, first.place], matrix[first.place, second.place] = own, own.T
                start += len(own)
        return matrix

    def _columns(self, chosen: Array) -> list[_Column]:
        columns, start = [], 0
        for term, masks in zip(self.likelihood.terms, self.likelihood.split(chosen), strict=True):
            for used in np.flatnonzero(masks.any(axis=1)):
                loading, mask = term.loadings[used], masks[used]
                place, start = slice(start, start + mask.sum()), start + mask.sum()
                if isinstance(term.design, MeshBasis):
                    basis = term.design.take(mask)
                    columns.append(_Column(loading, place, basis.by_node(), basis))
                else:
                    design = term.design[mask].take(self.likelihood.run_starts, axis=1)
                    columns.append(_Column(loading, place, design, None))
        return columns

    def _cross(self, first: _Column, others: list[_Column], weights: Array) -> Array:
        """Y diag(weight) X', stacked: X is the first design, and each other Y has its row of `weights`."""
        if first.basis is None:
            if len(self.likelihood.run_starts) < weights.shape[1]:
                weights = np.add.reduceat(weights, self.likelihood.run_starts, axis=1)
            pairs = zip(others, weights, strict=True)
            return np.vstack([(other.design * weight) @ first.design.T for other, weight in pairs])
        at_nodes = [self._to_nodes(other, weight) for other, weight in zip(others, weights, strict=True)]
        return first.basis.project(np.hstack(at_nodes).T)

    def _to_nodes(self, column: _Column, weight: Array) -> Array:
        """(nodes, coefficients): A' diag(weight) Y', for the interpolation A and the design Y at the rows."""
        if column.basis is not None:
            return self._at_nodes(weight) @ column.design
        starts = self.likelihood.run_starts
        if len(starts) <= FEW_RUNS:
            return (self._by_node_and_run @ weight).reshape(-1, len(starts)) @ column.design.T
        at_rows = np.repeat(column.design.T, np.diff(starts, append=len(weight)), axis=0)
        return self.likelihood.to_nodes @ (at_rows * weight[:, None])

    @cached_property
    def _by_node_and_run(self) -> sparse.csc_array:
        """(nodes * runs, rows): A', with a row for each node in each run."""
        entries, starts = self.likelihood.interpolation.tocoo(), self.likelihood.run_starts
        (rows, nodes), run = entries.shape, starts.searchsorted(entries.row, "right") - 1
        return sparse.csc_array(
            (entries.data, (entries.col * len(starts) + run, entries.row)), (nodes * len(starts), rows)
        )

    def _at_nodes(self, weight: Array) -> sparse.csr_array:
        """(nodes, nodes): A' diag(weight) A."""
        pattern, products = self.likelihood.node_pairs
        return sparse.csr_array((products @ weight, pattern.indices, pattern.indptr), pattern.shape)
