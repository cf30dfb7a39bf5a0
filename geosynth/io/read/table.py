"""What every format is read into, and how the bare rows of a text file or a sheet become that."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from operator import itemgetter
from typing import Any, Self

import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.io.names import tidy
from geosynth.io.read.locations import find_pairs, find_shape, hold_locations, is_location, is_shape
from geosynth.records import Array

# The rows that are searched for the header, and for columns of locations.
HEAD_ROWS = 100
_CHUNK_ROWS = 20_000

Row = Sequence[Any]


@dataclass(frozen=True)
class Heading:
    """What is known of a table before its columns are loaded.

    Attributes
    ----------
    columns : list
        All names.
    spatial : bool
        Whether the source has a geometry of its own.
    locations : list
        If not, the columns whose first cells hold geometries or pairs of coordinates.
    """

    columns: Sequence[Any]
    spatial: bool = False
    locations: Sequence[Any] = ()

    @classmethod
    def of_table(cls, first_rows: pd.DataFrame) -> Self:
        locations = [name for name, cells in first_rows.items() if hold_locations(cells)]
        return cls(list(first_rows.columns), False, locations)

    @property
    def location(self) -> Any:
        """The column of whole locations, by its contents and then by its name; None if that is not clear."""
        return self.locations[0] if len(self.locations) == 1 else find_shape(self.locations or self.columns)


@dataclass(frozen=True)
class Request:
    """What a caller wants from a table.

    Attributes
    ----------
    what : str
        The input's name in messages, such as "the area".
    pick : callable
        From the heading, the columns to load. The rest stay on disk.
    is_header : callable
        Whether a row of cells could be the column names, which tells them from a title above.
    layer : str or None
        The layer or sheet that the user named.
    prefer, layer_type : str or None
        Failing that, the layer of this name is taken, or the only one of a type such as "LineString".
    """

    what: str
    pick: Callable[[Heading], Sequence[Any]]
    is_header: Callable[[Sequence[str]], bool]
    encoding: str | None = None
    layer: str | None = None
    prefer: str | None = None
    layer_type: str | None = None

    def columns(self, heading: Heading) -> list[Any]:
        """The columns to load, once each."""
        return list(dict.fromkeys(self.pick(heading)))


@dataclass(frozen=True)
class ValueLabels:
    """The words that a statistics package shows for a column's codes, and whether they form a scale."""

    words: Mapping[Any, str]
    ordered: bool = False


@dataclass(frozen=True)
class Table:
    """The chosen columns of a file or frame.

    Attributes
    ----------
    row_numbers : int array
        Each row's number, as the analyst would find it.
    geometry : array of shapely geometries, or None
    ragged : bool array or None
        Rows with more cells than the header, whose values cannot be trusted.
    separator : str or None
        Set for delimited text, whose cells have no types.
    value_labels : dict
        By column. `frame` holds the codes.
    """

    frame: pd.DataFrame
    heading: Heading
    row_numbers: Array
    geometry: Array | None = None
    crs: Any = None
    ragged: Array | None = None
    separator: str | None = None
    notes: tuple[Note, ...] = ()
    value_labels: Mapping[Any, ValueLabels] = field(default_factory=dict)

    @property
    def columns(self) -> Sequence[Any]:
        """All names, loaded or not."""
        return self.heading.columns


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
    top = _require_header(head, request, file)
    names, below, notes = [tidy(cell) for cell in head[top]], head[top + 1 :], []
    if merged is None and _has_row_names(names, below):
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


# Finding the row that names the columns.

_NUMBER = re.compile(r"[-+]?\d[\d.,]*")
_DECIMAL = re.compile(r"[-+]?\d+[.,]\d+")
_COORDINATE = re.compile(r"[-+]?(?:\d+[.,]\d{3,}|\d{5,}(?:[.,]\d+)?)")


def is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip(" \t\xa0\x1a"))


def header_by_name(head: Sequence[Row], request: Request) -> int | None:
    """The first row that names what the caller needs. A record can hold the word POINT, and is not that."""
    rows = ([tidy(cell) for cell in row] for row in head)
    return next((i for i, row in enumerate(rows) if request.is_header(row) and not _is_record(row)), None)


def _is_record(row: Sequence[str]) -> bool:
    """Whether it holds a location, even as WKT that was cut at its spaces."""
    cut = (" ".join(row[place : place + 3]) for place in range(len(row)))
    return _has_values(row) and (any(map(is_location, row)) or any(map(is_shape, cut)))


def header_by_content(head: Sequence[Row]) -> int | None:
    """The row that stands over a column of locations, whatever it calls them."""
    for first, row in enumerate(head):
        for place, cell in enumerate(row):
            column = (below[place] for below in head[first:] if len(below) > place)
            if is_location(cell) and hold_locations(column):
                return _fullest_names(head[:first], place)
    return None


def _fullest_names(above: Sequence[Row], place: int) -> int | None:
    """The fullest row of mere names that reaches column `place`, or the one before, as R's header does."""
    reaching = [i for i, row in enumerate(above) if any(map(is_filled, row[max(place - 1, 0) :]))]
    names = [i for i in reaching if not _has_values(above[i])]
    return max(names, key=lambda i: sum(map(is_filled, above[i])), default=None)


def find_header(head: Sequence[Row], request: Request) -> int | None:
    top = header_by_name(head, request)
    return header_by_content(head) if top is None else top


def _require_header(head: Sequence[Row], request: Request, file: str) -> int:
    """As `find_header`; failing that, the first full row."""
    top = find_header(head, request)
    if top is not None:
        return top
    # The caller will refuse this table and list its columns, so a row of data must not pass for names.
    filled = [sum(map(is_filled, row)) for row in head]
    if not any(filled):
        raise InputError(f"{file} is empty. Export the data again.")
    top = next(i for i, count in enumerate(filled) if count > 0.75 * max(filled))
    if _has_values(head[top]):
        raise InputError(
            f"{file} has no header row that names its coordinates. Add one, such as longitude,latitude, "
            "with commas, semicolons, tabs or | between the cells; or name the columns with --x and --y."
        )
    return top


def _has_row_names(header: Row, below: Sequence[Row]) -> bool:
    """Whether each row starts with a name of its own that the header leaves out, as R writes tables."""
    rows = [row for row in below if any(map(is_filled, row))]
    longer = [row for row in rows if len(row) == len(header) + 1]
    if len(longer) <= 0.9 * len(rows):
        return False
    axes = [header.index(name) for pair in find_pairs(header) for name in (pair.x, pair.y)]
    as_named, shifted = (
        sum(all(_COORDINATE.fullmatch(tidy(row[place + shift])) for place in axes) for row in longer)
        for shift in (0, 1)
    )
    if abs(shifted - as_named) > len(longer) / 20:  # The coordinates show where they lie.
        return shifted > as_named
    if not any(is_filled(row[-1]) for row in longer):  # A separator at the end of each row.
        return False
    names = [tidy(row[0]) for row in longer]
    # R calls the copies of row 7 "7.1" and "7.2", but a column of decimals is data.
    decimals = sum(bool(_DECIMAL.fullmatch(name)) for name in names)
    return len(set(names)) == len(names) and decimals < len(names) / 2


def _has_values(row: Row) -> bool:
    words = (word for cell in row for word in re.split(r"[\s;|()]+|,(?!\d)", tidy(cell)))
    numbers = any(_NUMBER.fullmatch(word) and not re.fullmatch(r"\d{1,4}", word) for word in words)
    return numbers or any(map(is_location, row))
