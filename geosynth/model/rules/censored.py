"""What the rules of a number say of its limits, such as 90+, for which the model holds no value."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from geosynth.marks.schema import Categorical, Marks
from geosynth.model.rules.by_label import Range
from geosynth.model.rules.condition import Condition
from geosynth.model.rules.derived import VALUE, Bands
from geosynth.model.rules.limits import Limits, Order, just_above, just_below
from geosynth.model.rules.rulebook import Constraint, Derived, RuleBook
from geosynth.records import Array


def broken_by_limits(rules: Iterable[Order | Condition], marks: Marks, table: Array) -> Array:
    """(records,): whether each has a limit beyond which no value would keep the `rules`."""
    book, broken = RuleBook((), tuple(rules)), np.zeros(len(table), bool)
    for name in marks.signs:
        number, label = marks.names.index(name), marks.coded[name]
        if allowed := book.limits(number, set(range(table.shape[1])) - {number}, table):
            level = table[:, marks.names.index(label.name)].astype(int)
            low, high = (end[level] for end in _ends(label))
            broken |= (np.isfinite(low) | np.isfinite(high)) & ((low > allowed.high) | (high < allowed.low))
    return broken


def _ends(label: Categorical) -> tuple[Array, Array]:
    """The lowest and the highest value that each limit stands for."""
    signs, limits = (np.array(own) for own in zip(*label.limits, strict=True))
    low = np.select([signs == ">", signs == ">="], [just_above(limits), limits], -np.inf)
    return low, np.select([signs == "<", signs == "<="], [just_below(limits), limits], np.inf)


def rules_of_limits(rules: Iterable[Derived | Constraint], marks: Marks, table: Array) -> list[Constraint]:
    """A record has a limit only if some value beyond it would keep the `rules`: no child is 90+.

    One that the real records in `table` break is left out.
    """
    found = (
        own for rule in rules for name in marks.signs for own in _of_limits(rule, marks.coded[name], marks)
    )
    return [rule for rule in found if rule.holds(table).all()]


def _of_limits(rule: Derived | Constraint, label: Categorical, marks: Marks) -> Iterator[Constraint]:
    number, column, levels = (
        marks.names.index(label.codes_of),
        marks.names.index(label.name),
        len(label.levels),
    )
    if number not in rule.columns or column in rule.columns or len(rule.columns) < 2:
        return
    low, high = _ends(label)
    if isinstance(rule, Order):
        anything = Limits.none(levels)
        other, ends = (rule.upper, {"low": low}) if rule.lower == number else (rule.lower, {"high": high})
        if np.isfinite([*ends.values()]).any():
            yield Range(column, other, *anything._replace(**ends))
    if isinstance(rule, Bands) and rule.part == VALUE and rule.column < len(marks.categorical):
        rule = _as_condition(rule, marks)
    if isinstance(rule, Condition):
        axis = rule.marks.index(number)
        edges = np.concatenate([[-np.inf], rule.cuts[axis], [np.inf]])
        reached = (edges[:-1, None] <= high) & (edges[1:, None] > low)
        possible = np.moveaxis(rule.possible, axis, -1)[..., :-1] @ reached
        possible[..., -1] = True
        yield replace(
            rule,
            marks=(*rule.marks[:axis], *rule.marks[axis + 1 :], column),
            sizes=(*rule.sizes[:axis], *rule.sizes[axis + 1 :], levels),
            cuts=(*rule.cuts[:axis], *rule.cuts[axis + 1 :], np.arange(levels - 1) + 0.5),
            possible=possible,
        )


def _as_condition(bands: Bands, marks: Marks) -> Condition:
    """A label that is no band goes with any value."""
    levels, text = np.arange(len(marks.categorical[bands.column].levels)), bands.describe(list(marks.names))
    possible = (levels[:, None] == [*bands.outputs, -1]) | ~np.isin(levels, bands.outputs)[:, None]
    cuts = levels[1:] - 0.5, bands.edges
    return Condition((bands.column, bands.source), (len(levels), 0), cuts, possible, text, text)
