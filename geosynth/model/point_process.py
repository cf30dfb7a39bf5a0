"""What the default and the paper's method do alike: fit the marked point process to the records themselves.

They differ in which marks form the groups, and in the model of one region.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import shapely

from geosynth import randomness, times
from geosynth.errors import Note
from geosynth.geo import regions
from geosynth.geo.quadtree import Quadtree
from geosynth.geo.regions import Tiling
from geosynth.geo.support.base import Support
from geosynth.geo.support.domain import Domain
from geosynth.limits import FEWEST_KNOTS
from geosynth.marks.cleaning import CleanColumns
from geosynth.marks.schema import Marks
from geosynth.model import summaries
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.labels import learn_marks
from geosynth.model.marks.sequence import MarkSequence, count_groups
from geosynth.model.method import LearnedMarks, Method
from geosynth.model.partial import Kept, draw_partial
from geosynth.model.process import Process, draw_replicate
from geosynth.model.region import Region
from geosynth.model.region_data import RegionData
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.model.specify import check_known, specify
from geosynth.model.streets import add_geography, with_curves
from geosynth.options import Settings
from geosynth.protection import ceilings, resolution
from geosynth.protection.bins import CROWD
from geosynth.protection.people import rows_by_group, rows_to_fit
from geosynth.records import Array, Records
from geosynth.tasks import Runner, Scheduler, serial

# The basis is dense in the cells, so their number bounds a region's time and memory.
MOST_MESH_CELLS = 2600


class PointProcessMethod(Method[Process]):
    # The family of a numeric mark for which the user names none.
    family: ClassVar[str]
    # Whether the intensity is integrated over a regular grid, instead of cells that follow the mesh.
    regular_sites: ClassVar[bool]

    @abstractmethod
    def leading_marks(self, candidates: Mapping[int, MarkSpecification]) -> list[int]:
        """The columns whose combinations of labels are the groups. Every other mark is drawn in turn."""

    @abstractmethod
    def fit_region(self, data: RegionData, streams: randomness.RegionStreams, run: Runner) -> Region:
        """The parts of a region are independent a posteriori, so `run` can have all their tasks at once."""

    @abstractmethod
    def limit_of_detail(self, specification: Specification) -> str:
        """What the codebook says of how fine the fields are."""

    def learn_marks(self, columns: CleanColumns, settings: Settings) -> LearnedMarks:
        return learn_marks(columns, settings.min_count)

    def specify(
        self, marks: Marks, records: Records, support: Support, settings: Settings
    ) -> tuple[Specification, list[Note]]:
        return specify(marks, records, support, settings, self.family)

    def fit(
        self,
        marks: Marks,
        records: Records,
        specification: Specification,
        support: Support,
        tiling: Tiling,
        seed: int,
        scheduler: Scheduler,
    ) -> Process:
        leading = self.leading_marks(specification.may_lead)
        people, released = _one_row_a_person(records, specification, leading, seed)
        table = specification.rules.within_ranges(people.table)
        for column, mark in enumerate(specification.marks):
            table[:, column] = np.clip(table[:, column], *mark.bounds)
        # A fixed order, so that the fit holds no trace of the input's.
        order = np.lexsort([*people.xy.T, *table.T[::-1]])
        xy, table = people.xy[order], table[order]
        sequence = MarkSequence.of(table, specification, leading)
        anchors = regions.anchors(support.area, xy)
        tiles = regions.tile(support.area, anchors, tiling.given, tiling.most, specification.finest)
        whole = _RegionTask(
            self, specification, sequence, support, support.area.envelope, tiles, xy, table, seed
        )
        if len(tiles) == 1:
            fitted = [whole(scheduler.parts)]
        else:
            inputs = specification, xy, table, support, tiles, seed
            fitted = scheduler.regions(inputs, len(tiles), partial(whole.part, anchors))
        masses = np.stack([mass for _, mass in fitted], axis=1)
        sequence = replace(sequence, groups=released)
        return Process(specification, sequence, tuple(region for region, _ in fitted), masses)

    def draw(self, process: Process, kept: Kept | None, draw: int, rng: np.random.Generator) -> Records:
        xy, table = (
            draw_replicate(process, draw, rng) if kept is None else draw_partial(process, kept, draw, rng)
        )
        return Records.from_table(xy, table, process.specification.categorical)

    def mark_means(self, process: Process, region: Region) -> dict[int, Array]:
        means = summaries.mark_means(process, region)
        return dict(zip(summaries.mapped_marks(process), means.T, strict=True))

    def calendar_days(self, process: Process) -> tuple[Array, bool] | None:
        calendar = process.sequence.timeline.calendar
        return None if calendar is None else (calendar.days, calendar.daily)

    def period_shares(self, process: Process, region: Region, starts: Array) -> Array:
        return summaries.period_shares(process, region, starts)

    def coarser(self, specification: Specification) -> Specification:
        return replace(
            specification,
            detail=ceilings.LESS_DETAIL * specification.detail,
            finest=ceilings.COARSER * specification.finest,
            knots=max(int(ceilings.LESS_DETAIL * specification.knots), FEWEST_KNOTS),
        )

    def limits_of_places(self, specification: Specification) -> list[str]:
        limits = [self.limit_of_detail(specification)]
        if specification.on_streets:
            limits.append(
                "Points were put on streets by the kind of street and junction. No single junction or block "
                "was learned, so do not rank them, and a point at one does not mean that a record was there."
            )
        if specification.sources:
            limits.append(f"The model allowed for the distance to: {', '.join(specification.sources)}.")
        return limits

    def limits_of_marks(self, specification: Specification) -> list[str]:
        limits = ["Rare labels may have been pooled."] if specification.categorical else []
        drawn = [mark for column, mark in enumerate(specification.marks) if column not in specification.kept]
        if any(not mark.levels and not mark.time for mark in drawn):
            limits.append(
                "The few most extreme values of each number were left out, so do not study extremes."
            )
        if any(mark.time in (times.DATE, times.DATE_TIME) for mark in drawn):
            limits.append(
                "The few earliest and latest dates were left out. Small clusters in space and time are put "
                "at random: trust an outbreak only if most replicates show it."
            )
        if rules := specification.rules.describe([mark.name for mark in specification.marks]):
            limits.append(f"These hold by construction: {'; '.join(rules)}.")
        return limits


def _one_row_a_person(
    records: Records, specification: Specification, leading: list[int], seed: int
) -> tuple[Records, Groups]:
    """The records to fit, and the groups with the counts that a replicate is drawn around."""
    groups = count_groups(records.codes, specification, leading)
    if records.person is None:
        return records, groups
    group = groups.of(records.codes)
    fitted = records.take(rows_to_fit(records, group, randomness.generator(seed, "people")))
    check_known([mark.name for mark in specification.marks[specification.categorical :]], fitted, CROWD)
    if specification.partial:  # its rows are the real ones
        return fitted, groups
    return fitted, replace(groups, counts=rows_by_group(records, group, len(groups)))


@dataclass(frozen=True)
class _RegionTask:
    """The fit of region `own`, complete in itself, so that a worker needs nothing else.

    `frame` bounds all regions. Their meshes so share one lattice, and their sites coincide in overlaps.
    """

    method: PointProcessMethod
    specification: Specification
    sequence: MarkSequence
    support: Support
    frame: shapely.Geometry
    tiles: list[regions.Tile]
    xy: Array
    table: Array
    seed: int
    own: int = 0

    def part(self, anchors: Array, own: int) -> Self:
        """From the task of the whole study, that of one region with its margin."""
        reach = self.tiles[own].reach
        rows = regions.within(reach, anchors)
        return replace(
            self, support=self.support.within(reach), xy=self.xy[rows], table=self.table[rows], own=own
        )

    def __call__(self, run: Runner = serial) -> tuple[Region, Array]:
        """The region, and the (draws, groups) records that it expects after blending."""
        support, finest = with_curves(self.support, self.xy), self.specification.finest
        streams = randomness.RegionStreams.of(self.seed, self.own, len(self.sequence.steps))
        root = Quadtree.covering(self.frame, finest)
        tree = resolution.adapt(root, support.area, self.xy, finest, MOST_MESH_CELLS)
        sites = support.sites(tree, self.method.regular_sites, np.random.default_rng(streams.sites))
        domain = Domain.of(support, sites, tree, self.tiles, self.own)
        site = support.locate(domain.sites, self.xy)
        data = RegionData(self.specification, self.sequence, domain, self.xy, site, self.table)
        region = self.method.fit_region(add_geography(data, support), streams, run)
        domain.mesh.forget()
        draws = range(self.specification.length.draws)
        if len(self.tiles) == 1:
            return region, np.ones((len(draws), len(region.groups)))
        return region, np.array([region.blended(draw).by_group() for draw in draws])
