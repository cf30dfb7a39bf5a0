"""Boosted trees that try to tell synthetic rows from real ones, and the columns that give them away.

Each row is scored by trees that were grown without it. The real rows are those that the synthesiser saw, so
a copy of one meets trees that learned its original as real: copies take the AUC below a half.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.risk.roc import Attack, placements
from geosynth.audit.statistics import Ranks, some_records
from geosynth.audit.units import Summing, unit_sizes
from geosynth.randomness import some_rows
from geosynth.records import LOCATION, Array, Records

# So many rows of each kind are used at most, and with fewer than so many there is no test.
MOST_ROWS, FEWEST_ROWS = 10_000, 30
FOLDS, TREES, LEARNING_RATE = 3, 50, 0.2
# A tree has a leaf for every so many real rows, within these limits.
ROWS_PER_LEAF, LEAVES = 200, (4, 24)
# The place is known to this share of the area's side, so that exact spots give nothing away.
CELL = 1 / 64
# From these AUCs the rows are told apart notably, and easily. Under the last they are too like the real ones.
NOTABLY, EASILY, COPIED = 0.55, 0.75, 0.45
# An interval that is wider than this, and holds a half, tells nothing.
WIDEST_INTERVAL = 0.15
# Each clue is shuffled among so many rows of a fold. It is named if it is worth this much of the AUC.
SHUFFLED_ROWS, LEAST_WORTH = 1500, 0.02
# The propensity score is the share of synthetic rows in each of up to so many bands of the trees' score.
BANDS, ROWS_PER_BAND = 50, 20
CLUE_COLUMNS = ["columns", "clue", "alone", "fall"]


@dataclass(frozen=True)
class Propensity:
    """The mean of ``(propensity score - 1/2)^2`` on equally many real and synthetic records.

    Attributes
    ----------
    pmse : float
        From 0, alike, to 0.25, always told apart.
    ratio : float
        `pmse` over its expectation for an independent sample of the population, which scores 1.
    records : int
        Of each kind.
    """

    pmse: float
    ratio: float
    records: int


@dataclass(frozen=True)
class Classifier:
    """
    Attributes
    ----------
    auc, low, high : float
        The chance that a synthetic row looks more synthetic than a real one, and its 95% interval. A fresh
        real sample scores a half. NaN if the rows are too few.
    clues : DataFrame
        columns, clue, alone, fall: what gives the rows away, its AUC by itself, and how far the trees' AUC
        falls once it is shuffled. One sure clue hides the others from the trees, and the first figure
        shows those. The second shows a clue that only counts together with others.
    """

    auc: float
    low: float
    high: float
    clues: pd.DataFrame
    propensity: Propensity

    @property
    def too_few(self) -> bool:
        return not (self.high - self.low <= WIDEST_INTERVAL or self.low > 0.5 or self.high < 0.5)

    @property
    def easily(self) -> bool:
        return self.auc >= EASILY and self.low > 0.5

    @property
    def copied(self) -> bool:
        return self.auc < COPIED and self.high < 0.5


def classify(real: Records, made: Records, context: Context, rng: np.random.Generator) -> Classifier:
    """`made` is one replicate."""
    size, clues = min(len(real), len(made), MOST_ROWS), pd.DataFrame(columns=CLUE_COLUMNS)
    real, made = some_records(real, size, rng), made.take(rng.permutation(len(made))[:size])
    if (people := int(real.person_number.max()) + 1) < FEWEST_ROWS:
        return Classifier(np.nan, np.nan, np.nan, clues, Propensity(np.nan, np.nan, size))
    from sklearn.ensemble import HistGradientBoostingClassifier

    # A person's rows share a fold, and each fold has as many synthetic rows as real ones.
    fold = np.tile(rng.permutation(people)[real.person_number] % FOLDS, 2)
    # So many rows tell as much as one that is independent of the rest.
    clump = size / people
    if context.linked:
        # So do a synthetic unit's rows, but for the two units at which the folds meet.
        unit = made.person_number
        fold[size + np.argsort(rng.permutation(unit.max() + 1)[unit])] = np.sort(fold[:size])
        clump = max(np.sum(unit_sizes(side) ** 2) for side in (real, made)) / size
    both, is_made = Records.join([real, made]), np.repeat([False, True], size)
    plain, score, grown = dict(_clues(both, context)), np.empty(2 * size), []
    new_trees = partial(
        HistGradientBoostingClassifier,
        learning_rate=LEARNING_RATE,
        max_iter=TREES,
        max_leaf_nodes=int(np.clip(size // ROWS_PER_LEAF, *LEAVES)),
        min_samples_leaf=int(np.clip(size // 20, 5, 20)),
        l2_regularization=1.0,
        early_stopping=False,
    )
    with threadpool_limits(1):  # Only now is its OpenMP loaded, whose threads spin on a busy machine.
        for tested in (fold == number for number in range(FOLDS)):
            known = plain | dict(_sums(both.values, ~tested & ~is_made, context))
            table = np.column_stack(list(known.values()))
            trees = new_trees().fit(table[~tested], is_made[~tested])
            score[tested] = trees.decision_function(table[tested])
            grown.append((trees, known, is_made, tested))
    found = Attack.of("", score, is_made)
    margin = float(max(found.high - found.auc, found.auc - found.low) * np.sqrt(clump))
    low, high = max(found.auc - margin, 0.0), min(found.auc + margin, 1.0)
    if low > 0.5 and found.auc >= NOTABLY:
        with threadpool_limits(1):
            worth = [row for one in grown for row in _worth(*one, rng)]
        clues = pd.DataFrame(worth, columns=CLUE_COLUMNS).groupby(CLUE_COLUMNS[:2], as_index=False).mean()
        most = np.maximum(clues.alone - 0.5, clues.fall).sort_values(ascending=False, kind="stable")
        clues = clues.loc[most.index[most >= max(LEAST_WORTH, margin)]].reset_index(drop=True)
    whose = np.append(real.person_number, size + made.person_number) if context.linked else None
    return Classifier(found.auc, low, high, clues, _propensity(score, is_made, people, whose))


def classify_units(real: Records, made: Records, context: Context, rng: np.random.Generator) -> Classifier:
    """Likewise of whole units."""
    summing = Summing(real, context)
    return classify(summing(real), summing(made), summing.context, rng)


def _worth(
    trees: Any, known: dict[tuple[str, str], Array], is_made: Array, tested: Array, rng: np.random.Generator
) -> Iterator[tuple[str, str, float, float]]:
    """The rows of `Classifier.clues`, from one fold."""
    rows = np.flatnonzero(tested)[some_rows(int(tested.sum()), SHUFFLED_ROWS, rng)]
    tables = [
        np.column_stack(
            [own[rng.permutation(rows) if name == moved else rows] for name, own in known.items()]
        )
        for moved in (None, *known)
    ]
    scores = trees.decision_function(np.vstack(tables)).reshape(len(tables), -1)
    whole, *without = (placements(own, is_made[rows]).mean() for own in scores)

    def alone(values: Array) -> float:
        band = _bands(values, len(values) // 2)
        made, real = (np.bincount(band, ~tested & side) + 1 for side in (is_made, ~is_made))
        return float(placements((made / real)[band[tested]], is_made[tested]).mean())

    for (name, own), auc in zip(known.items(), without, strict=True):
        yield (*name, max(map(alone, own.reshape(len(own), -1).T)), max(whole - auc, 0.0))


def _bands(values: Array, people: int) -> Array:
    """Each value's band, numbered from zero. They are about equally full, but a pile has one to itself."""
    count = int(np.clip(2 * people // ROWS_PER_BAND, 2, BANDS))
    edges = np.quantile(values, np.arange(1, count) / count)
    return np.unique(edges.searchsorted(values) + edges.searchsorted(values, "right"), return_inverse=True)[1]


def _propensity(score: Array, is_made: Array, people: int, unit: Array | None) -> Propensity:
    band = _bands(score, people)
    pmse = float(np.mean(((np.bincount(band, is_made) / np.bincount(band))[band] - 0.5) ** 2))
    independent = float(people)
    if unit is not None:  # A unit's rows in one band come and go together.
        clumps = pd.Series(band).groupby([band, unit]).transform("size").groupby(band).mean()
        independent = len(score) / 2 / float(clumps.mean())
    return Propensity(pmse, pmse * 8 * independent / max(int(band.max()), 1), len(score) // 2)


# What the trees are shown. They cut one column at a time, so they would see neither a heap nor a sum.

Clue = tuple[tuple[str, str], Array]
VALUES, ROUNDING, SUM = "values", "rounding", "sum or difference"
# The units that a number may be a multiple of, from the finest; and those of a time, in seconds.
UNITS = np.outer(10.0 ** np.arange(-6, 10), [1, 5]).ravel()
TIME_UNITS = np.array([1, 60, 300, 900, 1800, 3600, 86_400])
# A number is nearly a sum of others if they leave under this share of its variance.
UNEXPLAINED = 0.01
# A sum is sought among so many complete rows for each number, and holds those with this part in it.
ROWS_PER_NUMBER, LEAST_PART = 5, 0.01


def _clues(records: Records, context: Context) -> Iterator[Clue]:
    yield (LOCATION, VALUES), records.xy // (CELL * context.size)
    for name, codes in zip(context.categorical, records.codes.T, strict=True):
        yield (name, "labels"), codes
    ranks = Ranks(records.values).filled(records.values)
    for name, values, own in zip(context.numeric, np.nan_to_num(records.values).T, ranks.T, strict=True):
        yield (name, VALUES), own
        if (kind := context.times.get(name)) is None:
            roundness = _roundness(values, UNITS)
        else:
            roundness = _roundness(times.second_of_day(values), TIME_UNITS)
        if np.ptp(roundness):
            yield (name, ROUNDING), roundness
        if kind in (times.DATE, times.DATE_TIME):
            parts = times.weekday(values), times.day_of_month(values), times.month(values)
            yield (name, "day and month"), np.column_stack(parts)
        if kind == times.DATE_TIME:
            yield (name, "time of day"), times.second_of_day(values)


def _roundness(values: Array, units: Array) -> Array:
    """The place among `units` of the largest that each value is a multiple of."""
    multiples = values[:, None] / units
    is_whole = np.abs(multiples - np.rint(multiples)) <= 1e-12 * np.abs(multiples)
    return (is_whole * np.arange(1, len(units) + 1)).max(axis=1)


def _sums(values: Array, real: Array, context: Context) -> Iterator[Clue]:
    """What is left of each number that, in the `real` rows, the earlier ones nearly add up to."""
    known, earlier = np.isfinite(values), list[int]()
    for column in np.argsort(-known[real].sum(axis=0), kind="stable"):
        rows = real & known[:, [*earlier, column]].all(axis=1)
        if rows.sum() < ROWS_PER_NUMBER * (len(earlier) + 2) or not np.ptp(values[rows, column]):
            continue
        own = values[:, [*earlier, column]]
        own = (own - own[rows].mean(axis=0)) / np.maximum(own[rows].std(axis=0), 1e-12)
        parts = np.append(-np.linalg.lstsq(own[rows, :-1], own[rows, -1])[0], 1)
        if np.var(own[rows] @ parts) >= UNEXPLAINED:
            earlier.append(column)
            continue
        used = np.abs(parts) > 1e-9
        names = [
            context.numeric[at] for at in sorted(np.array([*earlier, column])[np.abs(parts) > LEAST_PART])
        ]
        yield (", ".join(names), SUM), np.nan_to_num((own[:, used] @ parts[used]).round(6), nan=-1e6)
