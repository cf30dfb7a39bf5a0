"""The intruder's rule for telling members from outsiders, learned on other people than it is tried on."""

import numpy as np

from geosynth.records import Array

FOLDS = 10
# Added to the correlation matrix of the evidence, whose columns are much alike.
RIDGE = 0.5
# Members are taken to be the nearer, unless they are the further by so many standard errors.
SURELY_FURTHER = 2
# A column that varies less than this holds nothing but rounding.
LEAST_SD = 1e-6


def unexpected(distances: Array, usual: Array) -> Array:
    """How much nearer the release is to each person than their `usual` distances predict, by least squares.

    Both are (people, columns). Most of a distance tells only how crowded a person's surroundings are.
    """
    known = np.column_stack([np.ones(len(usual)), usual - usual.mean(axis=0)])
    return known @ np.linalg.lstsq(known, distances, rcond=LEAST_SD)[0] - distances


def scores(evidence: Array, member: Array, rng: np.random.Generator) -> Array:
    """(people,): high for those who look like members. `evidence` is centred, and (people, columns).

    This is Fisher's discriminant. Nobody's score depends on their own side, so where the evidence says
    nothing, members and outsiders score alike.
    """
    sd = evidence.std(axis=0)
    standard = evidence[:, sd > LEAST_SD] / sd[sd > LEAST_SD]
    if not standard.size:
        return np.zeros(len(member))
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    whitening = axes / np.sqrt(variances + RIDGE)
    white, nearer = standard @ whitening, whitening.sum(axis=0)
    # Each fold has its share of both sides.
    fold = np.argsort(np.lexsort([rng.random(len(member)), member])) % FOLDS
    result = np.empty(len(member))
    for one in np.unique(fold):
        weights = _direction(white[fold != one], member[fold != one], nearer / np.linalg.norm(nearer))
        result[fold == one] = white[fold == one] @ weights
    return result


def _direction(white: Array, member: Array, nearer: Array) -> Array:
    """The unit vector from the outsiders' mean to the members', shrunk towards the unit vector `nearer`.

    With few people the difference is mostly noise, and the plain guess that members are nearer in every view
    does better. So what lies across that guess is shrunk by James and Stein's factor.
    """
    if member.all() or not member.any():
        return nearer
    difference = white[member].mean(axis=0) - white[~member].mean(axis=0)
    noise = white.var(axis=0) * (1 / member.sum() + 1 / (~member).sum())
    along, error = difference @ nearer, np.sqrt(noise @ nearer**2)
    across = difference - along * nearer
    kept = 1 - noise.sum() / max(across @ across, noise.sum(), LEAST_SD**2)
    if along > -SURELY_FURTHER * error:
        along = max(along, error, LEAST_SD)
    direction = along * nearer + kept * across
    return direction / np.linalg.norm(direction)
