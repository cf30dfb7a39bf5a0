"""The default intensity: one fine surface that all groups share, split among them by group fields.

    intensity_k(s) = base(s) exp(x(s)'b + u(s)) exp(x(s)'b_k + w_k(s)) / sum_j exp(x(s)'b_j + w_j(s))

Written so, the total is a log-Gaussian Cox process and the split a multinomial regression, and the
two fit independently. `w_k` is a sum of a field for each of the group's levels, their hot spots, and a
smoother field of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geosynth.geo.support.domain import Domain, Quadrature, SiteCovariates
from geosynth.geo.support.mesh import MeshBasis
from geosynth.geo.support.placement import place
from geosynth.geo.zones import Sheet, Zoning
from geosynth.model import priors
from geosynth.model.fields.likelihood import CountLikelihood, tally
from geosynth.model.fields.sampler import sample
from geosynth.model.fields.terms import FieldDraws, Term, contrasts, effects, field, patches
from geosynth.model.locations.scans import Scan, geography_term
from geosynth.model.locations.zones import ZoneFit, ZoneTable, counted_tables, sum_by_piece, zone_factors
from geosynth.model.marks.groups import Groups
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.region import Intensity, Region, RegionData
from geosynth.parallel.executor import NOTHING, Delayed, together
from geosynth.protection import influence
from geosynth.protection.thresholds import CROWD, FEWEST_IN_HOT_SPOT, SOME_EFFECTS
from geosynth.randomness import RegionStreams
from geosynth.records import Array

# What the fields expect in each zone is first judged roughly, from so many times the records.
TRIAL_FILES = 4


@dataclass(frozen=True)
class MeshIntensity(Intensity):
    """Draws of x'b + u, the `total`, and of each x'b_k + w_k, the `split`. One group needs no split.

    The `zones` multiply the intensity by factors, and their classes are the groups.
    """

    total: FieldDraws
    split: FieldDraws | None
    zones: tuple[ZoneTable, ...] = ()

    @property
    def has_hot_spots(self) -> bool:
        """A field of `_hot_spots` is always zero outside its discs, and no other is zero only in part."""
        if self.split is None:
            return False
        used = self.split.fields.any(axis=0)
        return bool((used.any(axis=0) & ~used.all(axis=0)).any())

    def quadrature(self, domain: Domain) -> Quadrature:
        return domain.quadrature

    def diagnostics(self) -> dict[str, Convergence]:
        parts = {"intensity": self.total, "group fields": self.split}
        return {name: part.convergence for name, part in parts.items() if part is not None}

    def by_row(self, draw: int, domain: Domain) -> Array:
        smooth = self._smooth(draw, domain)
        return smooth * zone_factors(self.zones, draw)[domain.row_piece] if self.zones else smooth

    def by_piece(self, draw: int, zoning: Zoning) -> Array:
        """The (pieces, groups) expected numbers of records."""
        return sum_by_piece(self.by_row(draw, zoning.domain), zoning.domain.row_piece, len(zoning.zones))

    def _smooth(self, draw: int, domain: Domain) -> Array:
        design = _with_intercept(domain.quadrature.covariates)
        log_rate = self.total.predictor(draw, design, domain.row_interpolation)[:, 0]
        total = (domain.quadrature.weight * np.exp(log_rate, dtype=float)).astype(np.float32)
        if self.split is None:
            return total[:, None]
        odds = self.split.odds(draw, design, domain.row_interpolation)
        odds *= (total / odds.sum(axis=1))[:, None]
        return odds


def fit_mesh_intensity(data: RegionData, streams: RegionStreams) -> Delayed[MeshIntensity]:
    total = _fit_total(data, streams.intensity)
    split = _fit_split(data, streams.groups) if len(data.groups) > 1 else NOTHING
    # The split usually takes longer, so it starts first.
    return together(split, total).then(lambda parts: MeshIntensity(total=parts[1], split=parts[0]))


def zoning_of(data: RegionData, region: Region, sheets: Sequence[Sheet], rng: np.random.Generator) -> Zoning:
    """Zones that are far too small for a factor are pooled, since most of their borders cross empty land."""
    _, made = place(region.expected(0), TRIAL_FILES * data.groups.counts, None, rng)

    def large(sheet: Sheet) -> Array:
        real, expected = (np.bincount(sheet.at(xy), minlength=len(sheet)) for xy in (data.xy, made))
        has_chance = (real >= FEWEST_IN_HOT_SPOT) | (expected / TRIAL_FILES >= CROWD / 2)
        return np.flatnonzero(has_chance[: len(sheet.geometries)])

    return Zoning.of(sheets, data.domain, data.xy, [large(sheet) for sheet in sheets])


def fit_zones(data: RegionData, region: Region, zoning: Zoning, rng: np.random.Generator) -> Region:
    """With factors for the zones' counts: of all records, and of each level of the leading marks."""
    intensity, specification, records = region.intensity, data.specification, len(data.site)
    assert isinstance(intensity, MeshIntensity)
    fit = ZoneFit(partial(intensity.by_piece, zoning=zoning), specification.length.draws)
    tables = partial(counted_tables, zoning.zones, piece=zoning.of_records, classes=data.group)
    allowance = influence.for_total(records, specification.detail)
    fit.add(tables([np.zeros(len(data.groups))]), influence.for_zones(allowance, intensity.total.parameters))
    domain = replace(zoning.domain, stratum=fit.strata())
    if intensity.split is not None:
        allowance = influence.for_split(records, specification.detail)
        fit.add(tables(data.groups.codes.T), influence.for_zones(allowance, intensity.split.parameters))
    return replace(region, domain=domain, intensity=replace(intensity, zones=fit.draw(rng)))


def _fit_total(data: RegionData, seed: np.random.SeedSequence) -> Delayed[FieldDraws]:
    """The records in row r of the quadrature are Poisson, with the mean weight_r * exp(x_r'b + u_r)."""
    rows, one_outcome = data.domain.quadrature, np.ones((1, 1))
    ones, layers, geography = _designs(rows.covariates, data.domain)
    log_rate = np.log(max(len(data.site), 1) / rows.weight.sum())
    likelihood = CountLikelihood(
        [
            effects(ones, one_outcome, priors.TOTAL_INTERCEPT_SD),
            effects(layers, one_outcome, priors.TOTAL_COVARIATE_SD),
            effects(geography, one_outcome, priors.TOTAL_GEOGRAPHY_SD),
            field(data.domain.mesh.basis, one_outcome, priors.TOTAL_FIELD_SD, priors.SPECTRUM),
        ],
        data.domain.row_interpolation,
        tally(np.zeros_like(data.site), rows.row[data.site], (1, len(rows.weight))),
        (np.log(rows.weight[None]) + log_rate).astype(np.float32),
        poisson=True,
    )
    allowance = influence.for_total_on_streets if data.specification.on_streets else influence.for_total
    budget = priors.soft_budget(allowance(len(data.site), data.specification.detail))
    return sample(likelihood, np.array([log_rate]), budget, data.specification.length, seed)


def _fit_split(data: RegionData, seed: np.random.SeedSequence) -> Delayed[FieldDraws]:
    """The groups of the records in row r are multinomial, with the log odds x_r'b_k + w_kr."""
    rows, groups, specification = data.domain.quadrature, data.groups, data.specification
    allowance, weights = influence.for_split(len(data.site), specification.detail), data.group_weights
    occupied, row = np.unique(rows.row[data.site], return_inverse=True)
    ones, layers, geography = _designs(rows.covariates[occupied], data.domain)
    fields = _group_fields(groups, data.domain.mesh.basis, specification.independent, allowance.limit)
    directions = np.vstack([term.loadings for term in fields])
    intercepts = effects(ones, np.eye(len(groups)), priors.SPLIT_INTERCEPT_SD)
    slopes = effects(layers, directions, priors.SPLIT_COVARIATE_SD, priors.SPLIT_COVARIATE_HYPER_SD)
    curves = effects(geography, directions, priors.SPLIT_GEOGRAPHY_SD, priors.SPLIT_GEOGRAPHY_HYPER_SD)
    curves = geography_term(curves, data.domain.geography, geography.T[row], data.group)
    baseline = np.log(groups.mean_shares())
    likelihood = CountLikelihood(
        [intercepts, slopes, curves, *fields, *_hot_spots(data)],
        data.domain.row_interpolation[occupied],
        tally(data.group, row, (len(groups), len(occupied)), weights[data.group]),
        # As in a case-control study, weights by outcome change only the intercepts, and by a known amount.
        (baseline + np.log(weights))[:, None].astype(np.float32),
    )
    return sample(likelihood, baseline, priors.soft_budget(allowance), specification.length, seed)


def _group_fields(groups: Groups, basis: MeshBasis, independent: bool, budget: float) -> list[Term]:
    """`w`: a term for each leading mark's levels, and one for what those cannot express of the groups."""

    def term(members: Array, sd: float, most: int, beyond: Array | None = None) -> Term:
        loadings, information = contrasts(members, groups.counts, beyond)
        return field(
            basis.first(priors.informed_eigenvectors(information, most)), loadings, sd, priors.SPECTRUM
        )

    if independent:
        return [term(np.eye(len(groups)), priors.INDEPENDENT_FIELD_SD, priors.MOST_INDEPENDENT_EIGENVECTORS)]
    most = priors.level_eigenvectors(budget, groups.levels)
    levels = [term(members, priors.LEVEL_FIELD_SD, most) for members in groups.level_members(SOME_EFFECTS)]
    beyond = np.vstack([level.loadings for level in levels]).astype(float)
    own = term(groups.own_members(), priors.GROUP_FIELD_SD, most // priors.GROUP_EIGENVECTOR_DIVISOR, beyond)
    return [*levels, own]


def _hot_spots(data: RegionData) -> list[Term]:
    """A term for each level that has any."""
    groups, at_nodes = data.groups, data.domain.interpolation[data.site].T
    scan, terms = Scan(data.domain.mesh.xy, at_nodes @ np.ones(len(data.site))), []
    for level in np.vstack(groups.level_members(FEWEST_IN_HOT_SPOT)):
        discs = scan.hot_spots(at_nodes @ level[data.group].astype(float))
        if len(discs):
            terms.append(patches(discs, level[None] - level @ groups.mean_shares(), priors.HOT_SPOT_SD))
    return terms


def _designs(covariates: Array, domain: Domain) -> tuple[Array, Array, Array]:
    """The (predictors, rows) parts of `_with_intercept`, which have different priors."""
    layers, geography = SiteCovariates.of(covariates, domain.geography)
    return np.ones((1, len(covariates))), layers.T, geography.T


def _with_intercept(covariates: Array) -> Array:
    return np.column_stack([np.ones(len(covariates), np.float32), covariates.astype(np.float32)])
