"""Drawing places from an intensity."""

from collections.abc import Callable

import numpy as np

from geosynth.errors import InputError
from geosynth.model.sites import Sites, choose
from geosynth.records import Array

# Under a texture, points are kept from several times as many candidates: more where they are sparse.
CANDIDATES = 8, 30
ENOUGH_CANDIDATES = 100_000

# The log of the texture at given positions and groups.
Noise = Callable[[Array, Array], Array]


def place(
    sites: Sites, expected: Array, counts: Array, noise: Noise | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The sites and positions of `counts[k]` records of each group k, group after group."""
    spare = 1 if noise is None else int(np.clip(ENOUGH_CANDIDATES // max(counts.sum(), 1), *CANDIDATES))
    found = [(np.empty(0, int), np.empty((0, 2)))]
    for group in np.flatnonzero(counts):
        count = counts[group]
        site = choose(expected[:, group], spare * count, rng)
        xy = sites.scatter(site, rng)
        if noise is not None:
            # The largest of the Gumbel-perturbed log weights are a weighted sample.
            keys = np.log(rng.standard_exponential(len(site))) - noise(xy, np.full(len(site), group))
            kept = np.sort(np.argpartition(keys, count)[:count])
            site, xy = site[kept], xy[kept]
        found.append((site, xy))
    return np.concatenate([site for site, _ in found]), np.concatenate([xy for _, xy in found])


def place_once_each(
    sites: Sites, expected: Array, counts: Array, noise: Noise | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As `place`, for addresses that each take one record at most: those that collide draw again."""
    free = expected.sum(axis=1) > 0
    if counts.sum() > free.sum():
        raise InputError(
            "The address pool has too few addresses to give every synthetic record its own. "
            "Use --replacement with, or a larger pool."
        )
    expected, group = for_single_use(expected, counts), np.repeat(np.arange(len(counts)), counts)
    site, waiting = np.empty(len(group), int), np.arange(len(group))
    while len(waiting):
        counts = np.bincount(group[waiting], minlength=len(counts))
        site[waiting] = place(sites, (expected + np.float32(1e-30)) * free[:, None], counts, noise, rng)[0]
        waiting = rng.permutation(waiting)  # so that no group wins the ties
        free[site[waiting]] = False
        waiting = np.sort(np.delete(waiting, np.unique(site[waiting], return_index=True)[1]))
    return site, sites.xy[site]


def for_single_use(expected: Array, counts: Array) -> Array:
    """Weights under which each site is taken about as often as expected, though never twice.

    A site drawn m times on average is taken with the chance 1 - exp(-m), so crowded ones must be drawn more.
    """
    expected = expected * (counts / (expected.sum(axis=0, dtype=float) + 1e-300)).astype(np.float32)
    chance = np.clip(expected.sum(axis=1), 1e-6, 0.95)
    return expected * (-np.log1p(-chance) / chance)[:, None]
