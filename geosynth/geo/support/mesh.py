"""Smooth functions on a mesh, and the interpolation between its nodes.

The mesh is fine where records are dense, and every edge between neighbours counts about alike. So the
wavelength of an eigenvector of its Laplacian is a number of records rather than of metres: short in a city,
long in the country. A prior that is diagonal in the eigenvectors is like a stationary field on a cartogram
of the records, and it lends every record about the same influence, however isolated it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, KDTree

from geosynth.records import Array

# Four corners, so many times the mesh's extent away, keep the triangulation whole for any nodes, even one.
FAR_CORNERS = 10
# A node has no weight at points further than so many of its cell's sides, as across a bay.
NODE_REACH = 2.5
# An edge's closeness is held to this range, and raised to this power to give its weight.
CLOSENESS, CLOSENESS_POWER = (0.02, 1.5), 1.5


@dataclass(frozen=True)
class Mesh:
    """The (nodes, 2) centres and (nodes,) side lengths of the mesh's cells, in metres."""

    xy: Array
    side: Array

    def __len__(self) -> int:
        return len(self.xy)

    @cached_property
    def _triangles(self) -> Delaunay:
        """Of the nodes and then the far corners, relative to the first node."""
        local = self.xy - self.xy[0]
        reach = FAR_CORNERS * (np.abs(local).max() + self.side.max())
        return Delaunay(np.vstack([local, reach * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])]))

    def forget(self) -> None:
        """Free what only a fit needs."""
        self.__dict__.pop("basis", None)
        self.__dict__.pop("eigenvectors", None)

    def interpolation(self, xy: Array) -> sparse.csr_array:
        """The (points, nodes) matrix of barycentric weights in each point's triangle; each row sums to one.

        Distant nodes and the far corners get none. A point that is left with none takes its nearest node.
        """
        local, triangles = xy - self.xy[0], self._triangles
        triangle = triangles.find_simplex(local)
        affine, corners = triangles.transform[triangle], triangles.simplices[triangle]
        first_two = np.einsum("nij,nj->ni", affine[:, :2], local - affine[:, 2])
        weights = np.column_stack([first_two, 1 - first_two.sum(axis=1)])
        node = np.minimum(corners, len(self) - 1)
        near = np.linalg.norm(self.xy[node] - xy[:, None], axis=2) < NODE_REACH * self.side[node]
        weights = np.where((corners == node) & near & (triangle >= 0)[:, None] & (weights > 0), weights, 0)
        lost = np.flatnonzero(weights.sum(axis=1) < 1e-9)
        node[lost, 0], weights[lost, 0] = KDTree(self.xy).query(xy[lost])[1], 1
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        row_starts = np.arange(0, weights.size + 1, 3, dtype=np.int32)  # or SciPy widens the indices too
        return sparse.csr_array((weights.ravel(), node.ravel(), row_starts), shape=(len(xy), len(self)))

    @cached_property
    def basis(self) -> "MeshBasis":
        """What the default method's fields are sums of. It stands for `eigenvectors`, and is far quicker."""
        return smooth_basis(self._laplacian(), self.xy)

    @cached_property
    def eigenvectors(self) -> Array:
        """(nodes - 1, nodes): the Laplacian's but the constant, smoothest first, of mean square one."""
        laplacian = self._laplacian().toarray().astype(np.float32)
        _, vectors = linalg.eigh(laplacian, driver="evd", overwrite_a=True, check_finite=False)
        return np.ascontiguousarray(vectors.T[1:] * np.float32(np.sqrt(len(self))))

    def _laplacian(self) -> sparse.csr_array:
        """(nodes, nodes): diag(W 1) - W. On the triangulation's edges, W_ij is a power of their closeness.

        That is side_i side_j / distance_ij^2: near one between touching cells, and far less across water.
        """
        starts, neighbours = self._triangles.vertex_neighbor_vertices
        first = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        between_nodes = (first < len(self)) & (neighbours < len(self))
        # Up to 1.17.0, SciPy's graph routines take only 32-bit indices.
        first, second = first[between_nodes].astype(np.int32), neighbours[between_nodes].astype(np.int32)
        squared, shape = ((self.xy[first] - self.xy[second]) ** 2).sum(axis=1), (len(self), len(self))
        closeness = np.clip(self.side[first] * self.side[second] / squared, *CLOSENESS)
        weights = sparse.csr_array((closeness**CLOSENESS_POWER, (first, second)), shape)
        # An island on weak edges alone would get an eigenvector to itself, and with it a wild variance.
        # So the edges of the minimum spanning tree weigh at least one.
        tree = minimum_spanning_tree(sparse.csr_array((squared, (first, second)), shape))
        weights = weights.maximum((tree + tree.T).sign())
        return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


# The functions on a mesh's nodes that a field is a sum of, smoothest first.
#
# They stand for the eigenvectors of the mesh's Laplacian L. A large mesh's full set is slow to find, and too
# large for the processor's cache, though each step of the sampler must read it twice. But only the smooth
# ones need to span the mesh. So the nodes are cut into compact *tracts*, each with the eigenvectors of its
# own Laplacian, and these are pooled and ranked by their eigenvalues:
#
# - The rough ones are kept as they are. They are the *local* functions, and are zero outside their tract.
# - The smooth ones, B, jump at the tracts' borders. The *wide* functions take their place: the best estimates
#   of L's eigenvectors (Rayleigh-Ritz) among the combinations of L^-1 B.
#
# Together they span every field. A wide function w and a local one v have v'Lw = 0, as eigenvectors do, so a
# prior that makes them independent is close to one on the eigenvectors. On a small mesh all functions are
# wide, and are the eigenvectors themselves.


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
            nodes = np.flatnonzero(self._node_tract == tract)
            own = np.flatnonzero(self.function_tract == tract)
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
    """Halve the `nodes` again and again. A small mesh stays whole."""
    if len(xy) <= WIDE_FUNCTIONS + 1 or len(nodes) <= MOST_IN_TRACT:
        return [nodes]
    return [tract for half in halve(nodes, xy) for tract in _tracts(half, xy)]


def halve(nodes: Array, xy: Array) -> list[Array]:
    """Some `nodes` of those at `xy`, cut in two across their longer extent."""
    along = xy[nodes, xy[nodes].std(axis=0).argmax()]
    return np.array_split(nodes[np.argsort(along, kind="stable")], 2)


def _ritz_vectors(laplacian: sparse.csr_array, smooth: Array) -> Array:
    """Orthonormal estimates of the first eigenvectors, within the span of L^-1 `smooth`. Both are columns."""
    shifted = sparse.csc_array(laplacian + SHIFT * sparse.eye_array(len(smooth)))
    span = splu(shifted, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(smooth)
    return span @ linalg.eigh(span.T @ smooth, span.T @ span)[1]
