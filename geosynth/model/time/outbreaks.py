"""Fitting outbreaks: the clusters in space and time that are sure enough to stay where they were."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import xlogy

from geosynth.model.region import RegionData
from geosynth.model.time import priors
from geosynth.model.time.calendar import Calendar, even_starts
from geosynth.model.time.dates import EVERYONE, DateDraws, DateOdds, Outbreaks
from geosynth.model.time.regression import dated_records
from geosynth.protection.thresholds import FEWEST_IN_HOT_SPOT
from geosynth.randomness import choose_each
from geosynth.records import Array

# Discs and windows of time that hold far more records than a baseline explains.
#
# It is the space-time scan of Kulldorff and others (2005), given each disc's records.

# A disc holds so many nodes, and a window so many runs of days.
DISC_NODES = 1, 2, 4, 8, 16, 32, 64, 128, 256, 512
WINDOW_RUNS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64
# Discs and windows lie about this share of their size apart.
STRIDE = 0.25
# A lower log likelihood ratio is never of interest.
LEAST_EVIDENCE = 5


class Cylinder(NamedTuple):
    """`evidence` is a log likelihood ratio. `disc` marks nodes, and the runs go from `first` up to `stop`."""

    evidence: float
    label: tuple[int, int]
    disc: Array
    first: int
    stop: int


class CylinderScan:
    """The discs on a mesh, the last of which is all of it, and the windows among so many runs of days."""

    def __init__(self, node_xy: Array, runs: int) -> None:
        nodes, tree, members = len(node_xy), KDTree(node_xy), []
        for size in (size for size in DISC_NODES if size <= nodes / 2):
            covered = np.zeros(nodes, bool)
            for disc in tree.query(node_xy, range(1, size + 1))[1]:
                if not covered[disc[0]]:
                    covered[disc[: _stride(size)]] = True
                    members.append(disc)
        members.append(np.arange(nodes))
        ends, columns = np.cumsum([0, *map(len, members)]), np.concatenate(members)
        self._discs = sparse.csr_array(
            (np.ones(len(columns), np.float32), columns, ends), (len(members), nodes)
        )
        windows = [
            (first, first + length)
            for length in WINDOW_RUNS
            if length <= runs / 2
            for first in {*range(0, runs - length, _stride(length)), runs - length}
        ]
        self._first, self._stop = np.array(sorted(windows)).T

    def cylinders(
        self, label: tuple[int, int], to_nodes: sparse.csc_array, run: Array, shares: Array
    ) -> list[Cylinder]:
        """Each disc's best window, where it holds FEWEST_IN_HOT_SPOT more records than are expected.

        `to_nodes` is (nodes, records), `run` each record's own, and `shares` the baseline's (records, runs).
        """
        totals = self._discs @ (to_nodes @ np.ones(len(run), np.float32))
        discs, totals = self._discs[totals >= FEWEST_IN_HOT_SPOT], totals[totals >= FEWEST_IN_HOT_SPOT]
        dated = sparse.csr_array((np.ones(len(run), np.float32), run, np.arange(len(run) + 1)), shares.shape)
        seen, due = (
            discs @ np.cumsum(np.insert(by_run, 0, 0, axis=1), axis=1, dtype=np.float32)
            for by_run in ((to_nodes @ dated).toarray(), to_nodes @ shares)
        )
        surplus = (seen - due).T.copy()
        window, disc = np.nonzero(surplus[self._stop] - surplus[self._first] >= FEWEST_IN_HOT_SPOT)
        first, stop = self._first[window], self._stop[window]
        cases, expected = (np.maximum(own[disc, stop] - own[disc, first], 1e-3) for own in (seen, due))
        others = np.maximum(totals[disc] - cases, 0)
        evidence = xlogy(cases, cases / expected) + xlogy(others, others / (totals[disc] - expected))
        notable = np.flatnonzero(evidence > LEAST_EVIDENCE)
        notable = notable[np.argsort(-evidence[notable], kind="stable")]
        best = notable[np.unique(disc[notable], return_index=True)[1]]
        members = discs[disc[best]].toarray() > 0
        return [
            Cylinder(evidence[one], label, own, first[one], stop[one])
            for one, own in zip(best, members, strict=True)
        ]


def separate(cylinders: list[Cylinder]) -> list[Cylinder]:
    """The best, and in turn those that share no node and day with one that is taken."""
    taken: list[Cylinder] = []
    for one in sorted(cylinders, key=lambda one: -one.evidence):
        during = (other for other in taken if one.first < other.stop and other.first < one.stop)
        if not any((one.disc & other.disc).any() for other in during):
            taken.append(one)
    return taken


def _stride(size: int) -> int:
    return max(int(STRIDE * size), 1)


# Fitting outbreaks: the scan finds some, they join its baseline, and it looks again.

# The calendar is cut into so many runs of days, of which windows are made.
RUNS = 256
# At most about this share of the files that have no outbreak show one. The discs and windows at a node are
# much alike, and count as so many separate tests.
FALSE_ALARM, TESTS_PER_NODE = 0.05, 2
PASSES, MOST_OUTBREAKS, MOST_LABELS = 6, 120, 30
# The baseline is the mean of so many posterior draws.
BASELINE_DRAWS = 8
EM_ROUNDS = 30
GIBBS_WARM_UP, GIBBS_THIN = 20, 3


def fit_outbreaks(data: RegionData, dates: DateDraws, rng: np.random.Generator) -> Outbreaks | None:
    calendar, draws = data.sequence.timeline.calendar, data.specification.length.draws
    assert calendar is not None
    rows, day, records = dated_records(data)
    starts = even_starts(calendar.weights, RUNS)
    if len(rows) < FEWEST_IN_HOT_SPOT or len(starts) < 3:
        return None
    each = [dates.odds(calendar, draw, records).stretch for draw in range(min(BASELINE_DRAWS, draws))]
    mean = np.mean([odds / odds.sum(axis=1, keepdims=True) for odds in each], axis=0)
    usual = shares = dates.shares(calendar, DateOdds(mean, mean, mean, None), records, starts)
    scan, run = CylinderScan(data.domain.mesh.xy, len(starts) - 1), np.searchsorted(starts, day, "right") - 1
    searches = _searches(data, records.gaps)
    least = np.log(len(data.domain.mesh) * TESTS_PER_NODE * len(searches) / FALSE_ALARM)
    found: list[Cylinder] = []
    for _ in range(PASSES):
        new = [
            cylinder
            for label, own in searches.items()
            for cylinder in scan.cylinders(label, records.interpolation[own].T, run[own], shares[own])
            if cylinder.evidence > least / data.specification.detail
        ]
        searches = {label: own for label, own in searches.items() if label in {one.label for one in new}}
        if not (new := separate(new)[: MOST_OUTBREAKS - len(found)]):
            break
        found += new
        outbreaks = _outbreaks(found, calendar, starts)
        exposure = outbreaks.exposure(records.interpolation, records.gaps, records.first, records.stop)
        mixture = _Mixture(usual, run, exposure, found)
        shares = mixture.shares()
    if not found:
        return None
    return replace(
        outbreaks, odds=mixture.draw_odds(draws, rng), thinning=np.repeat(mixture.thinning, np.diff(starts))
    )


def _searches(data: RegionData, table: Array) -> dict[tuple[int, int], Array]:
    """The rows of everyone, and of each of the commonest labels, by column and level."""
    sequence, sizes = data.sequence, dict[tuple[int, int], int]()
    for column in sorted(sequence.drawn_before(len(sequence.steps))):
        counts = np.bincount(table[:, column].astype(int)) if data.specification.marks[column].levels else ()
        sizes |= {
            (column, level): size
            for level, size in enumerate(counts)
            if FEWEST_IN_HOT_SPOT <= size < len(table)
        }
    common = sorted(sizes, key=lambda label: -sizes[label])[:MOST_LABELS]
    own = {(column, level): np.flatnonzero(table[:, column] == level) for column, level in common}
    return {(EVERYONE, 0): np.arange(len(table)), **own}


def _outbreaks(found: list[Cylinder], calendar: Calendar, starts: Array) -> Outbreaks:
    """As yet without odds or thinning."""
    _, labels, discs, first, stop = map(np.array, zip(*found, strict=True))
    column, level = labels.T
    return Outbreaks(
        discs.T, column, level, starts[first], starts[stop], np.empty(0), np.ones(len(calendar.days))
    )


class _Mixture:
    """The outbreaks' `odds` a and the runs' `thinning` f that fit best. For record i, run r has the chance

        b_ir (1 + sum_j a_j exposure_ij [r in window j] / B_ij) / (1 + sum_j a_j exposure_ij)

    where b_ir is proportional to usual_ir f_r, and B_ij is its sum over the window. f is level between the
    windows' ends, and such that as many records are expected there as the regressions alone expect.
    """

    def __init__(self, usual: Array, run: Array, exposure: Array, found: list[Cylinder]) -> None:
        runs = np.arange(usual.shape[1])
        self._windows = np.array([(one.first <= runs) & (runs < one.stop) for one in found], np.float32)
        self._usual, self._run, self._exposure = usual, run, exposure.astype(np.float32)
        self.odds: Array = np.full(len(found), 0.1, np.float32)
        self.thinning = np.ones(len(runs), np.float32)
        piece = np.unique(self._windows, axis=1, return_inverse=True)[1].ravel()
        wanted = np.bincount(piece, usual.sum(axis=0))
        for _ in range(EM_ROUNDS):
            inside = self._lift() * self.odds
            members = (inside / (1 + inside.sum(axis=1, keepdims=True))).sum(axis=0)
            exposed = (1 / (1 + self._exposure @ self.odds)) @ self._exposure
            self.odds = (priors.OUTBREAK_SHAPE + members) / (priors.OUTBREAK_RATE + exposed)
            ratio = (wanted + 1e-3) / (np.bincount(piece, self.shares().sum(axis=0)) + 1e-3)
            self.thinning *= ratio[piece].astype(np.float32)

    def shares(self) -> Array:
        """(records, runs)."""
        base, in_window = self._base()
        exposed = self._exposure * self.odds
        return base * (1 + (exposed / in_window) @ self._windows) / (1 + exposed.sum(axis=1, keepdims=True))

    def draw_odds(self, draws: int, rng: np.random.Generator) -> Array:
        """(draws, outbreaks), by Gibbs sampling.

        Given each record's outbreak, and an exponential variable for its denominator, the odds are Gamma.
        """
        lift, exposure = self._lift(), sparse.csr_array(self._exposure[self._exposure.any(axis=1)])
        lift, odds, kept = lift[lift.any(axis=1)], self.odds, []
        for _ in range(GIBBS_WARM_UP + GIBBS_THIN * draws):
            chosen = choose_each(np.column_stack([lift * odds, np.ones(len(lift))]), rng)
            members = np.bincount(chosen, minlength=len(odds) + 1)[:-1]
            waits = rng.standard_exponential(exposure.shape[0]) / (1 + exposure @ odds)
            odds = rng.gamma(priors.OUTBREAK_SHAPE + members, 1 / (priors.OUTBREAK_RATE + waits @ exposure))
            kept.append(odds)
        return np.array(kept[GIBBS_WARM_UP::GIBBS_THIN], np.float32)

    def _base(self) -> tuple[Array, Array]:
        """b and B."""
        base = self._usual * self.thinning
        base /= base.sum(axis=1, keepdims=True)
        return base, base @ self._windows.T + np.float32(1e-9)

    def _lift(self) -> Array:
        """(records, outbreaks): the factor of a_j in the numerator, at each record's own run."""
        return self._exposure * self._windows.T[self._run] / self._base()[1]
