"""Smooth maps of the ordered variables, on which the other variables' maps may lean.

Where prices are high, grades often are too. One signed count for each zone maps a number far more finely than
a table of groups can be afforded, so the groups' few zones need only tell how they go with that map.
"""

import numpy as np
from scipy import linalg, sparse

from geosynth.methods.private.answers import PLACE, Measurements, NoisyTable
from geosynth.methods.private.modelling import noise_priors as priors
from geosynth.records import Array
from geosynth.support.domain import Domain


def guides_of(measured: Measurements, domain: Domain, by_site: Array) -> dict[int, Array]:
    """By a variable's position: at each node, the share in its upper half less that in its lower one.

    `by_site` is the records that are expected at each site.
    """
    guides = {}
    for position, tables in enumerate(measured.tables):
        zoned = next((one for one in tables if one.parent == PLACE), None)
        if zoned is not None and zoned.is_signed:
            guides[position] = _kriged(zoned, domain, by_site)
    return guides


def _kriged(table: NoisyTable, domain: Domain, by_site: Array) -> Array:
    records = sparse.csr_array(
        (by_site, (table.row_of, np.arange(len(by_site)))), (len(table.counts), len(by_site))
    )
    total, eigenvectors = records.sum(axis=1), domain.mesh.eigenvectors
    sds = priors.GUIDE_SD / np.sqrt(np.arange(1, len(eigenvectors) + 1))
    design = (records @ domain.interpolation) @ eigenvectors.T * sds
    covariance = design @ design.T + np.diag(total + 2 * table.scale**2)
    excess = table.counts[:, 0] - total * table.counts.sum() / total.sum()
    return (sds * (design.T @ linalg.solve(covariance, excess, assume_a="pos")) @ eigenvectors).astype(
        np.float32
    )
