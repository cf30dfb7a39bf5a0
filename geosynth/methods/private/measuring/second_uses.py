"""What a table also tells of an earlier variable. It is the same answer, and so costs nothing more."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geosynth.methods.private.answers import EVERYONE, NoisyTable
from geosynth.methods.private.axes import Intervals
from geosynth.methods.private.measuring.coarse_classes import has_seasons, month_shares
from geosynth.methods.private.measuring.variable_plan import Planned


def row_sums(plan: list[Planned], tables: list[tuple[NoisyTable, ...]]) -> Iterator[NoisyTable]:
    """The groups' sizes again, from the tables by group that count every record."""
    for table in (table for one, own in zip(plan, tables, strict=True) if one.is_whole for table in own):
        if table.parent == 0:
            groups, columns = table.counts.shape
            sums, scale = table.counts.sum(axis=1), table.scale * columns**0.5
            yield NoisyTable(sums[None], scale, np.eye(groups), EVERYONE, np.zeros(1, int))


def with_seasons(plan: list[Planned], tables: list[tuple[NoisyTable, ...]]) -> list[tuple[NoisyTable, ...]]:
    """A date's stretches also get the table of months by group, whose variable comes next."""
    tables = list(tables)
    for position, classes in enumerate(one.classes for one in plan):
        if isinstance(classes, Intervals) and has_seasons(classes):
            shares = np.pad(month_shares(classes), ((0, int(classes.missing)), (0, 0)))
            by_group = [table for table in tables[position + 1] if table.parent == 0]
            tables[position] += tuple(replace(table, worth=shares @ table.worth) for table in by_group)
    return tables
