"""From the measurements to the fitted process: the places, and then each variable in turn."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from geosynth import randomness
from geosynth.geo.support.domain import Domain
from geosynth.geo.support.mesh import Mesh
from geosynth.geo.zones import Zoning
from geosynth.guarantee import Guarantee
from geosynth.model.fields.terms import FieldDraws
from geosynth.model.locations.intensity import MeshIntensity
from geosynth.model.locations.zones import Plausible, ZoneFit, ZoneTable
from geosynth.model.marks.groups import Groups
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.region import Region
from geosynth.model.specification import Specification
from geosynth.parallel.executor import Delayed
from geosynth.privacy.measurements import PLACE, Measurements, NoisyTable, ZoneCounts
from geosynth.privacy.model.posterior import (
    KRIGED_MAP_SD,
    LEVEL_SD,
    PLACE_COVARIATE_SD,
    PLACE_FIELD_SD,
    Block,
    CountModel,
    Expected,
    draw_effects,
    field_blocks,
    find_posterior,
)
from geosynth.privacy.model.process import FineDetail, PrivateProcess, has_value
from geosynth.privacy.model.regression import SimulatedRecords, VariableModel
from geosynth.privacy.partitions import LabelSets
from geosynth.protection.influence import Allowance
from geosynth.randomness import choose_each
from geosynth.records import Array

# About as many records are simulated as there are, within these limits.
FEWEST_SIMULATED, MOST_SIMULATED = 4000, 10_000
# Noise alone makes a zone stand out with about half the chance exp(-ZONE_DOUBT).
ZONE_DOUBT = 3.0


def fit_measurements(
    measured: Measurements, specification: Specification, guarantee: Guarantee, seed: int
) -> Delayed[PrivateProcess]:
    """Each part is fitted given the modes of those before it. Their chains are then independent."""
    rng, domain = randomness.generator(seed, "stand-ins"), domain_of(measured)
    places = PlaceModel(measured, domain)
    posteriors = {-1: find_posterior(places, places.blocks)}
    by_site = places.rate(posteriors[-1].mode)[domain.quadrature.row] * domain.sites.weight
    simulated, models = _simulate(measured, domain, by_site, rng), {}
    kriged = kriged_maps(measured, domain, by_site)
    for position, variable in enumerate(measured.variables):
        if (
            len(variable.classes) > 1
            and (known := has_value(measured.variables, position, simulated.classes)).any()
        ):
            others = [one for own, one in kriged.items() if own != position]
            models[position] = model = VariableModel(measured, position, domain, simulated, others)
            posteriors[position] = find_posterior(model, model.blocks)
            simulated.classes[known, position] = choose_each(model.chances(posteriors[position].mode), rng)
    streams = randomness.children(randomness.sequence(seed, "fit", 1), len(posteriors))
    tasks = [
        partial(draw_effects, one, specification.length, own)
        for one, own in zip(posteriors.values(), streams, strict=True)
    ]

    def assemble(chains: list[Any]) -> PrivateProcess:
        of_places, *of_variables = chains
        fitted: list[FieldDraws | None] = [None] * len(measured.variables)
        for (position, model), drawn in zip(models.items(), of_variables, strict=True):
            fitted[position] = model.as_field(*drawn)
        intensity, detail = MeshIntensity(places.as_field(*of_places), fitted[0]), None
        sites = domain.sites
        if measured.detail is not None:
            detail, factor = FineDetail.fit(measured.detail, by_site)
            sites = replace(sites, weight=sites.weight * factor)
        domain.mesh.forget()
        groups = _groups(measured, specification, simulated)
        region = Region(replace(domain, sites=sites), groups, intensity, (), ())
        if measured.zones:
            zoning = Zoning.of([one.sheet for one in measured.zones], region.domain, np.empty((0, 2)))
            intensity = _with_zones(intensity, zoning, measured.zones, len(groups), specification, rng)
            region = replace(region, domain=zoning.domain, intensity=intensity)
            detail = detail and replace(detail, cell_of=detail.cell_of[zoning.parent])
        process = PrivateProcess(
            specification, (region,), measured.size, measured.variables, tuple(fitted[1:]), detail, guarantee
        )
        process.check_drawable(randomness.fixed())
        return process

    return Delayed(tasks, assemble)


def _with_zones(
    intensity: MeshIntensity,
    zoning: Zoning,
    counted: tuple[ZoneCounts, ...],
    groups: int,
    specification: Specification,
    rng: np.random.Generator,
) -> MeshIntensity:
    """The zones' counts are paid for, so their factors have no price."""
    fit, tables = ZoneFit(partial(intensity.by_piece, zoning=zoning), specification.length.draws), []
    for one, zones in zip(counted, zoning.zones.T, strict=True):
        used, row = np.unique(zones, return_inverse=True)
        tables.append((ZoneTable(row, np.zeros(groups, int)), Plausible.near(one.counts[used], one.scale)))
    fit.add(tables, Allowance(price=0, cheap=0, limit=np.inf), ZONE_DOUBT)
    return replace(intensity, zones=fit.draw(rng))


def _simulate(
    measured: Measurements, domain: Domain, by_site: Array, rng: np.random.Generator
) -> SimulatedRecords:
    """Evenly spaced along the sites, cell by cell, so that each zone gets its due."""
    count = int(np.clip(measured.size, FEWEST_SIMULATED, MOST_SIMULATED))
    order = np.argsort(measured.cells.locate(domain.sites.xy), kind="stable")
    edges = np.cumsum(by_site[order])
    site = order[np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])]
    return SimulatedRecords(site, np.zeros((count, len(measured.variables)), int))


def _groups(measured: Measurements, specification: Specification, simulated: SimulatedRecords) -> Groups:
    classes = measured.variables[0].classes
    assert isinstance(classes, LabelSets)
    levels = np.array([specification.marks[column].levels for column in classes.columns], int)
    shares = np.bincount(simulated.classes[:, 0], minlength=len(classes)) / len(simulated.site)
    return Groups(classes.columns, levels, classes.codes, np.rint(measured.size * shares).astype(int))


# Where the records are: a log-Gaussian Cox process on the mesh, seen only through noisy counts.
#
#     expected count of a part = sum over its sites of weight * exp(level + covariates' effects + field)


def domain_of(measured: Measurements) -> Domain:
    """With the sites' weights scaled to add up to the size, so that the level is near zero."""
    sites = replace(
        measured.sites, weight=measured.sites.weight * measured.size / measured.sites.weight.sum()
    )
    return Domain(sites, Mesh(measured.cells.centre, measured.cells.side), np.ones(len(sites), np.float32))


class PlaceModel(CountModel):
    """Its effects are the level, the covariates', and then the eigenvectors'."""

    def __init__(self, measured: Measurements, domain: Domain) -> None:
        quadrature, places = domain.quadrature, measured.places
        self.counts = np.concatenate([one.counts for one in places])
        self.scale = np.concatenate([np.full(len(one.counts), one.scale) for one in places])
        site = np.arange(len(domain.sites))
        parts = [
            sparse.csr_array(
                (domain.sites.weight, (one.part_of, quadrature.row[site])),
                (len(one.counts), len(quadrature.weight)),
            )
            for one in places
        ]
        self._parts = sparse.csr_array(sparse.vstack(parts))
        # Every table has the same records in it. All but the finest repeat that one's sampling noise, so
        # theirs is scaled up, lest it be taken for news.
        finest = max(len(one.counts) for one in places)
        repeats = [
            np.full(len(one.counts), 1 if len(one.counts) == finest else len(places)) for one in places
        ]
        self._repeats = np.concatenate(repeats)
        self._design = np.column_stack([np.ones(len(quadrature.weight)), quadrature.covariates])
        self._interpolation = sparse.csr_array(domain.row_interpolation, dtype=float)
        self._eigenvectors = domain.mesh.eigenvectors

    @property
    def blocks(self) -> list[Block]:
        level = Block(np.array([LEVEL_SD]), learned=False)
        covariates = Block(np.full(self._design.shape[1] - 1, PLACE_COVARIATE_SD))
        return [level, covariates, *field_blocks(len(self._eigenvectors), PLACE_FIELD_SD)]

    def rate(self, effects: Array) -> Array:
        """(rows,): the records for each unit of weight."""
        fixed, field = np.split(effects, [self._design.shape[1]])
        return np.exp(
            self._design @ fixed + self._interpolation @ (field.astype(np.float32) @ self._eigenvectors)
        )

    def expected(self, effects: Array) -> Expected:
        rate = self.rate(effects)

        def pull_back(gradient: Array) -> Array:
            by_row = rate * (gradient @ self._parts)
            by_node = (by_row @ self._interpolation).astype(np.float32)
            return np.concatenate([by_row @ self._design, self._eigenvectors @ by_node])

        return Expected(self._parts @ rate, pull_back)

    def linearised(self, effects: Array) -> tuple[Array, Array]:
        by_row = sparse.csr_array(self._parts * self.rate(effects))
        slopes = np.hstack([by_row @ self._design, (by_row @ self._interpolation) @ self._eigenvectors.T])
        return slopes, self._repeats * (slopes[:, 0] + 1)

    def as_field(self, draws: Array, convergence: Convergence) -> FieldDraws:
        fixed, field = np.hsplit(draws.astype(np.float32), [self._design.shape[1]])
        at_nodes = field @ self._eigenvectors
        return FieldDraws(
            fixed[:, :, None], at_nodes[:, :, None], np.ones((1, 1), np.float32), 0.0, convergence
        )


# Smooth maps of the ordered variables, on which the other variables' maps may lean.
#
# Where prices are high, grades often are too. One signed count for each zone maps a number far more finely
# than a table of groups can be afforded, so the groups' few zones need only tell how they go with that map.


def kriged_maps(measured: Measurements, domain: Domain, by_site: Array) -> dict[int, Array]:
    """By a variable's position: at each node, the share in its upper half less that in its lower one.

    `by_site` is the records that are expected at each site.
    """
    kriged = {}
    for position, tables in enumerate(measured.tables):
        zoned = next((one for one in tables if one.parent == PLACE), None)
        if zoned is not None and zoned.is_signed:
            kriged[position] = _krige(zoned, domain, by_site)
    return kriged


def _krige(table: NoisyTable, domain: Domain, by_site: Array) -> Array:
    records = sparse.csr_array(
        (by_site, (table.row_of, np.arange(len(by_site)))), (len(table.counts), len(by_site))
    )
    total, eigenvectors = records.sum(axis=1), domain.mesh.eigenvectors
    sds = KRIGED_MAP_SD / np.sqrt(np.arange(1, len(eigenvectors) + 1))
    design = (records @ domain.interpolation) @ eigenvectors.T * sds
    covariance = design @ design.T + np.diag(total + 2 * table.scale**2)
    excess = table.counts[:, 0] - total * table.counts.sum() / total.sum()
    return (sds * (design.T @ linalg.solve(covariance, excess, assume_a="pos")) @ eigenvectors).astype(
        np.float32
    )
