"""The functions on a mesh's nodes that a field is a sum of, smoothest first.

They stand for the eigenvectors of the mesh's Laplacian L. A large mesh's full set is slow to find, and too
large for the processor's cache, though each step of the sampler must read it twice. But only the smooth ones
need to span the mesh. So the nodes are cut into compact *tracts*, each with the eigenvectors of its own
Laplacian, and these are pooled and ranked by their eigenvalues:

- The rough ones are kept as they are. They are the *local* functions, and are zero outside their tract.
- The smooth ones, B, jump at the tracts' borders. The *wide* functions take their place: the best estimates
  of L's eigenvectors (Rayleigh-Ritz) among the combinations of L^-1 B.

Together they span every field. A wide function w and a local one v have v'Lw = 0, as eigenvectors do, so a
prior that makes them independent is close to one on the eigenvectors. On a small mesh all functions are wide,
and are the eigenvectors themselves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from geosynth.records import Array

# With these, a field's prior covariance is within about 1% of that on the eigenvectors.
WIDE_FUNCTIONS, MOST_IN_TRACT = 300, 200
# In a tract's own Laplacian, an edge that leaves it counts so much. At 0 a field would vary too much on the
# borders, and at 1 too little.
BORDER_WEIGHT = 0.5
# L is singular, so this is added to its diagonal. It is under the eigenvalue of a large mesh's first wave.
SHIFT = 0.001
# BLAS repacks a large matrix for a matrix product, which costs about so many vector products.
FEW_VECTORS = 4


@dataclass(frozen=True)
class MeshBasis:
    """Some wide functions, and then some local ones.

    A basis that is cut from another refers to the same two large arrays. So all the fields of a likelihood
    share one copy, in a worker too, and find it in the cache.

    Attributes
    ----------
    all_wide : (functions, nodes) array
    wide_count : int
        The first so many belong to this basis.
    all_local : (tracts, width, width) array
        Each tract's functions at its nodes, roughest last. A tract of fewer nodes is padded with zeros.
    function_tract, function_rank : (local functions,) int arrays
        Where this basis's local functions are in the first two axes of `all_local`.
    node_slot : (nodes,) int array
        Each node's tract times the width, plus its place in the tract.
    """

    all_wide: Array
    wide_count: int
    all_local: Array
    function_tract: Array
    function_rank: Array
    node_slot: Array

    @classmethod
    def of(cls, shapes: Array) -> Self:
        """With these (functions, nodes) as the wide functions, and no local ones."""
        wide, none = np.ascontiguousarray(shapes, np.float32), np.empty(0, int)
        return cls(wide, len(wide), np.empty((0, 1, 1), np.float32), none, none, none)

    def __len__(self) -> int:
        return self.wide_count + len(self.function_rank)

    def first(self, count: int) -> Self:
        """The smoothest `count` functions."""
        wide_count = min(count, self.wide_count)
        return replace(self._with_local(slice(count - wide_count)), wide_count=wide_count)

    def take(self, chosen: Array) -> Self:
        """The functions that the mask `chosen` picks."""
        wide, local = np.split(chosen, [self.wide_count])
        return replace(self._with_local(local), all_wide=self._wide[wide], wide_count=int(wide.sum()))

    def combine(self, coefficients: Array) -> Array:
        """From (fields, functions) coefficients to the (fields, nodes) values."""
        values = few_rows_product(coefficients[:, : self.wide_count], self._wide)
        if len(self.function_rank):
            blocks, function_slot = self._local
            values += _by_tract(coefficients[:, self.wide_count :], function_slot, blocks, self.node_slot)
        return values

    def project(self, values: Array) -> Array:
        """From (fields, nodes) values to their (fields, functions) inner products with the functions."""
        wide = few_rows_product(values, self._wide.T)
        if not len(self.function_rank):
            return wide
        blocks, function_slot = self._local
        return np.hstack([wide, _by_tract(values, self.node_slot, blocks.transpose(0, 2, 1), function_slot)])

    def by_node(self) -> Array:
        """(nodes, functions): every function's values."""
        values = np.zeros((self.all_wide.shape[1], len(self)), np.float32)
        values[:, : self.wide_count] = self._wide.T
        for tract in np.unique(self.function_tract):
            nodes, own = (
                np.flatnonzero(self._node_tract == tract),
                np.flatnonzero(self.function_tract == tract),
            )
            block = self.all_local[tract, self.function_rank[own]][:, self._node_place[nodes]]
            values[np.ix_(nodes, self.wide_count + own)] = block.T
        return values

    def quadratic_forms(self, matrix: sparse.csr_array) -> Array:
        """(functions,): f' matrix f for each function f, and a (nodes, nodes) `matrix`."""
        wide = np.einsum("nj,nj->j", matrix @ self._wide_by_node, self._wide_by_node)
        if not len(self.function_rank):
            return wide
        # Without its entries across borders, the matrix can take one function of every tract at once.
        (blocks, function_slot), tract = self._local, self._node_tract
        same_tract = np.repeat(tract, np.diff(matrix.indptr)) == tract[matrix.indices]
        within = sparse.csr_array((matrix.data * same_tract, matrix.indices, matrix.indptr), matrix.shape)
        values = blocks[tract, :, self._node_place]
        members = (tract == np.arange(len(blocks))[:, None]).astype(np.float32)
        return np.append(wide, (members @ (within @ values * values)).take(function_slot))

    def _with_local(self, chosen: Array | slice) -> Self:
        return replace(
            self, function_tract=self.function_tract[chosen], function_rank=self.function_rank[chosen]
        )

    @property
    def _wide(self) -> Array:
        return self.all_wide[: self.wide_count]

    @cached_property
    def _wide_by_node(self) -> Array:
        return np.ascontiguousarray(self._wide.T)

    @cached_property
    def _local(self) -> tuple[Array, Array]:
        """The used ranks of `all_local`, and each function's flat index in their first two axes."""
        low, high = self.function_rank.min(), self.function_rank.max() + 1
        return self.all_local[:, low:high], self.function_tract * (high - low) + self.function_rank - low

    @property
    def _node_tract(self) -> Array:
        return self.node_slot // self.all_local.shape[2]

    @property
    def _node_place(self) -> Array:
        return self.node_slot % self.all_local.shape[2]


def few_rows_product(rows: Array, matrix: Array) -> Array:
    """rows @ matrix, by the faster route."""
    return (rows[:, None] @ matrix)[:, 0] if len(rows) <= FEW_VECTORS else rows @ matrix


def _by_tract(rows: Array, slot_in: Array, blocks: Array, slot_out: Array) -> Array:
    """`rows` times the matrix with `blocks` on its diagonal. The slots say where its rows and columns are."""
    tracts, height, _ = blocks.shape
    padded = np.zeros((tracts * height, len(rows)), np.float32)
    padded[slot_in] = rows.T
    product = blocks.transpose(0, 2, 1) @ padded.reshape(tracts, height, -1)
    return product.reshape(-1, len(rows)).take(slot_out, axis=0).T


def smooth_basis(laplacian: sparse.csr_array, xy: Array) -> MeshBasis:
    """For nodes at `xy`. The constant is left out, and each function has a mean square of one."""
    nodes, tracts = len(xy), _tracts(np.arange(len(xy)), xy)
    width = max(map(len, tracts))
    node_slot, vectors = np.empty(nodes, int), np.zeros((len(tracts), width, width), np.float32)
    roughness = np.full((len(tracts), width), np.inf)
    for number, own in enumerate(tracts):
        block = laplacian[own][:, own].toarray()
        leaving = block.sum(axis=1)
        values, columns = linalg.eigh(block - np.diag((1 - BORDER_WEIGHT) * leaving), driver="evd")
        roughness[number, : len(own)] = values
        vectors[number, : len(own), : len(own)] = columns.T * np.sqrt(nodes)
        node_slot[own] = number * width + np.arange(len(own))
    ranked = np.argsort(roughness.ravel(), kind="stable")[:nodes]
    all_local = MeshBasis(np.empty((0, nodes), np.float32), 0, vectors, *np.divmod(ranked, width), node_slot)
    smooth = all_local.first(WIDE_FUNCTIONS + 1).by_node().astype(float)
    # The first estimate is the constant.
    wide = np.ascontiguousarray(_ritz_vectors(laplacian, smooth).T[1:] * np.sqrt(nodes), np.float32)
    return replace(all_local.take(np.arange(nodes) > WIDE_FUNCTIONS), all_wide=wide, wide_count=len(wide))


def _tracts(nodes: Array, xy: Array) -> list[Array]:
    """Halve the `nodes` across their longer extent, again and again. A small mesh stays whole."""
    if len(xy) <= WIDE_FUNCTIONS + 1 or len(nodes) <= MOST_IN_TRACT:
        return [nodes]
    along = xy[nodes, xy[nodes].std(axis=0).argmax()]
    halves = np.array_split(nodes[np.argsort(along, kind="stable")], 2)
    return [tract for half in halves for tract in _tracts(half, xy)]


def _ritz_vectors(laplacian: sparse.csr_array, smooth: Array) -> Array:
    """Orthonormal estimates of the first eigenvectors, within the span of L^-1 `smooth`. Both are columns."""
    shifted = sparse.csc_array(laplacian + SHIFT * sparse.eye_array(len(smooth)))
    span = splu(shifted, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(smooth)
    return span @ linalg.eigh(span.T @ smooth, span.T @ span)[1]
