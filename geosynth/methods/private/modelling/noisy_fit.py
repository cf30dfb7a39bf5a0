"""From the measurements to the fitted process: the places, and then each variable in turn."""

from dataclasses import replace
from functools import partial

import numpy as np

from geosynth import seeds
from geosynth.choice import choose_each
from geosynth.guarantee import Guarantee
from geosynth.methods.default.mesh_intensity import MeshIntensity
from geosynth.methods.fields.field_draws import FieldDraws
from geosynth.methods.private.answers import Measurements
from geosynth.methods.private.axes import LabelSets
from geosynth.methods.private.modelling.fine_detail import FineDetail
from geosynth.methods.private.modelling.guides import guides_of
from geosynth.methods.private.modelling.noisy_posterior import draw_effects, find_posterior
from geosynth.methods.private.modelling.openings import has_value
from geosynth.methods.private.modelling.place_model import PlaceModel, domain_of
from geosynth.methods.private.modelling.private_process import PrivateProcess
from geosynth.methods.private.modelling.variable_model import StandIns, VariableModel
from geosynth.methods.shared.groups import Groups
from geosynth.methods.shared.region import Region
from geosynth.methods.shared.specification import Specification
from geosynth.records import Array
from geosynth.support.domain import Domain
from geosynth.tasks import Runner

# About as many stand-ins as records, within these limits.
FEWEST_STAND_INS, MOST_STAND_INS = 4000, 10_000


def fit_measurements(
    measured: Measurements, specification: Specification, guarantee: Guarantee, seed: int, run: Runner
) -> PrivateProcess:
    """Each part is fitted given the modes of those before it. Their chains are then independent."""
    rng, domain = seeds.generator(seed, "stand-ins"), domain_of(measured)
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
    streams = seeds.children(seeds.sequence(seed, "fit", 1), len(posteriors))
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
