"""Turn rows of cells, from text or a sheet, into a table: find the header, skip empty rows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import Note, counted
from geosynth.io.read.header import Row, has_row_names, is_filled, require_header
from geosynth.io.read.locations import hold_locations
from geosynth.io.read.names import tidy
from geosynth.io.read.table import HEAD_ROWS, Heading, Request, Table

_CHUNK_ROWS = 20_000


@dataclass(frozen=True)
class Merged:
    """A block of a sheet's cells, counted from 0, of which only the first holds the value."""

    rows: range
    columns: range


def read_grid(
    rows: Iterator[Row], request: Request, file: str, dtype: Any, merged: Sequence[Merged] | None = None
) -> Table:
    """The table in `rows`. Row numbers are those that a spreadsheet shows.

    `merged` is given for a sheet. Its cells cannot slip sideways as those of a text file can, so a short row
    or a remark in the margin is no fault there.
    """
    head = list(islice(rows, HEAD_ROWS))
    top = require_header(head, request, file)
    names, below, notes = [tidy(cell) for cell in head[top]], head[top + 1 :], []
    if merged is None and has_row_names(names, below):
        names = ["", *names]
        notes.append(
            Note(f"The header of {file} is a cell short, so the first column is taken as row names.")
        )
    locations = [
        name
        for i, name in enumerate(names)
        if name and hold_locations(row[i] for row in below if len(row) > i)
    ]
    heading = Heading([name for name in names if name], False, locations)
    places = [names.index(name) for name in request.columns(heading)]
    rows = chain(below, rows)
    blocks = [one for one in merged or () if one.rows.start > top and any(i in one.columns for i in places)]
    if blocks:
        rows = _unmerged(rows, top + 1, blocks, places)
        text = f"In {file}, the value of a merged cell counts for each row that it covers."
        notes.append(Note(text))
    frames, numbers, ragged = [], [], []
    seen, short = top + 1, 0
    width = max(place for place, name in enumerate(names) if name) + 1
    for chunk in _chunks(rows):
        limits.check_rows(file, seen + len(chunk))
        lengths = np.fromiter(map(len, chunk), int, len(chunk))
        long = np.zeros(len(chunk), dtype=bool)
        for i in np.flatnonzero(lengths != len(names)):
            long[i] = merged is None and any(map(is_filled, chunk[i][len(names) :]))
            chunk[i] = [*chunk[i], *[""] * (len(names) - lengths[i])]
        kept = np.array([is_filled(row[places[0]]) or any(map(is_filled, row)) for row in chunk], dtype=bool)
        cells = {names[i]: pd.Series(list(map(itemgetter(i), chunk)), dtype=dtype) for i in places}
        frames.append(pd.DataFrame(cells)[kept])
        numbers.append(np.flatnonzero(kept) + seen + 1)
        ragged.append(long[kept])
        short += int((lengths[kept] < width).sum())
        seen += len(chunk)
    if short and merged is None:
        text = f"{file} has {counted(short, 'row')} shorter than its header; the absent cells count as empty."
        notes.append(Note(text, warning=True))
    frame = pd.concat(frames, ignore_index=True)
    return Table(frame, heading, np.concatenate(numbers), ragged=np.concatenate(ragged), notes=tuple(notes))


def _unmerged(
    rows: Iterator[Row], first: int, blocks: Sequence[Merged], places: Sequence[int]
) -> Iterator[Row]:
    """The rows from number `first` on, with each block's value in those of its columns that are `places`."""
    starting = defaultdict(list)
    for block in blocks:
        starting[block.rows.start].append(block)
    open_blocks: dict[Merged, Any] = {}
    for number, row in enumerate(rows, first):
        cells = [*row, *[""] * (max(places) + 1 - len(row))]
        open_blocks = {block: value for block, value in open_blocks.items() if number in block.rows}
        open_blocks |= {block: cells[block.columns.start] for block in starting.get(number, ())}
        for block, value in open_blocks.items():
            for place in places:
                cells[place] = value if place in block.columns else cells[place]
        yield cells


def _chunks(rows: Iterator[Row]) -> Iterator[list[Row]]:
    """At least one, even if it is empty."""
    yield list(islice(rows, _CHUNK_ROWS))
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        yield chunk
