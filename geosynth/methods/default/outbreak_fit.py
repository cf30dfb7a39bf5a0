"""Fitting outbreaks: the scan finds some, they join its baseline, and it looks again."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from geosynth.choice import choose_each
from geosynth.methods.default import time_priors as priors
from geosynth.methods.default.outbreak_scan import Cylinder, CylinderScan, separate
from geosynth.methods.default.time_regressions import dated_records
from geosynth.methods.shared.region_data import RegionData
from geosynth.methods.timing.calendar import Calendar, even_starts
from geosynth.methods.timing.date_draws import DateDraws, DateOdds
from geosynth.methods.timing.outbreaks import EVERYONE, Outbreaks
from geosynth.protection.small_groups import FEWEST_IN_HOT_SPOT
from geosynth.records import Array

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
