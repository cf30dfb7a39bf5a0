"""Small likelihoods on a regular mesh."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy import sparse

from geosynth.geo.support import mesh
from geosynth.geo.support.mesh import Mesh
from geosynth.model.fields.likelihood import CountLikelihood
from geosynth.model.fields.terms import effects, field
from geosynth.model.priors import SPECTRUM

MESH = Mesh(100.0 * np.indices((5, 5)).reshape(2, -1).T + 50, np.full(25, 100.0))
# Wide and local functions, as a large mesh has them.
with patch.multiple(mesh, WIDE_FUNCTIONS=6, MOST_IN_TRACT=8):
    BASIS = mesh.smooth_basis(MESH._laplacian(), MESH.xy)


def design(poisson, rows=60):
    """The terms, the interpolation and the offset of a Poisson surface or a three-class mark."""
    rng = np.random.default_rng(0)
    interpolation = MESH.interpolation(rng.uniform(0, 500, (rows, 2)))
    loadings = np.ones((1, 1)) if poisson else np.array([[1, 0, -1], [0.5, -1, 0.5]])
    terms = [
        effects(np.ones((1, rows)), loadings, 0.7),
        effects(rng.normal(size=(2, rows)), loadings, 0.3, 0.5),
        replace(field(BASIS.first(12), loadings, 0.6, SPECTRUM), floor=np.linspace(0.1, 0, 12)),
    ]
    return terms, interpolation, np.full((loadings.shape[1], 1), 1.0, np.float32)


def predictor(terms, interpolation, offset, matrices):
    """The plain dense formula."""
    dense = interpolation.toarray().T
    parts = (
        t.loadings.T @ m @ (t.design.by_node().T @ dense if t.is_field else t.design)
        for t, m in zip(terms, matrices, strict=True)
    )
    return offset + sum(parts)


def simulate(poisson, rng, rows=60):
    """A likelihood for data drawn from the prior, and the true linear predictor less the offset."""
    terms, interpolation, offset = design(poisson, rows)
    matrices = [
        np.hypot(np.exp(t.log_sd + t.hyper_design @ rng.normal(size=t.hyper_design.shape[2])), t.floor)
        * rng.normal(size=t.log_sd.shape)
        for t in terms
    ]
    truth = predictor(terms, interpolation, offset, matrices)
    rate = np.exp(np.minimum(truth, 12))
    counts = rng.poisson(rate) if poisson else rng.multinomial(4, (rate / rate.sum(axis=0)).T).T
    return CountLikelihood(
        terms, interpolation, sparse.coo_array(counts.astype(float)), offset, poisson
    ), truth - offset
