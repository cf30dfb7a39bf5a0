"""The whole fitted process, and one fully synthetic replicate drawn from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geosynth.geo.support.placement import Noise, place, place_once_each
from geosynth.model.fitted_process import FittedProcess
from geosynth.model.marks.drawing import blank_table, fill
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.sequence import MarkSequence
from geosynth.model.mcmc.convergence import Convergence
from geosynth.model.region import Batch, Region
from geosynth.model.specification import Specification
from geosynth.records import Array


@dataclass(frozen=True)
class Process(FittedProcess):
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

    def share_variances(self) -> Array:
        shares = self.groups.mean_shares()
        return (1 - shares) / (self.size * shares)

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


def draw_replicate(process: Process, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The positions and the table of marks of one replicate, from one posterior draw, in random order.

    shares ~ Dirichlet(real counts + 1/K),  counts ~ Multinomial(n, shares)    for K groups and n records
    place | group k ~ intensity_k(s),  then each step given all that is drawn before it
    """
    counts = rng.multinomial(process.size, process.sequence.groups.draw_shares(rng))
    draw_places = place if process.specification.replace else place_once_each
    shares, batches = process.part_shares(rng), []
    allotted = process.allot(draw, counts, rng)
    for region, own, noise in zip(process.regions, allotted, process.noises(rng), strict=True):
        site, xy = draw_places(region.blended(draw), own, noise, rng)
        group = np.repeat(np.arange(len(own)), own)
        batches.append(Batch(site, xy, group, process.blank_table(group)))
        fill(process.specification, process.sequence, region, draw, 0, shares, batches[-1], rng)
    order = rng.permutation(process.size)
    return np.concatenate([b.xy for b in batches])[order], np.concatenate([b.table for b in batches])[order]
