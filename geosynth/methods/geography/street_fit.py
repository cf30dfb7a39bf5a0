"""How one region's records sit on its streets.

What is learned goes into the sites: the pull of their features into their weights, and their position into
covariates. The intensity, the groups and the marks are then fitted as on any other support.
"""

from dataclasses import replace

import numpy as np

from geosynth.methods.geography import geography_priors as priors
from geosynth.methods.geography.offset_fit import fit_offsets
from geosynth.methods.geography.pull_fit import SITES_AT_ONCE, fit_pull
from geosynth.methods.shared.region_data import RegionData
from geosynth.protection.small_groups import OWN_EFFECTS
from geosynth.records import Array, chunks
from geosynth.support.street_plan import Position
from geosynth.support.street_sites import StreetSites, open_shares
from geosynth.support.street_support import Streets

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
