"""The records of one region, and what is to be fitted to them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geosynth.geo.support.domain import Domain
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.sequence import MarkSequence
from geosynth.model.region import Batch
from geosynth.model.specification import Specification
from geosynth.protection import influence
from geosynth.records import Array


@dataclass(frozen=True)
class RegionData:
    """`xy`, `site` and `released` hold each record's position, its site and its marks."""

    specification: Specification
    sequence: MarkSequence
    domain: Domain
    xy: Array
    site: Array
    released: Array

    @cached_property
    def table(self) -> Array:
        """The marks as the steps see them, with gaps for times."""
        timeline = self.sequence.timeline
        return timeline.as_gaps(self.released) if timeline.drawn else self.released

    @property
    def batch(self) -> Batch:
        return Batch(self.site, self.xy, self.group, self.table)

    @cached_property
    def group(self) -> Array:
        return self.sequence.group_of(self.table)

    @cached_property
    def groups(self) -> Groups:
        shared = self.sequence.groups
        return replace(shared, counts=np.bincount(self.group, minlength=len(shared)))

    @property
    def covariates(self) -> Array:
        return self.domain.sites.covariates[self.site]

    @cached_property
    def group_weights(self) -> Array:
        """(groups,). They follow the whole file's counts, as an intruder sees all regions together."""
        return influence.group_weights(self.sequence.groups.counts)

    @property
    def mark_allowance(self) -> influence.Allowance:
        return influence.for_mark(len(self.xy), self.specification.detail, len(self.sequence.steps))
