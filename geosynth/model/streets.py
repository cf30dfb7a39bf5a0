"""How one region's records sit on its streets, and by their distance to sources, whatever the method.

What is learned goes into the sites: the pull of their features into their weights, and their position into
covariates. The intensity, the groups and the marks are then fitted as on any other support.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from geosynth import randomness
from geosynth.geo.streets.features import NO_STREET
from geosynth.geo.streets.layout import Position, StreetPlan
from geosynth.geo.streets.support import OFFSET_EDGES, Offsets, Streets, StreetSites, open_shares
from geosynth.geo.support.base import DistanceCurve, Support
from geosynth.model import priors
from geosynth.model.region import RegionData
from geosynth.protection import influence
from geosynth.protection.thresholds import FEWEST_RECORDS, OWN_EFFECTS, SOME_EFFECTS, radii_for
from geosynth.records import Array, chunks


def with_curves(support: Support, xy: Array) -> Support:
    """With a curve for each source that the records at `xy` can inform, for the sites to follow."""
    curves = (DistanceCurve(one, radii_for(one.distance(xy), xy)) for one in support.landmarks.values())
    return replace(support, curves=tuple(curve for curve in curves if len(curve.radii) > 1))


def add_geography(data: RegionData, support: Support) -> RegionData:
    for curve in support.curves:
        data = replace(data, domain=data.domain.with_geography(curve.at(data.domain.sites.xy), data.site))
    return fit_streets(data, support) if isinstance(support, Streets) else data


# Groups and marks may differ between so many road classes, those with the most records.
MOST_CLASS_COLUMNS = 4


def fit_streets(data: RegionData, streets: Streets) -> RegionData:
    sites, pieces = data.domain.sites, len(streets.plan)
    assert isinstance(sites, StreetSites)
    position = np.append(streets.plan.position, np.full(len(sites.land), Position.OFF_STREET))
    beside = np.flatnonzero(~np.isin(position[data.site], (Position.JUNCTION, Position.OFF_STREET)))
    offsets, shares = fit_offsets(
        streets.nearest_piece(data.xy[beside])[1],
        sites.room[data.site[beside]],
        data.group[beside],
        data.group_weights,
    )
    # A piece draws records only as far as it has room for them.
    weight = sites.weight.copy()
    for rows in chunks(np.arange(pieces), SITES_AT_ONCE):
        weight[rows] *= open_shares(sites.room[rows]) @ shares
    found = np.bincount(position[data.site], minlength=len(Position)) + priors.EMPTY_POSITION_COUNT
    weight *= found[position] / np.maximum(np.bincount(position, weight), 1e-300)[position]
    pull = fit_pull(data, streets, position, weight)
    domain = replace(data.domain, sites=replace(sites, weight=weight * np.exp(pull), offsets=offsets))
    road_class = np.append(
        streets.plan.features.road_class[streets.plan.feature_row], np.full(len(sites.land), -1)
    )
    for column in _columns(position, road_class, pull, data.site).T:
        domain = domain.with_geography(column[:, None], data.site)
    return replace(data, domain=domain)


def _columns(position: Array, road_class: Array, pull: Array, site: Array) -> Array:
    """(sites, columns) by which groups and marks may differ: positions, road classes, and busier streets."""
    at_records = np.bincount(road_class[site] + 1)[1:]
    classes = np.argsort(-at_records, kind="stable")[1 : 1 + MOST_CLASS_COLUMNS]
    busy = np.zeros(len(pull), bool)
    for own in np.unique(position[site]):
        if own != Position.OFF_STREET:
            busy |= (position == own) & (pull > np.median(pull[site][position[site] == own]))
    positions = (Position.JUNCTION, Position.CORNER, Position.OFF_STREET)
    columns = np.column_stack([position[:, None] == positions, road_class[:, None] == classes, busy])
    holders = columns[site].sum(axis=0)
    return columns[:, np.minimum(holders, len(site) - holders) >= OWN_EFFECTS]


# How far from the centre line each group's records lie.
#
# A record's band of offset is multinomial, with the odds `odds_b * open_b`, where `open_b` is the share of
# the band that its piece has room for. Given an exposure for each band, the odds have a gamma posterior.

# The exposures depend on the odds, so the two are updated in turn so often.
PASSES = 20


def fit_offsets(distance: Array, room: Array, group: Array, group_weights: Array) -> tuple[Offsets, Array]:
    """Each group's offsets, and the (bands,) shares of all together, from the records beside pieces."""
    widths = np.diff(OFFSET_EDGES)
    band = np.searchsorted(OFFSET_EDGES[1:-1], distance)
    # Room is measured at the middle of a piece, so a record can lie beyond it.
    open_ = open_shares(np.maximum(room, distance[:, None] * [1, 0]))
    even = priors.EVEN_OFFSET_RECORDS
    shape, rate = _posterior(band, open_, 1.0, even * widths / widths.sum(), even)
    shares = shape / rate / (shape / rate).sum()
    shapes, rates = np.tile(shape, (len(group_weights), 1)), np.tile(rate, (len(group_weights), 1))
    counts, shared = np.bincount(group), priors.SHARED_OFFSET_RECORDS
    for one in np.flatnonzero((counts >= OWN_EFFECTS) & (counts < len(group))):
        own = group == one
        shapes[one], rates[one] = _posterior(
            band[own], open_[own], group_weights[one], shared * shares, shared
        )
    return Offsets(shapes, rates), shares


def _posterior(
    band: Array, open_: Array, weight: float, prior_shape: Array, prior_rate: float
) -> tuple[Array, Array]:
    shape = prior_shape + weight * np.bincount(band, minlength=len(prior_shape))
    rate = np.full(len(shape), prior_rate + weight * len(band))
    for _ in range(PASSES):
        rate = prior_rate + weight * (1 / (open_ @ (shape / rate))) @ open_
    return shape, rate


# The pull of public features: a Poisson regression of the records at each site, within districts.
#
#     count(site) ~ Poisson(weight * exp(features' effects) * level(district)),    level ~ Gamma(shape, shape)
#
# The levels stand in for the fields, so that a feature is not credited with the district where it is common.
# They are integrated out. The effects are taken at their mode.

# Newton's method stops after so many steps, or once no effect moves by more than SMALLEST_STEP.
NEWTON_STEPS, LONGEST_STEP, SMALLEST_STEP = 30, 1.0, 0.01


@dataclass(frozen=True)
class PullRegression:
    """`design` is (sites, effects), dense or sparse. A prior sd in `fixed_sd` is zero if it is learned."""

    design: Any
    fixed_sd: Array
    weight: Array
    counts: Array
    district: Array

    def effects(self, price: float) -> Array:
        """The mode under the best of the prior sds. An effective parameter costs `price` in log evidence."""
        mode, fits = np.zeros(len(self.fixed_sd)), []
        for sd in priors.PULL_SDS:
            precision = np.where(self.fixed_sd > 0, self.fixed_sd, sd) ** -2.0
            mode, value, hessian = self._mode(mode, precision)
            evidence = value + (np.log(precision).sum() - np.linalg.slogdet(hessian)[1]) / 2
            parameters = (1 - precision * np.diag(np.linalg.inv(hessian))).sum()
            fits.append((evidence - price * parameters, mode))
        return max(fits, key=lambda fit: fit[0])[1]

    def _mode(self, effects: Array, precision: Array) -> tuple[Array, float, Array]:
        """From these effects on: the mode, the log posterior there, and minus its Hessian."""
        for _ in range(NEWTON_STEPS):
            value, gradient, information = self.log_likelihood(effects)
            value, hessian = value - precision @ effects**2 / 2, information + np.diag(precision)
            step = np.linalg.solve(hessian, gradient - precision * effects)
            effects = effects + step / max(np.abs(step).max() / LONGEST_STEP, 1)
            if np.abs(step).max() < SMALLEST_STEP:
                break
        return effects, value, hessian

    def log_likelihood(self, effects: Array) -> tuple[float, Array, Array]:
        """sum(y eta) - sum_districts (y + shape) log(mean + shape), its gradient, and minus its Hessian."""
        predictor = self.design @ effects
        found, expected, fitted = self._levels(predictor)
        weighted = self.design * fitted[:, None]
        sums = _dense(self._by_district @ weighted)
        return (
            float(self.counts @ predictor - found @ np.log(expected)),
            (self.counts - fitted) @ self.design,
            _dense(weighted.T @ self.design) - (sums.T / found) @ sums,
        )

    def expected(self, predictor: Array | float) -> Array:
        """The records that each site expects, with its district's level."""
        return self._levels(predictor)[2]

    def _levels(self, predictor: Array | float) -> tuple[Array, Array, Array]:
        """The shape and the rate of each level's posterior, and the records that each site then expects."""
        mean = self.weight * np.exp(predictor)
        shape, rate = (self._by_district @ values + priors.DISTRICT_SHAPE for values in (self.counts, mean))
        return shape, rate, mean * (shape / rate)[self.district]

    @cached_property
    def _by_district(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.district)), (self.district, np.arange(len(self.district)))))


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


# What draws records to a site: first its public features, and then the whole street that it is on.
#
# No junction or block has an effect of its own.

# The features' regression sees every site with a record, and about so many of each position's others.
EMPTY_SITES = 8000
SITES_AT_ONCE = 100_000
# The cost grows with the cube of the streets that have an effect.
MOST_STREETS = 800


def fit_pull(data: RegionData, streets: Streets, position: Array, weight: Array) -> Array:
    """The log factor on each site's `weight`, which is the records that its `position` alone expects."""
    counts = np.bincount(data.site, minlength=len(weight))
    # One pile of records, such as a geocoder's fallback, must not decide what its like are worth.
    counts = np.minimum(counts, max(np.sort(counts)[-SOME_EFFECTS:][0], 1))
    price = influence.PRICE / data.specification.detail
    bare = PullRegression(None, np.empty(0), weight, counts, _districts(data))
    by_features, by_covariates = _of_features(
        bare, data.domain.sites.covariates, _Features(data, streets, position), price
    )
    adjusted = replace(bare, weight=weight * np.exp(by_features + by_covariates))
    return by_features + _of_streets(adjusted, streets.plan, price)


class _Features:
    """Indicators of the positions, the network's features, and a cell's remoteness from the network."""

    def __init__(self, data: RegionData, streets: Streets, position: Array) -> None:
        self.position, self._plan = position, streets.plan
        self._remoteness = streets.remoteness(data.domain.sites.xy[len(streets.plan) :])

    def at(self, site: Array) -> Array:
        plan, on_street = self._plan, site < len(self._plan)
        features = np.zeros((len(site), plan.features.values.shape[1] + 1), np.float32)
        features[on_street, :-1] = plan.features.values[plan.feature_row[site[on_street]]]
        features[~on_street, -1] = self._remoteness[site[~on_street] - len(plan)]
        return np.hstack([self.position[site, None] == np.arange(len(Position)), features])


def _of_features(
    bare: PullRegression, covariates: Array, features: _Features, price: float
) -> tuple[Array, Array]:
    """Each site's log factor by its features, and that by the covariates, which are only adjusted for."""
    position, sites = features.position, np.arange(len(bare.weight))
    share = bare.weight / np.maximum(np.bincount(position, bare.weight), 1e-300)[position]
    chance = np.where(bare.counts > 0, 1, np.minimum(EMPTY_SITES * share, 1))
    seen = np.flatnonzero(randomness.fixed().random(len(chance)) < chance)
    values, weight, counts = features.at(seen), bare.weight[seen] / chance[seen], bare.counts[seen]
    # A feature that few sites with records have, or would have by chance, would be theirs alone.
    used = np.maximum(np.minimum(counts, 1.0) @ (values > 0), weight @ (values > 0)) >= FEWEST_RECORDS
    used[: len(Position)] = True
    design = np.hstack([values[:, used], covariates[seen]], dtype=float)
    fixed_sd = np.where(np.arange(design.shape[1]) < len(Position), priors.POSITION_SD, 0)
    fitted = PullRegression(design, fixed_sd, weight, counts, bare.district[seen]).effects(price)
    effects = np.zeros(len(used))
    effects[used], adjustments = np.split(fitted, [used.sum()])
    by_features = [features.at(some) @ effects for some in chunks(sites, SITES_AT_ONCE)]
    return np.concatenate(by_features), covariates @ adjustments


def _of_streets(adjusted: PullRegression, plan: StreetPlan, price: float) -> Array:
    """Each site's log factor by the streets that it is on. A junction takes part of each of its two."""
    on = plan.features.streets[plan.feature_row]
    site, which = np.nonzero(on != NO_STREET)
    street = np.unique(on[site, which], return_inverse=True)[1]
    part = np.where(plan.position[site] <= Position.CORNER, priors.JUNCTION_PART, 1)
    design = sparse.csc_array((part, (site, street)), (len(adjusted.weight), street.max(initial=0) + 1))
    # A street must have records at many of its blocks and junctions, or be expected to.
    has_records = adjusted.counts[site] > 0
    places = np.unique(np.column_stack([street, plan.feature_row[site]])[has_records], axis=0)[:, 0]
    behind = np.maximum(np.bincount(places, minlength=design.shape[1]), adjusted.expected(0) @ design)
    used = np.argsort(-behind, kind="stable")[: min(int(np.sum(behind >= FEWEST_RECORDS)), MOST_STREETS)]
    if not len(used):
        return np.zeros(len(adjusted.weight))
    design = sparse.csr_array(design[:, used])
    return design @ replace(adjusted, design=design, fixed_sd=np.zeros(len(used))).effects(price)


def _districts(data: RegionData) -> Array:
    """Each site's nearest among some of the mesh's nodes, which are dense where records are."""
    nodes = data.domain.mesh.xy
    step = max(int(len(nodes) * priors.DISTRICT_RECORDS / max(len(data.xy), 1)), 1)
    return KDTree(nodes[::step]).query(data.domain.sites.xy)[1]
