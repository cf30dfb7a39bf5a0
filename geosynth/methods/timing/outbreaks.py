"""Well-evidenced clusters in space and time, each with a parameter of its own."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geosynth.records import Array

# In `Outbreaks.column`, for one that takes in every record.
EVERYONE = -1


@dataclass(frozen=True)
class Outbreaks:
    """A record belongs to outbreak j with the odds `odds[j] * exposure[j]`, against one for none.

    Its date is then drawn as usual, but within the outbreak's window.

    Attributes
    ----------
    discs : (nodes, outbreaks) bool array
    column, level : (outbreaks,) int arrays
        The label whose outbreak it is.
    first, stop : (outbreaks,) int arrays
        The window, among the days of the calendar.
    odds : (draws, outbreaks) array
    thinning : (days,) array
        The regressions were fitted with the outbreaks' records too. This factor takes those out again.
    """

    discs: Array
    column: Array
    level: Array
    first: Array
    stop: Array
    odds: Array
    thinning: Array

    def exposure(self, interpolation: sparse.csr_array, table: Array, first: Array, stop: Array) -> Array:
        """(records, outbreaks): the weight in the disc, if it has the label and the window is open."""
        labelled = (self.column == EVERYONE) | (table[:, self.column] == self.level)
        is_open = (first[:, None] < self.stop) & (stop[:, None] > self.first)
        return (interpolation @ self.discs.astype(np.float32)) * (labelled & is_open)

    def chances(self, draw: int, exposure: Array) -> Array:
        """(records, outbreaks + 1): of belonging to each, and last to none."""
        odds = np.column_stack([exposure * self.odds[draw], np.ones(len(exposure))])
        return odds / odds.sum(axis=1, keepdims=True)

    def narrowed(self, chosen: Array, first: Array, stop: Array) -> tuple[Array, Array]:
        """The records' open days, given each one's column of `chances`."""
        starts, stops = np.append(self.first, 0), np.append(self.stop, stop.max(initial=0))
        return np.maximum(first, starts[chosen]), np.minimum(stop, stops[chosen])
