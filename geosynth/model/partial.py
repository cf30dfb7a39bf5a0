"""Partial synthesis: the real records, with some of their parts drawn anew given the rest."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from geosynth.geo.support.placement import ExpectedCounts, Noise, for_single_use, place
from geosynth.model.marks.drawing import fill
from geosynth.model.method import Process
from geosynth.model.process import PointProcess
from geosynth.model.region import Batch
from geosynth.randomness import choose_each
from geosynth.records import Array, Records, chunks

# A new place is picked from this many drawn for the record's group, by how well its kept marks fit there.
CANDIDATES = 100
CANDIDATES_AT_ONCE = 200_000
# A region with this share of a site, where regions overlap, may draw the marks of a record there.
MAIN_SAY = 0.25


@dataclass(frozen=True)
class Kept:
    """The parts of the real records that are released as they are; the rest of `table` is zero.

    `xy`, `region` and `site` are empty unless the locations are kept.
    """

    table: Array
    xy: Array
    region: Array
    site: Array


def keep(process: Process, records: Records) -> Kept | None:
    """What a partial synthesis releases of the records, in an order that is not the input's."""
    specification = process.specification
    if not specification.partial:
        return None
    table = records.table
    table[:, [column not in specification.kept for column in range(table.shape[1])]] = 0
    if not specification.location_kept:
        return Kept(table[np.lexsort(table.T)], np.empty((0, 2)), np.empty(0, int), np.empty(0, int))
    order = np.lexsort([*table.T, *records.xy.T])
    # A record belongs to the nearest site over which a region has the main say.
    sites = [np.flatnonzero(r.domain.blend >= min(MAIN_SAY, r.domain.blend.max())) for r in process.regions]
    xy = np.concatenate([r.domain.sites.xy[own] for r, own in zip(process.regions, sites, strict=True)])
    nearest = KDTree(xy).query(records.xy[order])[1]
    region = np.repeat(np.arange(len(sites)), [len(own) for own in sites])
    return Kept(table[order], records.xy[order], region[nearest], np.concatenate(sites)[nearest])


def draw_partial(process: Process, kept: Kept, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """As `Process.draw`. Rows are shuffled, so that their order links them to nothing."""
    assert isinstance(process, PointProcess)
    specification, sequence = process.specification, process.sequence
    table, group = kept.table.copy(), sequence.group_of(kept.table)
    given = sum(step.column in specification.kept for step in sequence.steps)
    if specification.location_kept:
        region, site, xy = kept.region, kept.site, kept.xy
    else:
        region, site, xy = _relocate(process, draw, given, group, table, rng)
    shares = process.part_shares(rng)
    for number, one in enumerate(process.regions):
        rows = np.flatnonzero(region == number)
        batch = Batch(site, xy, group, table).take(rows)
        fill(specification, sequence, one, draw, given, shares, batch, rng)
        table[rows] = batch.table
    order = rng.permutation(len(table))
    return xy[order], table[order]


def _relocate(
    process: PointProcess, draw: int, given: int, group: Array, table: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Each record's new region, site and position, given its group and its first `given` steps.

    p(place | group, kept marks) ~ intensity(place | group) * p(kept marks | place, group)
    """
    region, site, xy = np.empty(len(group), int), np.empty(len(group), int), np.empty((len(group), 2))
    expected = [one.blended(draw) for one in process.regions]
    if not process.specification.replace:
        # A group with no record in a region keeps a small chance there.
        shares = process.allot(draw, process.sequence.groups.counts, rng)
        expected = [for_single_use(one, own + 1e-3) for one, own in zip(expected, shares, strict=True)]
    noises, waiting = process.noises(rng), np.argsort(group, kind="stable")
    starts = np.cumsum([0] + [len(one.domain.sites) for one in process.regions])
    while len(waiting):
        for rows in chunks(waiting, CANDIDATES_AT_ONCE // CANDIDATES):
            found = _resample(process, draw, given, expected, noises, group[rows], table[rows], rng)
            region[rows], site[rows], xy[rows] = found
        if process.specification.replace:
            break
        # Of the records that took the same address one keeps it, and the others draw again.
        waiting = rng.permutation(waiting)
        for number, one in enumerate(expected):
            free = np.ones(len(one.share), bool)
            free[site[waiting[region[waiting] == number]]] = False
            expected[number] = one.times(free)
        waiting = np.delete(waiting, np.unique(starts[region[waiting]] + site[waiting], return_index=True)[1])
        waiting = waiting[np.argsort(group[waiting], kind="stable")]
    return region, site, xy


def _resample(
    process: PointProcess,
    draw: int,
    given: int,
    expected: list[ExpectedCounts],
    noises: list[Noise | None],
    group: Array,
    table: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Sampling and importance resampling of each record's region, site and position. `group` is ascending."""
    record = np.repeat(np.arange(len(group)), CANDIDATES)
    masses = np.array([one.by_group() for one in expected])
    region = choose_each(masses.T[group[record]], rng)
    site, xy, weight = np.empty(len(record), int), np.empty((len(record), 2)), np.zeros(len(record))
    for number, (one, noise) in enumerate(zip(process.regions, noises, strict=True)):
        rows = np.flatnonzero(region == number)
        own = group[record[rows]]
        rows = rows[np.lexsort([rng.random(len(rows)), own])]  # places come sorted within a group
        counts = np.bincount(own, minlength=masses.shape[1])
        site[rows], xy[rows] = place(expected[number], counts, None, rng)
        batch = Batch(site[rows], xy[rows], own, table[record[rows]])
        if noise is not None:
            weight[rows] = noise(batch.xy, own)
        for position in range(given) if len(rows) else ():
            weight[rows] += one.log_density(process.sequence, position, draw, batch)
    log_weight = weight.reshape(len(group), CANDIDATES)
    odds = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    best = CANDIDATES * np.arange(len(group)) + choose_each(odds, rng)
    return region[best], site[best], xy[best]
