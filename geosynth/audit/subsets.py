"""How the audit stays linear: random subsets, one pass over the replicates, and summaries across them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from geosynth.randomness import some_rows
from geosynth.records import Array, Records

T = TypeVar("T")
RECORDS_PER_TASK = 30_000


def some_records(records: Records, most: int, rng: np.random.Generator) -> Records:
    return records if len(records) <= most else records.take(some_rows(len(records), most, rng))


def some_people(records: Records, most: int, rng: np.random.Generator) -> Array:
    """All rows of people drawn at random: about `most` rows, in order."""
    person = records.person_number
    people = int(person.max()) + 1
    return np.flatnonzero(np.isin(person, some_rows(people, max(most * people // len(records), 1), rng)))


def replicate_tasks(
    work: Callable[[int, Records], T], replicates: Sequence[Records], rows: int
) -> Iterator[Callable[[], list[T]]]:
    """Each reads some replicates of about so many `rows`, and gives their `work(index, replicate)`."""
    at_once = math.ceil(RECORDS_PER_TASK / rows)
    firsts = range(0, len(replicates), at_once)
    return (partial(_numbered, work, first, replicates[first : first + at_once]) for first in firsts)


def first_together(replicates: Sequence[Records], rows: int) -> Records:
    """The first replicates as one table, until it has so many rows."""
    first = [replicates[0]]
    while sum(map(len, first)) < rows and len(first) < len(replicates):
        first.append(replicates[len(first)])
    return Records.join(first)


def _numbered(work: Callable[[int, Records], T], first: int, batch: Sequence[Records]) -> list[T]:
    return [work(index, records) for index, records in enumerate(batch, first)]


def column_quantiles(table: Array, levels: Sequence[float]) -> Array:
    """`np.nanquantile(table, levels, axis=0)`, without its loop over columns. All-NaN columns give NaN."""
    result = np.empty((len(levels), table.shape[1]))
    width = max(2_000_000 // len(table), 1)
    for start in range(0, table.shape[1], width):
        ordered = np.sort(table[:, start : start + width], axis=0)
        place = np.outer(levels, np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0))
        below, above = (np.take_along_axis(ordered, f(place).astype(int), 0) for f in (np.floor, np.ceil))
        result[:, start : start + width] = below + (above - below) * (place % 1)
    return result


def mean_and_band(table: Array) -> Array:
    """The mean and the pointwise 95% band over replicates (rows), skipping NaN."""
    counted = (~np.isnan(table)).sum(axis=0)
    return np.vstack([share(np.nansum(table, axis=0), counted), column_quantiles(table, [0.025, 0.975])])


def share(part: Array, whole: Array) -> Array:
    """A ratio that is NaN where there is nothing to divide by."""
    return np.divide(part, whole, out=np.full(np.broadcast(part, whole).shape, np.nan), where=whole > 0)
