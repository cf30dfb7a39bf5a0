"""What draws records to a site: first its public features, and then the whole street that it is on.

No junction or block has an effect of its own.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from geosynth import seeds
from geosynth.methods.geography import geography_priors as priors
from geosynth.methods.geography.pull import PullRegression
from geosynth.methods.shared.region_data import RegionData
from geosynth.network.features import NO_STREET
from geosynth.protection import influence
from geosynth.protection.small_groups import FEWEST_RECORDS, SOME_EFFECTS
from geosynth.records import Array, chunks
from geosynth.support.street_plan import Position, StreetPlan
from geosynth.support.street_support import Streets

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
    seen = np.flatnonzero(seeds.fixed().random(len(chance)) < chance)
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
