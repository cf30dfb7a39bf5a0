"""A simulated town, and crude stand-ins for synthesisers."""

from dataclasses import replace

import numpy as np
import shapely

from geosynth import randomness
from geosynth.audit.context import Context, Holdout, Thresholds
from geosynth.audit.groups import NamedGroups
from geosynth.audit.risk.neighbours import Neighbours
from geosynth.audit.risk.type_s_a import RiskTally
from geosynth.audit.utility.ripley import Patterns
from geosynth.records import Records

SIDE = 10_000.0
AREA = shapely.box(0, 0, SIDE, SIDE)
CENTRES = np.array([[3000, 3500], [7000, 6500], [6000, 2500]])


def population(n, rng, levels=(2, 3), marks=1, missing=0.0):
    """An independent sample: three districts on a thin background, older towards the east."""
    xy = CENTRES[rng.integers(3, size=n)] + rng.normal(0, 800, (n, 2))
    xy = np.where(rng.random((n, 1)) < 0.25, rng.uniform(0, SIDE, (n, 2)), xy) % SIDE
    codes = np.empty((n, len(levels)), int)
    for column, count in enumerate(levels):
        weights = 1 / np.arange(2, count + 2)
        codes[:, column] = rng.choice(count, n, p=weights / weights.sum())
    values = np.rint(45 + xy[:, :1] / 1000 + rng.normal(0, 10, (n, 1)) + rng.normal(0, 11, (n, marks)))
    values[rng.random(values.shape) < missing] = np.nan
    return Records(xy, codes, values)


def households(n, rng, mean=2.5):
    """Units in no order, larger towards the east. Their rows share `c1` and a place, and are alike in age.

    One row of each has the first label of `c0`. `v1` is a date, and a unit's follow in about a month.
    """
    homes = population(n, rng)
    sizes = 1 + rng.poisson((mean - 1) * 2 * homes.xy[:, 0] / SIDE)
    unit = np.repeat(np.arange(n), sizes)
    rank = np.arange(len(unit)) - (sizes.cumsum() - sizes)[unit]
    days = 18_000 + rng.integers(1500, size=n)[unit] + 30 * rank + rng.integers(10, size=len(unit))
    ages = homes.values[unit, 0] + np.rint(rng.normal(0, 8, len(unit)))
    codes, ids = np.column_stack([rank > 0, homes.codes[unit, 1]]), rng.integers(-(2**63), 2**63, n)
    rows = Records(homes.xy[unit], codes, np.column_stack([ages, days]), ids[unit])
    return rows.take(rng.permutation(len(rows)))


def context_for(levels=(2, 3), marks=1, **more):
    categorical = {f"c{i}": tuple(f"{'abcdefghij'[i]}{j}" for j in range(n)) for i, n in enumerate(levels)}
    numeric = ("age", *(f"v{i}" for i in range(1, marks)))[:marks]
    return Context(**{"area": AREA, "categorical": categorical, "numeric": numeric, **more})


def with_context(audit, **changes):
    return replace(audit, context=replace(audit.context, **changes))


def k_function(xy, radii, area, edge_correction=False):
    groups, context = (
        NamedGroups(np.empty((len(xy), 0), int), {}),
        Context(area, edge_correction=edge_correction),
    )
    return Patterns(groups, context, np.array(radii)).measure(xy, [], np.random.default_rng(0)).k[0]


def record_risk(real, replicates, context, seed=0):
    neighbours = Neighbours(real, Thresholds.choose(real, context))
    tally = RiskTally(len(real), len(replicates))
    for index, replicate in enumerate(replicates):
        tally.add(index, neighbours.count(replicate, randomness.generator(seed, "risk", index)))
    return tally.table()


def jittered(records, metres, rng):
    return replace(records, xy=records.xy + rng.normal(0, metres, records.xy.shape))


SYNTHESISERS = {
    "copy": lambda real, rng: real,
    "jitter": lambda real, rng: jittered(real, 20, rng),
    "independent": lambda real, rng: population(len(real), rng),
}


def held_out(synthesise, seed, n=1000, replicates=3, calibrated=False, people=population):
    """The audited records are the members and then the outsiders."""
    rng = np.random.default_rng(seed)
    members, outsiders = people(n, rng), people(n, rng)
    made = [synthesise(members, rng) for _ in range(replicates)]
    everyone = Records.join([members, outsiders])
    reference = [synthesise(everyone, rng) for _ in range(replicates * calibrated)]
    return Holdout(members, outsiders, made, np.arange(n * (1 + calibrated)), reference)


def with_care_home(records, rng, spread=0.0):
    """Add 60 alike people at one place; they are the last rows."""
    xy = np.array([8500.0, 1500.0]) + rng.normal(0, spread, (60, 2))
    codes, values = np.ones((60, records.codes.shape[1]), int), rng.integers(84, 89, (60, 1))
    return Records.join([records, Records(xy, codes, values.astype(float))])


AWKWARD = {
    "no marks": {"levels": (), "marks": 0},
    "one record": {"n": 1},
    "three records": {"n": 3},
    "all values missing": {"missing": 1.0},
    "some values missing": {"missing": 0.3, "marks": 3, "levels": ()},
    "ten labels": {"levels": (4,) * 10, "n": 600},
    "one place": {"change": lambda records: replace(records, xy=records.xy * 0 + 500)},
    "one value": {"change": lambda records: replace(records, values=records.values * 0)},
    "unknown labels": {"made": lambda records: replace(records, codes=records.codes + 3)},
    "far outside": {"made": lambda records: replace(records, xy=records.xy - 3e6)},
    "tiny replicate": {"made": lambda records: records.take(slice(1))},
    "label named all": {"levels": (2,), "categorical": {"c0": ("all", "some")}},
}


def awkward(name):
    """The real records, one replicate, a context and a hold-out for a case in AWKWARD."""
    case = {"n": 200, "levels": (2, 3), "marks": 1, "missing": 0.0, **AWKWARD[name]}
    n, levels, marks, missing = (case.pop(key) for key in ("n", "levels", "marks", "missing"))
    change, spoil = (case.pop(key, lambda records: records) for key in ("change", "made"))
    rng = np.random.default_rng(0)
    real, outsiders, made = (change(population(n, rng, levels, marks, missing)) for _ in range(3))
    ceilings = {"type_s": 0.2, "type_a": 0.2, "membership": 0.55}
    context = context_for(levels, marks, ceilings=ceilings, edge_correction=n == 3, **case)
    return real, [spoil(made)], context, Holdout(real, outsiders, [spoil(made)])
