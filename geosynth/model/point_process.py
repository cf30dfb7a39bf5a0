"""What the default and the paper's method do alike: fit the marked point process to the records themselves.

They differ in which marks form the groups, and in the model of the groups' intensities. The other marks and
the times have the same models under both.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import shapely

from geosynth import randomness, times
from geosynth.errors import Note
from geosynth.geo import regions
from geosynth.geo.quadtree import Quadtree
from geosynth.geo.regions import Tiling
from geosynth.geo.support.base import Support
from geosynth.geo.support.domain import Domain
from geosynth.geo.zones import Sheet, Zoning
from geosynth.marks.cleaning import CleanColumns
from geosynth.marks.schema import Marks
from geosynth.model.knots.parts import KnotParts
from geosynth.model.locations.intensity import fit_zones, zoning_of
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.labels import learn_marks
from geosynth.model.marks.regression import fit_classes
from geosynth.model.marks.sequence import MarkSequence, count_groups
from geosynth.model.method import LearnedMarks, Method, Process
from geosynth.model.process import PointProcess
from geosynth.model.region import Intensity, Region, RegionData
from geosynth.model.rules.discovery import find_rules
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.model.specify import check_known, specify
from geosynth.model.streets import add_geography, with_curves
from geosynth.model.time.bursts import fit_bursts
from geosynth.model.time.outbreaks import fit_outbreaks
from geosynth.model.time.patterns import find_time_patterns
from geosynth.model.time.regression import fit_times, fit_zones_by_period
from geosynth.model.units.later import LaterData
from geosynth.options import Settings
from geosynth.parallel.executor import NOTHING, Delayed, Task, together
from geosynth.protection import resolution
from geosynth.protection.influence import hide_from_covariates
from geosynth.protection.people import rows_by_group, rows_to_fit
from geosynth.protection.thresholds import CROWD
from geosynth.randomness import RegionStreams
from geosynth.records import Array, Records

# The basis is dense in the cells, so their number bounds a region's time and memory.
MOST_MESH_CELLS = 2600


class PointProcessMethod(Method):
    combining_rule = "reiter"
    by_region = secret_seed = True
    # The family of a numeric mark for which the user names none.
    family: ClassVar[str]
    # Whether the intensity is a field on knots, which is integrated over a regular grid. If not, it is a
    # field on the mesh, and the cells follow that.
    on_knots: ClassVar[bool]

    @abstractmethod
    def leading_marks(self, candidates: Mapping[int, MarkSpecification]) -> list[int]:
        """The columns whose combinations of labels are the groups. Every other mark is drawn in turn."""

    @abstractmethod
    def fit_intensity(
        self, data: RegionData, knots: KnotParts | None, streams: RegionStreams
    ) -> Delayed[Intensity]:
        """Of each group over one region. There are `knots` if the method is `on_knots`."""

    def refine(self, data: RegionData, region: Region, rng: np.random.Generator) -> Region:
        """Whatever is fitted by simulating from a region whose chains have run."""
        return region

    @abstractmethod
    def limit_of_detail(self, specification: Specification) -> str:
        """What the codebook says of how fine the fields are."""

    def learn_marks(self, columns: CleanColumns, settings: Settings) -> LearnedMarks:
        return learn_marks(columns, settings.min_count)

    def specify(
        self, marks: Marks, records: Records, support: Support, settings: Settings
    ) -> tuple[Specification, list[Note]]:
        return specify(marks, records, support, settings, self.family)

    def with_rules_of(
        self,
        specification: Specification,
        marks: Marks,
        records: Records,
        support: Support,
        settings: Settings,
    ) -> Specification:
        return replace(specification, rules=find_rules(marks, records, specification, settings, support.area))

    def fit(
        self,
        marks: Marks,
        records: Records,
        specification: Specification,
        support: Support,
        tiling: Tiling,
        seed: int,
    ) -> Delayed[Process]:
        return self.fit_points(records, specification, support, tiling, seed)

    def fit_points(
        self,
        records: Records,
        specification: Specification,
        support: Support,
        tiling: Tiling,
        seed: int,
        later: LaterData | None = None,
    ) -> Delayed[PointProcess]:
        """If the records are the first rows of units, each region also fits their `later` ones."""
        leading = self.leading_marks(specification.may_lead)
        people, released = _one_row_a_person(records, specification, leading, seed)
        table = specification.for_the_fit(people.table)
        # A fixed order, so that the fit holds no trace of the input's.
        order = np.lexsort([*people.xy.T, *table.T[::-1]])
        xy, table, later = people.xy[order], table[order], later and later.take(order)
        sequence = MarkSequence.of(table, specification, leading)
        sequence = replace(sequence, time_patterns=find_time_patterns(sequence, specification, table))
        anchors = regions.anchors(support.area, xy)
        tiles = regions.tile(support.area, anchors, tiling.given, tiling.most, specification.finest)
        whole = _RegionTask(
            self, specification, sequence, support, support.area.envelope, tiles, xy, table, seed, later
        )

        def join(fitted: list[tuple[Region, Array]]) -> PointProcess:
            masses = np.stack([mass for _, mass in fitted], axis=1)
            parts = tuple(region for region, _ in fitted)
            return PointProcess(specification, replace(sequence, groups=released), parts, masses)

        if len(tiles) == 1:
            return whole.chains().then(lambda fitted: join([fitted]))
        return Delayed(
            _RegionTasks(whole, anchors), join, (specification, xy, table, support, tiles, seed, later)
        )

    def fit_region(self, data: RegionData, streams: RegionStreams, zones: Sequence[Sheet]) -> Delayed[Region]:
        """The parts of a region are independent a posteriori, so all their chains can run at once.

        Every mark that is drawn in turn has a regression of its classes. Under the Gaussian and Poisson
        families that only says whether a value is missing, and a regression on knots gives the value.
        """
        steps, seeds = data.sequence.steps, iter(streams.marks)
        needs_knots = self.on_knots or any(step.family != "auto" for step in steps)
        knots = KnotParts.of(data, streams.knots) if needs_knots else None
        intensity = self.fit_intensity(data, knots, streams)
        values = [knots.mark(position, next(seeds)) if knots else NOTHING for position in range(len(steps))]
        classes = [fit_classes(data, position, next(seeds)) for position in range(len(steps))]
        in_time = fit_times(data, randomness.children(streams.simulation, 1)[0])

        def assemble(parts: tuple[Any, ...]) -> Region:
            (dates, hours), regressions, values, intensity = parts
            designs, classes = (tuple(one[half] for one in regressions) for half in (0, 1))
            region = Region(data.domain, data.groups, intensity, classes, values, None, dates, hours, designs)
            rng = np.random.default_rng(streams.simulation)
            own, zoning = data, None
            if zones and not self.on_knots:
                zoning = zoning_of(data, region, zones, rng)
                region = fit_zones(data, region, zoning, rng)
                own = replace(data, domain=region.domain, site=zoning.parent.searchsorted(data.site))
            return _with_clusters_in_time(own, self.refine(own, region, rng), zoning, rng)

        return together(in_time, together(*classes), together(*values), intensity).then(assemble)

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
        if len(drawn) > 1:
            limits.append(
                "An interaction or a threshold that the real records show only weakly may be absent here, so "
                "do not conclude that there is none."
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


def _with_clusters_in_time(
    data: RegionData, region: Region, zoning: Zoning | None, rng: np.random.Generator
) -> Region:
    """Outbreaks, the zones' periods, and bursts for the clustering still missing. The rest must be fitted."""
    if region.dates is None:
        return region
    dates = replace(region.dates, outbreaks=fit_outbreaks(data, region.dates, rng))
    if zoning is not None:
        dates = fit_zones_by_period(data, dates, zoning, rng)
    return replace(region, dates=replace(dates, bursts=fit_bursts(data, replace(region, dates=dates), rng)))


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
    later: LaterData | None = None
    own: int = 0

    def part(self, anchors: Array, own: int) -> Self:
        """From the task of the whole study, that of one region with its margin."""
        reach = self.tiles[own].reach
        rows = regions.within(reach, anchors)
        support, later = self.support.within(reach), self.later and self.later.take(rows)
        return replace(self, support=support, xy=self.xy[rows], table=self.table[rows], later=later, own=own)

    def __call__(self) -> tuple[Region, Array]:
        return self.chains().compute()

    def chains(self) -> Delayed[tuple[Region, Array]]:
        """The region, and the (draws, groups) records that it expects after blending."""
        support, finest = with_curves(self.support, self.xy), self.specification.finest
        streams = RegionStreams.of(self.seed, self.own, len(self.sequence.steps))
        root = Quadtree.covering(self.frame, finest)
        tree = resolution.adapt(root, support.area, self.xy, finest, MOST_MESH_CELLS)
        sites = support.sites(tree, self.method.on_knots, np.random.default_rng(streams.sites))
        domain = Domain.of(support, sites, tree, self.tiles, self.own)
        domain, site = hide_from_covariates(domain, support.locate(domain.sites, self.xy))
        if self.later:  # The units that have later rows may be few where units are many.
            domain, _ = hide_from_covariates(domain, site[np.unique(self.later.host)])
        data = RegionData(self.specification, self.sequence, domain, self.xy, site, self.table)
        data = add_geography(data, support)
        later = (
            self.later.fit(data, randomness.sequence(self.seed, "later rows", self.own))
            if self.later
            else NOTHING
        )
        return together(self.method.fit_region(data, streams, support.zones), later).then(
            lambda parts: self._with_masses(replace(parts[0], later=parts[1]))
        )

    def _with_masses(self, region: Region) -> tuple[Region, Array]:
        region.domain.mesh.forget()
        draws = range(self.specification.length.draws)
        if len(self.tiles) == 1:
            return region, np.ones((len(draws), len(region.groups)))
        return region, np.array([region.blended(draw).by_group() for draw in draws])


@dataclass(frozen=True)
class _RegionTasks(Sequence[Task]):
    """A task for each region. It is made only when a worker is free, since it holds a copy of its records."""

    whole: _RegionTask
    anchors: Array

    def __len__(self) -> int:
        return len(self.whole.tiles)

    def __getitem__(self, own: int) -> Task:  # type: ignore[override]
        return self.whole.part(self.anchors, own)
