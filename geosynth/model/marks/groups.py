"""Combinations of the leading categorical marks, and their Dirichlet-multinomial counts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geosynth.protection.thresholds import OWN_EFFECTS
from geosynth.records import Array


@dataclass(frozen=True)
class Groups:
    """Every possible combination of the leading marks, including the empty ones.

    Attributes
    ----------
    columns : int array
        Which categorical marks lead.
    levels : int array
        How many levels each has.
    codes : (groups, columns) int array
    counts : (groups,) int array
    """

    columns: Array
    levels: Array
    codes: Array
    counts: Array

    @classmethod
    def count(cls, codes: Array, columns: Array, levels: Array, impossible: Array) -> Self:
        """`impossible` has one row per rule and one column per categorical mark; -1 matches any level."""
        every = np.indices(levels.tolist()).reshape(len(levels), int(np.prod(levels))).T
        padded = np.full((len(every), codes.shape[1]), -1)  # a rule that names another mark matches no group
        padded[:, columns] = every
        empty = cls(columns, levels, every[~forbidden(padded, impossible)], np.zeros(0, int))
        return cls(columns, levels, empty.codes, np.bincount(empty.of(codes), minlength=len(empty)))

    def __len__(self) -> int:
        return len(self.codes)

    def of(self, codes: Array) -> Array:
        """The group of each row of categorical codes."""
        strides = np.cumprod(np.append(1, self.levels[::-1]))[:-1][::-1]
        return np.searchsorted(self.codes @ strides, codes[:, self.columns].astype(int) @ strides)

    def mean_shares(self) -> Array:
        """(groups,): the posterior mean, (counts + 1/K) / (records + 1), for K groups."""
        return (self.counts + 1 / len(self)) / (self.counts.sum() + 1)

    def draw_shares(self, rng: np.random.Generator) -> Array:
        """(groups,): a draw from Dirichlet(counts + 1/K), the posterior under the prior Dirichlet(1/K)."""
        weights = rng.standard_gamma(self.counts + 1 / len(self))
        return weights / weights.sum()

    def level_members(self, least: int = OWN_EFFECTS, below: float = np.inf) -> list[Array]:
        """For each leading mark, (levels, groups) indicators of its levels with least <= records < below."""
        members = [self.codes[:, j] == np.arange(size)[:, None] for j, size in enumerate(self.levels)]
        kept = [(least <= mark @ self.counts) & (mark @ self.counts < below) for mark in members]
        return [mark[levels].astype(np.float32) for mark, levels in zip(members, kept, strict=True)]

    def own_members(self) -> Array:
        """(own, groups) indicators of the groups with their own effects; none if one mark alone leads."""
        own = (self.counts >= OWN_EFFECTS) & (len(self.levels) > 1)
        return np.eye(len(self), dtype=np.float32)[own]


def forbidden(codes: Array, impossible: Array) -> Array:
    """Which rows of codes match a rule."""
    matched = np.zeros(len(codes), bool)
    for rule in impossible:
        matched |= (codes[:, rule >= 0] == rule[rule >= 0]).all(axis=1)
    return matched
