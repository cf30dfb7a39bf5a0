"""Finding what never occurs: a side of one mark that never goes with a side of another.

A side is a label, or a number's being missing, zero or known. It can rule out a side of the other mark, or
all of a number's values beyond some end.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geosynth import times
from geosynth.marks.labels import Level
from geosynth.marks.parents import ancestries
from geosynth.marks.schema import Categorical
from geosynth.model.rules.condition import Condition
from geosynth.model.rules.derived import DAY, PARTS, VALUE, Bands
from geosynth.model.rules.limits import just_above, just_below
from geosynth.model.rules.search.evidence import FIRST_LOOK, Evidence
from geosynth.protection.thresholds import CROWD, OWN_EFFECTS, RULE_EVIDENCE, inner_end
from geosynth.records import Array

NESTED = "are nested in those of"
# An end is likely if any of a mark's sides would miss the people beyond it with at most this CHANCE. They lie
# FAR if their median is so many times further from the side than its OUTERMOST people are spread.
FAR, OUTERMOST, CHANCE = 2, 2 * CROWD, 0.1


@dataclass(frozen=True)
class Sides:
    """Of one mark, as in `Condition`. `of_rows` and `of_people` hold the side that each is on.

    `families` is (families, sides): each side by itself, and then all the codes that share a parent.
    """

    column: int
    cuts: Array
    names: Array
    of_rows: Array
    of_people: Array
    people: Array
    families: sparse.csr_array

    def of(self, values: Array) -> Array:
        return self.cuts.searchsorted(values) + np.isnan(values)


class Ends(NamedTuple):
    """For each of the `sides`, the cuts between which a `number` stays."""

    sides: Sides
    number: int
    low: Array
    high: Array

    @property
    def limited(self) -> dict[str, Array]:
        return {"a lower limit": np.isfinite(self.low), "an upper limit": np.isfinite(self.high)}


class Ranking(NamedTuple):
    """The rows that have a number, and likewise the people, with their values, in ascending order."""

    rows: Array
    of_rows: Array
    people: Array
    of_people: Array

    def by_side(self, sides: Sides) -> list[Array]:
        """The people's values on each side of another mark, still in order."""
        side = sides.of_people[self.people]
        sizes = np.bincount(side, minlength=len(sides.names))
        return np.split(self.of_people[np.argsort(side, kind="stable")], np.cumsum(sizes)[:-1])


class NeverSearch:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._names = evidence, [mark.name for mark in evidence.columns]
        self.sides, self.ranking = cache(self._make_sides), cache(self._make_ranking)

    def between(self, first: int, second: int, bands: Bands | None, zeros: bool) -> Condition | None:
        """If only one of the marks is a label it is the first, and may be known to be `bands` of the second.

        With `zeros`, being zero is a side of a number.
        """
        one, other = self.sides(first, False), self.sides(second, False)
        possible, fine = _which_meet(one, other)
        found = [self._ends(first, second, bands, zeros), self._ends(second, first, None, zeros)]
        ranges = [ends for ends in found if ends and np.isfinite([ends.low, ends.high]).any()]
        if possible.all() and not ranges:
            return None
        cuts = {first: one.cuts, second: other.cuts}
        for sides, number, low, high in ranges:
            cuts[sides.column] = np.append(cuts[sides.column], sides.cuts)
            cuts[number] = np.concatenate([cuts[number], low, high])

        def holds(values: Mapping[int, Array]) -> Array:
            kept = possible[one.of(values[first]), other.of(values[second])]
            for sides, number, low, high in ranges:
                side = sides.of(values[sides.column])
                kept = kept & ~((values[number] < low[side]) | (values[number] > high[side]))
            return kept

        sizes = {own.column: len(own.names) * self._evidence.is_label(own.column) for own in (one, other)}
        if bands:
            told = bands.describe([*self._names]), ""
        elif sizes[second]:
            told = self._of_labels(one, other, possible, fine)
        else:
            told = (self._of_label_and_number if sizes[first] else self._of_numbers)(
                one, other, possible, ranges
            )
        return Condition.where(holds, cuts, sizes, *told)

    def _make_sides(self, column: int, zeros: bool) -> Sides:
        evidence, values = self._evidence, self._evidence.table[:, column]
        levels: Sequence[Level] = ()
        if evidence.is_label(column) and isinstance(mark := evidence.columns[column], Categorical):
            labels, levels = mark.labels, mark.levels
            cuts, names, side = np.arange(len(labels) - 1) + 0.5, [f"'{one}'" for one in labels], values
        elif zeros and not evidence.is_time(column) and _piles_at_zero(evidence.of_people[:, column]):
            cuts, names = just_above(np.zeros(1)), ["zero", "above zero", "missing"]
            side = np.where(np.isnan(values), 2, values > cuts[0])
        else:
            cuts, names, side = np.empty(0), ["known", "missing"], np.isnan(values)
        side = side.astype(np.min_scalar_type(len(names)))
        own = side[evidence.people]
        people, families = np.bincount(own, minlength=len(names)), _families(levels or [None] * len(names))
        return Sides(column, cuts, np.array(names, object), side, own, people, families)

    def _make_ranking(self, column: int) -> Ranking:
        def ranked(values: Array) -> tuple[Array, Array]:
            values = times.day_of(values) if self._evidence.specification.marks[column].time else values
            rows = np.argsort(values)[: np.isfinite(values).sum()].astype(np.int32)
            return rows, values[rows]

        table, of_people = self._evidence.table, self._evidence.of_people
        of_rows = ranked(table[:, column])
        return Ranking(*of_rows, *(of_rows if of_people is table else ranked(of_people[:, column])))

    def _ends(self, column: int, number: int, bands: Bands | None, zeros: bool) -> Ends | None:
        """None if the number has no ends, or cannot be drawn within them."""
        evidence, kind = self._evidence, self._evidence.specification.marks[number].time
        # Times are drawn together, so that none can wait for another.
        in_timeline = evidence.is_time(number) and evidence.is_time(column) and not evidence.is_label(column)
        if evidence.is_label(number) or kind == times.CLOCK or in_timeline:
            return None

        def ends_of(sides: Sides) -> Array:
            person = evidence.records.person
            ranking, stays_real = self.ranking(number), number in evidence.specification.kept
            return np.array([_low_ends(sides, ranking, sign, stays_real, person) for sign in (1, -1)])

        both = ends_of(sides := self.sides(column, False))
        if zeros and not evidence.is_label(column) and len(self.sides(column, True).cuts):
            # Zero and what is above it each keep the ends of all that is known, and may have their own.
            both = np.fmax(both[:, [0, 0, 1]], ends_of(sides := self.sides(column, True)))
        low, high = both[0], -both[1]
        if kind == times.DATE_TIME:
            high = high + 1 - 1 / times.SECONDS_PER_DAY
        with np.errstate(invalid="ignore"):
            low, high = np.fmax(just_below(low), -np.inf), np.fmin(just_above(high), np.inf)
        ends = Ends(sides, number, low, high)
        return _to_edges(ends, bands, evidence.table) if bands and bands.part in (VALUE, DAY) else ends

    # The summary and the detail of a rule. The ends are near real values, and are not told.

    def _of_labels(self, one: Sides, other: Sides, possible: Array, fine: Sides | None) -> tuple[str, str]:
        first, second = self._names[one.column], self._names[other.column]
        if fine:
            inner, outer = (first, second) if fine is one else (second, first)
            return f"the labels of {inner} {NESTED} {outer}", ""
        pairs = (
            f"{first} {label} never with {second} {', '.join(other.names[~own])}"
            for label, own in zip(one.names, possible, strict=True)
            if not own.all()
        )
        return f"some labels of {first} and {second} never go together", "; ".join(pairs)

    def _of_label_and_number(
        self, one: Sides, other: Sides, possible: Array, ranges: list[Ends]
    ) -> tuple[str, str]:
        label, number = self._names[one.column], self._names[other.column]
        fates = {"always missing": ~possible[:, 0], "never missing": ~possible[:, 1]}
        summary = f"some labels of {label} decide whether {number} is missing"
        if ranges:
            fates |= ranges[0].limited
            summary = f"{number} stays in the range that goes with each label of {label}"
            if self._evidence.is_time(other.column):
                summary = f"some labels of {label} start or end at a date of {number}"
        bound = (f"{fate} for {', '.join(one.names[own])}" for fate, own in fates.items() if own.any())
        return summary, "; ".join(bound)

    def _of_numbers(self, one: Sides, other: Sides, possible: Array, ranges: list[Ends]) -> tuple[str, str]:
        first, second = self._names[one.column], self._names[other.column]
        phrases = [
            f"{second} is never {other.names[column]} where {first} is {one.names[row]}"
            for row, column in np.argwhere(~possible)
        ]
        if np.array_equal(possible, np.eye(2)):
            phrases = [f"{first} and {second} are missing together"]
        for ends in ranges:
            limited = " or ".join(ends.sides.names[np.isfinite([ends.low, ends.high]).any(axis=0)])
            limited = limited.replace("zero or above zero", "known")
            number, mark = self._names[ends.number], self._names[ends.sides.column]
            phrases.append(f"{number} keeps to a range where {mark} is {limited}")
        return ", and ".join(phrases), ""


def _families(levels: Sequence[Level]) -> sparse.csr_array:
    parents = ancestries(levels)
    above = {parent for own in parents.values() for parent in own}
    pairs = [(side, side) for side in range(len(levels))]
    family = {parent: len(levels) + number for number, parent in enumerate(sorted(above))}
    for side, code in enumerate(map(str, levels)):
        pairs += [(family[one], side) for one in (code, *parents.get(code, ())) if one in above]
    return sparse.csr_array((np.ones(len(pairs)), np.transpose(pairs)))


def _piles_at_zero(values: Array) -> bool:
    return bool((values == 0).sum() >= OWN_EFFECTS and (values < 0).sum() < CROWD)


def cross_table(first: Array, second: Array, shape: tuple[int, int]) -> Array:
    """The counts of pairs of codes."""
    return np.bincount(first.astype(int) * shape[1] + second, minlength=shape[0] * shape[1]).reshape(shape)


def _which_meet(one: Sides, other: Sides) -> tuple[Array, Sides | None]:
    """Which pairs of sides are possible, and the mark that is nested in the other, if one is.

    A pair is not if it never occurs, although RULE_EVIDENCE people would have it. Nested sides pool that
    evidence, and so do the codes of one family: no man has any of O10 to O99.
    """
    shape = len(one.names), len(other.names)
    expected = np.outer(one.people, other.people) / len(one.of_people)
    for rows in slice(FIRST_LOOK), slice(None):
        seen = cross_table(one.of_rows[rows], other.of_rows[rows], shape) > 0
        if expected[~seen].sum() < RULE_EVIDENCE:
            return np.ones(shape, bool), None
    for fine, own, by_chance in (one, seen, expected), (other, seen.T, expected.T):
        single, spread = own.sum(axis=1) == 1, own.sum(axis=1) > 1
        # One fine label may be the pool of the rare ones, and lie in any coarse label.
        pools = int(len(own) > own.shape[1] + 1)
        if spread.sum() <= pools and by_chance[single][~own[single]].sum() >= 2 * RULE_EVIDENCE:
            possible = own | (~single[:, None] & (by_chance < RULE_EVIDENCE))
            return possible if fine is one else possible.T, fine
    met, would_meet = (one.families @ table @ other.families.T for table in (seen, expected))
    return one.families.T @ ((met == 0) & (would_meet >= RULE_EVIDENCE)) @ other.families == 0, None


def _low_ends(sides: Sides, ranking: Ranking, sign: int, stays_real: bool, person: Array | None) -> Array:
    """(sides,): each one's lowest value for release, or minus infinity, of the number times the `sign`.

    A side surely has an end if RULE_EVIDENCE of its people would otherwise lie below it. It likely has one
    if as many other people do, and it would seldom miss them by chance. That is enough beside a sure end (no
    child is married, nor widowed), or if they lie far below it (no child's death is a suicide).

    A number that `stays_real` cannot be moved to an end, so it has only those that no record lies beyond.
    A `person` with several rows counts towards an end with the lowest of them.
    """
    rows, of_rows, people, of_people = (own[::sign] for own in ranking)
    count, total = len(sides.names), len(people)
    ends, first = np.full(count, -np.inf), np.full(count, len(rows) - 1)
    may_end = sides.people >= OWN_EFFECTS
    may_end[sides.of_rows[rows[:RULE_EVIDENCE]]] = False
    if not may_end.any() or total < OWN_EFFECTS:
        return ends
    for stop in FIRST_LOOK, len(rows):
        np.minimum.at(first, sides.of_rows[rows[:stop]], np.arange(min(stop, len(rows))))
        if (first[may_end] < stop).all():
            break
    sizes = (
        sides.people
        if total == len(sides.of_people)
        else np.bincount(sides.of_people[people], minlength=count)
    )
    below = ranking.of_people.searchsorted(of_rows[first], "left" if sign > 0 else "right")
    below = below if sign > 0 else total - below
    is_sure = sizes * below / total >= RULE_EVIDENCE
    is_likely = count * (1 - sizes / total) ** below <= CHANCE
    may_end &= (sizes >= OWN_EFFECTS) & (below >= RULE_EVIDENCE) & (is_sure | is_likely)
    if not may_end.any():
        return ends
    by_side, steps = ranking.by_side(sides), np.diff(ranking.of_rows)
    step = steps[steps > 0].min()
    for side in np.flatnonzero(may_end):
        own, median = sign * by_side[side][::sign], sign * of_people[below[side] // 2]
        if is_sure[may_end].any() or own[0] - median > FAR * (own[OUTERMOST - 1] - own[0] + step):
            if person is not None:
                mine = sides.of_rows[rows] == side
                own = sign * of_rows[mine][np.unique(person[rows[mine]], return_index=True)[1]]
            ends[side] = inner_end(own)
    return np.where(ends > sign * of_rows[first], -np.inf, ends) if stays_real else ends


def _to_edges(ends: Ends, bands: Bands, table: Array) -> Ends:
    """Each label's range reaches to the edges of its band, unless its values stop well short of them."""
    values, low, high = PARTS[bands.part](table[:, bands.source]), ends.low.copy(), ends.high.copy()
    edges = np.concatenate([[-np.inf], just_below(bands.edges), [np.inf]])
    for one in np.unique(bands.outputs).astype(int):
        start, end = edges[:-1][bands.outputs == one].min(), edges[1:][bands.outputs == one].max()
        own = values[(ends.sides.of_rows == one) & (start <= values) & (values <= end)]
        low[one] = start if own.min() - start <= abs(low[one] - own.min()) + 1e-6 else low[one]
        high[one] = end if end - own.max() <= abs(own.max() - high[one]) else high[one]
    return ends._replace(low=low, high=high)
