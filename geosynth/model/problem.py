"""The records of one region, and what is to be fitted to them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geosynth.model.groups import Groups
from geosynth.model.specification import Ground, Specification
from geosynth.model.steps import Outline
from geosynth.records import Array


@dataclass(frozen=True)
class Problem:
    """`site` is the site of each record, and `table` its marks."""

    specification: Specification
    outline: Outline
    ground: Ground
    xy: Array
    site: Array
    table: Array

    @cached_property
    def group(self) -> Array:
        return self.outline.group_of(self.table)

    @cached_property
    def groups(self) -> Groups:
        shared = self.outline.groups
        return replace(shared, counts=np.bincount(self.group, minlength=len(shared)))

    @property
    def covariates(self) -> Array:
        return self.ground.sites.covariates[self.site]
