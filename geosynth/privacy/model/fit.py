"""From the measurements to the fitted process: the places, and then each variable in turn."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from geosynth import randomness
from geosynth.geo.support.domain import Domain
from geosynth.guarantee import Guarantee
from geosynth.model.fields.draws import FieldDraws
from geosynth.model.locations.intensity import MeshIntensity
from geosynth.model.marks.groups import Groups
from geosynth.model.region import Region
from geosynth.model.specification import Specification
from geosynth.privacy.answers import PLACE, Measurements, NoisyTable
from geosynth.privacy.axes import LabelSets
from geosynth.privacy.model import posterior as priors
from geosynth.privacy.model.places import FineDetail, PlaceModel, domain_of
from geosynth.privacy.model.posterior import draw_effects, find_posterior
from geosynth.privacy.model.process import PrivateProcess
from geosynth.privacy.model.variables import StandIns, VariableModel, has_value
from geosynth.randomness import choose_each
from geosynth.records import Array
from geosynth.tasks import Runner

# About as many stand-ins as records, within these limits.
FEWEST_STAND_INS, MOST_STAND_INS = 4000, 10_000


def fit_measurements(
    measured: Measurements, specification: Specification, guarantee: Guarantee, seed: int, run: Runner
) -> PrivateProcess:
    """Each part is fitted given the modes of those before it. Their chains are then independent."""
    rng, domain = randomness.generator(seed, "stand-ins"), domain_of(measured)
    places = PlaceModel(measured, domain)
    posteriors = {-1: find_posterior(places, places.blocks)}
    by_site = places.rate(posteriors[-1].mode)[domain.quadrature.row] * domain.sites.weight
    stand_ins, models = _stand_ins(measured, domain, by_site, rng), {}
    guides = guides_of(measured, domain, by_site)
    for position, variable in enumerate(measured.variables):
        if (
            len(variable.classes) > 1
            and (known := has_value(measured.variables, position, stand_ins.classes)).any()
        ):
            others = [guide for own, guide in guides.items() if own != position]
            models[position] = model = VariableModel(measured, position, domain, stand_ins, others)
            posteriors[position] = find_posterior(model, model.blocks)
            stand_ins.classes[known, position] = choose_each(model.chances(posteriors[position].mode), rng)
    streams = randomness.children(randomness.sequence(seed, "fit", 1), len(posteriors))
    tasks = (
        partial(draw_effects, one, specification.length, own)
        for one, own in zip(posteriors.values(), streams, strict=True)
    )
    of_places, *of_variables = run(tasks)
    fitted: list[FieldDraws | None] = [None] * len(measured.variables)
    for (position, model), drawn in zip(models.items(), of_variables, strict=True):
        fitted[position] = model.as_field(*drawn)
    intensity, detail = MeshIntensity(places.as_field(*of_places), fitted[0]), None
    sites = domain.sites
    if measured.detail is not None:
        detail, factor = FineDetail.fit(measured.detail, by_site)
        sites = replace(sites, weight=sites.weight * factor)
    domain.mesh.forget()
    domain = replace(domain, sites=sites)
    region = Region(domain, _groups(measured, specification, stand_ins), intensity, (), ())
    return PrivateProcess(
        specification, (region,), measured.size, measured.variables, tuple(fitted[1:]), detail, guarantee
    )


def _stand_ins(measured: Measurements, domain: Domain, by_site: Array, rng: np.random.Generator) -> StandIns:
    """Evenly spaced along the sites, cell by cell, so that each zone gets its due."""
    count = int(np.clip(measured.size, FEWEST_STAND_INS, MOST_STAND_INS))
    order = np.argsort(measured.cells.locate(domain.sites.xy), kind="stable")
    edges = np.cumsum(by_site[order])
    site = order[np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])]
    return StandIns(site, np.zeros((count, len(measured.variables)), int))


def _groups(measured: Measurements, specification: Specification, stand_ins: StandIns) -> Groups:
    classes = measured.variables[0].classes
    assert isinstance(classes, LabelSets)
    levels = np.array([specification.marks[column].levels for column in classes.columns], int)
    shares = np.bincount(stand_ins.classes[:, 0], minlength=len(classes)) / len(stand_ins.site)
    return Groups(classes.columns, levels, classes.codes, np.rint(measured.size * shares).astype(int))


# Smooth maps of the ordered variables, on which the other variables' maps may lean.
#
# Where prices are high, grades often are too. One signed count for each zone maps a number far more finely
# than a table of groups can be afforded, so the groups' few zones need only tell how they go with that map.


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
