"""Re-identification in a partial synthesis, where each released row stands for one real person."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geosynth.audit.context import Context
from geosynth.audit.groups import Combinations
from geosynth.audit.pair_counts import quick_tree
from geosynth.audit.risk.neighbours import APART, Scale
from geosynth.errors import InputError
from geosynth.randomness import some_rows
from geosynth.records import LOCATION, Array, Records

TARGETS = 50_000
DISPLACED = 20_000
MOST_ADDRESSES = 100


@dataclass(frozen=True)
class Matches:
    """What an intruder gains who knows a person's real place and marks, and that they are in the file.

    They take the rows that agree on all that was kept, and of these the nearest on what was synthesised.

    Attributes
    ----------
    expected_rate : float
        The share of people matched to their own row, with ties broken at random. A mean over replicates,
        like the next two.
    true_rate : float
        The share whose single best row is their own.
    false_rate : float
        Of the single best rows, the share that are someone else's.
    ever_rate : float
        The share with a true match in at least one replicate.
    kept_rate : float
        The expected rate from the kept columns alone, which no synthesis can lower.
    k_median, k_below_5, k_below_20 : float
        Spatial k-anonymity: the addresses no farther from a released point than the real one is, counted
        up to 100. The median, and the shares under 5 and 20. NaN without an address pool.
    """

    expected_rate: float
    true_rate: float
    false_rate: float
    ever_rate: float
    kept_rate: float
    k_median: float
    k_below_5: float
    k_below_20: float


@dataclass(frozen=True)
class Attempt:
    """One replicate: for each target, whether their row is among the best, and how many those are."""

    right: Array
    ties: Array
    anonymity: Array


class Intruder:
    """Matches a sample of the real records against one replicate after another."""

    def __init__(self, real: Records, scale: Scale, context: Context, rng: np.random.Generator) -> None:
        kept = context.kept or ()
        self._real, self._scale, self._place = real, scale, LOCATION in kept
        self._codes = np.array([name in kept for name in context.categorical], bool)
        self._values = np.array([name in kept for name in context.numeric], bool)
        # Enough for every level, and for as many labels again that the real records lack.
        self._bits = (2 * max(map(len, context.categorical.values()), default=0)).bit_length()
        self._keys = Combinations.of_values(self._kept(real))
        self._targets = some_rows(len(real), TARGETS, rng)
        self._wanted = self._features(real.take(self._targets), self._keys.number[self._targets])
        self._pool = None if context.pool is None else quick_tree(context.pool)
        self._displaced = DISPLACED // (1 if context.pairing is None else len(context.pairing)) + 1

    def _kept(self, records: Records) -> Array:
        place = records.xy[:, : 2 * self._place]
        return np.column_stack([place, records.codes[:, self._codes], records.values[:, self._values]])

    def _features(self, records: Records, key: Array) -> Array:
        scaled = self._scale(records)
        # A synthesised label is spread over a few axes, so that any two labels are far apart.
        labels = [(code[:, None] >> np.arange(self._bits)) & 1 for code in records.codes[:, ~self._codes].T]
        place, values = scaled[:, : 0 if self._place else 2], scaled[:, 3:][:, ~self._values]
        return np.column_stack([key * APART, place, values, *(4.0 * bits for bits in labels)])

    def attempt(self, replicate: Records, pairing: Array, rng: np.random.Generator) -> Attempt:
        if len(pairing) != len(replicate):
            raise InputError("A partial synthesis needs one real record for each released row.")
        # Kept columns are read from the real record, where no rounding in a file can have changed them.
        features = self._features(replicate, self._keys.number[pairing])
        distinct = Combinations.of_values(features)
        points = np.empty((len(distinct), features.shape[1]))
        points[distinct.number] = features
        distance, nearest = quick_tree(points).query(
            self._wanted, k=range(1, 9), distance_upper_bound=APART / 2
        )
        best = np.isfinite(distance) & (distance <= distance[:, :1] + 1e-9)
        own = np.full(len(self._real), -1)
        own[pairing] = distinct.number
        right = (best & (nearest == own[self._targets, None])).any(axis=1)
        ties = (np.append(distinct.sizes, 0)[nearest] * best).sum(axis=1)
        return Attempt(right, ties, self._anonymity(replicate, pairing, rng))

    def _anonymity(self, replicate: Records, pairing: Array, rng: np.random.Generator) -> Array:
        if self._pool is None:
            return np.zeros(0)
        rows = some_rows(len(replicate), self._displaced, rng)
        moved = np.hypot(*(replicate.xy[rows] - self._real.xy[pairing[rows]]).T)
        distances = self._pool.query(replicate.xy[rows], k=MOST_ADDRESSES)[0]
        return np.maximum((distances <= moved[:, None] + 1e-3).sum(axis=1), 1)

    def summary(self, attempts: Sequence[Attempt]) -> Matches:
        right, ties = np.array([a.right for a in attempts]), np.array([a.ties for a in attempts])
        single, k = ties == 1, np.concatenate([a.anonymity for a in attempts])
        rates = (
            (right / np.maximum(ties, 1)).mean(),
            (right & single).mean(),
            (~right & single).sum() / single.sum() if single.any() else np.nan,
            (right & single).any(axis=0).mean(),
            len(self._keys) / len(self._real),
        )
        anonymity = (np.median(k), (k < 5).mean(), (k < 20).mean()) if len(k) else (np.nan,) * 3
        return Matches(*map(float, (*rates, *anonymity)))
