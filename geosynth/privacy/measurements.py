"""All that is known of the records once the curator has answered. The model is built from this alone."""

from dataclasses import dataclass

import numpy as np

from geosynth.geo.quadtree import Quadtree
from geosynth.geo.support.base import Sites
from geosynth.geo.zones import Sheet
from geosynth.guarantee import Entry
from geosynth.marks.schema import Marks
from geosynth.privacy.partitions import Intervals, LabelSets
from geosynth.records import Array

# The parent of a table whose rows are not the classes of one variable.
EVERYONE, PLACE, SEVERAL = -1, -2, -3


@dataclass(frozen=True)
class NoisyTable:
    """Counts with Laplace noise of that `scale`: a variable, by the rows into which its `parent` falls.

    Attributes
    ----------
    counts : (rows, columns) array
    contribution : (classes, columns) array
        What a record of each of the variable's classes adds to each column.
    parent : int
        EVERYONE, PLACE, or the position of an earlier variable.
    row_of : int array
        The row of each site, or of each of the parent's classes; negative for none.
    """

    counts: Array
    scale: float
    contribution: Array
    parent: int
    row_of: Array

    @property
    def is_signed(self) -> bool:
        return bool((self.contribution < 0).any())


@dataclass(frozen=True)
class TermTable(NoisyTable):
    """That of a `Term`. Its parent is SEVERAL, and `row_of` has an axis for each of the `parents`."""

    parents: tuple[int, ...]


@dataclass(frozen=True)
class Histogram:
    """The bins of one column, and the noisy counts that led to them."""

    bins: Intervals
    tables: tuple[NoisyTable, ...]


@dataclass(frozen=True)
class MeasuredMarks(Marks):
    """Columns whose labels, decimals and bins were chosen by the queries in `ledger`.

    `other` is each categorical mark's code for the labels that are not released; negative for a period.
    `strict` is as in `Guarantee`.
    """

    other: tuple[int, ...] = ()
    histograms: tuple[Histogram, ...] = ()
    ledger: tuple[Entry, ...] = ()
    strict: bool = False


@dataclass(frozen=True)
class Term:
    """The predictors for a term of `--keep`: every product of one feature of each of some earlier variables.

    `parents` are their positions, and `features` has a (classes, features) array for each.
    """

    parents: tuple[int, ...]
    features: tuple[Array, ...]

    def predictors(self, classes: Array) -> Array:
        """From the (records, variables) `classes`."""
        products = np.ones((len(classes), 1))
        for parent, features in zip(self.parents, self.features, strict=True):
            both = products[:, :, None] * features[classes[:, parent], None]
            products = both.reshape(len(classes), products.shape[1] * features.shape[1])
        return products


@dataclass(frozen=True)
class Variable:
    """Something that is drawn for each record: some labels, a number, or a part of a time.

    `scores` is (classes, scores): the contrasts through which it depends on others, and others on it.
    """

    name: str
    classes: LabelSets | Intervals
    scores: Array
    terms: tuple[Term, ...] = ()


@dataclass(frozen=True)
class PlaceCounts:
    """Noisy counts of the records in parts of the support. `part_of` is each site's part."""

    counts: Array
    scale: float
    part_of: Array


@dataclass(frozen=True)
class ZoneCounts:
    """Noisy counts of the records in a sheet of the steward's zones."""

    counts: Array
    scale: float
    sheet: Sheet


@dataclass(frozen=True)
class Measurements:
    """
    Attributes
    ----------
    size : int
        The estimated number of records.
    cells : Quadtree
        Those of the mesh.
    sites : Sites
        Their covariates are all that was counted by: map layers, distances and kinds of street.
    shapes_marks : (covariates,) bool array
        Those by which the marks were counted too.
    detail : PlaceCounts or None
        In a large file, counts in cells finer than the mesh's.
    tables : tuple of tuples
        Each variable's.
    """

    size: int
    cells: Quadtree
    sites: Sites
    shapes_marks: Array
    places: tuple[PlaceCounts, ...]
    detail: PlaceCounts | None
    variables: tuple[Variable, ...]
    tables: tuple[tuple[NoisyTable, ...], ...]
    zones: tuple[ZoneCounts, ...] = ()
