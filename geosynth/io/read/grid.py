"""Turn rows of cells, from text or a sheet, into a table: find the header, skip empty rows."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.io.read.names import tidy
from geosynth.io.read.table import Request, Table

Row = Sequence[Any]

HEAD_ROWS = 100
_CHUNK_ROWS = 20_000
_NUMBER = re.compile(r"[-+]?\d[\d.,]*")


def read_grid(rows: Iterator[Row], request: Request, file: str, dtype: Any) -> Table:
    """The table in `rows`. Row numbers are those that a spreadsheet shows."""
    head = list(islice(rows, HEAD_ROWS))
    top = _header_row(head, request, file)
    names = [tidy(cell) for cell in head[top]]
    wanted = list(dict.fromkeys(request.pick([name for name in names if name], False)))
    places = [names.index(name) for name in wanted]
    frames, numbers, ragged = [], [], []
    seen, short = top + 1, 0
    width = max(place for place, name in enumerate(names) if name) + 1
    for chunk in _chunks(head[top + 1 :], rows):
        limits.check(f"rows in {file}", seen + len(chunk), limits.ROWS, "Split the file by region.")
        lengths = np.fromiter(map(len, chunk), int, len(chunk))
        long = np.zeros(len(chunk), dtype=bool)
        for i in np.flatnonzero(lengths != len(names)):
            long[i] = any(map(_filled, chunk[i][len(names) :]))
            chunk[i] = [*chunk[i], *[""] * (len(names) - lengths[i])]
        kept = np.array([_filled(row[places[0]]) or any(map(_filled, row)) for row in chunk], dtype=bool)
        cells = {names[i]: pd.Series(list(map(itemgetter(i), chunk)), dtype=dtype) for i in places}
        frames.append(pd.DataFrame(cells)[kept])
        numbers.append(np.flatnonzero(kept) + seen + 1)
        ragged.append(long[kept])
        short += int((lengths[kept] < width).sum())
        seen += len(chunk)
    notes = []
    if short:
        text = f"{file} has {counted(short, 'row')} shorter than its header; the absent cells count as empty."
        notes.append(Note(text, warning=True))
    frame = pd.concat(frames, ignore_index=True)
    columns = [name for name in names if name]
    return Table(frame, columns, np.concatenate(numbers), ragged=np.concatenate(ragged), notes=tuple(notes))


def find_header(head: Sequence[Row], is_header: Callable[[Sequence[str]], bool]) -> int | None:
    """The first row that names what the caller needs."""
    return next((i for i, row in enumerate(head) if is_header([tidy(cell) for cell in row])), None)


def _header_row(head: Sequence[Row], request: Request, file: str) -> int:
    top = find_header(head, request.is_header)
    if top is not None:
        return top
    # The caller will refuse this table and list its columns, so a row of data must not pass for names.
    filled = [sum(map(_filled, row)) for row in head]
    if not any(filled):
        raise InputError(f"{file} is empty. Export the data again.")
    top = next(i for i, count in enumerate(filled) if count > 0.75 * max(filled))
    words = (word for cell in head[top] for word in re.split(r"[\s;|()]+|,(?!\d)", tidy(cell)))
    if any(_NUMBER.fullmatch(word) and not re.fullmatch(r"\d{1,4}", word) for word in words):
        raise InputError(
            f"{file} has no header row that names its coordinates. Add one, such as longitude,latitude, "
            "with commas, semicolons, tabs or | between the cells; or name the columns with --x and --y."
        )
    return top


def _chunks(first: list[Row], rest: Iterator[Row]) -> Iterable[list[Row]]:
    yield first
    while chunk := list(islice(rest, _CHUNK_ROWS)):
        yield chunk


def _filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip(" \t\xa0\x1a"))
