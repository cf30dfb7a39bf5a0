"""Finding rules: which to look for among which marks, and then the search for each kind."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, pairwise, permutations, product

import numpy as np
import shapely
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree, QhullError

from geosynth import randomness, times
from geosynth.geo.quadtree import Quadtree
from geosynth.marks.schema import Marks
from geosynth.model.marks.coding import is_scale
from geosynth.model.rules.by_label import Pairs, Range
from geosynth.model.rules.derived import DAY, DAY_OF_YEAR, PARTS, TIME_OF_DAY, VALUE, Bands, Territories
from geosynth.model.rules.limits import Limits, Order, just_below
from geosynth.model.rules.rulebook import Constraint, RuleBook, in_order
from geosynth.model.rules.search.evidence import Evidence
from geosynth.model.rules.search.sums import SumSearch
from geosynth.model.rules.sums import Sum
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.protection import resolution
from geosynth.protection.rare_values import TIME_STEPS
from geosynth.protection.thresholds import CROWD, OWN_EFFECTS, RULE_EVIDENCE, inner_end, roundest
from geosynth.randomness import some_rows
from geosynth.records import Array, Records

# A number can follow from another mark if it has at most so many values, as the hour or the year has.
MOST_DERIVED_VALUES = 60


def find_rules(
    marks: Marks,
    records: Records,
    specification: Specification,
    stated: Sequence[Order | Range],
    dropped: Sequence[set[int]],
    area: shapely.Geometry,
) -> RuleBook:
    """The `stated` rules and those that the records keep, but for any among columns that stay real.

    None is looked for that has all the columns of a set in `dropped`.
    """
    search, kept = _RuleSearch(records, specification, stated, dropped), set(specification.kept)
    sums = list(SumSearch(Evidence(marks, specification, records, dropped)).find([]))
    totals = [rule for rule in sums if not len(rule.total.numbers)]
    derivable = search.derivable(area, totals)
    bands = [rule for rule in derivable if isinstance(rule, Bands) and search.stays_drawn(rule, derivable)]
    derived = [rule for rule in derivable if not any(rule is band for band in bands)]
    free = sorted(set(range(len(specification.marks))) - {rule.column for rule in derived})
    labels = [column for column in free if search.is_label(column)]
    numbers = [column for column in free if column not in labels]
    sums = [rule for rule in sums if rule.columns <= {*free} or not len(rule.total.numbers)]
    search.dropped += [
        {rule.column, part.column} for rule in totals if not rule.modelled for part in rule.parts
    ]
    found: list[Pairs | Range] = [
        *(rule for pair in combinations(labels, 2) for rule in search.between_labels(*pair)),
        *(rule for pair in product(labels, numbers) for rule in search.ranges(*pair, bands)),
    ]
    orders = filter(None, (search.order(*pair) for pair in permutations(numbers, 2)))
    constraints: list[Constraint] = [
        *stated,
        *(rule for rule in sums if len(rule.total.numbers)),
        *bands,
        *(rule for rule in found if not rule.slips),
        *orders,
    ]
    return RuleBook(
        in_order([*derived, *totals]),
        tuple(rule for rule in constraints if not rule.columns <= kept),
        tuple(rule for rule in found if rule.slips),
    )


class _RuleSearch:
    def __init__(
        self,
        records: Records,
        specification: Specification,
        stated: Sequence[Order | Range],
        dropped: Sequence[set[int]],
    ) -> None:
        self._records, self._specification, self._marks = records, specification, specification.marks
        self._of_codes = [rule for rule in stated if isinstance(rule, Range)]
        self.dropped = [*dropped, *(rule.columns for rule in self._of_codes)]
        self._table, self._people = records.table, records.one_row_each(randomness.fixed())
        self._of_people = self._table[self._people]

    def is_dropped(self, *columns: int) -> bool:
        return any(own.issubset(columns) for own in self.dropped)

    def is_label(self, column: int) -> bool:
        return bool(self._marks[column].levels) and not _is_calendar(self._marks[column])

    def derivable(self, area: shapely.Geometry, totals: list[Sum]) -> list[Bands | Territories]:
        """The marks that follow from another, which does not, or from the place.

        Numbers are tried first, so that a label follows from the date and not from a column of its years.
        """
        specification, rules = self._specification, list[Bands | Territories]()
        has_to_be_drawn = {*np.flatnonzero((specification.impossible >= 0).any(axis=0))}
        has_to_be_drawn |= {rule.label for rule in self._of_codes} | {rule.column for rule in totals}
        for column, mark in reversed(list(enumerate(self._marks))):
            taken = column in has_to_be_drawn or any(column in rule.columns for rule in rules)
            if mark.time or taken or self.is_dropped(column):
                continue
            sources = set(range(len(self._marks))) - {column, *(rule.column for rule in rules)}
            if any(column in rule.columns for rule in totals):
                sources -= {rule.column for rule in totals}
            rule: Bands | Territories | None = self._bands(column, sorted(sources, reverse=True))
            if rule is None and mark.levels and not mark.first_days and column not in specification.kept:
                xy, codes = self._records.xy, self._records.codes[:, column]
                rule = find_territories(xy, codes, self._people, column, area, specification.finest)
            rules += [rule] if rule else []
        return rules

    def stays_drawn(self, rule: Bands, derivable: list[Bands | Territories]) -> bool:
        """Whether a mark that could be worked out is drawn first instead, and its source then drawn to suit.

        A label keeps its map and its other rules that way. So a band of a number always is. A span of dates
        is if it has such rules, as "the test in use" has a range of results.
        """
        label, of_a_number = rule.column, not _is_time(self._marks[rule.source])
        if label in self._specification.kept or (self.is_label(label) and of_a_number):
            return True
        if not self.is_label(label) or rule.part != DAY:
            return False
        plain = {column for column, mark in enumerate(self._marks) if not _is_time(mark)}
        return any(
            self.between_labels(label, other) if self.is_label(other) else self.ranges(label, other, [])
            for other in plain - {one.column for one in derivable}
        )

    def between_labels(self, first: int, second: int) -> list[Pairs]:
        if self.is_dropped(first, second):
            return []
        shape = self._marks[first].levels, self._marks[second].levels
        pairs = find_pairs(self._table, self._people, first, second, shape)
        if pairs is None or not pairs.nested:
            # Beside a soft rule, a pair that never occurs is only a slip that did not happen.
            near = find_near_nesting(self._of_people, first, second, shape)
            pairs = near or find_near_nesting(self._of_people, second, first, shape[::-1]) or pairs
        return [pairs] if pairs else []

    def ranges(self, label: int, number: int, bands: list[Bands]) -> list[Range]:
        levels, mark = self._marks[label].levels, self._marks[number]
        if mark.time == times.CLOCK or number in self._specification.kept or self.is_dropped(label, number):
            return []
        exact = [rule for rule in bands if rule.columns == {label, number} and rule.part in (VALUE, DAY)]
        near = None if exact or _is_time(mark) else find_near_bands(self._of_people, label, number, levels)
        found = find_range(self._table, self._people, label, number, levels, bool(mark.time))
        if exact:
            found = range_of_bands(self._table, exact[0], found, levels)
        return [rule for rule in (near, found) if rule]

    def order(self, lower: int, upper: int) -> Order | None:
        first, second = self._marks[lower], self._marks[upper]
        if self.is_dropped(lower, upper):
            return None
        kinds = {first.time, second.time}
        if first.levels or second.levels or (len(kinds) > 1 and kinds != {times.DATE, times.DATE_TIME}):
            return None
        return find_order(self._table, self._people, lower, upper, by_day=times.DATE in kinds)

    def _bands(self, column: int, sources: list[int]) -> Bands | None:
        is_number, values = not self._marks[column].levels, self._distinct(column)
        if values < 2 or (is_number and values > MOST_DERIVED_VALUES):
            return None
        for source in (source for source in sources if not self.is_dropped(column, source)):
            for part in _parts(self._marks[source]):
                repeats = _is_calendar(self._marks[source])
                rule = find_bands(self._table, self._people, column, source, part, repeats)
                # Of two numbers that say the same, the later follows from the earlier.
                if rule and not (is_number and source > column and self._distinct(source) <= values):
                    return rule
        return None

    def _distinct(self, column: int) -> int:
        return len(np.unique(self._table[:, column]))


def _parts(mark: MarkSpecification) -> list[str]:
    """What another mark can follow in this one."""
    if mark.time:
        return [TIME_OF_DAY] if mark.time == times.CLOCK else [part for part in PARTS if part != VALUE]
    return [VALUE] if not mark.levels or _is_calendar(mark) else []


def _is_calendar(mark: MarkSpecification) -> bool:
    """A period with so many labels that its codes are taken as a scale."""
    return bool(mark.first_days) and is_scale(mark.levels, mark.ordered)


def _is_time(mark: MarkSpecification) -> bool:
    return bool(mark.time or mark.first_days)


# Finding the orders, ranges and pairs of labels that all records keep, and not by chance.
#
# `table` holds all rows, and `people` one row of each person. All rows must keep a rule, and only people
# count as evidence for it.


def find_order(table: Array, people: Array, lower: int, upper: int, by_day: bool) -> Order | None:
    """The strictest order that holds, if in unrelated columns RULE_EVIDENCE people would break it."""
    pairs = table[people][:, [lower, upper]]
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    below, above = np.sort(times.day_of(pairs) if by_day else pairs, axis=0).T
    exceeding, reaching = (
        above.searchsorted(below, side).sum() / max(len(pairs), 1) for side in ("left", "right")
    )
    for strict, by_chance in (True, reaching - exceeding), (False, exceeding):
        if (
            by_chance >= RULE_EVIDENCE
            and (rule := Order(lower, upper, strict, by_day=by_day)).holds(table).all()
        ):
            return rule
    return None


def find_range(
    table: Array, people: Array, label: int, number: int, levels: int, by_day: bool
) -> Range | None:
    """A label's range has an end wherever RULE_EVIDENCE or more of its people would otherwise lie beyond it.

    Likewise its number may be always missing, or never.
    """
    level = table[:, label].astype(int)
    values = times.day_of(table[:, number]) if by_day else table[:, number]
    unknown, sizes = np.isnan(values), np.bincount(level[people], minlength=levels)
    known, missing = (
        (np.bincount(level[rows], minlength=levels) > 0) | (sizes * rows[people].mean() < RULE_EVIDENCE)
        for rows in (~unknown, unknown)
    )
    counted = np.bincount(people, minlength=len(table))[~unknown] > 0
    low = _lower_ends(level[~unknown], values[~unknown], counted, levels)
    high = -_lower_ends(level[~unknown], -values[~unknown], counted, levels)
    if known.all() and missing.all() and not np.isfinite([low, high]).any():
        return None
    return Range(label, number, low, high, known, missing, by_day)


def range_of_bands(table: Array, bands: Bands, found: Range | None, levels: int) -> Range:
    """Each label's range reaches to the edges of its band, unless its values stop well short of them."""
    values, level = PARTS[bands.part](table[:, bands.source]), table[:, bands.column].astype(int)
    found = found or Range(bands.column, bands.source, *Limits.none(levels), by_day=bands.part == DAY)
    low, high = found.low.copy(), found.high.copy()
    starts, ends = np.append(-np.inf, bands.edges), np.append(just_below(bands.edges), np.inf)
    for one in np.unique(bands.outputs).astype(int):
        start, end = starts[bands.outputs == one].min(), ends[bands.outputs == one].max()
        own = values[(level == one) & (start <= values) & (values <= end)]
        low[one] = start if own.min() - start <= abs(low[one] - own.min()) else low[one]
        high[one] = end if end - own.max() <= abs(own.max() - high[one]) else high[one]
    return replace(found, low=low, high=high)


def _lower_ends(level: Array, values: Array, counted: Array, levels: int) -> Array:
    """(levels,): each one's lowest value for release, or minus infinity. `counted` marks people's rows."""
    least, ends = np.full(levels, np.inf), np.full(levels, -np.inf)
    np.minimum.at(least, level, values)
    level, values = level[counted], values[counted]
    sizes, below = np.bincount(level, minlength=levels), np.sort(values).searchsorted(least)
    by_chance = sizes * below / max(len(values), 1)
    for one in np.flatnonzero((by_chance >= RULE_EVIDENCE) & (sizes >= OWN_EFFECTS)):
        ends[one] = inner_end(values[level == one])
    return ends


def find_pairs(table: Array, people: Array, first: int, second: int, shape: tuple[int, int]) -> Pairs | None:
    """Nested labels, or else the pairs that never occur although RULE_EVIDENCE people would have them."""
    labels = table[:, [first, second]]
    seen, counts = _cross_table(labels, shape) > 0, _cross_table(labels[people], shape)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(people)
    for fine, coarse, own, by_chance in (first, second, seen, expected), (second, first, seen.T, expected.T):
        # One fine label may be the pool of the rare ones, and lie in any coarse label.
        single = own.sum(axis=1) == 1
        pools = int(len(own) > own.shape[1] + 1)
        if (~single).sum() <= pools and by_chance[single][~own[single]].sum() >= 2 * RULE_EVIDENCE:
            return Pairs(fine, coarse, own | (~single[:, None] & (by_chance < RULE_EVIDENCE)), nested=True)
    never = ~seen & (expected >= RULE_EVIDENCE)
    return Pairs(first, second, ~never) if never.any() else None


def _cross_table(labels: Array, shape: tuple[int, int]) -> Array:
    """The counts of (rows, 2) codes."""
    cell = (labels[:, 0] * shape[1] + labels[:, 1]).astype(int)
    return np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)


# Finding the marks that follow from a number, a time or the place.

# Along these parts an output has one band, but for so many more: pooled labels, or a band across midnight.
SCALES, EXTRA_BANDS = (VALUE, DAY, DAY_OF_YEAR, TIME_OF_DAY), 2
# So many records are looked at first, which rules out nearly every candidate.
FIRST_LOOK = 2000
# A place's label counts as a territory's if the places joined to it by neighbours of that label are CROWD or
# more. Only a share of those outside the commonest label may be cut off, and a few for each label.
MOST_STRAYS, STRAYS_PER_LABEL = 0.01, 0.25
# Fewer of the places than this have a nearest neighbour across a border.
MOST_ON_BORDERS = 0.25
MOST_PLACES, MOST_CENTRES = 200_000, 20_000


def find_bands(
    table: Array, people: Array, column: int, source: int, part: str, repeats: bool
) -> Bands | None:
    """`people` holds a row of each. With `repeats`, an output may come back in any number of bands."""
    for rows in some_rows(len(table), FIRST_LOOK, randomness.fixed()), np.arange(len(table)):
        runs = _runs(PARTS[part](table[rows, source]), table[rows, column])
        if runs is None:
            return None
        first, last, outputs = runs
        if part in SCALES and not repeats and len(outputs) > len(np.unique(outputs)) + EXTRA_BANDS:
            return None
    key, own = PARTS[part](table[people, source]), table[people, column]
    known = ~np.isnan(key)
    large = np.bincount(np.searchsorted(first, key[known], "right") - 1, minlength=len(first)) >= CROWD
    # A short run is a pooled label's and is left out, unless it lies inside a band: then it breaks the rule.
    inside = ~large[1:-1] & (outputs[:-2] == outputs[2:])
    counts = np.unique(own[known], return_counts=True)[1]
    evidence = counts @ np.log(counts.sum() / counts) - len(outputs) * np.log(max(len(np.unique(key)), 2))
    if inside.any() or len(np.unique(outputs[large])) < 2 or evidence < RULE_EVIDENCE:
        return None
    gaps = zip(last[large][:-1], first[large][1:], strict=True)
    edges = np.array([_edge(below, above, part) for below, above in gaps])
    return Bands(
        column, source, part, edges, outputs[large], *_common(own[~known] if (~known).any() else own)
    )


def _runs(key: Array, outputs: Array) -> tuple[Array, Array, Array] | None:
    """The first and last key and the output of each run; None if one key has two outputs."""
    order = np.argsort(key)[: np.isfinite(key).sum()]
    key, outputs = key[order], outputs[order]
    changes = np.diff(np.nan_to_num(outputs, nan=np.finfo(float).min)) != 0
    if not len(key) or (changes & (np.diff(key) == 0)).any():
        return None
    starts, ends = np.append(True, changes), np.append(changes, True)
    return key[starts], key[ends], outputs[starts]


def _edge(below: float, above: float, part: str) -> float:
    """Where a band starts, between the last record of one and the first of the next."""
    candidates: Iterator[float] = iter(())
    if part == DAY:
        candidates = (float(times.start_of(np.array(above), unit)) for unit in "YM")
    elif part == TIME_OF_DAY:
        candidates = (above // step * step for step in TIME_STEPS)
    return next((edge for edge in candidates if edge > below), roundest(below, above))


def _common(outputs: Array) -> tuple[Array, Array]:
    """The outputs that enough people have, or else the commonest, with their counts."""
    distinct, counts = np.unique(outputs, return_counts=True)
    kept = counts >= min(CROWD, counts.max())
    return distinct[kept], counts[kept]


def find_territories(
    xy: Array, codes: Array, people: Array, column: int, area: shapely.Geometry, finest: float
) -> Territories | None:
    """If each label holds parts of the map to itself. Borders are set by votes, so no record draws one."""
    rows = people[np.lexsort(xy[people].T)][some_rows(len(people), MOST_PLACES, randomness.fixed())]
    places, first, place = np.unique(xy[rows] @ [1, 1j], return_index=True, return_inverse=True)
    labels, points = codes[rows[first]], xy[rows[first]]
    counts = np.bincount(labels)[np.unique(labels)]
    if (
        (labels[place] != codes[rows]).any()
        or len(counts) < 2
        or len(places) - counts.max() < 2 * RULE_EVIDENCE
    ):
        return None
    tree, by_chance = KDTree(points), 1 - np.sum((counts / len(places)) ** 2)
    on_border = np.mean(labels[tree.query(points, [2])[1][:, 0]] != labels)
    if on_border > min(MOST_ON_BORDERS, by_chance / 2):
        return None
    most_strays = MOST_STRAYS * (len(places) - counts.max()) + STRAYS_PER_LABEL * len(counts)
    if _strays(points, labels, np.bincount(place)) > most_strays:
        return None
    root = Quadtree.covering(area.envelope, finest)
    centres = resolution.adapt(root, area, xy[rows], finest, MOST_CENTRES).centre
    votes = codes[rows][KDTree(xy[rows]).query(centres, CROWD)[1]]
    winner = (votes[:, :, None] == votes[:, None]).sum(axis=2).argmax(axis=1)
    return Territories(column, centres, votes[np.arange(len(centres)), winner])


def _strays(points: Array, labels: Array, people: Array) -> int:
    """How many places lie in patches of their label that hold under CROWD people."""
    try:
        starts, neighbours = Delaunay(points - points[0]).vertex_neighbor_vertices
    except QhullError:  # all on a line
        return len(points)
    own = np.repeat(np.arange(len(points), dtype=np.int32), np.diff(starts))
    alike = labels[own] == labels[neighbours]
    graph = sparse.csr_array((np.ones(alike.sum()), (own[alike], neighbours[alike])), (len(points),) * 2)
    patch = connected_components(graph, directed=False)[1]
    return int((np.bincount(patch, people)[patch] < CROWD).sum())


# Bands and nested labels that hold but for some slips, or but for a label such as "unknown".
#
# A smooth, shrunken regression cannot draw a sharp edge. It would break such a rule many times more often
# than the records do, and its chains would crawl. Under CROWD slips are nobody's business, and are not
# repeated. `table` holds a row of each person.

# The most slips, as a share of the people outside the commonest label.
MOST_SLIPS = 0.25
# With more than FEW_SLIPS, labels may simply overlap. So the records by an edge must keep to their sides.
FEW_SLIPS, BESIDE_EDGE, SHARP = 0.05, 10, 0.8
# A label has a band only if no other's median lies between these quantiles of its values.
CORE = 0.1, 0.9
MOST_BANDS = 40


def find_near_bands(table: Array, label: int, number: int, levels: int) -> Range | None:
    if levels > MOST_BANDS:
        return None
    level, values = table[~np.isnan(table[:, number])][:, [label, number]].T
    by_level = {one: np.sort(values[level == one]) for one in range(levels) if (level == one).sum() >= CROWD}
    order = _in_order(by_level)
    sizes = np.array([len(by_level[one]) for one in order])
    if len(order) < 2 or sizes.sum() < len(values) / 2 or sizes.sum() - sizes.max() < 2 * RULE_EVIDENCE:
        return None
    low, high, known, missing = Limits.none(levels)
    for below, above in pairwise(order):
        low[above] = _best_edge(by_level[below], by_level[above])
        high[below] = just_below(low[above])
    slips = np.array([((by_level[one] < low[one]) | (by_level[one] > high[one])).sum() for one in order])
    sharpness = [_sharpness(by_level[one], by_level[other], low[other]) for one, other in pairwise(order)]
    sharp = np.mean(sharpness) >= SHARP
    if slips.sum() > (MOST_SLIPS if sharp else FEW_SLIPS) * (sizes.sum() - sizes.max()):
        return None
    return Range(label, number, low, high, known, missing, slips=_weight(slips.sum(), sizes))


def find_near_nesting(table: Array, fine: int, coarse: int, shape: tuple[int, int]) -> Pairs | None:
    """A fine label that is spread over the coarse ones, such as "unknown", stays free."""
    counts = _cross_table(table[:, [fine, coarse]], shape)
    sizes, usual = counts.sum(axis=1), counts.max(axis=1)
    tied = usual >= (1 - MOST_SLIPS) * sizes
    own = np.bincount(counts.argmax(axis=1)[tied], sizes[tied], shape[1])
    slips, others = (sizes - usual)[tied].sum(), own.sum() - own.max()
    if own.sum() < (1 - MOST_SLIPS) * len(table) or others < 2 * RULE_EVIDENCE or slips > MOST_SLIPS * others:
        return None
    possible = (np.arange(shape[1]) == counts.argmax(axis=1)[:, None]) | ~tied[:, None]
    return Pairs(fine, coarse, possible, nested=True, slips=_weight(slips, own))


def _weight(slips: int, sizes: Array) -> float:
    """The factor on the odds of leaving one's band at which bands of these `sizes` expect so many slips."""
    if slips < CROWD:
        return 0.0
    inside = sizes / sizes.sum()

    def expected(weight: float) -> float:
        return float(sizes @ (weight * (1 - inside) / (inside + weight * (1 - inside) + 1e-12)))

    return float(brentq(lambda weight: expected(weight) - slips, 0, 1))


def _sharpness(below: Array, above: Array, edge: float) -> float:
    """Of two labels' records that lie nearest to their edge, the share on their own side."""
    distance = np.append(edge - below, above - edge)
    right = np.append(below < edge, above >= edge)
    sides = np.append(below, above) < edge
    reaches = [np.sort(np.abs(distance[side]))[:BESIDE_EDGE].max(initial=0) for side in (sides, ~sides)]
    return float(right[np.abs(distance) <= np.where(sides, *reaches)].mean())


def _in_order(by_level: dict[int, Array]) -> list[int]:
    """The levels that keep to a part of the scale, from low to high. The widest are dropped first."""
    medians = {one: float(np.median(own)) for one, own in by_level.items()}
    cores = {one: np.quantile(own, CORE) for one, own in by_level.items()}
    while medians:
        covered = {
            one: sum(cores[one][0] <= median <= cores[one][1] for median in medians.values())
            for one in medians
        }
        if covered[widest := max(covered, key=covered.__getitem__)] <= 1:
            break
        del medians[widest]
    return sorted(medians, key=medians.__getitem__)


def _best_edge(below: Array, above: Array) -> float:
    """Where the fewest of two sorted samples lie on the wrong side."""
    candidates = np.unique(np.append(below, above))
    wrong = len(below) - below.searchsorted(candidates[1:]) + above.searchsorted(candidates[1:])
    return roundest(*candidates[wrong.argmin() :][:2])
