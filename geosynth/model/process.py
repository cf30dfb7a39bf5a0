"""The process that the default and the paper's method fit: replicates from it, and its means over space."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geosynth import randomness
from geosynth.geo.support.placement import Noise, place, place_once_each
from geosynth.model.marks.drawing import blank_table, draw_steps, fill
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.sequence import MarkSequence
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.method import Process
from geosynth.model.region import Batch, Region
from geosynth.model.specification import Specification
from geosynth.model.time.drawing import date_inputs
from geosynth.randomness import ChoiceWithin
from geosynth.records import Array

# A mean over space comes from so many posterior draws, each with so many records simulated at every node.
DRAWS_FOR_MEANS, RECORDS_PER_NODE = 16, 8


@dataclass(frozen=True)
class PointProcess(Process):
    """Posterior draws of the marked point process, in one region or several that overlap.

    Attributes
    ----------
    masses : (draws, regions, groups) array
        The records that each region expects, after blending.
    """

    specification: Specification
    sequence: MarkSequence
    regions: tuple[Region, ...]
    masses: Array

    @property
    def size(self) -> int:
        return int(self.sequence.groups.counts.sum())

    @property
    def groups(self) -> Groups:
        return self.sequence.groups

    def draw(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
        batches, order = self.batches(draw, rng), rng.permutation(self.size)
        xy, table = np.concatenate([b.xy for b in batches]), np.concatenate([b.table for b in batches])
        return xy[order], table[order]

    def batches(self, draw: int, rng: np.random.Generator) -> list[Batch]:
        """A replicate's records in each region. For K groups and n records:

        shares ~ Dirichlet(real counts + 1/K),  counts ~ Multinomial(n, shares)
        place | group k ~ intensity_k(s),  then each step given all that is drawn before it
        """
        counts = rng.multinomial(self.size, self.groups.draw_shares(rng))
        draw_places = place if self.specification.replace else place_once_each
        shares, batches = self.part_shares(rng), []
        allotted = self.allot(draw, counts, rng)
        for region, own, noise in zip(self.regions, allotted, self.noises(rng), strict=True):
            site, xy = draw_places(region.blended(draw), own, noise, rng)
            group = np.repeat(np.arange(len(own)), own)
            batches.append(Batch(site, xy, group, self.blank_table(group)))
            fill(self.specification, self.sequence, region, draw, 0, shares, batches[-1], rng)
        return batches

    def convergence(self) -> Iterator[tuple[str, Convergence]]:
        names = [mark.name for mark in self.specification.marks]
        for region in self.regions:
            yield from region.convergence(self.sequence, names).items()

    def allot(self, draw: int, counts: Array, rng: np.random.Generator) -> Array:
        """Share each group's records among the regions: (regions, groups)."""
        masses = self.masses[draw].astype(float) + 1e-300
        allotted = np.zeros(masses.shape, int)
        addresses = np.array([np.count_nonzero(region.domain.blend) for region in self.regions])
        for _ in self.regions:
            allotted += rng.multinomial(counts, (masses / masses.sum(axis=0)).T).T
            excess = (allotted.sum(axis=1) - addresses).clip(min=0)
            if self.specification.replace or addresses.sum() < self.size or not excess.any():
                break
            # A region with too few addresses passes the rest on.
            full = np.flatnonzero(excess)
            moved = np.array([rng.multivariate_hypergeometric(allotted[one], excess[one]) for one in full])
            allotted[full] -= moved
            masses[full], counts = 0, moved.sum(axis=0)
        return allotted

    def noises(self, rng: np.random.Generator) -> list[Noise | None]:
        """One draw of each region's microscale variation."""
        return [r.microscale.noise(r.domain.sites.xy[0], rng) if r.microscale else None for r in self.regions]

    def part_shares(self, rng: np.random.Generator) -> list[Array]:
        """For each step, one draw of its levels' or bins' shares within their classes."""
        return [step.classes.draw_shares(rng) for step in self.sequence.steps]

    def blank_table(self, group: Array) -> Array:
        return blank_table(self.specification, self.sequence, group)

    def without_maps(self) -> Self:
        return replace(self, regions=())

    def share_variances(self) -> Array:
        shares = self.groups.mean_shares()
        return (1 - shares) / (self.size * shares)

    def mark_means(self, region: Region) -> dict[int, Array]:
        sequence, marks, nodes = self.sequence, self.specification.marks, len(region.domain.mesh)
        drawn = sorted(step.column for step in sequence.steps)
        columns = [column for column in drawn if not (marks[column].levels or marks[column].time)]
        rng = randomness.fixed()
        totals, weights = np.zeros((2, len(columns), nodes)) + 1e-30
        for draw, batch in _at_nodes(self, region) if columns else ():
            shares = self.part_shares(rng)
            for position, step in enumerate(sequence.steps):
                odds = region.class_odds(sequence, position, draw, batch)
                if step.column in columns:
                    known, mean = region.mean(sequence, position, draw, batch, odds)
                    totals[columns.index(step.column)] += (known * mean).reshape(-1, nodes).sum(axis=0)
                    weights[columns.index(step.column)] += known.reshape(-1, nodes).sum(axis=0)
                if position + 1 < len(sequence.steps):
                    values = region.draw_step(sequence, position, draw, shares[position], batch, rng, odds)
                    batch.table[:, step.column] = values
        means = dict(zip(columns, (region.domain.interpolation @ (totals / weights).T).T, strict=True))
        for rule in sequence.totals(len(sequence.steps)):
            if all(part.column in means for part in rule.parts):
                means[rule.column] = rule.constant + sum(
                    part.weight * means[part.column] for part in rule.parts
                )
        return dict(sorted(means.items()))

    def calendar_days(self) -> tuple[Array, bool] | None:
        calendar = self.sequence.timeline.calendar
        return None if calendar is None else (calendar.days, calendar.daily)

    def period_shares(self, region: Region, starts: Array) -> Array:
        sequence, calendar, dates = self.sequence, self.sequence.timeline.calendar, region.dates
        assert calendar is not None and dates is not None
        nodes, rng = len(region.domain.mesh), randomness.fixed()
        totals = np.zeros((nodes, len(starts) - 1))
        for draw, batch in _at_nodes(self, region):
            draw_steps(sequence, region, draw, 0, self.part_shares(rng), batch, rng)
            records = date_inputs(sequence, region.domain, region.groups, batch)
            shares = dates.shares(calendar, dates.odds(calendar, draw, records), records, starts)
            totals += shares.reshape(RECORDS_PER_NODE, nodes, -1).sum(axis=0)
        return region.domain.interpolation @ (totals / totals.sum(axis=1, keepdims=True)).astype(np.float32)


def _at_nodes(process: PointProcess, region: Region) -> Iterator[tuple[int, Batch]]:
    """For some draws: RECORDS_PER_NODE records at every node, which have only their groups."""
    domain, draws = region.domain, min(DRAWS_FOR_MEANS, process.specification.length.draws)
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
