"""The four regressions of a time: its stretch of the calendar, its month, its weekday and its hour."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geosynth import randomness, times
from geosynth.geo.support.mesh import MeshBasis
from geosynth.geo.zones import Zoning
from geosynth.model.fields.likelihood import CountLikelihood, tally
from geosynth.model.fields.sampler import sample
from geosynth.model.fields.terms import FieldDraws, Term, effects, field
from geosynth.model.locations.zones import ZoneFit, counted_tables, sum_by_piece
from geosynth.model.marks.regression import IMPOSSIBLE_LOG_ODDS, log_open
from geosynth.model.priors import EMPTY_CLASS_COUNT, SPECTRUM, mean_eigenvectors, soft_budget
from geosynth.model.region import RegionData
from geosynth.model.time import priors
from geosynth.model.time.calendar import HOURS, WEEK, Calendar, Clock
from geosynth.model.time.dates import MONTHS, DateDraws, DateInputs
from geosynth.model.time.drawing import clock_design, date_inputs, time_design
from geosynth.model.time.priors import Wave
from geosynth.parallel.executor import NOTHING, Delayed, together
from geosynth.protection import influence
from geosynth.protection.bins import FEWEST_IN_BIN
from geosynth.protection.influence import Allowance
from geosynth.protection.thresholds import CROWD, FEWEST_RECORDS
from geosynth.records import Array

# Months or weekdays are compared within stretches only if this share of the records has a choice among them.
LEAST_CHOICE = 0.1
# Zones are counted by year, and by each of quarter, month and week of which there are at most so many.
MOST_ZONE_PERIODS = 60


def dated_records(data: RegionData) -> tuple[Array, Array, DateInputs]:
    """The rows that have a date, their places in the calendar, and all else that the model knows of them."""
    timeline = data.sequence.timeline
    assert timeline.calendar is not None
    dates = times.day_of(timeline.moments(data.released)[timeline.links[0].column])
    rows = np.flatnonzero(~np.isnan(dates))
    day = timeline.calendar.index(dates[rows])
    records = date_inputs(data.sequence, data.domain, data.groups, data.batch.take(rows))
    # The limits ignore the most extreme records, whose own days must stay open to them.
    first, stop = np.minimum(records.first, day), np.maximum(records.stop, day + 1)
    return rows, day, records._replace(first=first, stop=stop)


def fit_times(data: RegionData, seed: np.random.SeedSequence) -> Delayed[tuple[object, ...]]:
    """A `Region`'s `dates` and `hours`."""
    timeline = data.sequence.timeline
    first, *others = randomness.children(seed, 1 + len(timeline.clocks))
    dates = NOTHING if timeline.calendar is None else _fit_dates(data, timeline.calendar, first)
    hours = (_fit_hours(data, *pair) for pair in zip(timeline.clocks, others, strict=True))
    return together(dates, together(*hours))


def _fit_dates(data: RegionData, calendar: Calendar, seed: np.random.SeedSequence) -> Delayed[DateDraws]:
    (rows, day, records), streams = dated_records(data), iter(randomness.children(seed, 3))
    stretch, overall = calendar.stretch[day], np.bincount(calendar.stretch, calendar.weights)
    trend = TimeRegression(
        rows,
        stretch,
        records.design,
        over_stretches(calendar),
        influence.for_trend(len(data.xy), data.specification.detail),
        baseline=np.log(np.bincount(stretch, minlength=calendar.stretches) + overall / overall.sum()),
        shares=calendar.open_shares(records.first, records.stop).T,
    )

    def within_stretch(key: Array, size: int, own: Waves, factors: Array | int) -> Delayed[FieldDraws | None]:
        shares, stream = calendar.by_stretch(key, size)[stretch], next(streams)
        if np.sum(1 - shares.max(axis=1)) <= LEAST_CHOICE * len(rows):
            return NOTHING
        part = TimeRegression(
            rows,
            key[day],
            records.design,
            own,
            data.mark_allowance,
            baseline=np.zeros(size),
            shares=(shares * factors).T,
            intercepts=priors.CYCLE_INTERCEPTS,
        )
        return regress_time(data, part, stream)

    return together(
        regress_time(data, trend, next(streams)),
        within_stretch(calendar.month, MONTHS, over_months(), 1),
        within_stretch(calendar.weekday, WEEK, over_weekdays(), records.weekday_factors),
    ).then(lambda parts: DateDraws(*parts))


def fit_zones_by_period(
    data: RegionData, dates: DateDraws, zoning: Zoning, rng: np.random.Generator
) -> DateDraws:
    """With factors for the zones' counts in each period, beyond the regressions and the outbreaks."""
    calendar, specification = data.sequence.timeline.calendar, data.specification
    assert calendar is not None
    year, month, week = (times.period_number(calendar.days, unit) for unit in ("year", "month", "week"))
    shorter = [own for own in (month // 3, month, week) if len(np.unique(own)) <= MOST_ZONE_PERIODS]
    periods = np.array([year, *shorter])
    _, starts, run = np.unique(periods, axis=1, return_index=True, return_inverse=True)
    (rows, day, records), run = dated_records(data), run.ravel()
    piece = zoning.of_records[rows]

    def expected(draw: int) -> Array:
        shares = dates.shares(
            calendar, dates.odds(calendar, draw, records), records, np.append(starts, len(run))
        )
        return sum_by_piece(shares, piece, len(zoning.zones))

    fit, allowance = (
        ZoneFit(expected, specification.length.draws),
        influence.for_trend(len(data.xy), specification.detail),
    )
    tables = counted_tables(zoning.zones, [own[starts] for own in periods if np.ptp(own)], piece, run[day])
    fit.add(tables, influence.for_zones(allowance, dates.stretch.parameters if dates.stretch else 0))
    return replace(dates, zones=fit.draw(rng), run=run.astype(np.int32))


def _fit_hours(data: RegionData, clock: Clock, seed: np.random.SeedSequence) -> Delayed[FieldDraws | None]:
    timeline, seconds = data.sequence.timeline, times.second_of_day(data.released[:, clock.column])
    is_dated = any(link.column == clock.column and link.dated for link in timeline.links)
    day = timeline.moments(data.released).get(clock.column if is_dated else timeline.main_date)
    design = clock_design(
        data.sequence, time_design(data.sequence, data.domain, data.groups, data.batch), day
    )
    rows, overall = np.flatnonzero(~np.isnan(seconds)), clock.counts
    classes = clock.class_of(seconds[rows])
    shares, own = overall / overall.sum(), np.bincount(classes, minlength=len(overall))
    baseline = np.log(np.where(overall < CROWD, len(rows) * shares, own) + shares + EMPTY_CLASS_COUNT)
    part = TimeRegression(rows, classes, design[rows], over_hours(clock), data.mark_allowance, baseline)

    def without_empty_hours(draws: FieldDraws | None) -> FieldDraws | None:
        if draws is not None:
            draws.effects[:, 0, overall == 0] += IMPOSSIBLE_LOG_ODDS
        return draws

    return regress_time(data, part, seed).then(without_empty_hours)


# The directions in which the odds of a time can move. Each is a value for every class, with its prior.

Waves = list[tuple[Array, Wave]]

SATURDAY = 5
# Within fewer years than this, the trend's cosines are the seasons.
YEARS_FOR_SEASONS = 1.5
# An hour that has so many times the records of either neighbour is a pile, as midnight is among whole hours.
PROMINENT_HOUR = 2


def over_stretches(calendar: Calendar) -> Waves:
    """The trend's cosines, and the cycles as far as stretches differ in them. The broadest come first."""
    trend = [
        (np.sqrt(2) * np.cos(np.pi * k * calendar.rank), prior) for k, prior in enumerate(priors.TREND, 1)
    ]
    has_seasons = np.ptp(calendar.days) > YEARS_FOR_SEASONS * times.DAYS_PER_YEAR
    season = [(wave[calendar.month], prior) for wave, prior in over_months() if has_seasons]
    week = [(wave[calendar.weekday], prior) for wave, prior in over_weekdays()]
    totals = np.bincount(calendar.stretch, calendar.weights)
    return [
        (np.bincount(calendar.stretch, calendar.weights * by_day) / totals, prior)
        for by_day, prior in (*trend[:2], *season[:2], *trend[2:], *season[2:], *week)
    ]


def over_months() -> Waves:
    return _harmonics(MONTHS, priors.SEASON)


def over_weekdays() -> Waves:
    weekend = np.arange(WEEK) >= SATURDAY
    return [(weekend / weekend.std(), priors.WEEKEND), *_harmonics(WEEK, priors.WEEK)]


def over_hours(clock: Clock) -> Waves:
    """The piles, then the harmonics of the day."""
    hours, classes = clock.counts[:HOURS], len(clock.counts)
    prominent = hours > PROMINENT_HOUR * np.maximum(np.roll(hours, 1), np.roll(hours, -1)) + FEWEST_IN_BIN
    piles = np.eye(classes)[[*np.flatnonzero(prominent), *range(HOURS, classes)]]
    day = [(np.pad(wave, (0, classes - HOURS)), prior) for wave, prior in _harmonics(HOURS, priors.DAY)]
    return [*((pile, priors.PILE) for pile in piles), *day]


def _harmonics(classes: int, harmonics: Sequence[Wave]) -> Waves:
    """A cosine and a sine for each harmonic of a cycle of so many classes. Their mean square is one."""
    angle = 2 * np.pi * np.arange(classes) / classes
    return [
        (np.sqrt(2) * wave(turns * angle), prior)
        for turns, prior in enumerate(harmonics, start=1)
        for wave in (np.cos, np.sin)
    ]


# The regression of one part of a time on the place and the other marks.
#
#     log odds of class b = offset_b + a_b + sum_q f_q(b) (x'c_q + w_q(s))
#
# It is the form of `model/marks/regression.py`. Here the directions `f_q` are the waves above, over the whole
# calendar, the year, the week or the day. The fields `w_q` so make the map move.

# A wave or a predictor is left out unless so much of its sd is its own, and not that of earlier ones.
LEAST_OWN_WAVE, LEAST_OWN_PREDICTOR = 0.125, 0.25
MOST_PREDICTORS = 60


@dataclass(frozen=True)
class TimeRegression:
    """What is regressed.

    Attributes
    ----------
    rows, classes : (rows,) int arrays
        The region's records that have the time, and their classes.
    design : (rows, predictors) array
        It starts with the intercept.
    baseline : (classes,) array
        The centre of the intercepts, whose sd and hyper sd are `intercepts`.
    shares : (classes, rows) array or None
        How much of each class is open to each record; None if all.
    """

    rows: Array
    classes: Array
    design: Array
    waves: Waves
    allowance: Allowance
    baseline: Array
    shares: Array | None = None
    intercepts: tuple[float, float] = priors.INTERCEPT_SD, 0.0


def regress_time(
    data: RegionData, part: TimeRegression, seed: np.random.SeedSequence
) -> Delayed[FieldDraws | None]:
    rows, size = part.rows, len(part.baseline)
    if size == 1 or not len(rows):
        return NOTHING
    frequency = np.bincount(part.classes, minlength=size) / len(rows)
    loadings = np.array([wave - wave @ frequency for wave, _ in part.waves])
    used = _independent(loadings * np.sqrt(frequency), LEAST_OWN_WAVE)
    loadings, waves = loadings[used], [part.waves[one][1] for one in used]
    transform = _chosen_predictors(part.design)
    predictors, offset = transform @ part.design.T, part.baseline[:, None]
    if part.shares is not None and not np.allclose(part.shares, 1, atol=1e-4):
        offset = offset + log_open(part.shares, part.classes)
    basis = data.domain.mesh.basis.first(mean_eigenvectors(part.allowance.limit))
    likelihood = CountLikelihood(
        [
            effects(predictors[:1], np.eye(size), *part.intercepts),
            _effects(predictors[1:], loadings, waves),
            *_fields(basis, loadings, waves),
        ],
        data.domain.interpolation[data.site[rows]],
        tally(part.classes, np.arange(len(rows)), (size, len(rows)), data.group_weights[data.group[rows]]),
        offset.astype(np.float32),
    )
    job = sample(likelihood, part.baseline, soft_budget(part.allowance), data.specification.length, seed)
    return job.then(lambda draws: replace(draws, effects=(transform.T @ draws.effects).astype(np.float32)))


def _chosen_predictors(design: Array) -> Array:
    """The matrix T for which T @ design' is the intercept, and the centred predictors that add something."""
    mean, centred = design.mean(axis=0, dtype=float), design - design.mean(axis=0)
    sd = centred.std(axis=0)
    # A predictor that only a few records have would be theirs alone.
    common = np.flatnonzero(sd**2 * len(design) >= FEWEST_RECORDS)
    used = common[
        _independent((centred[:, common] / sd[common]).T / np.sqrt(len(design)), LEAST_OWN_PREDICTOR)
    ]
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


def _effects(predictors: Array, loadings: Array, waves: list[Wave]) -> Term:
    """`c`. Each predictor has a learned factor, so one label alone can have a sharp season."""
    term = effects(predictors, loadings, np.array([wave.effect_sd for wave in waves]), priors.EFFECT_HYPER_SD)
    each_own = priors.OWN_HYPER_SD * np.eye(len(predictors))
    own = np.broadcast_to(each_own, (len(loadings), *each_own.shape))
    floor = np.array([wave.effect_floor for wave in waves])[:, None]
    return replace(term, hyper_design=np.concatenate([term.hyper_design, own], axis=2), floor=floor)


def _fields(basis: MeshBasis, loadings: Array, waves: list[Wave]) -> list[Term]:
    """`w`: a term for the waves that have the same prior."""
    stated, terms = [(wave.field_sd, wave.field_share) for wave in waves], []
    for sd, share in dict.fromkeys(stated):
        if sd:
            own = loadings[[one == (sd, share) for one in stated]]
            terms.append(field(basis.first(int(share * len(basis))), own, sd, SPECTRUM))
    return terms
