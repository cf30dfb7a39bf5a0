"""Random choices."""

import numpy as np

from geosynth.records import Array


def choose(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` independent indices, in proportion to the weights, in ascending order."""
    edges = np.cumsum(weights, dtype=float)
    return np.searchsorted(edges, np.sort(rng.random(count)) * edges[-1], side="right")


def some_rows(rows: int, most: int, rng: np.random.Generator) -> Array:
    """All row numbers, or `most` of them drawn at random, in order."""
    return np.arange(rows) if rows <= most else np.sort(rng.choice(rows, most, replace=False))


def choose_each(weights: Array, rng: np.random.Generator) -> Array:
    """One index per row, in proportion to that row's weights."""
    return at_quantiles(weights, rng.random(len(weights)))


def at_quantiles(weights: Array, quantiles: Array) -> Array:
    """One index per row: that at its quantile of the row's weights."""
    edges = np.cumsum(weights, axis=1, dtype=float)
    return (edges <= quantiles[:, None] * edges[:, -1:]).sum(axis=1).clip(max=edges.shape[1] - 1)


class ChoiceWithin:
    """Choices among the items of a given owner, such as the triangles of a cell. `owner` is ascending.

    The items lie on a line, along which each owner's span one, so a single search serves all owners.
    """

    def __init__(self, owner: Array, weight: Array, owners: int) -> None:
        self.starts = owner.searchsorted(np.arange(owners + 1))
        self._edges = np.append(0, np.cumsum(weight / np.bincount(owner, weight)[owner]))

    def choose(self, owner: Array, rng: np.random.Generator) -> Array:
        """One item of each given owner, in proportion to the weights."""
        found = self._edges.searchsorted(self._edges[self.starts[owner]] + rng.random(len(owner)), "right")
        return np.minimum(found, self.starts[owner + 1]) - 1
