"""Counting the records in cells, which are cut finer where an earlier noisy count was high."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from geosynth.geo.quadtree import Quadtree
from geosynth.geo.streets.layout import Position
from geosynth.geo.streets.support import Offsets, Streets, StreetSites, open_shares
from geosynth.geo.support.base import DistanceCurve, Sites, Support
from geosynth.geo.zones import Sheet
from geosynth.privacy.measurements import PlaceCounts, ZoneCounts
from geosynth.privacy.partitions import FromCentreLine, InCell, InZone
from geosynth.privacy.queries import Answer, CuratorInterface, budget
from geosynth.records import Array

# A cell is to hold about so many scales of the noise in records, and never fewer than so many records.
SCALES_PER_CELL, FEWEST_PER_CELL = 3.0, 6.0
# The earlier rounds only steer, so their cells hold so many times more.
STEERING = 1.5
# The model is dense in the mesh's cells. A file that can fill more gets a further round, of `detail`.
MOST_CELLS, MOST_DETAIL_CELLS = 1200, 40_000


@dataclass(frozen=True)
class CellCounts:
    """One round. `sites` follow its cells."""

    partition: InCell
    answer: Answer
    sites: Sites

    @property
    def cells(self) -> Quadtree:
        return self.partition.cells

    @property
    def likely(self) -> Array:
        """The counts, with most of the noise in empty cells taken out. They only steer later queries."""
        counts, scale = self.answer
        return np.where(counts > 2 * scale, counts, np.maximum(counts, 0) / 2) + 1e-6

    def for_sites(self, sites: Sites) -> PlaceCounts:
        return PlaceCounts(*self.answer, self.cells.locate(sites.xy))


def per_cell(scale: float) -> float:
    return max(SCALES_PER_CELL * scale, FEWEST_PER_CELL)


def count_cells(
    curator: CuratorInterface,
    support: Support,
    size: float,
    finest: float,
    epsilons: list[float],
    cap: int,
    seed: np.random.SeedSequence,
) -> tuple[list[CellCounts], CellCounts | None]:
    """The rounds for the mesh, whose cells are the last one's; and the detail, if the file is large."""
    wanted = [STEERING * per_cell(cap / epsilon) for epsilon in epsilons[:-1]] + [
        per_cell(cap / epsilons[-1])
    ]
    most = [MOST_CELLS / 4**step for step in reversed(range(len(epsilons)))]
    if has_detail := size / wanted[-1] > 2 * MOST_CELLS:
        # The mesh's cells are then so full that half of their epsilon does.
        epsilons = [*(epsilon / 2 for epsilon in epsilons), sum(epsilons) / 2]
        wanted, most = [*wanted, per_cell(cap / epsilons[-1])], [*most, MOST_DETAIL_CELLS]
    cells = Quadtree.covering(support.area, finest)
    # The area fills only part of the first cell.
    likely = np.array([size * cells.side[0] ** 2 / support.area.area])
    rounds = []
    for number, (epsilon, records, limit) in enumerate(zip(epsilons, wanted, most, strict=True), start=1):
        cells = _cut(cells, likely, max(records, size / limit), finest)
        sites = support.sites(cells, False, np.random.default_rng(seed))
        in_cell = InCell(cells.take(np.unique(cells.locate(sites.xy))))
        rounds.append(CellCounts(in_cell, curator.counts(f"places: round {number}", epsilon, in_cell), sites))
        cells, likely = in_cell.cells, rounds[-1].likely
    return (rounds[:-1], rounds[-1]) if has_detail else (rounds, None)


def _cut(cells: Quadtree, likely: Array, records: float, finest: float) -> Quadtree:
    """Halved until each is likely to hold about so many records."""
    while (full := (likely > np.sqrt(2) * records) & (cells.side > 1.01 * finest)).any():
        cells, likely = cells.halved(full), np.repeat(likely / (1 + full), 1 + full)
    return cells


def zones_of(counted: CellCounts, zones: int) -> Array:
    """Each cell's zone. The zones are compact, about so many, and likely to hold equally many records."""
    xy, likely, zone = counted.cells.centre, counted.likely, np.zeros(len(counted.cells), int)
    waiting = [(np.arange(len(xy)), zones)]
    while waiting:
        rows, wanted = waiting.pop()
        if wanted < 2 or len(rows) < 2:
            zone[rows] = rows.min()
            continue
        # They are parted across the direction in which the records spread most.
        spread = np.cov(xy[rows].T, aweights=likely[rows], ddof=0)
        rows = rows[np.argsort(xy[rows] @ np.linalg.eigh(spread)[1][:, -1], kind="stable")]
        shares = np.cumsum(likely[rows])[:-1] / likely[rows].sum()
        cut = 1 + np.abs(shares - wanted // 2 / wanted).argmin()
        waiting += [(rows[:cut], wanted // 2), (rows[cut:], wanted - wanted // 2)]
    return np.unique(zone, return_inverse=True)[1]


# Counting the records in the steward's zones.


def zone_weights(sheets: Sequence[Sheet], signal: float) -> dict[Sheet, float]:
    """For the sheets, coarsest first, whose mean zone holds at least one scale of their noise in records.

    `signal` is the number of records, in scales of the noise at a weight of one.
    """
    for count in range(len(sheets), 0, -1):
        if len(sheets[count - 1]) <= signal * (weight := budget.STATED_ZONES / count**0.5):
            return dict.fromkeys(sheets[:count], weight)
    return {}


def count_zones(
    curator: CuratorInterface, weights: Mapping[Sheet, float], unit: float
) -> tuple[ZoneCounts, ...]:
    return tuple(
        ZoneCounts(*curator.counts(f"places: stated zones {number}", unit * weight, InZone(sheet)), sheet)
        for number, (sheet, weight) in enumerate(weights.items(), start=1)
    )


# Counting the records by public geography: map layers, distances to sources, and kinds of street.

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


def on_streets(
    curator: CuratorInterface, streets: Streets, sites: Sites, groups: int, epsilon: float
) -> Sites:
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
