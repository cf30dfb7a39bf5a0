"""For every real record, count the synthetic records that are close, similar, and both."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from geosynth.audit.context import Thresholds
from geosynth.audit.groups import Combinations
from geosynth.audit.pairs import quick_tree
from geosynth.records import Array, Records

WITHIN = 1 + 1e-9  # a difference of exactly the tolerance is similar, whatever the rounding
CLOSE = 1 - 1e-9  # but a distance of exactly the threshold is not close
ENOUGH = 128  # a count is estimated only from a sample that holds this many hits
EXACT_WORK = 200_000_000
WORK_PER_RECORD = 1000
PAIR_COST = 8  # listing a pair, against only counting it
PAIRS_AT_ONCE = 1_000_000
CROWDED = 200  # candidates a record, above which a tree beats strips
APART = 2.0**20


@dataclass(frozen=True)
class Counts:
    """One replicate's counts for each real record; `sampled` marks the records with an estimate."""

    close: Array
    similar: Array
    both: Array
    sampled: Array
    records: int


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
        # Profiles are set far apart so that a tree splits on them first.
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
        # Neighbouring queries visit the same parts of a tree, so their order decides the speed.
        order = np.lexsort((points[:, 0], np.floor(points[:, 1])))
        self._points, self._restore = points[order], np.argsort(order)
        self._by_profile = np.argsort(self._points[:, 2], kind="stable")
        marks = self._points[:, 3:].T if points.shape[1] > 3 else np.zeros((1, len(points)))
        self._windows = [_Window(self._points[:, 2], values) for values in marks]

    def count(self, replicate: Records, rng: np.random.Generator) -> Counts:
        real, made = self._points, self.scale(replicate)
        rows, chance = np.arange(len(real)), rng.random(len(made))
        bound = _Strips(real, made, by_profile=False).lengths.sum(axis=0)
        close, sampled = _bounded(_count_close, real, made, chance, bound, rows)
        marks = made[:, 3:].T if made.shape[1] > 3 else np.zeros((1, len(made)))
        windows = zip(self._windows, marks, strict=True)
        similar = np.min([window.count(made[:, 2], values) for window, values in windows], axis=0)
        if len(marks) > 1:
            similar, estimated = _bounded(_count_similar, real, made, chance, similar, self._by_profile)
            sampled |= estimated
        bound = np.minimum(close, similar)
        both, estimated = _bounded(_count_both, real, made, chance, bound, self._by_profile, PAIR_COST)
        found = (close, similar, np.minimum(both, bound), sampled | estimated)
        close, similar, both, sampled = (each[self._restore] for each in found)
        return Counts(close, similar, both, sampled, len(replicate))


class _Window:
    """Counts the records of the same profile that are similar on one mark, by sorting."""

    def __init__(self, profile: Array, values: Array) -> None:
        self._edges, place = np.unique([values - WITHIN, values + WITHIN], return_inverse=True)
        self._keys, self._ends = np.unique(self._key(profile, place.reshape(2, -1)), return_inverse=True)

    def _key(self, profile: Array, place: Array) -> Array:
        return (profile / APART).astype(np.int64) * (len(self._edges) + 1) + place

    def count(self, profile: Array, values: Array) -> Array:
        keys = np.sort(self._key(profile, self._edges.searchsorted(values)))
        low, high = keys.searchsorted(self._keys, "right")[self._ends.reshape(2, -1)]
        return high - low


class _Strips:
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


def _bounded(
    count: Callable[[Array, Array, Array], Array],
    real: Array,
    made: Array,
    chance: Array,
    bound: Array,
    order: Array,
    cost: int = 1,
) -> tuple[Array, Array]:
    """Counts, and which are estimates. All are exact unless their `bound` shows that to be quadratic.

    Then ever larger samples of the replicate are tried, and a record's count is scaled up from the first
    that gives it `ENOUGH` hits. Small counts, where the risk lies, are therefore always exact.
    """
    found, sampled = np.zeros(len(real)), np.zeros(len(real), bool)
    if cost * bound.sum() > max(EXACT_WORK, WORK_PER_RECORD * len(real)):
        for thinning in 4 ** np.arange(int(np.log(max(bound.max() / ENOUGH, 1)) / np.log(4)), 0, -1):
            rows = order[(~sampled & (bound >= ENOUGH * thinning))[order]]
            sample = made[chance * thinning < 1]
            if len(rows) and len(sample):
                hits = count(real[rows], sample, bound[rows] / thinning)
                found[rows], sampled[rows] = hits * len(made) / len(sample), hits >= ENOUGH
    rows = order[(~sampled & (bound > 0))[order]]
    if len(rows):
        found[rows] = count(real[rows], made, bound[rows])
    return found, sampled


def _count_close(real: Array, made: Array, bound: Array) -> Array:
    return quick_tree(made[:, :2], 32).query_ball_point(real[:, :2], CLOSE, return_length=True)


def _count_similar(real: Array, made: Array, bound: Array) -> Array:
    tree = KDTree(made[:, 2:], 32, balanced_tree=False)
    return tree.query_ball_point(real[:, 2:], WITHIN, p=np.inf, return_length=True)


def _count_both(real: Array, made: Array, bound: Array) -> Array:
    """List candidate pairs, a share of the real records at a time, and test each."""
    strips = _Strips(real, made, by_profile=True)
    made, candidates = made[strips.order], strips.lengths.sum(axis=0)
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
