"""Posterior summaries over space. Records are simulated at the nodes, and the last step is averaged."""

from collections.abc import Iterator

import numpy as np

from geosynth import randomness
from geosynth.model.marks.drawing import draw_steps
from geosynth.model.process import Process
from geosynth.model.region import Batch, Region
from geosynth.model.time.drawing import undated
from geosynth.randomness import ChoiceWithin
from geosynth.records import Array

DRAWS = 16
RECORDS_PER_NODE = 8


def mapped_marks(process: Process) -> list[int]:
    """The columns that have a map of their mean: the numbers that have a model."""
    marks, steps = process.specification.marks, process.sequence.steps
    return sorted(step.column for step in steps if not (marks[step.column].levels or marks[step.column].time))


def mark_means(process: Process, region: Region) -> Array:
    """(sites, mapped marks): the mean of each among the records at each site."""
    sequence, nodes, columns, rng = (
        process.sequence,
        len(region.domain.mesh),
        mapped_marks(process),
        randomness.fixed(),
    )
    totals, weights = np.zeros((2, len(columns), nodes)) + 1e-30
    for draw, batch in _at_nodes(process, region) if columns else ():
        shares = process.part_shares(rng)
        for position, step in enumerate(sequence.steps):
            if step.column in columns:
                known, mean = region.mean(sequence, position, draw, batch)
                totals[columns.index(step.column)] += (known * mean).reshape(-1, nodes).sum(axis=0)
                weights[columns.index(step.column)] += known.reshape(-1, nodes).sum(axis=0)
            if position + 1 < len(sequence.steps):
                values = region.draw_step(sequence, position, draw, shares[position], batch, rng)
                batch.table[:, step.column] = values
    return region.domain.interpolation @ (totals / weights).T


def period_shares(process: Process, region: Region, starts: Array) -> Array:
    """(sites, periods): how each site's records are shared among periods that have these `starts`."""
    sequence, calendar, nodes, rng = (
        process.sequence,
        process.sequence.timeline.calendar,
        len(region.domain.mesh),
        randomness.fixed(),
    )
    assert calendar is not None and region.dates is not None
    totals = np.zeros((nodes, len(starts) - 1))
    for draw, batch in _at_nodes(process, region):
        draw_steps(sequence, region, draw, 0, process.part_shares(rng), batch, rng)
        records = undated(sequence, region.domain, region.groups, batch)
        shares = region.dates.shares(calendar, region.dates.odds(calendar, draw, records), records, starts)
        totals += shares.reshape(RECORDS_PER_NODE, nodes, -1).sum(axis=0)
    return region.domain.interpolation @ (totals / totals.sum(axis=1, keepdims=True)).astype(np.float32)


def _at_nodes(process: Process, region: Region) -> Iterator[tuple[int, Batch]]:
    """For some draws: RECORDS_PER_NODE records at every node, which have only their groups."""
    domain, draws = region.domain, min(DRAWS, process.specification.length.draws)
    site = np.tile(domain.sites.neighbours(domain.mesh.xy)[1], RECORDS_PER_NODE)
    if process.specification.on_streets:  # where the nearest site may be of a kind that few records are at
        site = _likely_sites(region, site)
    for draw in range(draws):
        # Every node uses the same even spread of quantiles, so the choice of groups adds no speckle.
        quantile = np.repeat(
            (np.arange(RECORDS_PER_NODE) + (draw + 0.5) / draws) / RECORDS_PER_NODE, len(domain.mesh)
        )
        edges = np.cumsum(region.expected(draw).by_row[region.quadrature.row[site]], axis=1, dtype=float)
        group = (edges[:, :-1] < quantile[:, None] * edges[:, -1:]).sum(axis=1)
        yield draw, Batch(site, domain.sites.xy[site], group, process.blank_table(group))


def _likely_sites(region: Region, nearest: Array) -> Array:
    """Sites around each node in turn, drawn as records are. A node with none keeps its `nearest`."""
    around = region.domain.interpolation.multiply(region.expected(0).by_site()[:, None]).tocsc()
    around.eliminate_zeros()
    sizes, site = np.diff(around.indptr), nearest.copy()
    node = np.resize(np.arange(len(sizes)), len(site))
    choice = ChoiceWithin(np.repeat(np.arange(len(sizes)), sizes), around.data, len(sizes))
    site[sizes[node] > 0] = around.indices[choice.choose(node[sizes[node] > 0], randomness.fixed())]
    return site
