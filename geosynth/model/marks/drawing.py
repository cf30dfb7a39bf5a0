"""Giving records that have a place and a group their other marks, so that every row keeps the rules."""

import numpy as np

from geosynth.errors import InputError
from geosynth.model.marks.groups import forbidden
from geosynth.model.marks.sequence import MarkSequence
from geosynth.model.region import Batch, Region
from geosynth.model.specification import Specification
from geosynth.model.time.dates import Leaders, Variates
from geosynth.model.time.drawing import draw_times
from geosynth.records import Array, chunks

ROWS_AT_ONCE = 50_000
# How often a record's marks are drawn again before its rules are taken to allow none.
ATTEMPTS = 50


def blank_table(specification: Specification, sequence: MarkSequence, group: Array) -> Array:
    """(records, marks), with only the groups' labels filled in."""
    table = np.zeros((len(group), len(specification.marks)))
    table[:, sequence.groups.columns] = sequence.groups.codes[group]
    return table


def draw_steps(
    sequence: MarkSequence,
    region: Region,
    draw: int,
    first: int,
    shares: list[Array],
    batch: Batch,
    rng: np.random.Generator,
) -> None:
    """The steps from `first` on, once. Times are left as gaps."""
    for position in range(first, len(sequence.steps)):
        values = region.draw_step(sequence, position, draw, shares[position], batch, rng)
        batch.table[:, sequence.steps[position].column] = values


def finish(
    sequence: MarkSequence,
    region: Region,
    draw: int,
    batch: Batch,
    variates: Variates | None,
    rng: np.random.Generator,
) -> None:
    """The times and the derived marks, once all steps are drawn."""
    if sequence.timeline.drawn:
        draw_times(sequence, region, draw, batch, variates, rng)
    sequence.rules.derive(batch.table, batch.xy, rng)


def breaks_a_rule(sequence: MarkSequence, table: Array) -> Array:
    impossible = sequence.impossible
    return forbidden(table[:, : impossible.shape[1]], impossible) | sequence.rules.broken(table)


def fill(
    specification: Specification,
    sequence: MarkSequence,
    region: Region,
    draw: int,
    first: int,
    shares: list[Array],
    batch: Batch,
    rng: np.random.Generator,
) -> None:
    """The steps from `first` on, the times and the derived marks. A row that breaks a rule starts again."""
    table, waiting = batch.table, np.arange(len(batch.site))
    for attempt in range(ATTEMPTS):
        variates = _variates(region, batch.xy, in_bursts=attempt == 0, rng=rng)
        for rows in chunks(waiting, ROWS_AT_ONCE):
            part = batch.take(rows)
            draw_steps(sequence, region, draw, first, shares, part, rng)
            finish(sequence, region, draw, part, variates and variates.take(rows), rng)
            table[rows] = part.table
        if not len(waiting := waiting[breaks_a_rule(sequence, table[waiting])]):
            return
    if forbidden(table[waiting, : specification.categorical], sequence.impossible).any():
        raise InputError(
            "The rules of --impossible leave no possible label for some combination of the other marks. "
            "Declare that combination impossible as well."
        )
    _borrow_marks(specification, sequence, batch, waiting, rng)


def _variates(region: Region, xy: Array, in_bursts: bool, rng: np.random.Generator) -> Variates | None:
    if region.dates is None:
        return None
    bursts = region.dates.bursts
    if bursts and in_bursts:
        return bursts.variates(Leaders.among(xy, rng), rng)
    return Variates.fresh(len(xy), rng)


def _borrow_marks(
    specification: Specification, sequence: MarkSequence, batch: Batch, stuck: Array, rng: np.random.Generator
) -> None:
    """Two labels can have ranges that exclude each other. A record with both takes a sound one's marks."""
    sound = np.setdiff1d(np.arange(len(batch.site)), stuck)
    if specification.partial or not len(sound):
        raise InputError(
            f"For {len(stuck):,} records, no values were found that keep the rules, which --dry-run lists. "
            "Name all the columns of a rule in --synthesize, or release fewer of them."
        )
    borrowed = batch.table[rng.choice(sound, len(stuck))]
    sequence.rules.derive(borrowed, batch.xy[stuck], rng)
    batch.table[stuck] = borrowed
