"""The private model's summaries over space, from records simulated at the mesh's nodes."""

from collections.abc import Iterator

import numpy as np

from geosynth import seeds
from geosynth.choice import choose_each
from geosynth.methods.private import axes
from geosynth.methods.private.axes import Intervals
from geosynth.methods.private.modelling.openings import days_by_class
from geosynth.methods.private.modelling.private_process import PrivateProcess
from geosynth.records import Array

DRAWS, RECORDS_PER_NODE = 16, 8


def scales_of(process: PrivateProcess, part: str) -> dict[int, Intervals]:
    """The variables that are such a part of a column, by their positions."""
    scales = enumerate(variable.classes for variable in process.variables)
    return {position: one for position, one in scales if isinstance(one, Intervals) and one.part == part}


def number_means(process: PrivateProcess) -> dict[int, Array]:
    """By column, the mean of each number at each site."""
    means = {}
    for position, scale in scales_of(process, axes.NUMBER).items():
        chances = _chances_at_nodes(process, position)[:, : len(scale.low)]
        at_nodes = chances @ ((scale.low + scale.high) / 2 * scale.unit) / chances.sum(axis=1)
        means[scale.column] = process.regions[0].domain.interpolation @ at_nodes
    return means


def days_of(process: PrivateProcess) -> Array | None:
    """All that the main date can fall on."""
    return next((days_by_class([one])[0] for one in scales_of(process, axes.DAY).values()), None)


def shares_of_periods(process: PrivateProcess, starts: Array) -> Array:
    """(sites, periods), for periods that have these `starts` among `days_of`. They follow the trend alone."""
    ((position, scale),) = scales_of(process, axes.DAY).items()
    stretch = days_by_class([scale])[1][0]
    by_day = np.eye(len(scale.low))[stretch] / scale.widths
    chances = _chances_at_nodes(process, position)[:, : len(scale.low)]
    at_nodes = chances / chances.sum(axis=1, keepdims=True) @ np.add.reduceat(by_day, starts[:-1]).T
    return process.regions[0].domain.interpolation @ at_nodes.astype(np.float32)


def _chances_at_nodes(process: PrivateProcess, position: int) -> Array:
    """(nodes, classes): those of one variable, averaged over the ones before it and over draws."""
    total = np.zeros((len(process.regions[0].domain.mesh), len(process.variables[position].classes)))
    for draw, site, classes in _simulated(process):
        odds = process.odds(position, draw, site, classes)
        total += (odds / odds.sum(axis=1, keepdims=True)).reshape(-1, *total.shape).sum(axis=0)
    return total


def _simulated(process: PrivateProcess) -> Iterator[tuple[int, Array, Array]]:
    region, rng = process.regions[0], seeds.fixed()
    site = np.tile(region.domain.sites.neighbours(region.domain.mesh.xy)[1], RECORDS_PER_NODE)
    for draw in range(min(DRAWS, process.specification.length.draws)):
        group = choose_each(region.expected(draw).by_row[region.quadrature.row[site]] + 1e-30, rng)
        yield draw, site, process.draw_classes(draw, site, group, rng)
