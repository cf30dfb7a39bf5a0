"""For every real record, count the synthetic records that are close, similar, and both."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geosynth.audit.context import Thresholds
from geosynth.audit.groups import Combinations
from geosynth.records import Array, Records

# Counts are exact while they compare at most so many pairs in all, or so many for each record.
EXACT_WORK = 200_000_000
WORK_PER_RECORD = 1000
ENOUGH_HITS = 128  # a count is estimated only from a sample that holds this many hits


@dataclass(frozen=True)
class Counts:
    """One replicate's counts for each real record; `sampled` marks the records with an estimate.

    `units` is (2, records), if the rows come in units: those behind `close`, and those behind `similar`.
    """

    records: int
    close: Array
    similar: Array
    both: Array
    sampled: Array
    units: Array | None = None


class Scale:
    """Puts records where 1 means just close, or just similar, along every axis."""

    def __init__(self, real: Records, thresholds: Thresholds) -> None:
        self._origin, self._close = real.xy.min(axis=0), thresholds.close
        self._tolerances = list(thresholds.similar.values())
        self._distinct = {i: np.unique(real.values[:, i]) for i, t in enumerate(self._tolerances) if t == 0}
        self._profiles = Combinations(_profile(real))

    def __call__(self, records: Records) -> Array:
        """Columns: x, y, the profile (group and pattern of missing values), then the numeric marks."""
        points = np.empty((len(records), 3 + len(self._tolerances)))
        points[:, :2] = (records.xy - self._origin) / self._close
        points[:, 2] = self._profiles.find(_profile(records)) * APART
        for mark, (values, tolerance) in enumerate(zip(records.values.T, self._tolerances, strict=True)):
            if tolerance:
                scaled = values / tolerance
            else:
                distinct = self._distinct[mark]
                scaled = 2 * (distinct.searchsorted(values, "left") + distinct.searchsorted(values, "right"))
            points[:, 3 + mark] = np.where(np.isfinite(values), scaled, 0)
        return points


def _profile(records: Records) -> Array:
    return np.column_stack([records.codes, ~np.isfinite(records.values)])


class Neighbours:
    """The real records, arranged once for counting in many replicates."""

    def __init__(self, real: Records, thresholds: Thresholds) -> None:
        self.scale = Scale(real, thresholds)
        points = self.scale(real)
        # Each count takes the records in its own order: by strips of the map, by profile, or by marks.
        order = np.lexsort((points[:, 0], np.floor(points[:, 1])))
        self._points, self._restore = points[order], np.argsort(order)
        self._by_profile = np.argsort(self._points[:, 2], kind="stable")
        self._by_marks = np.argsort(mark_keys(self._points))

    def count(self, replicate: Records, rng: np.random.Generator, linked: bool = False) -> Counts:
        made, chance = self.scale(replicate), rng.random(len(replicate))
        (close, sampled), (similar, guessed) = self._close(made, chance), self._similar(made, chance)
        bound = np.minimum(close, similar)
        both, estimated = _bounded(self._points, made, chance, count_both, bound, self._by_profile, cost=8)
        found = [close, similar, np.minimum(both, bound), sampled | guessed | estimated]
        if linked:
            # A unit counts once at each of its places, and once for each kind of row that it has.
            unit = replicate.person_number
            places, kinds = _once_each(unit, made[:, :2]), _once_each(unit, made[:, 2:])
            units = self._close(made[places], chance[places])[0], self._similar(made[kinds], chance[kinds])[0]
            found.append(np.maximum(units, np.array([close, similar]) > 0))
        return Counts(len(replicate), *(np.take(each, self._restore, axis=-1) for each in found))

    def _close(self, made: Array, chance: Array) -> tuple[Array, Array]:
        bound = Strips(self._points, made, by_profile=False).lengths.sum(axis=0)
        return _bounded(self._points, made, chance, count_close, bound, np.arange(len(bound)), cost=1)

    def _similar(self, made: Array, chance: Array) -> tuple[Array, Array]:
        real = self._points
        low, high = windows(real.take(self._by_marks, axis=0), np.sort(mark_keys(made)))
        similar = np.empty(len(real))
        similar[self._by_marks] = high - low
        if real.shape[1] > 4:
            return _bounded(real, made, chance, count_similar, similar, self._by_marks, cost=0.1)
        return similar, np.zeros(len(real), bool)


def _once_each(unit: Array, points: Array) -> Array:
    """One row of each unit in each box of the scaled `points` that is as wide as a record's reach."""
    return np.unique(Combinations.of_values(np.column_stack([unit, points // 2])).number, return_index=True)[
        1
    ]


def _bounded(
    real: Array,
    made: Array,
    chance: Array,
    count: Callable[[Array, Array, Array], Array],
    bound: Array,
    order: Array,
    cost: float,
) -> tuple[Array, Array]:
    """Counts, and which are estimates. All are exact unless their `bound` shows that to be quadratic.

    Then ever larger samples of the replicate are tried, and a record's count is scaled up from the first
    that gives it `ENOUGH_HITS` hits. Small counts, where the risk lies, are therefore always exact. The
    records are counted in the `order` that suits `count`, and `cost` is its relative work for each pair.
    """
    found, sampled = np.zeros(len(real)), np.zeros(len(real), bool)
    if cost * bound.sum() > max(EXACT_WORK, WORK_PER_RECORD * len(real)):
        for thinning in 4 ** np.arange(int(np.log(max(bound.max() / ENOUGH_HITS, 1)) / np.log(4)), 0, -1):
            rows = order[(~sampled & (bound >= ENOUGH_HITS * thinning))[order]]
            sample = made[chance * thinning < 1]
            if len(rows) and len(sample):
                hits = count(real.take(rows, axis=0), sample, bound[rows] / thinning)
                found[rows], sampled[rows] = hits * len(made) / len(sample), hits >= ENOUGH_HITS
    rows = order[(~sampled & (bound > 0))[order]]
    if len(rows):
        found[rows] = count(real.take(rows, axis=0), made, bound[rows])
    return found, sampled


# Counting the synthetic points (`made`) near each real one, on points laid out by `Scale`.
#
# The columns are x, y, the profile, and the numeric marks; a difference of 1 is the threshold on each.
# The three `count_` functions share a signature. `bound` limits each count; only `count_both` needs it.

WITHIN = 1 + 1e-9  # a difference of exactly the tolerance is similar, whatever the rounding
CLOSE = 1 - 1e-9  # but a distance of exactly the threshold is not close
APART = 2.0**20  # between profiles, so that a tree splits on them first
PAIRS_AT_ONCE = 1_000_000
CROWDED = 200  # candidates a record, above which a tree beats strips
BLOCK = 48
BITS = 1024


def count_close(real: Array, made: Array, bound: Array) -> Array:
    """Those that are close. `real` is in the order of the strips, so that a block shares its candidates."""
    strips = Strips(real, made, by_profile=False)
    ours, theirs = real[:, :2].copy(), made[:, :2].take(strips.order, axis=0)
    first = np.arange(0, len(real), BLOCK)
    last = np.minimum(first + BLOCK, len(real)) - 1
    starts, stops = strips.starts[:, first], strips.starts[:, last] + strips.lengths[:, last]
    # The three runs overlap when a block passes from one strip to the next.
    starts[1:] = np.maximum(starts[1:], stops[:-1])
    found = np.zeros(len(real))
    for row, begins, ends in zip(first.tolist(), starts.T.tolist(), stops.T.tolist(), strict=True):
        near = np.concatenate([theirs[begin:end] for begin, end in zip(begins, ends, strict=True)])
        for part in range(0, len(near), 2048):
            inside = cdist(ours[row : row + BLOCK], near[part : part + 2048], "sqeuclidean") <= CLOSE**2
            found[row : row + BLOCK] += inside.sum(axis=1, dtype=np.uint16)
    return found


def mark_keys(points: Array) -> Array:
    """The profile and the first mark as one key: complex numbers sort by real part, then imaginary."""
    return points[:, 2] + 1j * (points[:, 3] if points.shape[1] > 3 else 0)


def windows(real: Array, keys: Array) -> tuple[Array, Array]:
    """The run of sorted `keys` that share each record's profile and are similar on its first mark."""
    own = mark_keys(real)
    return keys.searchsorted(own - 1j * WITHIN, "left"), keys.searchsorted(own + 1j * WITHIN, "right")


def count_similar(real: Array, made: Array, bound: Array) -> Array:
    """Those that are similar on several marks, with `real` in the order of `mark_keys`.

    The synthetic records that are similar on one mark are a run in that mark's order, held as a set of
    bits. Those similar on all marks are then found 64 at a time.
    """
    made = made.take(np.argsort(mark_keys(made)), axis=0)
    low, high = windows(real, mark_keys(made))
    found = np.zeros(len(real))
    in_order = _first_bits(np.arange(BITS))
    for start in range(0, len(made), BITS):
        first, last = high.searchsorted(start, "right"), low.searchsorted(start + BITS)
        marks = [
            (np.sort(values), _first_bits(np.argsort(values))) for values in made[start : start + BITS, 4:].T
        ]
        for part in range(first, last, 2048):
            rows = slice(part, min(part + 2048, last))
            alike = _run(in_order, low[rows] - start, high[rows] - start)
            for own, (values, bits) in zip(real[rows, 4:].T, marks, strict=True):
                alike &= _run(
                    bits, values.searchsorted(own - WITHIN), values.searchsorted(own + WITHIN, "right")
                )
            found[rows] += np.bitwise_count(alike).sum(axis=1)
    return found


def _first_bits(order: Array) -> Array:
    """Row k has the bits of the first k places in `order`."""
    bits = np.zeros((len(order) + 1, BITS // 64), np.uint64)
    bits[np.arange(len(order)) + 1, order // 64] = np.uint64(1) << (order % 64).astype(np.uint64)
    return bits.cumsum(axis=0)


def _run(bits: Array, low: Array, high: Array) -> Array:
    return bits.take(high, axis=0, mode="clip") ^ bits.take(low, axis=0, mode="clip")


class Strips:
    """Sorts `made` into strips one unit high, where those near a real record form three runs."""

    def __init__(self, real: Array, made: Array, by_profile: bool) -> None:
        width, height = 4 * int(real[:, 0].max()) + 16, int(real[:, 1].max()) + 3

        def keys(points: Array) -> Array:
            across, up, profile = np.floor(points[:, :3] * [4, 1, by_profile / APART]).astype(np.int64).T
            return (profile * height + up) * width + across

        own, theirs = keys(real) + np.array([[-width], [0], [width]]), keys(made)
        self.order = np.argsort(theirs)
        theirs = theirs[self.order]
        self.starts = theirs.searchsorted(own - 4, "left")
        self.lengths = theirs.searchsorted(own + 4, "right") - self.starts

    def pairs(self, rows: slice) -> tuple[Array, Array]:
        starts, lengths = self.starts[:, rows].T.ravel(), self.lengths[:, rows].T.ravel()
        i = np.arange(len(starts) // 3).repeat(self.lengths[:, rows].sum(axis=0))
        return i, np.arange(len(i)) + (starts + lengths - lengths.cumsum()).repeat(lengths)


def count_both(real: Array, made: Array, bound: Array) -> Array:
    """Those that are close and similar. Candidate pairs are listed and tested, a part at a time."""
    strips = Strips(real, made, by_profile=True)
    made, candidates = made.take(strips.order, axis=0), strips.lengths.sum(axis=0)
    tree = KDTree(made, balanced_tree=False) if candidates.mean() > CROWDED else None
    cuts = np.flatnonzero(np.diff((candidates if tree is None else bound).cumsum() // PAIRS_AT_ONCE)) + 1
    found, theirs = [], made.T.copy()
    for start, stop in pairwise([0, *cuts, len(real)]):
        if tree is None:
            i, j = strips.pairs(slice(start, stop))
        else:
            own = KDTree(real[start:stop], balanced_tree=False)
            pairs = own.sparse_distance_matrix(tree, WITHIN, p=np.inf, output_type="ndarray")
            i, j = pairs["i"], pairs["j"]
        ours = real[start:stop].T.copy()
        for axis in reversed(range(2, len(ours))):
            alike = np.flatnonzero(np.abs(ours[axis][i] - theirs[axis][j]) <= WITHIN)
            i, j = i[alike], j[alike]
        inside = (ours[0][i] - theirs[0][j]) ** 2 + (ours[1][i] - theirs[1][j]) ** 2 <= CLOSE**2
        found.append(np.bincount(i[inside], minlength=stop - start))
    return np.concatenate(found)
