"""One region's model of the main date.

    p(day | record) = p(stretch) * weight(day) month_odds(day) weekday_odds(day) / their sum in the stretch

Each of the three odds is a regression on the record's place and other marks.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from geosynth import randomness
from geosynth.model.fields.terms import FieldDraws
from geosynth.model.locations.zones import ZoneTable, zone_factors
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.time.calendar import WEEK, Calendar
from geosynth.randomness import at_quantiles, choose_each
from geosynth.records import Array, chunks

# Well-evidenced clusters in space and time, each with a parameter of its own.

# In `Outbreaks.column`, for one that takes in every record.
EVERYONE = -1


@dataclass(frozen=True)
class Outbreaks:
    """A record belongs to outbreak j with the odds `odds[j] * exposure[j]`, against one for none.

    Its date is then drawn as usual, but within the outbreak's window.

    Attributes
    ----------
    discs : (nodes, outbreaks) bool array
    column, level : (outbreaks,) int arrays
        The label whose outbreak it is.
    first, stop : (outbreaks,) int arrays
        The window, among the days of the calendar.
    odds : (draws, outbreaks) array
    thinning : (days,) array
        The regressions were fitted with the outbreaks' records too. This factor takes those out again.
    """

    discs: Array
    column: Array
    level: Array
    first: Array
    stop: Array
    odds: Array
    thinning: Array

    def exposure(self, interpolation: sparse.csr_array, table: Array, first: Array, stop: Array) -> Array:
        """(records, outbreaks): the weight in the disc, if it has the label and the window is open."""
        labelled = (self.column == EVERYONE) | (table[:, self.column] == self.level)
        is_open = (first[:, None] < self.stop) & (stop[:, None] > self.first)
        return (interpolation @ self.discs.astype(np.float32)) * (labelled & is_open)

    def chances(self, draw: int, exposure: Array) -> Array:
        """(records, outbreaks + 1): of belonging to each, and last to none."""
        odds = np.column_stack([exposure * self.odds[draw], np.ones(len(exposure))])
        return odds / odds.sum(axis=1, keepdims=True)

    def narrowed(self, chosen: Array, first: Array, stop: Array) -> tuple[Array, Array]:
        """The records' open days, given each one's column of `chances`."""
        starts, stops = np.append(self.first, 0), np.append(self.stop, stop.max(initial=0))
        return np.maximum(first, starts[chosen]), np.minimum(stop, stops[chosen])


# Clustering in space and time that is too fine to learn, such as aftershocks or a household's cases.
#
# A date is drawn from its `Variates`. The records are taken in random order, and each may take those of the
# nearest one before it, turned a little. Its own are then as random as ever, so no record's distribution
# changes, but it is likely to get nearly the same date. Only the chances of that come from the data: the
# bursts are in no real place and at no real time.

# Records are taken in batches, each this share of all before it. None follows another of its own batch.
BATCH_SHARE = 0.1
# A step is Gamma with this shape, so that a mix of widths can give a lag such as a disease's generation.
STEP_SHAPE = 3
_TIMES = randomness.fixed().standard_exponential(2**18)


class Variates(NamedTuple):
    """The random numbers that decide dates, each (records,).

    The stretches of the calendar lie on a wheel, with an arm in each. `key` gives each arm an exponential
    time, and the arm with the least time for its stretch's odds wins. `turn` is the wheel's position, as a
    share of the circle, and so says where each arm lies. `coin` chooses an outbreak. Records with nearly the
    same variates thus get nearly the same date, even if their odds differ.
    """

    key: Array
    turn: Array
    coin: Array

    @classmethod
    def fresh(cls, records: int, rng: np.random.Generator) -> "Variates":
        return cls(rng.integers(len(_TIMES), size=records), rng.random(records), rng.random(records))

    def take(self, rows: Array) -> "Variates":
        return Variates(*(own[rows] for own in self))

    def race(self, odds: Array) -> tuple[Array, Array]:
        """From (records, stretches) odds: each one's stretch, and how far along it the arm lies."""
        passed, along = np.divmod(self.turn * odds.shape[1], 1)
        arm = (np.arange(odds.shape[1]) - passed.astype(int)[:, None]) % odds.shape[1]
        return np.argmax(odds / _TIMES.take(self.key[:, None] + arm, mode="wrap"), axis=1), along


@dataclass(frozen=True)
class Leaders:
    """Some points in random `batches`, and each one's `leader`: the nearest in an earlier batch."""

    batches: list[Array]
    leader: Array
    distance: Array

    @classmethod
    def among(cls, xy: Array, rng: np.random.Generator) -> "Leaders":
        order, leader, distance = rng.permutation(len(xy)), np.arange(len(xy)), np.full(len(xy), np.inf)
        batches, done = [], 1
        while done < len(xy):
            batches.append(order[done : done + 1 + int(BATCH_SHARE * done)])
            earlier = KDTree(xy[order[:done]], balanced_tree=False)
            distance[batches[-1]], nearest = earlier.query(xy[batches[-1]])
            leader[batches[-1]] = order[nearest]
            done += len(batches[-1])
        return cls(batches, leader, distance)


@dataclass(frozen=True)
class Bursts:
    """
    Attributes
    ----------
    reach : (bands,) array
        Where each band of the distance to a record's leader ends, in metres.
    width : (widths,) array
        How far a follower's wheel is turned from its leader's, on average.
    chance : (bands, widths) array
        That a record follows its leader so.
    """

    reach: Array
    width: Array
    chance: Array

    def variates(self, leaders: Leaders, rng: np.random.Generator) -> Variates:
        records, band = len(leaders.leader), np.searchsorted(self.reach, leaders.distance)
        chances = np.vstack([self.chance, np.zeros(len(self.width))])[band]
        kind = choose_each(np.column_stack([chances, 1 - chances.sum(axis=1)]), rng)
        step = rng.choice([-1, 1], records) * rng.gamma(STEP_SHAPE, 1 / STEP_SHAPE, records)
        key, turn, coin = variates = Variates.fresh(records, rng)
        for batch in leaders.batches:
            follows = batch[kind[batch] < len(self.width)]
            leader = leaders.leader[follows]
            key[follows], coin[follows] = key[leader], coin[leader]
            turn[follows] = (turn[leader] + step[follows] * self.width[kind[follows]]) % 1
        return variates


# The regressions, with the outbreaks and the bursts.

MONTHS = 12
VALUES_AT_ONCE = 2_000_000


class DateInputs(NamedTuple):
    """Records as the date's model sees them. All have a row for each record.

    `design` holds the predictors, and `gaps` is the table. `first`, `stop` and `weekday_factors` are the
    `Timeline`'s. With zones, each record has a `piece` of them.
    """

    design: Array
    interpolation: sparse.csr_array
    gaps: Array
    first: Array
    stop: Array
    weekday_factors: Array
    piece: Array | None = None


class DateOdds(NamedTuple):
    """Under one posterior draw: (records, classes) odds, and the chances of the outbreaks.

    The zones' factors are by run of days, and `stretch` already has their mean.
    """

    stretch: Array
    month: Array
    weekday: Array
    outbreak: Array | None
    zone: Array | None = None


@dataclass(frozen=True)
class DateDraws:
    """A regression is None if the calendar leaves it nothing to decide.

    The `zones` multiply the odds by factors. Their classes are runs of days, and `run` is each day's.
    """

    stretch: FieldDraws | None
    month: FieldDraws | None
    weekday: FieldDraws | None
    outbreaks: Outbreaks | None = None
    bursts: Bursts | None = None
    zones: tuple[ZoneTable, ...] = ()
    run: Array | None = None

    def diagnostics(self) -> dict[str, Convergence]:
        parts = {"trend": self.stretch, "season": self.month, "weekday": self.weekday}
        return {name: part.convergence for name, part in parts.items() if part is not None}

    def odds(self, calendar: Calendar, draw: int, records: DateInputs) -> DateOdds:
        def of(part: FieldDraws | None, classes: int) -> Array:
            if part is None:
                return np.ones((len(records.design), classes), np.float32)
            return part.odds(draw, records.design, records.interpolation)

        outbreak = None
        if self.outbreaks is not None:
            exposure = self.outbreaks.exposure(
                records.interpolation, records.gaps, records.first, records.stop
            )
            outbreak = self.outbreaks.chances(draw, exposure)
        weekday = of(self.weekday, WEEK) * records.weekday_factors
        stretch, zone = of(self.stretch, calendar.stretches), None
        if self.zones and self.run is not None:
            zone = zone_factors(self.zones, draw)[records.piece]
            stretch *= zone @ calendar.by_stretch(self.run, zone.shape[1]).T.astype(np.float32)
        return DateOdds(stretch, of(self.month, MONTHS), weekday, outbreak, zone)

    def draw(self, calendar: Calendar, odds: DateOdds, records: DateInputs, variates: Variates) -> Array:
        """Each record's day."""
        calendar, odds = self._thinned(calendar, odds)
        first, stop = records.first, records.stop
        if self.outbreaks is not None and odds.outbreak is not None:
            first, stop = self.outbreaks.narrowed(at_quantiles(odds.outbreak, variates.coin), first, stop)
        stretch, along = variates.race(odds.stretch * calendar.open_shares(first, stop))
        day = np.empty(len(stretch), int)
        for one in np.unique(stretch):
            days = np.arange(*calendar.starts[one : one + 2])
            for rows in chunks(np.flatnonzero(stretch == one), VALUES_AT_ONCE // len(days) + 1):
                weights = odds.month[rows][:, calendar.month[days]] * calendar.weights[days]
                weights *= odds.weekday[rows][:, calendar.weekday[days]]
                if odds.zone is not None and self.run is not None:
                    weights *= odds.zone[rows][:, self.run[days]]
                weights *= (first[rows, None] <= days) & (days < stop[rows, None])
                day[rows] = days[at_quantiles(weights, along[rows])]
        return calendar.days[day]

    def shares(self, calendar: Calendar, odds: DateOdds, records: DateInputs, starts: Array) -> Array:
        """(records, runs): the chance of each run of days, where runs have these `starts`.

        Within a stretch it follows the calendar's weights alone.
        """
        calendar, odds = self._thinned(calendar, odds)
        runs = len(starts) - 1
        run, day = np.repeat(np.arange(runs), np.diff(starts)), np.arange(len(calendar.days))
        usual = odds.stretch * calendar.open_shares(records.first, records.stop)
        usual /= usual.sum(axis=1, keepdims=True)
        shares = usual @ calendar.by_stretch(run, runs).astype(np.float32)
        if self.outbreaks is None or odds.outbreak is None:
            return shares
        shares *= odds.outbreak[:, -1:]
        windows = zip(self.outbreaks.first, self.outbreaks.stop, strict=True)
        for chance, (first, stop) in zip(odds.outbreak.T[:-1], windows, strict=True):
            rows = np.flatnonzero(chance)
            # The days outside the window count as one more run, which is dropped.
            run_in_window = np.where((day >= first) & (day < stop), run, runs)
            within = usual[rows] @ calendar.by_stretch(run_in_window, runs + 1)[:, :-1]
            shares[rows] += within * (chance[rows] / within.sum(axis=1))[:, None]
        return shares

    def _thinned(self, calendar: Calendar, odds: DateOdds) -> tuple[Calendar, DateOdds]:
        if self.outbreaks is None:
            return calendar, odds
        weights = calendar.weights * self.outbreaks.thinning
        left = np.bincount(calendar.stretch, weights) / np.bincount(calendar.stretch, calendar.weights)
        thinned = odds._replace(stretch=odds.stretch * left.astype(np.float32))
        return replace(calendar, weights=weights), thinned
