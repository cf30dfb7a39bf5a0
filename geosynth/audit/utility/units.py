"""Do the units of `--linked` keep their sizes, and are their rows as alike as the real ones?

Every quantity is a mean over units, so one test serves them all.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geosynth.audit.context import Context
from geosynth.audit.groups import ALL
from geosynth.audit.statistics import Ranks, share
from geosynth.audit.units import Summing
from geosynth.audit.utility.classifier import Classifier
from geosynth.audit.utility.geography import FEWEST_VALUES, SMALLEST_GAP, critical_z, odds_differ
from geosynth.records import Array, Records
from geosynth.times import SECONDS_PER_DAY

OF_SIZE, MEAN_SIZE, BY_LABEL, BY_PLACE = "share of size", "mean size", "size by label", "size by place"
LIKENESS, GAPS = "likeness", "share of gaps"
SIZES, SHARES = (OF_SIZE, MEAN_SIZE, BY_LABEL, BY_PLACE), (OF_SIZE, GAPS)
# The least size in each class.
SIZE_CLASSES = np.array([1, 2, 3, 4, 5, 6, 8, 11, 21, 51])
PARTS = "south-west", "west", "north-west", "south", "centre", "north", "south-east", "east", "north-east"
# Mean sizes differ notably if one is so many times the other, and likeness if it differs by so much.
NOTABLE_SIZE, NOTABLE_LIKENESS = 1.1, 0.1
COLUMNS = ["quantity", "subject", "up_to", "units", "real", "synthetic", "std_error"]

# A row of the table: its quantity, its subject and any limit in days.
Key = tuple[str, str, float]


@dataclass(frozen=True)
class UnitComparison:
    """Real and synthetic units, side by side.

    Attributes
    ----------
    table : DataFrame
        A row for each `quantity` and `subject`; for the gaps between dates, also for each limit `up_to` so
        many days. Then the real `units` behind it, `real`, `synthetic` and the real `std_error`. A difference
        is `notable` if it is large, and `unlike` if chance cannot explain it either.
    largest, largest_synthetic : int
        The rows of the largest unit.
    classifier : Classifier
        Of whole units.
    """

    table: pd.DataFrame
    largest: int
    largest_synthetic: int
    classifier: Classifier

    @property
    def sizes(self) -> pd.DataFrame:
        return self.table[self.table.quantity.isin(SIZES)]

    @property
    def likeness(self) -> pd.DataFrame:
        return self.table[~self.table.quantity.isin(SIZES)]


def compare_units(real: Records, made: Records, context: Context) -> pd.DataFrame:
    """The table of a `UnitComparison`. `made` holds whole units, pooled over the replicates."""
    quantities, rows = _Quantities(real, context), []
    for (key, own), (_, theirs) in zip(quantities(real), quantities(made), strict=True):
        if len(own) < (1 if key[0] in (OF_SIZE, MEAN_SIZE) else FEWEST_VALUES):
            continue
        if key[0] == OF_SIZE and not (own.any() or theirs.any()):
            continue
        both, synthetic, score = np.append(own, theirs), np.nan, 0.0
        if len(theirs):
            synthetic = theirs.mean()
            # A small sample that lacks the rare large units understates its variance, and so may either side.
            variance = max(own.var(), both.var()) * (1 / len(own) + 1 / len(theirs))
            # Half a unit's worth keeps the odd unit of a rare kind from seeming certain.
            gap = abs(own.mean() - synthetic) - np.ptp(both) / 2 / min(len(own), len(theirs)) * (
                key[0] in SHARES
            )
            score = gap / max(np.sqrt(variance), 1e-9)
        rows.append((*key, len(own), own.mean(), synthetic, own.std() / np.sqrt(len(own)), score))
    table = pd.DataFrame(rows, columns=[*COLUMNS, "score"])
    one, other = table.real.to_numpy(), table.synthetic.to_numpy()
    notable = np.select(
        [np.isnan(other), table.quantity.isin(SHARES), table.quantity == LIKENESS],
        [
            True,
            odds_differ(one, other) & (np.abs(one - other) > SMALLEST_GAP),
            np.abs(one - other) > NOTABLE_LIKENESS,
        ],
        np.maximum(one, other) > NOTABLE_SIZE * np.minimum(one, other),
    )
    return table[COLUMNS].assign(notable=notable, unlike=notable & (table.score > critical_z(len(table))))


class _Quantities:
    """Gives each quantity of a data set, with a value for every unit that counts towards it."""

    def __init__(self, real: Records, context: Context) -> None:
        self._context, self._summing, self._ranks = context, Summing(real, context), Ranks(real.values)
        self._thirds = np.quantile(self._summing(real).xy, [1 / 3, 2 / 3], axis=0).T
        self._limits: dict[str, Array] = {}
        for name in context.times:
            gaps, _ = _gaps(real.values[:, context.numeric.index(name)], real.person_number)
            self._limits[name] = (
                np.unique(np.quantile(gaps, [0.25, 0.5, 0.75], method="lower")) if len(gaps) else gaps
            )

    def __call__(self, records: Records) -> Iterator[tuple[Key, Array]]:
        yield from self._sizes(self._summing(records))
        unit, context = records.person_number, self._context
        for name, codes in zip(context.categorical, records.codes.T, strict=True):
            yield (LIKENESS, name, np.nan), _likeness(*_labels_apart(codes, unit))
        for name, ranks in zip(context.numeric, self._ranks(records.values).T, strict=True):
            yield (LIKENESS, name, np.nan), _likeness(*_numbers_apart(ranks, unit))
        for name, limits in self._limits.items():
            gaps, owner = _gaps(records.values[:, context.numeric.index(name)], unit)
            for limit in limits:
                yield (GAPS, name, limit), pd.Series(gaps <= limit).groupby(owner).mean().to_numpy()

    def _sizes(self, units: Records) -> Iterator[tuple[Key, Array]]:
        sizes, *counts = units.codes.T.astype(float)
        yield (MEAN_SIZE, ALL, np.nan), sizes
        for least, most in zip(SIZE_CLASSES, [*(SIZE_CLASSES[1:] - 1), np.inf], strict=True):
            name = (
                f"{least}"
                if least == most
                else f"{least} to {most}"
                if most < np.inf
                else f"over {least - 1}"
            )
            yield (OF_SIZE, name, np.nan), 1.0 * ((least <= sizes) & (sizes <= most))
        for name, count in zip(self._summing.labels, counts, strict=True):
            yield (BY_LABEL, name, np.nan), sizes[count > 0]
        across, up = map(np.searchsorted, self._thirds, units.xy.T)
        for number, name in enumerate(PARTS):
            yield (BY_PLACE, name, np.nan), sizes[3 * across + up == number]


def _likeness(within: Array, between: float) -> Array:
    """From how far apart two rows are, in each unit and by chance. A shared mark scores 1."""
    return 1 - within / between if between > 1e-12 else np.empty(0)


def _labels_apart(codes: Array, unit: Array) -> tuple[Array, float]:
    """The chance that two rows differ: in each unit of several rows, and in two such units."""
    sizes, codes = np.bincount(unit), pd.factorize(codes)[0]
    pairs, counts = np.unique(unit * (levels := codes.max() + 1) + codes, return_counts=True)
    alike = share(np.bincount(pairs // levels, counts * (counts - 1.0)), sizes * (sizes - 1.0))[sizes > 1]
    if not len(alike):
        return alike, 0.0
    shares = np.bincount(codes, ((sizes > 1) / sizes)[unit]) / len(alike)
    return 1 - alike, float(1 - shares @ shares)


def _numbers_apart(ranks: Array, unit: Array) -> tuple[Array, float]:
    """Likewise half the squared difference of two known values."""
    units = pd.Series(ranks).groupby(unit).agg(["count", "mean", "var"]).query("count > 1")
    between = units["mean"].var(ddof=0) + (units["var"] * (1 - 1 / units["count"])).mean()
    return units["var"].to_numpy(), float(between)


def _gaps(days: Array, unit: Array) -> tuple[Array, Array]:
    """The days from each of a unit's times to its next, to the second, and whose each gap is."""
    order = np.lexsort([days, unit])
    gaps, unit = np.diff(days[order]), unit[order]
    own = (unit[1:] == unit[:-1]) & np.isfinite(gaps)
    return np.rint(gaps[own] * SECONDS_PER_DAY) / SECONDS_PER_DAY, unit[1:][own]
