"""Propensity-score error (pMSE): how well a classifier tells synthetic records from real ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import expit

from geosynth.audit.statistics import Ranks, some_records
from geosynth.records import Array, Records

# So many records of each kind enter a fit, and so many replicates are fitted.
SAMPLE = 10_000
FITS = 3
# So many labels get a column, and so many columns are crossed with each other and with the map.
LEVELS = 40
CROSSED = 10


@dataclass(frozen=True)
class Propensity:
    """The mean of ``(score - 1/2)^2`` from a logistic regression on equally many real and synthetic records.

    Attributes
    ----------
    pmse : float
        From 0, alike, to 0.25, always told apart.
    ratio : float
        `pmse` over its expectation for an independent sample of the population; about 1 or less is ideal.
    records : int
        How many of each kind entered one fit.
    """

    pmse: float
    ratio: float
    records: int


def propensity(real: Records, replicates: Sequence[Records], rng: np.random.Generator) -> Propensity:
    """The mean over the first few replicates."""
    size = min(len(real), SAMPLE, *map(len, replicates[:FITS]))
    errors, expected = [], []
    for replicate in replicates[:FITS]:
        design = _design(Records.join([some_records(side, size, rng) for side in (real, replicate)]))
        scores = _fit(design, np.repeat([0.0, 1.0], size))
        errors.append(np.mean((scores - 0.5) ** 2))
        expected.append(max(design.shape[1] - 1, 1) / (8 * size))
    return Propensity(float(np.mean(errors)), float(np.sum(errors) / np.sum(expected)), size)


def _design(records: Records) -> Array:
    """Uncorrelated columns that span a smooth map, the marks, their pairs, and their trends over the map."""
    x, y = np.cos(np.pi * Ranks(records.xy)(records.xy).T[:, None] * np.arange(6)[:, None])
    columns = [across * up for across in x for up in y]
    ranks = Ranks(records.values)(records.values).T
    numeric = list(np.nan_to_num(2 * ranks - 1))
    columns += [*np.isnan(ranks), *(values**power for values in numeric for power in (1, 2, 3, 4))]
    # Each mark's commonest level is the reference; of the rest, the commonest get a column.
    levels = []
    for codes in records.codes.T:
        sizes = np.bincount(codes)
        levels += [(sizes[level], level, codes) for level in np.argsort(-sizes)[1:]]
    levels.sort(key=lambda item: -item[0])
    labels = [1.0 * (codes == level) for _, level, codes in levels[:LEVELS]]
    leading = [*numeric[: CROSSED // 2], *labels][:CROSSED]
    columns += [*labels, *(a * b for a, b in combinations(leading, 2))]
    columns += [mark * trend for mark in leading for trend in (x[1], y[1])]
    design = np.array(columns, float).T
    spread, axes = np.linalg.eigh(design.T @ design / len(design))
    return design @ (axes[:, spread > 1e-9] / np.sqrt(spread[spread > 1e-9]))


def _fit(design: Array, outcome: Array) -> Array:
    """Böhning's iteration: the curvature is at most 1/4, so the step is safe even under separation."""
    coefficients = np.zeros(design.shape[1])
    for _ in range(60):
        scores = expit(design @ coefficients)
        step = 4 * (outcome - scores) @ design / len(design)
        coefficients += step
        if np.abs(step).max() < 1e-4:
            break
    return scores
