"""Finding how the rows of a unit belong together: what they share, their order, and what changes by steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import entr

from geosynth import randomness, times
from geosynth.marks.schema import Marks
from geosynth.model.specification import Specification
from geosynth.model.time.calendar import span
from geosynth.model.units.layout import (
    Layout,
    is_date,
)
from geosynth.model.units.linking import Linking, SortKey, Units
from geosynth.model.units.rules import UnitRules
from geosynth.protection.thresholds import CROWD, FEWEST_RECORDS, RULE_EVIDENCE
from geosynth.records import Array, Records

# Something all but never happens in a unit if it does so at most this share as often as by chance.
SELDOM = 0.1
# At most so many labels that come once in a unit are kept track of.
MOST_ONCE = 4
# A number and its change are compared on a grid with so many steps across the number's middle 90%.
STEPS = 66
# Times are drawn by their gaps in days, unless this share of the gaps is shorter than one.
WITHIN_A_DAY = 0.9


def find_linking(
    marks: Marks, records: Records, study: Specification, dropped: Sequence[set[int]] = ()
) -> Linking:
    """No rule is looked for that has all the columns of a set in `dropped`."""
    units, _ = Units.arrange(records)
    shared = tuple(one for one in range(len(study.marks)) if _is_shared(units, units.table[:, one]))
    derived = {rule.column for rule in study.rules.derived}
    own = [one for one in range(len(study.marks)) if one not in {*shared, *study.rules.derived_columns}]
    numbers = [one for one in own if not (study.marks[one].levels or study.marks[one].time or one in derived)]
    counters = [one for one in numbers if _numbers_the_rows(units, units.table[:, one])]
    own, numbers = ([one for one in columns if one not in counters] for columns in (own, numbers))
    order, once = _order(units, study, own, counters)
    linking = Linking(shared, order, tuple(own), once, first_rules=study.rules)
    units, _ = Units.arrange(records, linking.order)
    if len(lot := units.later_rows(1)) < FEWEST_RECORDS:
        return linking
    table = units.table
    by_change = [one for one in numbers if _changes_less(table[:, one], lot)]
    linking = replace(linking, by_change=tuple(by_change))
    for one in [one for one in own if is_date(study.marks[one])][:1]:
        gaps = table[lot, one] - table[lot - 1, one]
        gaps = gaps[~np.isnan(gaps)]
        if len(gaps) >= FEWEST_RECORDS and np.mean(np.abs(gaps) < 1) < WITHIN_A_DAY:
            linking = replace(
                linking,
                by_change=(one, *by_change),
                dated=one,
                last_day=span(times.day_of(table[lot, one]))[1],
            )
    rules = UnitRules(marks, Layout(study, linking), units, dropped)
    return replace(linking, first_rules=rules.of_first_rows(), later_rules=rules.of_later_rows())


def _is_shared(units: Units, values: Array) -> bool:
    """Whether under a crowd of units differ in it, and far fewer than would by chance."""
    codes = pd.factorize(values, use_na_sentinel=False)[0]

    def differing(codes: Array) -> int:
        return len(np.unique(units.unit[codes != codes[units.first[units.unit]]]))

    return (found := differing(codes)) < CROWD and found <= SELDOM * differing(_shuffled(codes))


def _shuffled(values: Array) -> Array:
    return randomness.fixed().permutation(values)


def _changes_less(values: Array, rows: Array) -> bool:
    """Whether a number's change from the row before is easier to guess than the number: has less entropy."""
    pairs = np.column_stack([values[rows], values[rows] - values[rows - 1]])
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if len(pairs) < FEWEST_RECORDS:
        return False
    step = (np.ptp(np.quantile(pairs[:, 0], [0.05, 0.95])) or 1) / STEPS
    counts = (np.unique(np.rint(one / step), return_counts=True)[1] for one in pairs.T)
    own, change = (entr(own / len(pairs)).sum() for own in counts)
    return bool(change < own)


# The order of a unit's rows. Any would be right, but in a good one each row says much of the next: a head of
# household comes before a partner, and the children follow by age.


def _order(
    units: Units, study: Specification, own: list[int], counters: list[int]
) -> tuple[tuple[SortKey, ...], tuple[tuple[int, int], ...]]:
    """By a column that numbers the rows, or else by time, by role and from the highest number down.

    With it come the labels of `Linking.once`.
    """
    marks, table = study.marks, units.table
    timed = [one for one in own if marks[one].time or marks[one].first_days]
    timed.sort(key=lambda one: not is_date(marks[one]))
    numbers = [one for one in own if not marks[one].levels and not marks[one].time]
    numbers.sort(key=lambda one: np.isnan(table[:, one]).sum())
    roles = [_Role.of(units, one, marks[one].levels) for one in own if marks[one].levels and one not in timed]
    roles = sorted((role for role in roles if role.once), key=lambda role: -role.strength)
    keys = [*map(SortKey, timed[:1]), *(role.key for role in roles[:1])]
    keys += [SortKey(one, descending=True) for one in numbers[:1]]
    keys = [*map(SortKey, counters[:1])] or keys
    others = (role for role in roles if role.key.column != keys[0].column)
    return tuple(keys), tuple((role.key.column, level) for role in others for level in role.once)[:MOST_ONCE]


def _numbers_the_rows(units: Units, values: Array) -> bool:
    ascending = values[np.lexsort([values, units.unit])]
    return bool(np.ptp(ascending - units.position) == 0)


class _Role(NamedTuple):
    """A mark with labels that a unit all but never has twice, such as the head or the driver.

    Its `key` puts those first. Its `strength` is how many units would have one of them twice by chance.
    """

    key: SortKey
    once: list[int]
    strength: int

    @classmethod
    def of(cls, units: Units, column: int, levels: int) -> Self:
        def units_with(codes: Array, least: int) -> Array:
            pairs, counts = np.unique(units.unit * levels + codes, return_counts=True)
            return np.bincount(pairs[counts >= least] % levels, minlength=levels)

        codes = units.table[:, column].astype(int)
        by_chance = units_with(_shuffled(codes), 2)
        once = (by_chance >= RULE_EVIDENCE) & (units_with(codes, 2) <= SELDOM * by_chance)
        order = np.lexsort([-units_with(codes, 1), ~once])
        key = SortKey(column, tuple(order.argsort().tolist()))
        return cls(key, order[: once.sum()].tolist(), int(by_chance[once].sum()))
