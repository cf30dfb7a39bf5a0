"""Records as plain arrays, the form that the model and the audit share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# What the points are called where they are listed among the marks, as in `--synthesize`.
LOCATION = "location"


@dataclass(frozen=True)
class Records:
    """Real or synthetic records.

    Attributes
    ----------
    xy : (n, 2) float array
        Positions in true metres.
    codes : (n, categorical marks) int array
        Each label's position among its mark's levels. A missing label is a level too.
    values : (n, numeric marks) float array
        NaN where missing.
    person : (n,) int array, optional
        Equal for the rows of one person. Without it, each row is a person. With `--linked`, a person is a
        whole unit, and synthetic records have one too. No two replicates then share a number.
    """

    xy: Array
    codes: Array
    values: Array
    person: Array | None = None

    def __len__(self) -> int:
        return len(self.xy)

    @property
    def table(self) -> Array:
        """A new (n, marks) float array: the codes, then the values."""
        return np.column_stack([self.codes, self.values]).astype(float)

    @property
    def person_number(self) -> Array:
        """(n,): each row's person, numbered from zero."""
        if self.person is None:
            return np.arange(len(self))
        return np.unique(self.person, return_inverse=True)[1]

    def people_with_values(self) -> Array:
        """(numeric marks,): how many people have a value. Each counts for the share of their rows that do."""
        person = self.person_number
        return (1 / np.bincount(person)[person]) @ ~np.isnan(self.values)

    def take(self, rows: Array | slice) -> Self:
        person = None if self.person is None else self.person[rows]
        return type(self)(self.xy[rows], self.codes[rows], self.values[rows], person)

    def one_row_each(self, rng: np.random.Generator) -> Array:
        """One of each person's rows, by `person_number`, drawn by a lot that ignores their order."""
        if self.person is None:
            return np.arange(len(self))
        rows = rng.permutation(np.lexsort([self.person, *self.table.T, *self.xy.T]))
        return rows[np.unique(self.person[rows], return_index=True)[1]]

    @classmethod
    def from_table(cls, xy: Array, table: Array, categorical: int) -> Self:
        """The way back from `table`, whose first so many columns are codes."""
        return cls(xy, table[:, :categorical].astype(np.int32), table[:, categorical:])

    @classmethod
    def join(cls, parts: Sequence["Records"]) -> Self:
        persons = [part.person for part in parts if part.person is not None]
        return cls(
            np.concatenate([part.xy for part in parts]),
            np.concatenate([part.codes for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate(persons) if len(persons) == len(parts) else None,
        )


def chunks(rows: Array, size: int) -> Iterator[Array]:
    """`rows` in runs of at most `size`, for work whose memory would otherwise grow with the file."""
    return (rows[start : start + size] for start in range(0, len(rows), size))
