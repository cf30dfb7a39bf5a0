"""Round numbers come back about as often as people gave them, and no value for one person's sake.

A value is a multiple of some unit on a ladder, such as 1,000, 25 or its own second digit. Within a bin,

    P(value) is proportional to the sum of rate[rung], over the rungs whose unit divides the value.

The rates are fitted to long stretches of the scale, and a rung counts only where a crowd uses it. Which of
its multiples those people gave is never learned.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geosynth.protection.thresholds import CROWD
from geosynth.randomness import choose_each
from geosynth.records import Array

# The ladder: these times a power of ten, both as they stand and in proportion to a value's own power of ten,
ROUND = np.array([1, 2, 2.5, 5])
# and the units in which people count months, days and minutes.
DURATIONS = np.array([6, 7, 12, 15, 30, 60])
# Floats keep so many significant digits through a product. The ladder spans two fewer.
DIGITS = 14
# A stretch of the scale has rates of its own, and about so many records at least.
FEWEST_IN_STRETCH, MOST_STRETCHES = 200, 8
MOST_INSPECTED = 10_000
# The fit takes so many turns, over which the people that a rung needs rise to a crowd.
TURNS = 80
# The finest rung keeps this much of its weight if no crowd uses it, for a range that holds nothing rounder.
LAST_RESORT = 1e-12
_FUZZ = 2e-15


@dataclass(frozen=True)
class Heaps:
    """
    Attributes
    ----------
    units, rates : (bins, rungs) arrays
        Each rung's unit, and the weight of each of its multiples. The first rung is the finest.
    digits : int
        No value has more significant digits.
    """

    units: Array
    rates: Array
    digits: int

    @classmethod
    def learn(cls, values: Array, bins: Array, low: Array, high: Array, step: float) -> Self | None:
        """From ascending `values` and their `bins`; None if they are no rounder than by chance.

        `low` and `high` are the ends of all bins. Every value is a multiple of `step`, unless that is zero.
        """
        every = len(values) // MOST_INSPECTED + 1
        values, bins = values[::every], bins[::every]
        if not step and (np.abs(values) < 1e38).all() and (values.astype(np.float32) == values).all():
            values = values.astype(np.float32).astype(str).astype(float)  # the digits that they show
        digits = _usual_digits(values)
        # A pile says nothing of the rates, and nor does a value that only counts in the nearest bin.
        telling = (low < high)[bins] & (low[bins] <= values) & (values <= high[bins])
        values, bins = values[telling], bins[telling]
        if len(values) < CROWD:
            return None
        counts = np.bincount(bins, minlength=len(low))
        stretches = np.clip(len(values) // FEWEST_IN_STRETCH, 1, MOST_STRETCHES)
        stretch = np.minimum((np.cumsum(counts) - counts / 2) * stretches // len(values), stretches - 1)
        largest = np.maximum(np.abs(low), np.abs(high))
        units = _ladder(np.abs(low + high) / 2, largest, largest.max(), step)
        own_units = _ladder(np.abs(values), largest[bins], largest.max(), step)
        rates = np.zeros_like(units)
        for one in np.unique(stretch):
            own, rows = stretch == one, stretch[bins] == one
            room = multiples(low[own, None], high[own, None], units[own])[1] * units[own]
            fits = _divides(own_units[rows], values[rows, None]) | (np.arange(units.shape[1]) == 0)
            rates[own] = _shares(fits * own_units[rows], room, counts[own]) * units[own]
        kept = np.argsort(rates == 0, axis=1, kind="stable")[:, : (rates > 0).sum(axis=1).max()]
        if kept.shape[1] == 1 and (step or digits == DIGITS):
            return None
        return cls(np.take_along_axis(units, kept, 1), np.take_along_axis(rates, kept, 1), digits)

    def weights(self, bins: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """(ranges, rungs) for a range in each of the `bins`: the weight, first multiple and multiples."""
        first, count = multiples(low[:, None], high[:, None], self.units[bins])
        return self.rates[bins] * count, first, count

    def means(self, low: Array, high: Array) -> Array:
        """(bins,): of the values that are drawn in each whole bin."""
        weights, first, count = self.weights(np.arange(len(low)), low, high)
        means = (weights * (first + (count - 1) / 2) * self.units).sum(axis=1)
        return np.clip(means / np.maximum(weights.sum(axis=1), 1e-300), low, high)

    def draw(self, bins: Array, low: Array, high: Array, rng: np.random.Generator) -> Array:
        """A value for a range in each of the `bins`: a rung by its weight, then any of its multiples."""
        weights, first, count = self.weights(bins, low, high)
        weights[:, 0] += ~weights.any(axis=1)
        at = np.arange(len(bins)), choose_each(weights, rng)
        values = (first[at] + np.floor(rng.random(len(bins)) * count[at])) * self.units[bins][at]
        # A bin that reaches over a power of ten has one unit, but the last digit has two.
        unit = _power_of_ten(np.abs(values)) * 10.0 ** (1 - self.digits)
        first, count = multiples(low, high, unit)
        return np.where(count > 0, np.rint(values / unit).clip(first, first + count - 1) * unit, values)


def multiples(low: Array, high: Array, unit: Array) -> tuple[Array, Array]:
    """The first multiple of `unit` from `low` on, in units; and how many there are up to `high`."""
    low, high = low / unit, high / unit
    first = np.ceil(low - _FUZZ * np.abs(low))
    return first, np.maximum(np.floor(high + _FUZZ * np.abs(high)) - first + 1, 0)


def without_fuzz(values: Array) -> Array:
    """As the values would be typed: 178 times 1e-14 is 1.78e-12, and not a few bits more."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.array([float(f"{value:.{DIGITS}g}") for value in distinct])[which]


def _divides(unit: Array, values: Array) -> Array:
    return multiples(values, values, unit)[1] > 0


def _power_of_ten(size: Array) -> Array:
    return 10.0 ** np.floor(np.log10(np.where(size > 0, size, 1)) + _FUZZ).clip(min=-280)


def _usual_digits(values: Array) -> int:
    """The fewest significant digits that write all but a few of the values."""
    power, few = _power_of_ten(np.abs(values)), min(CROWD - 1, len(values) // 20)
    enough = (d for d in range(1, DIGITS) if (~_divides(power * 10.0 ** (1 - d), values)).sum() <= few)
    return next(enough, DIGITS)


def _ladder(size: Array, largest: Array, top: float, step: float) -> Array:
    """(values, rungs): the units for values of some `size`, in bins that reach `largest` of the mark's `top`.

    A rung that `step` or a float cannot hold is the finest again.
    """
    finest = np.full(len(size), step) if step else _power_of_ten(largest) * 10.0 ** (1 - DIGITS)
    scale = np.outer(10.0 ** -np.arange(DIGITS - 2), ROUND).ravel()
    fixed = np.tile([*scale * _power_of_ten(np.array(top)), *DURATIONS], (len(size), 1))
    units = np.column_stack([finest, fixed, _power_of_ten(size)[:, None] * scale])
    usable = _divides(finest[:, None], units) & (units > 1.5 * finest[:, None])
    return np.where(usable, units, finest[:, None])


def _shares(fits: Array, room: Array, counts: Array) -> Array:
    """(rungs,): the most likely share of each rung given the values' bins, by the EM algorithm.

    `fits` is (values, rungs): the unit where it divides the value, else zero. `room` is (bins, rungs): the
    unit times its multiples in the bin. `counts` are the bins' values.
    """
    all_shares = np.eye(1, room.shape[1])[0]
    if len(fits) < CROWD:
        return all_shares
    # Rungs that are the same throughout the stretch would split their people between them.
    distinct = {np.round(np.log(one + 1e-300), 9).tobytes(): i for i, one in [*enumerate(fits.T)][::-1]}
    rungs = np.array([i for i in sorted(distinct.values()) if np.count_nonzero(fits[:, i]) >= CROWD])
    shares = np.ones(len(rungs))
    for needed in np.linspace(0, CROWD, TURNS):
        own_fits, own_room = fits[:, rungs], room[:, rungs]
        people = shares * (1 / (own_fits @ shares) @ own_fits)
        shares = people / np.maximum(counts / np.maximum(own_room @ shares, 1e-300) @ own_room, 1e-300)
        kept = (rungs == 0) | ((people >= needed - 1e-9) & own_room.any(axis=0))
        rungs, people, shares = rungs[kept], people[kept], (shares[kept] / shares.sum()).clip(min=1e-30)
    all_shares[rungs] = shares
    if people[0] < CROWD and len(rungs) > 1:
        all_shares[0] = LAST_RESORT * shares[1:].min()
    return all_shares
