"""The fields' basis against the Laplacian's exact eigenvectors, and its fast products against dense ones."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from geosynth.geo.quadtree import Quadtree
from geosynth.geo.support.mesh import WIDE_FUNCTIONS, Mesh, MeshBasis
from geosynth.model.priors import SPECTRUM
from geosynth.protection import resolution
from tests import town


@pytest.fixture(scope="module")
def mesh():
    """A town's: fine in its centre, coarse outside, and with a lake and an island."""
    xy = town.places(np.random.default_rng(0), 3000)
    tree = resolution.adapt(Quadtree.covering(town.SHAPE.envelope, 25), town.SHAPE, xy, 25, 1300)
    made = Mesh(tree.centre, tree.side)
    assert len(made) > 3 * WIDE_FUNCTIONS
    return made


def lattice(across):
    return 100.0 * np.indices((across, across)).reshape(2, -1).T


def prior_covariance(by_node):
    return by_node * np.arange(2, by_node.shape[1] + 2) ** (-2 * SPECTRUM.decay) @ by_node.T


@pytest.mark.parametrize("across", [1, 2, 5, 17])
def test_a_small_mesh_gets_its_eigenvectors(across):
    xy = lattice(across) + np.random.default_rng(0).uniform(0, 30, (across**2, 2))
    small = Mesh(xy, np.full(len(xy), 100.0))
    functions, laplacian = small.basis.by_node(), small._laplacian()
    eigenvalues = np.linalg.eigvalsh(laplacian.toarray())[1:]
    np.testing.assert_allclose(laplacian @ functions, functions * eigenvalues, atol=1e-3)
    np.testing.assert_allclose(functions.T @ functions / len(xy), np.eye(len(xy) - 1), atol=1e-4)
    np.testing.assert_allclose(
        small.eigenvectors @ small.eigenvectors.T / len(xy), np.eye(len(xy) - 1), atol=1e-4
    )


@pytest.mark.parametrize("count", [100, 500, 10_000])
def test_a_fields_prior_is_nearly_that_on_the_eigenvectors(mesh, count):
    exact = prior_covariance(mesh.eigenvectors[:count].T)
    ours = prior_covariance(mesh.basis.first(count).by_node())
    assert np.linalg.norm(ours - exact) < 0.02 * np.linalg.norm(exact)
    # No place, such as a tract's border, lends its records much more influence than they had.
    assert np.sqrt(np.diag(ours) / np.diag(exact)) == pytest.approx(1, abs=0.1)


def test_the_functions_and_a_constant_span_every_field(mesh):
    functions = np.column_stack([np.ones(len(mesh)), mesh.basis.by_node()])
    spectrum = np.linalg.eigvalsh(functions.T @ functions / len(mesh))
    assert len(spectrum) == len(mesh) and 0.4 < spectrum.min() < spectrum.max() < 1.6


def test_a_far_island_gets_no_wild_variance():
    island = Mesh(np.vstack([lattice(20), [[9000, 9000]]]), np.full(401, 100.0))
    for functions in island.basis.by_node(), island.eigenvectors.T:
        variance = np.diag(prior_covariance(functions))
        assert variance[-1] < 2 * variance[0]  # a corner, where the field reflects twice


@settings(max_examples=25, deadline=None, derandomize=True)
@given(count=st.integers(0, 1400), share=st.sampled_from([0.1, 0.6, 1]), fields=st.integers(1, 7))
def test_the_fast_products_equal_the_dense_ones(mesh, count, share, fields):
    rng, first = np.random.default_rng(count), mesh.basis.first(count)
    chosen = rng.random(len(first)) < share
    basis, dense = first.take(chosen), mesh.basis.by_node()[:, :count][:, chosen].astype(float)
    coefficients, values = (rng.standard_normal((fields, size), np.float32) for size in dense.T.shape)
    np.testing.assert_allclose(basis.combine(coefficients), coefficients @ dense.T, atol=1e-2)
    np.testing.assert_allclose(basis.project(values), values @ dense, atol=1e-2)
    matrix = sparse.csr_array(abs(mesh._laplacian()), dtype=np.float32)
    np.testing.assert_allclose(basis.quadratic_forms(matrix), (matrix @ dense * dense).sum(axis=0), rtol=1e-3)


def test_given_shapes_are_a_basis_too():
    shapes = np.array([[1.0, 0, 2], [0, 3, 0]])
    np.testing.assert_array_equal(MeshBasis.of(shapes).combine(np.ones((1, 2), np.float32)), [[1, 3, 2]])


def test_the_fields_of_a_task_share_one_copy(mesh):
    one, other = pickle.loads(pickle.dumps([mesh.basis.first(100), mesh.basis.first(700)]))
    assert one.all_wide is other.all_wide and one.all_local is other.all_local
