"""The regressions of a time on the place and the other marks: its trend, season, weekday and hour.

    log odds of class b = offset_b + a_b + sum_q f_q(b) (x'c_q + w_q(s))

It is the form of `class_regression.py`. Here the directions `f_q` are waves: over the whole calendar, the
year, the week or the day. The fields `w_q` so make the map move.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geosynth import seeds, times
from geosynth.methods.default import time_priors as priors
from geosynth.methods.default.class_regression import IMPOSSIBLE_LOG_ODDS, log_open
from geosynth.methods.default.default_priors import (
    EMPTY_CLASS_COUNT,
    SPECTRUM,
    mean_eigenvectors,
    soft_budget,
)
from geosynth.methods.fields.field_draws import FieldDraws
from geosynth.methods.fields.field_sampler import sample
from geosynth.methods.fields.likelihood import CountLikelihood, tally
from geosynth.methods.fields.terms import Term, effects, field
from geosynth.methods.shared.draw_times import clock_design, time_design, undated
from geosynth.methods.shared.region_data import RegionData
from geosynth.methods.timing.calendar import WEEK, Calendar
from geosynth.methods.timing.clock import HOURS, Clock
from geosynth.methods.timing.date_draws import MONTHS, DateDraws, Undated
from geosynth.protection import influence
from geosynth.protection.small_groups import FEWEST_RECORDS
from geosynth.records import Array
from geosynth.tasks import NOTHING, Job, together

# A direction or a predictor is left out unless so much of its sd is its own, and not that of earlier ones.
LEAST_REMAINDER = 0.25
MOST_PREDICTORS = 60
# Months or weekdays are compared within stretches only if this share of the records has a choice among them.
LEAST_CHOICE = 0.1
# An hour that has so many times the records of either neighbour is a pile, as midnight is among whole hours.
PROMINENT_HOUR = 2


@dataclass(frozen=True)
class _Outcome:
    """The `classes` of the records in `rows`, and the (classes, rows) `shares` that are open to them."""

    rows: Array
    classes: Array
    baseline: Array
    shares: Array
    waves: Sequence[tuple[Array, priors.Wave]]
    intercepts: tuple[float, float] = priors.INTERCEPT_SD, 0.0


def dated_records(data: RegionData) -> tuple[Array, Array, Undated]:
    """The rows that have a date, their places in the calendar, and all else that the model knows of them."""
    timeline = data.sequence.timeline
    assert timeline.calendar is not None
    dates = times.day_of(timeline.moments(data.released)[timeline.links[0].column])
    rows = np.flatnonzero(~np.isnan(dates))
    day = timeline.calendar.index(dates[rows])
    records = undated(data.sequence, data.domain, data.groups, data.batch.take(rows))
    # The limits ignore the most extreme records, whose own days must stay open to them.
    first, stop = np.minimum(records.first, day), np.maximum(records.stop, day + 1)
    return rows, day, records._replace(first=first, stop=stop)


def fit_times(data: RegionData, seed: np.random.SeedSequence) -> Job[tuple[object, ...]]:
    """A `Region`'s `dates` and `hours`."""
    timeline = data.sequence.timeline
    first, *others = seeds.children(seed, 1 + len(timeline.clocks))
    dates = NOTHING if timeline.calendar is None else _fit_dates(data, timeline.calendar, first)
    hours = (_fit_hours(data, *pair) for pair in zip(timeline.clocks, others, strict=True))
    return together(dates, together(*hours))


def _fit_dates(data: RegionData, calendar: Calendar, seed: np.random.SeedSequence) -> Job[DateDraws]:
    rows, day, records = dated_records(data)
    stretch, overall = calendar.stretch[day], np.bincount(calendar.stretch, calendar.weights)
    baseline = np.log(np.bincount(stretch, minlength=calendar.stretches) + overall / overall.sum())
    shares = calendar.open_shares(records.first, records.stop).T
    outcomes = [_Outcome(rows, stretch, baseline, shares, _calendar_waves(calendar))]
    cycles = (
        (calendar.month, MONTHS, _waves(np.arange(MONTHS) / MONTHS, priors.SEASON), 1),
        (calendar.weekday, WEEK, _weekday_waves(np.arange(WEEK)), records.weekday_factors),
    )
    for key, size, waves, factors in cycles:
        shares = calendar.by_stretch(key, size)[stretch]
        has_choice = len(rows) and 1 - shares.max(axis=1).mean() > LEAST_CHOICE
        outcomes.append(
            _Outcome(
                rows,
                key[day],
                np.zeros(size),
                (shares * factors).T,
                waves if has_choice else (),
                priors.CYCLE_INTERCEPTS,
            )
        )
    jobs = (
        _regress(data, records.design, outcome, stream, cyclic=outcome is not outcomes[0])
        for outcome, stream in zip(outcomes, seeds.children(seed, len(outcomes)), strict=True)
    )
    return together(*jobs).then(lambda parts: DateDraws(*parts))


def _fit_hours(data: RegionData, clock: Clock, seed: np.random.SeedSequence) -> Job[FieldDraws | None]:
    timeline, seconds = data.sequence.timeline, times.second_of_day(data.released[:, clock.column])
    rows, moments = np.flatnonzero(~np.isnan(seconds)), timeline.moments(data.released)
    is_dated = any(link.column == clock.column and link.dated for link in timeline.links)
    day = moments.get(clock.column if is_dated else timeline.main_date)
    design = time_design(data.sequence, data.domain, data.groups, data.batch)
    classes, counts, hours = clock.class_of(seconds[rows]), clock.counts, clock.counts[:HOURS]
    prominent = hours > PROMINENT_HOUR * np.maximum(np.roll(hours, 1), np.roll(hours, -1)) + FEWEST_RECORDS
    apart = np.eye(len(counts))[[*np.flatnonzero(prominent), *range(HOURS, len(counts))]]
    waves = [(pile, priors.PILE) for pile in apart]
    waves += [
        (np.append(wave, np.zeros(len(clock.piles))), prior)
        for wave, prior in _waves(np.arange(HOURS) / HOURS, priors.DAY)
    ]
    baseline = np.log(np.bincount(classes, minlength=len(counts)) + counts / counts.sum() + EMPTY_CLASS_COUNT)
    outcome = _Outcome(rows, classes, baseline, np.ones((len(counts), 1)), waves)
    # An hour that nobody has stays empty.
    closed = np.where(counts > 0, 0, IMPOSSIBLE_LOG_ODDS).astype(np.float32)

    def close(draws: FieldDraws | None) -> FieldDraws | None:
        if draws is not None:
            draws.effects[:, 0] += closed
        return draws

    return _regress(data, clock_design(data.sequence, design, day)[rows], outcome, seed, cyclic=True).then(
        close
    )


def _waves(phase: Array, harmonics: Sequence[priors.Wave]) -> list[tuple[Array, priors.Wave]]:
    """A cosine and a sine for each harmonic of a cycle, at these shares of it. Their mean square is one."""
    return [
        (np.sqrt(2) * wave(2 * np.pi * turns * phase), prior)
        for turns, prior in enumerate(harmonics, start=1)
        for wave in (np.cos, np.sin)
    ]


def _weekday_waves(weekday: Array) -> list[tuple[Array, priors.Wave]]:
    weekend = (weekday >= 5) / np.sqrt(2 / WEEK * 5 / WEEK)
    return [(weekend, priors.WEEKEND), *_waves(weekday / WEEK, priors.WEEK)]


def _calendar_waves(calendar: Calendar) -> list[tuple[Array, priors.Wave]]:
    """The trend's cosines, and the cycles as far as stretches differ in them. The broadest come first."""
    trend = [
        (np.sqrt(2) * np.cos(np.pi * k * calendar.rank), prior) for k, prior in enumerate(priors.TREND, 1)
    ]
    season = _waves(calendar.month / MONTHS, priors.SEASON)
    # Within about a year, the trend's cosines are the seasons.
    season = season if np.ptp(calendar.days) > 1.5 * times.DAYS_PER_YEAR else []
    waves = [*trend[:2], *season[:2], *trend[2:], *season[2:], *_weekday_waves(calendar.weekday)]
    totals = np.bincount(calendar.stretch, calendar.weights)
    return [(np.bincount(calendar.stretch, calendar.weights * wave) / totals, prior) for wave, prior in waves]


def _regress(
    data: RegionData, design: Array, outcome: _Outcome, seed: np.random.SeedSequence, cyclic: bool
) -> Job[FieldDraws | None]:
    """`design` is (rows, predictors), and starts with the intercept."""
    rows, size = outcome.rows, len(outcome.baseline)
    counts = np.bincount(outcome.classes, minlength=size)
    if not len(outcome.waves) or size == 1 or not len(rows):
        return NOTHING
    loadings = np.array([wave for wave, _ in outcome.waves])
    loadings -= (loadings @ counts)[:, None] / len(rows)
    used = _independent(loadings * np.sqrt(counts / len(rows)), LEAST_REMAINDER / 2)
    loadings, waves = loadings[used], [outcome.waves[one][1] for one in used]
    transform = _chosen_predictors(design)
    predictors = transform @ design.T
    allowance = (
        data.mark_allowance if cyclic else influence.for_trend(len(data.xy), data.specification.detail)
    )
    offset = outcome.baseline[:, None]
    if (outcome.shares < 1 - 1e-4).any():
        offset = offset + log_open(outcome.shares, outcome.classes)
    likelihood = CountLikelihood(
        [
            effects(predictors[:1], np.eye(size), *outcome.intercepts),
            _effects(predictors[1:], loadings, waves),
            *_fields(data.domain.mesh.eigenvectors[: mean_eigenvectors(allowance.limit)], loadings, waves),
        ],
        data.domain.interpolation[data.site[rows]],
        tally(outcome.classes, np.arange(len(rows)), (size, len(rows)), data.group_weights[data.group[rows]]),
        offset.astype(np.float32),
    )
    job = sample(likelihood, outcome.baseline, soft_budget(allowance), data.specification.length, seed)
    return job.then(lambda draws: replace(draws, effects=(transform.T @ draws.effects).astype(np.float32)))


def _chosen_predictors(design: Array) -> Array:
    """The matrix T for which T @ design' is the intercept, and the centred predictors that add something."""
    mean, centred = design.mean(axis=0, dtype=float), design - design.mean(axis=0)
    sd = centred.std(axis=0)
    # A predictor that only a few records have would be theirs alone.
    common = np.flatnonzero(sd**2 * len(design) >= FEWEST_RECORDS)
    used = common[_independent((centred[:, common] / sd[common]).T / np.sqrt(len(design)), LEAST_REMAINDER)]
    used = np.sort(used[np.argsort(-sd[used], kind="stable")[:MOST_PREDICTORS]])
    transform = np.eye(design.shape[1])[[0, *used]]
    transform[1:, 0] = -mean[used]
    return transform


def _independent(rows: Array, least: float) -> Array:
    """The rows whose remainder, after the earlier ones that are taken, is longer than `least`."""
    gram, taken = (rows @ rows.T).astype(float), []
    for one in range(len(gram)):
        if gram[one, one] > least**2:
            taken.append(one)
            gram = gram - np.outer(gram[one], gram[one]) / gram[one, one]
    return np.array(taken, int)


def _effects(predictors: Array, loadings: Array, waves: list[priors.Wave]) -> Term:
    """`c`. Each predictor has a learned factor, so one label alone can have a sharp season."""
    term = effects(predictors, loadings, np.array([wave.effect_sd for wave in waves]), priors.EFFECT_HYPER_SD)
    own = np.broadcast_to(
        priors.OWN_HYPER_SD * np.eye(len(predictors)), (*term.log_sd.shape, len(predictors))
    )
    floor = np.array([wave.effect_floor for wave in waves])[:, None]
    return replace(term, hyper_design=np.concatenate([term.hyper_design, own], axis=2), floor=floor)


def _fields(eigenvectors: Array, loadings: Array, waves: list[priors.Wave]) -> list[Term]:
    """`w`: a term for the waves that have the same prior."""
    return [
        field(
            eigenvectors[: int(share * len(eigenvectors))],
            loadings[[wave[2:] == (sd, share) for wave in waves]],
            sd,
            SPECTRUM,
        )
        for sd, share in dict.fromkeys(wave[2:] for wave in waves)
        if sd
    ]
