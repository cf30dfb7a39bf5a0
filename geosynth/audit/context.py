"""What the audit is told besides the records: the study, the steward's thresholds, and the hold-outs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from geosynth import randomness
from geosynth.audit.combining import Rule
from geosynth.audit.statistics import rounded
from geosynth.errors import InputError
from geosynth.randomness import some_rows
from geosynth.records import Array, Records

CEILINGS = {"type_s": "Type S", "type_a": "Type A", "membership": "Membership"}
NEIGHBOURS = 20


@dataclass(frozen=True)
class Context:
    """The study and the steward's thresholds. All lengths and geometries are in metres.

    Attributes
    ----------
    area : shapely polygon or multipolygon
        The study area.
    categorical : mapping
        Each categorical mark's labels by code, in the order of the columns of `Records.codes`.
    numeric : tuple of str
        The names of the columns of `Records.values`.
    times : mapping
        The kind of each of those that holds times, as in `geosynth.times`. The main one comes first.
    periods : mapping
        For each categorical mark that is a year, month or week, the day on which each label starts, or NaN.
    close : float, optional
        Two places are close when less than this far apart. See `default_close`.
    similar : mapping
        Two values of a numeric mark are similar when at most this far apart. See `default_similar`.
    edge_correction : bool
        Whether K allows for the neighbours that the edge of the area hides.
    zones : (labels, polygons), optional
        Where records are counted; square cells otherwise.
    places : mapping
        For each column that is filled by place, its labels and a function from positions to their numbers.
    pool : (addresses, 2) array, optional
        The address pool, for spatial k-anonymity in a partial synthesis.
    kept : tuple of str, optional
        In a partial synthesis, the marks left real, and "location" if the points are.
    pairing : sequence of int arrays, optional
        In a partial synthesis, for each replicate, the real record behind each row.
    ceilings : mapping
        Any of "type_s", "type_a" and "membership".
    rule : str
        The combining rule that the replicates need.
    coded : mapping
        For each label that holds the codes or the limits of a date or a number, the name of that.
    linked : str
        With `--linked`, the name of the id. `Records.person` then tells the units apart, real and synthetic.
    """

    area: Any
    categorical: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    numeric: tuple[str, ...] = ()
    times: Mapping[str, str] = field(default_factory=dict)
    periods: Mapping[str, Array] = field(default_factory=dict)
    close: float | None = None
    similar: Mapping[str, float] = field(default_factory=dict)
    edge_correction: bool = False
    zones: tuple[Any, Any] | None = None
    places: Mapping[str, tuple[Any, Callable[[Array], Array]]] = field(default_factory=dict)
    pool: Array | None = None
    kept: tuple[str, ...] | None = None
    pairing: Sequence[Array] | None = None
    ceilings: Mapping[str, float] = field(default_factory=dict)
    rule: Rule = "reiter"
    coded: Mapping[str, str] = field(default_factory=dict)
    linked: str = ""

    def __post_init__(self) -> None:
        if self.close is not None and not 0 < self.close < np.inf:
            raise InputError("--close must be a positive number of metres.")
        for name, tolerance in self.similar.items():
            if name not in self.numeric:
                raise InputError(f"--similar names {name!r}, which is not a numeric mark; see --numeric.")
            if not 0 <= tolerance < np.inf:
                raise InputError(f"--similar needs a number of zero or more for {name!r}.")
        for name, ceiling in self.ceilings.items():
            if name not in CEILINGS:
                raise InputError(f"There is no ceiling {name!r}; choose from {', '.join(CEILINGS)}.")
            chance = 0.5 if name == "membership" else 0
            if not chance < ceiling <= 1:
                raise InputError(f"The {name} ceiling must be above {chance} and at most 1.")

    @property
    def marks(self) -> list[str]:
        """The categorical ones, and then the numeric ones."""
        return [*self.categorical, *self.numeric]

    def is_time(self, mark: str) -> bool:
        """Whether it holds times or periods, which are compared as series."""
        return mark in self.times or mark in self.periods

    @property
    def size(self) -> float:
        """The side of a square as large as the study area."""
        return float(np.sqrt(self.area.area))

    @property
    def extent(self) -> float:
        """The longer side of the study area's bounding box."""
        west, south, east, north = self.area.bounds
        return float(max(east - west, north - south))


@dataclass(frozen=True)
class EarlierTrial:
    """An earlier release, made again from a hold-out's members. Its parts are as in `Holdout`."""

    covers: Array
    replicates: Sequence[Records]
    reference: Sequence[Records] = ()


@dataclass(frozen=True)
class Holdout:
    """Replicates made from `members` alone, and `outsiders` from the same population.

    Attributes
    ----------
    rows : int array, optional
        Which of the audited records the members are, and after them the outsiders, if they are too.
    reference : sequence of Records
        What the same synthesiser made of members and outsiders together, where it could be run on them.
    covers : bool array, optional
        Which of the members, and after them of the outsiders, the release is of, if not of all.
    earlier : sequence of EarlierTrial
        The releases that an intruder holds too.
    """

    members: Records
    outsiders: Records
    replicates: Sequence[Records]
    rows: Array | None = None
    reference: Sequence[Records] = ()
    covers: Array | None = None
    earlier: Sequence[EarlierTrial] = ()

    def covered(self) -> list[Records]:
        """The members and the outsiders whom the release is of."""
        if self.covers is None:
            return [self.members, self.outsiders]
        inside, outside = np.split(self.covers, [len(self.members)])
        return [self.members.take(inside), self.outsiders.take(outside)]


@dataclass(frozen=True)
class Thresholds:
    """The meaning of "close" and "similar" in one audit, with the defaults filled in."""

    close: float
    similar: Mapping[str, float]

    @classmethod
    def choose(cls, real: Records, context: Context) -> "Thresholds":
        similar = {
            name: float(context.similar[name]) if name in context.similar else default_similar(values)
            for name, values in zip(context.numeric, real.values.T, strict=True)
        }
        return cls(float(context.close or default_close(real.xy, context.extent)), similar)


def default_close(xy: Array, extent: float) -> float:
    """The typical record's reach to 20 others: at least 50 m, at most the paper's 2% of the extent."""
    return rounded(min(max(neighbourhood(xy), 50.0), 0.02 * extent), 2)


def default_similar(values: Array) -> float:
    """A quarter of the interquartile range, which for adults' ages is near the paper's 5 years."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0.0
    # Where most records share one value, such as zero, the spread is that of the distinct values.
    spread = np.ptp(np.quantile(known, [0.25, 0.75])) or np.ptp(np.quantile(np.unique(known), [0.25, 0.75]))
    return rounded(spread / 4, 1)


def neighbourhood(xy: Array) -> float:
    """The median distance from a record to its 20th nearest; infinite if there are too few."""
    if len(xy) <= NEIGHBOURS:
        return np.inf
    centres = xy[some_rows(len(xy), 5000, randomness.fixed())]
    return float(np.median(KDTree(xy, balanced_tree=False).query(centres, k=[NEIGHBOURS + 1])[0]))
