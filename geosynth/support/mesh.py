"""Smooth functions on a mesh, and the interpolation between its nodes.

The mesh is fine where records are dense, and every edge between neighbours counts about alike. So the
wavelength of an eigenvector of its Laplacian is a number of records rather than of metres: short in a city,
long in the country. A prior that is diagonal in the eigenvectors is like a stationary field on a cartogram
of the records, and it lends every record about the same influence, however isolated it is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree

from geosynth.records import Array
from geosynth.support.mesh_basis import MeshBasis, smooth_basis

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
        row_starts = np.arange(0, weights.size + 1, 3)
        return sparse.csr_array((weights.ravel(), node.ravel(), row_starts), shape=(len(xy), len(self)))

    @cached_property
    def basis(self) -> MeshBasis:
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
