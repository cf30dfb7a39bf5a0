"""The process of whole units: replicates in which rows belong together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geosynth.model.marks.groups import Groups
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.method import Process
from geosynth.model.process import PointProcess
from geosynth.model.region import Batch, Region
from geosynth.model.rules.derived import Territories
from geosynth.model.specification import Specification
from geosynth.model.units.later import LaterRows
from geosynth.model.units.layout import Layout
from geosynth.model.units.linking import Units
from geosynth.records import Array, Records


@dataclass(frozen=True)
class LinkedProcess(Process):
    """Its size, its groups and its maps are those of the `first` rows, and so count units.

    There are no `later` rows if too few units have any, as may befall the audit's half of a small file.
    """

    specification: Specification
    first: PointProcess
    later: LaterRows | None

    @property
    def regions(self) -> tuple[Region, ...]:  # type: ignore[override]
        return self.first.regions

    @property
    def size(self) -> int:
        return self.first.size

    @property
    def groups(self) -> Groups:
        return self.first.groups

    @property
    def layout(self) -> Layout:
        assert self.specification.linking is not None
        return Layout(self.specification, self.specification.linking)

    def draw(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
        records = self.replicate(draw, rng)
        return records.xy, records.table

    def replicate(self, draw: int, rng: np.random.Generator) -> Records:
        """The units are in random order, and numbered from one. A unit's rows stand together."""
        batches = self.first.batches(draw, rng)
        shares = [step.classes.draw_shares(rng) for step in self.later.sequence.steps] if self.later else []
        parts = [
            self._complete(region, draw, shares, batch, rng)
            for region, batch in zip(self.regions, batches, strict=True)
        ]
        units = Units(
            np.concatenate([one.table for one in parts]), np.concatenate([one.sizes for one in parts])
        )
        order = rng.permutation(self.size)
        units, xy = units.take(order), np.concatenate([batch.xy for batch in batches])[order]
        records = Records.from_table(xy[units.unit], units.table, self.specification.categorical)
        return replace(records, person=units.unit + 1)

    def _complete(
        self, region: Region, draw: int, shares: list[Array], first: Batch, rng: np.random.Generator
    ) -> Units:
        """The units that start with the `first` rows: all second rows are drawn, then all third ones."""
        marks, layout, sizes = first.table[:, :-1], self.layout, first.table[:, -1].astype(int)
        if self.later is None:
            return Units(marks, np.ones_like(sizes))
        units, stuck = Units(np.repeat(marks, sizes, axis=0), sizes), np.zeros(len(sizes), bool)
        region = region.of_later_rows(self.later.sequence)
        for position in range(1, sizes.max(initial=0)):
            going = np.flatnonzero((sizes > position) & ~stuck)
            rows = units.first[going] + position
            batch = Batch(first.site[going], first.xy[going], 0 * going, layout.later_table(units, rows))
            stuck[going] = self.later.fill(region, draw, shares, batch, rng)
            units.table[rows] = batch.table[:, : marks.shape[1]]
        return self._mended(units, stuck, first.xy, rng) if stuck.any() else units

    def _mended(self, units: Units, stuck: Array, xy: Array, rng: np.random.Generator) -> Units:
        """A unit's rows can leave the next no values. It then takes the rows of a sound unit of its size."""
        sound = np.flatnonzero(~stuck)
        if not len(sound):
            return Units(units.table[units.first], np.ones_like(units.sizes))
        sizes, source = units.sizes + rng.random(len(stuck)), np.arange(len(stuck))
        sound = sound[np.argsort(sizes[sound])]
        source[stuck] = sound[sizes[sound].searchsorted(sizes[stuck]).clip(max=len(sound) - 1)]
        units = units.take(source)
        for rule in (rule for rule in self.specification.rules.derived if isinstance(rule, Territories)):
            units.table[:, rule.column] = rule.derive(units.table, xy[units.unit], rng)
        return units

    def convergence(self) -> Iterator[tuple[str, Convergence]]:
        yield from self.first.convergence()
        if self.later is not None:
            sequence, names = self.later.sequence, [mark.name for mark in self.layout.to_fit.marks]
            for region in self.regions:
                parts = region.of_later_rows(sequence).convergence_of_marks(sequence, names)
                yield from ((f"{name} in later rows", part) for name, part in parts.items())

    def without_maps(self) -> Self:
        return replace(self, first=self.first.without_maps())

    def share_variances(self) -> Array:
        return self.first.share_variances()

    def mark_means(self, region: Region) -> dict[int, Array]:
        """Of the shared numbers. The first row's own would pass for those of all rows."""
        shared = self.layout.linking.shared
        if all(self.specification.marks[one].levels or self.specification.marks[one].time for one in shared):
            return {}
        return {one: means for one, means in self.first.mark_means(region).items() if one in shared}

    def calendar_days(self) -> tuple[Array, bool] | None:
        return self.first.calendar_days()

    def period_shares(self, region: Region, starts: Array) -> Array:
        return self.first.period_shares(region, starts)
