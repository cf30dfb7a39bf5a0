"""Counting the records by public geography: map layers, distances to sources, and kinds of street."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from geosynth.methods.private.axes import FromCentreLine
from geosynth.methods.private.measuring.asking import Respondent
from geosynth.records import Array
from geosynth.support.curves import DistanceCurve
from geosynth.support.interface import Sites, Support
from geosynth.support.street_plan import Position
from geosynth.support.street_sites import Offsets, StreetSites, open_shares
from geosynth.support.street_support import Streets

# The radii of a source's curve, as shares of the side of the area.
RADII = 0.5 ** np.arange(7, 1, -1)
# A continuous layer is counted in bands that end at these standard deviations.
BAND_EDGES = -1.5, -0.5, 0.5, 1.5
# Streets are counted between these ranks of traffic, and in so many road classes.
TRAFFIC_RANKS, ROAD_CLASSES = (0.5, 0.8, 0.95), 6
# A band of offset whose count is under one scale of the noise is given this share of one.
EMPTY_BAND = 0.1
# The odds of an offset depend on which bands are open, so they are updated so often, on so many pieces.
OFFSET_PASSES, MOST_PIECES = 20, 20_000


@dataclass(frozen=True)
class Strata:
    """A way to part the sites, and the (sites, columns) covariates whose effects its counts tell.

    `shapes_marks` says that the marks are counted by it too.
    """

    name: str
    part_of: Array
    covariates: Array
    shapes_marks: bool = False


def with_public_curves(support: Support) -> Support:
    radii = np.sqrt(support.area.area) * RADII
    return replace(support, curves=tuple(DistanceCurve(one, radii) for one in support.landmarks.values()))


def layer_queries(support: Support) -> int:
    """At most. `strata_of` leaves out any that is the same everywhere."""
    return len(support.covariates.parts) + len(support.landmarks) + 5 * isinstance(support, Streets)


def strata_of(support: Support, sites: Sites) -> list[Strata]:
    found = [*_of_layers(support, sites), *_of_sources(support, sites), *_of_streets(support, sites)]
    numbered = [replace(one, part_of=np.unique(one.part_of, return_inverse=True)[1]) for one in found]
    return [one for one in numbered if one.part_of.any()]


def _of_layers(support: Support, sites: Sites) -> Iterator[Strata]:
    start = 0
    for layer in support.covariates.parts:
        columns = layer.at(sites.xy).astype(float)
        is_classes = np.isin(columns, (0, 1)).all()
        part = (
            columns @ np.arange(1, 1 + columns.shape[1]) if is_classes else np.digitize(columns, BAND_EDGES)
        )
        yield Strata(support.covariates.names[start], part.ravel(), columns)
        start += columns.shape[1]


def _of_sources(support: Support, sites: Sites) -> Iterator[Strata]:
    for name, curve in zip(support.landmarks, support.curves, strict=True):
        ring = np.searchsorted(curve.radii, curve.landmark.distance(sites.xy))
        yield Strata(f"distance to {name}", ring, curve.at(sites.xy), shapes_marks=True)


def _of_streets(support: Support, sites: Sites) -> Iterator[Strata]:
    if not isinstance(support, Streets):
        return
    plan, land = support.plan, len(sites) - len(support.plan)
    traffic = np.digitize(plan.features.traffic, TRAFFIC_RANKS)[plan.feature_row]
    road_class = np.minimum(plan.features.road_class, ROAD_CLASSES - 1)[plan.feature_row]
    for name, kind in ("position", plan.position), ("traffic", traffic), ("road class", road_class):
        if kind.min() < kind.max():
            part = np.append(kind, np.full(land, kind.max() + 1))
            yield Strata(f"streets' {name}", part, part[:, None] == np.unique(part))


def on_streets(curator: Respondent, streets: Streets, sites: Sites, groups: int, epsilon: float) -> Sites:
    """With the offsets that noisy counts show, and with weights under which all positions are alike."""
    assert isinstance(sites, StreetSites)
    counts, scale = curator.counts("streets' offset", epsilon, FromCentreLine(streets, sites))
    counts = np.where(counts > scale, counts, EMPTY_BAND * scale)
    some = np.flatnonzero(streets.plan.position != Position.JUNCTION)[:: 1 + len(streets.plan) // MOST_PIECES]
    open_, odds = open_shares(sites.room[some]), counts / counts.sum()
    for _ in range(OFFSET_PASSES):
        expected = sites.weight[some] @ open_ * odds
        odds *= counts / counts.sum() / np.maximum(expected / expected.sum(), 1e-6)
    odds /= odds.sum()
    # A gamma's shape is its mean squared over its variance.
    shape = counts**2 / (counts + 2 * scale**2) + 1
    weight = sites.weight.copy()
    weight[: len(streets.plan)] *= open_shares(sites.room) @ odds
    position = np.append(streets.plan.position, np.full(len(sites.land), Position.OFF_STREET))
    weight /= np.maximum(np.bincount(position, weight), 1e-300)[position]
    return replace(
        sites, weight=weight, offsets=Offsets(*(np.tile(own, (groups, 1)) for own in (shape, shape / odds)))
    )
