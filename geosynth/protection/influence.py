"""How much the fields may learn: the default's guard against membership tests.

A record raises the fitted log density at its own place and marks by, on average, the effective number of
parameters over the number of records. What a calibrated membership test finds grows with the root of that.
So each parameter has a price, and a field gets only those that fit the records better by more.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geosynth.geo.support.base import Sites
from geosynth.geo.support.domain import Domain
from geosynth.protection.thresholds import CROWD
from geosynth.records import Array

# In units of log likelihood, for one effective parameter.
PRICE = 0.8
# The first so many parameters for each record give next to nothing away, so the price sets in only gradually.
CHEAP_PER_RECORD = 0.015
# However well they would pay, no part of the model has more than so many for each record.
MOST_PER_RECORD = 0.1
# The trend of the map pays so many times less, and may have so many times more.
TREND_DETAIL = 2
# A pattern of a mark is picked from very many, so it must gain this much. As many people then show it.
PATTERN_PRICE = 10
# The records of a smaller group weigh less than one.
FULL_WEIGHT_GROUP = 300
# The weight of a record that a regression would single out.
LEAST_WEIGHT = 1e-4
# Added to each predictor's sum of squares, as predictors may repeat others.
RIDGE = 0.1
# The most moves that may go to hiding people from the covariates.
MOVES_PER_PERSON = 0.02


class Allowance(NamedTuple):
    """What a part of the model pays for an effective parameter, how many are `cheap`, and its `limit`."""

    price: float
    cheap: float
    limit: float


def for_total(records: int, detail: float) -> Allowance:
    """`detail` is one, unless a ceiling has lowered it."""
    return Allowance(PRICE / detail, CHEAP_PER_RECORD * detail * records, MOST_PER_RECORD * detail * records)


def for_total_on_streets(records: int, detail: float) -> Allowance:
    """Streets explain the finest detail, and the test finds less in the broader parameters that are left."""
    return for_total(records, detail)._replace(price=PRICE / detail / 2)


def for_split(records: int, detail: float) -> Allowance:
    """The membership test finds half as much in a parameter of the split as in one of the total."""
    return for_total(records, detail)._replace(price=PRICE / detail / 2)


def for_mark(records: int, detail: float, marks: int) -> Allowance:
    """For one of so many. Their leaks add up, so the more there are, the less detail each gets."""
    return for_total(records, detail / marks**0.5)


def for_trend(records: int, detail: float) -> Allowance:
    """For the map's movement over the calendar. The membership test finds little in it."""
    return for_total(records, TREND_DETAIL * detail)


def for_zones(allowance: Allowance, spent: float) -> Allowance:
    """For the zones' factors on a part whose fields have `spent` so many parameters of its `allowance`."""
    return allowance._replace(limit=max(allowance.limit - spent, allowance.cheap))


def group_weights(counts: Array) -> Array:
    """(groups,): the power to which the likelihood of each group's records is raised.

    The smaller a group, the more each of its records would move what is learned of it. Weights in proportion
    to its size even that out. They never apply to the group of the median record, nor to a larger one.
    """
    full = min(FULL_WEIGHT_GROUP, float(np.median(np.repeat(counts, counts))))
    return np.clip(counts, 1, full) / full


def unless_singled_out(given: Array, added: Array, unit: Array | None = None) -> Array:
    """(records,): weights of one, or next to nothing for those whom the `added` predictors single out.

    If all but two miners are men, an effect for the men leaves the miners' own effect to those two, however
    many people stand behind each predictor. A record's *leverage* shows that in any design: it is one over
    the number of records that share its fitted value. Both arrays are (predictors, records).
    The records of one `unit` may hide behind each other, so the leverage of their mean counts too.
    """
    if not len(added):
        return np.ones(given.shape[1])
    design = np.vstack([given, added]).astype(float)
    root = np.linalg.cholesky(design @ design.T + RIDGE * np.eye(len(design)))
    # Each row of root^-1 design is a predictor without the earlier ones, and its square adds to the leverage.
    apart = np.linalg.inv(root)[len(given) :] @ design
    gained = (apart**2).sum(axis=0)
    if unit is not None:
        together = sum(np.bincount(unit, row)[unit] ** 2 for row in apart) / np.bincount(unit)[unit]
        gained = np.maximum(gained, together)
    return np.where(gained > 1 / CROWD, LEAST_WEIGHT, 1)


def hide_from_covariates(domain: Domain, site: Array) -> tuple[Domain, Array]:
    """The domain and the sites at which people count, such that the map layers single nobody out.

    The effect of a land use that only one person lives on would be that person's marks. So whoever has a high
    leverage on the layers counts at the nearest site where it is low. Moving many would bend the map, so the
    columns that expose them most are first set to zero, one by one.
    """
    while True:
        layers = domain.covariates_at(slice(None)).layers
        if (moved := _moved_to_safety(layers, domain.sites, site)) is not None:
            return domain, moved
        parts = _leverage_by_column(layers, site)[site]
        covariates = domain.sites.covariates.copy()
        blame = parts[parts.sum(axis=1) > 1 / CROWD].sum(axis=0)
        covariates[:, blame.argmax()] = 0
        domain = replace(domain, sites=replace(domain.sites, covariates=covariates))


def _moved_to_safety(layers: Array, sites: Sites, site: Array) -> Array | None:
    """None if it takes too many moves. Each can expose others, who then follow."""
    site, moves = site.copy(), 0
    while (alone := (exposed := _leverage_by_column(layers, site).sum(axis=1) > 1 / CROWD)[site]).any():
        safe, moves = np.flatnonzero(~exposed & (sites.weight > 0)), moves + alone.sum()
        if moves > MOVES_PER_PERSON * len(site) or not len(safe):
            return None
        site[alone] = safe[KDTree(sites.xy[safe]).query(sites.xy[site[alone]])[1]]
    return site


def _leverage_by_column(layers: Array, site: Array) -> Array:
    """(sites, columns). A row adds up to the leverage that a person there has, among the people at `site`."""
    centred = layers - layers[site].sum(axis=0, dtype=float) / max(len(site), 1)
    precision = centred[site].T @ centred[site] + RIDGE * np.eye(layers.shape[1])
    return centred @ np.linalg.inv(precision) * centred
