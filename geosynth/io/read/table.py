"""What every format is read into."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from geosynth.errors import Note
from geosynth.records import Array


@dataclass(frozen=True)
class Request:
    """What a caller wants from a table.

    Attributes
    ----------
    what : str
        The input's name in messages, such as "the area".
    pick : callable
        From the column names and whether there is a geometry, the columns to load. The rest stay on disk.
    is_header : callable
        Whether a row of cells could be the column names, which tells them from a title above.
    """

    what: str
    pick: Callable[[Sequence[Any], bool], Sequence[Any]]
    is_header: Callable[[Sequence[str]], bool]
    encoding: str | None = None


@dataclass(frozen=True)
class Table:
    """The chosen columns of a file or frame.

    Attributes
    ----------
    columns : list
        All names, loaded or not.
    numbers : int array
        Each row's number, as the analyst would find it.
    geometry : array of shapely geometries, or None
    ragged : bool array or None
        Rows with more cells than the header, whose values cannot be trusted.
    separator : str or None
        Set for delimited text, whose cells have no types.
    """

    frame: pd.DataFrame
    columns: Sequence[Any]
    numbers: Array
    geometry: Array | None = None
    crs: Any = None
    ragged: Array | None = None
    separator: str | None = None
    notes: tuple[Note, ...] = ()
