"""What the model is asked to be, in arrays and numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from geosynth.model.mcmc.chains import ChainLength
from geosynth.model.rules.rulebook import RuleBook
from geosynth.model.units.linking import Linking
from geosynth.records import LOCATION, Array


@dataclass(frozen=True)
class MarkSpecification:
    """A categorical mark has `levels`; a numeric one has none.

    For a column of times, `time` is its kind and `step` its precision in seconds. A period has `first_days`
    for its labels.
    """

    name: str
    levels: int = 0
    ordered: bool = False
    decimals: int | None = None
    family: str = "auto"
    bounds: tuple[float, float] = (-np.inf, np.inf)
    time: str = ""
    step: int = 0
    first_days: tuple[float, ...] = ()


@dataclass(frozen=True)
class Specification:
    """
    Attributes
    ----------
    marks : tuple
        One per column of the records' table: the categorical marks, then the numeric ones.
    impossible : (rules, categorical marks) int array
        Combinations that are never drawn; -1 matches any level.
    census : int
        The people in the whole file, also when only some of them are fitted.
    kept : tuple of int
        The marks that stay real, in a partial synthesis; `location_kept` likewise.
    finest : float
        The finest scale that the fields may learn, in metres.
    method : str
        The name of the method that fits and draws it.
    knots, spatial_range, smoothness : int, float or str, float
        Of whatever is fitted on knots.
    independent : bool
        Whether the groups' fields borrow nothing from each other.
    replace : bool
        Whether a site can be drawn twice in one replicate.
    detail : float
        Scales the limit on what the fields may learn, and divides its price; one is the default.
    rules : RuleBook
        What every row keeps, besides `impossible`.
    on_streets, sources : bool, tuple of str
        Whether the support is a street network, and the names of the sources whose distance counts.
    epsilon, delta, person_cap : float, float, int
        As in `Guarantee`. They are zero unless the method is the private one, whose `census` is zero.
    interactions : tuple of tuples
        For each term of `--keep`, the sorted columns of its marks and of its outcome. Each has two or more.
    linking : Linking or None
        With `--linked`, how the rows of a unit belong together.
    """

    marks: tuple[MarkSpecification, ...]
    impossible: Array
    census: int
    finest: float
    kept: tuple[int, ...]
    location_kept: bool
    method: str
    knots: int
    spatial_range: float | str
    smoothness: float
    independent: bool
    replace: bool
    length: ChainLength
    detail: float = 1.0
    rules: RuleBook = field(default_factory=RuleBook)
    on_streets: bool = False
    sources: tuple[str, ...] = ()
    epsilon: float = 0.0
    delta: float = 0.0
    person_cap: int = 0
    interactions: tuple[tuple[int, ...], ...] = ()
    linking: Linking | None = None

    @property
    def categorical(self) -> int:
        return self.impossible.shape[1]

    @property
    def partial(self) -> bool:
        return bool(self.kept) or self.location_kept

    @property
    def may_lead(self) -> dict[int, MarkSpecification]:
        """The marks that can form the groups, by column. In a partial synthesis, only kept ones can."""
        columns = self.kept if self.partial else range(len(self.marks))
        free = (column for column in columns if column not in self.rules.derived_columns)
        return {column: self.marks[column] for column in free if self.marks[column].levels}

    def for_the_fit(self, table: Array) -> Array:
        """A copy, in which a value beyond its bounds or its rules' range counts as at the end of that."""
        table = self.rules.within_ranges(table)
        for column, mark in enumerate(self.marks):
            table[:, column] = np.clip(table[:, column], *mark.bounds)
        return table

    @property
    def kept_names(self) -> tuple[str, ...]:
        """What a partial synthesis leaves real."""
        return kept_names([mark.name for mark in self.marks], self.kept, self.location_kept)


def kept_names(marks: Sequence[str], kept: Sequence[int], location_kept: bool) -> tuple[str, ...]:
    names = tuple(marks[column] for column in kept)
    return (LOCATION, *names) if location_kept else names
