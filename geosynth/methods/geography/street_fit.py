"""How one region's records sit on its streets.

What is learned goes into the sites: the pull of their features into their weights, and their position into
covariates. The intensity, the groups and the marks are then fitted as on any other support.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from geosynth import seeds
from geosynth.methods.geography import geography_priors as priors
from geosynth.methods.geography.offset_fit import fit_offsets
from geosynth.methods.geography.pull import PullRegression
from geosynth.methods.shared.region_data import RegionData
from geosynth.protection import influence
from geosynth.protection.small_groups import FEWEST_RECORDS, OWN_EFFECTS, SOME_EFFECTS
from geosynth.records import Array, chunks
from geosynth.support.street_plan import Position
from geosynth.support.street_sites import StreetSites, open_shares
from geosynth.support.street_support import Streets

# The regression sees every site with a record, and about so many of each position's others.
EMPTY_SITES = 8000
SITES_AT_ONCE = 100_000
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
    pull = _Pull(data, streets, position, weight).by_site()
    domain = replace(data.domain, sites=replace(sites, weight=weight * np.exp(pull), offsets=offsets))
    road_class = np.append(streets.plan.road_class, np.full(len(sites.land), -1))
    columns = _columns(position, road_class, pull, data.site)
    return replace(data, domain=domain.with_geography(columns, data.site))


@dataclass(frozen=True)
class _Pull:
    """`weight` is each site's expected records, by its position alone."""

    data: RegionData
    streets: Streets
    position: Array
    weight: Array

    def by_site(self) -> Array:
        """The log of the factor by which its features raise each site's weight."""
        data, covariates = self.data, self.data.domain.sites.covariates
        counts = np.bincount(data.site, minlength=len(self.weight))
        # One pile of records, such as a geocoder's fallback, must not decide what its like are worth.
        counts = np.minimum(counts, max(np.sort(counts)[-min(SOME_EFFECTS, len(counts))], 1))
        rows, stands_for = self._sample(counts)
        features, weight = self._features(rows), self.weight[rows] * stands_for
        # A feature that few records have, or would have by chance, would be theirs alone.
        used = np.maximum(counts[rows] @ (features > 0), weight @ (features > 0)) >= FEWEST_RECORDS
        used[: len(Position)] = True
        # Covariates are adjusted for, and get their own effects later.
        design = np.hstack([features[:, used], covariates[rows]], dtype=float)
        fixed_sd = np.where(np.arange(design.shape[1]) < len(Position), priors.POSITION_SD, 0)
        regression = PullRegression(design, fixed_sd, weight, counts[rows], self._district(rows))
        effects = np.zeros(len(used))
        effects[used] = regression.effects(influence.PRICE / data.specification.detail)[: used.sum()]
        return np.concatenate(
            [self._features(rows) @ effects for rows in chunks(np.arange(len(counts)), SITES_AT_ONCE)]
        )

    def _sample(self, counts: Array) -> tuple[Array, Array]:
        """The sites that the regression sees, and how many each stands for."""
        relative = self.weight / np.maximum(np.bincount(self.position, self.weight), 1e-300)[self.position]
        chance = np.where(counts > 0, 1, np.minimum(EMPTY_SITES * relative, 1))
        rows = np.flatnonzero(seeds.fixed().random(len(chance)) < chance)
        return rows, 1 / chance[rows]

    def _features(self, rows: Array) -> Array:
        """(rows, features): indicators of the positions, the network's features, and remoteness from it."""
        plan = self.streets.plan
        on_street, features = rows < len(plan), np.zeros((len(rows), plan.features.shape[1] + 1), np.float32)
        features[on_street, :-1] = plan.features[plan.feature_row[rows[on_street]]]
        features[~on_street, -1] = self._remoteness[rows[~on_street] - len(plan)]
        return np.hstack([self.position[rows, None] == np.arange(len(Position)), features])

    @cached_property
    def _remoteness(self) -> Array:
        return self.streets.remoteness(self.data.domain.sites.xy[len(self.streets.plan) :])

    def _district(self, rows: Array) -> Array:
        """Districts are the sites nearest to some of the mesh's nodes, which are dense where records are."""
        nodes = self.data.domain.mesh.xy
        step = max(int(len(nodes) * priors.DISTRICT_RECORDS / max(len(self.data.xy), 1)), 1)
        return KDTree(nodes[::step]).query(self.data.domain.sites.xy[rows])[1]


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
