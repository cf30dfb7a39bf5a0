"""What every format is read into."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from geosynth.errors import Note
from geosynth.io.read.locations import hold_locations
from geosynth.records import Array

# The rows that are searched for the header, and for columns of locations.
HEAD_ROWS = 100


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
    layer_type : str or None
        Such as "LineString". Of several layers, the only one of that type is taken unasked.
    """

    what: str
    pick: Callable[[Heading], Sequence[Any]]
    is_header: Callable[[Sequence[str]], bool]
    encoding: str | None = None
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
    numbers : int array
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
    numbers: Array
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
