"""Dated records without any pattern, and patterns to plant in them."""

from dataclasses import replace

import numpy as np

from geosynth import times
from geosynth.audit.findings.compare import compare_findings
from geosynth.records import Records
from tests.audit.simulated import CENTRES, SIDE, context_for, population

FIRST_DAY, DAYS = 18_262, 3 * 365  # from 1 January 2020
LEVELS = (2, 3)
# The columns of `Records.values`.
AGE, WHEN = 0, 1
CONTEXT = replace(context_for(LEVELS), numeric=("age", "when"), times={"when": times.DATE_TIME})
SPOT = CENTRES[0] + 300


def null(n, rng):
    """The records crowd into districts, but place, time and marks are all unrelated."""
    town = population(n, rng, LEVELS)
    values = np.column_stack([np.rint(rng.normal(50, 15, n)), FIRST_DAY + rng.uniform(0, DAYS, n)])
    return Records(town.xy, town.codes, values)


def favour(records, where, rng, chance=0.6):
    """Give c1 its rarest label, b2, for that share of the records `where` says."""
    records.codes[where & (rng.random(len(records)) < chance), 1] = 2


def when(records):
    return records.values[:, WHEN]


def east_west(records, rng):
    favour(records, records.xy[:, 0] > SIDE / 2, rng, 0.55)


def hot_spot(records, rng):
    favour(records, np.hypot(*(records.xy - SPOT).T) < 400, rng, 0.95)


def households(records, rng):
    """Threes of b2 at one home, in new places each time."""
    rows = np.flatnonzero(records.codes[:, 1] == 2)[:240]
    rows = rows[: len(rows) // 3 * 3]
    records.xy[rows] = np.repeat(records.xy[rows[::3]], 3, axis=0) + rng.normal(0, 3, (len(rows), 2))


def with_age(records, rng):
    favour(records, records.values[:, AGE] > 60, rng, 0.4)


def with_label(records, rng):
    favour(records, records.codes[:, 0] == 1, rng, 0.3)


def with_both(records, rng):
    """The old in one label of c0, and the young in the other."""
    favour(records, (records.values[:, AGE] > 50) == records.codes[:, 0], rng, 0.4)


def rising(records, rng):
    favour(records, when(records) >= FIRST_DAY + 2 * 365, rng, 0.4)


def summer(records, rng, chance=0.45):
    favour(records, np.isin(times.month(when(records)), (5, 6, 7)), rng, chance)


def weekend(records, rng):
    favour(records, times.weekday(when(records)) >= 5, rng, 0.45)


def midnight(records, rng):
    unknown = rng.random(len(records)) < 0.15
    when(records)[unknown] = np.floor(when(records)[unknown])


def outbreak(records, rng):
    when(records)[:80] = FIRST_DAY + 700 + rng.uniform(0, 7, 80)


def moving(records, rng):
    later = (when(records) > FIRST_DAY + DAYS / 2) & (rng.random(len(records)) < 0.5)
    records.xy[later] = CENTRES[1] + rng.normal(0, 800, (later.sum(), 2))


def local_outbreak(records, rng):
    records.xy[-30:] = SPOT + rng.normal(0, 100, (30, 2))
    when(records)[-30:] = FIRST_DAY + 300 + rng.uniform(0, 10, 30)


def contagion(records, rng):
    """A tenth of the records follow another within days and metres, in new places each time."""
    count = len(records) // 10
    records.xy[count : 2 * count] = records.xy[:count] + rng.normal(0, 15, (count, 2))
    when(records)[count : 2 * count] = when(records)[:count] + rng.uniform(0, 5, count)


def sample(n, rng, *patterns):
    records = null(n, rng)
    for plant in patterns:
        plant(records, rng)
    return records


def compared(real_patterns, synthetic_patterns, rng, n=2000, replicates=5):
    real = sample(n, rng, *real_patterns)
    return compare_findings(
        real, [sample(n, rng, *synthetic_patterns) for _ in range(replicates)], CONTEXT
    ).compute()
