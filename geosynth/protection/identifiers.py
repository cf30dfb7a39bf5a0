"""Marks that are somebody's id or coordinates are refused, before any method sees them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from geosynth.errors import InputError, Note, heeded
from geosynth.io.names import find_name, listed, words
from geosynth.io.read.locations import Pair, find_pairs, hold_locations, names_an_axis
from geosynth.marks.cleaning import CleanColumns
from geosynth.marks.labels import SPLIT_LISTS, Labels, hold_lists, spell
from geosynth.protection.rare_values import usual_decimals
from geosynth.records import Array

_OVERRULED = "The steward overruled this with --release-anyway."


def screen_marks(
    columns: CleanColumns, xy: Array, release_anyway: Sequence[str] = (), waived: str = ""
) -> list[Note]:
    """Refuse marks that are somebody's id or coordinates. `xy` are the records' places in metres.

    These are guesses. So they only warn of the marks to `release_anyway`, and of all if a sentence says why
    they are `waived`.
    """
    typed = [column.typed for column in (*columns.labels, *columns.numbers)]
    overruled = {
        find_name(name, typed, "mark", "the release, for --release-anyway") for name in release_anyway
    }

    def judge(names: Collection[str], check: Callable[[], list[Note] | None]) -> list[Note]:
        try:
            return heeded(check, _OVERRULED if overruled.intersection(names) else waived)
        except InputError as error:
            raise InputError(
                f"{error} If this guess is wrong, name the column in --release-anyway."
            ) from None

    notes = []
    for column, labels in columns.labels.items():
        notes += judge([column.typed], partial(refuse_unique, labels, column.typed, column.period))
    numbers = {column.typed: values for column, values in columns.numbers.items() if column.kind != "time"}
    categories = {column.typed: labels for column, labels in columns.labels.items() if column.period is None}
    as_numbers = {name: labels.as_numbers() for name, labels in categories.items()}
    every = {**numbers, **{name: own for name, own in as_numbers.items() if own is not None}}
    others = {name: values for name, values in every.items() if name not in overruled}
    of_others = judge(others, partial(refuse_coordinates, others, xy))
    notes += of_others or (judge(every, partial(refuse_coordinates, every, xy)) if overruled else [])
    codes = {column.typed: labels.codes for column, labels in columns.labels.items()}
    context = RecordContext.of(xy, {**numbers, **codes})
    for name, values in numbers.items():
        notes += judge([name], partial(check_numbers, values, name, context))
    for name, labels in categories.items():
        notes += judge([name], partial(check_labels, labels, name, context))
    return notes


# Refuse a mark that tells who a record is about. Common labels and values are released as they are.
#
# A column of ids can be told from one of care homes or villages only by circumstance: its name, how many
# records share a label, and whether those look like one person. A doubtful column brings a warning.

FEWEST_LABELS, FEW_LABELS = 3, 20
# A label with fewer records is as good as one record's own.
IDENTIFYING_COUNT = 5
# Geocoders disagree about one address by about this much.
HOME_METRES = 30.0
# A label is at one home if this share of its records are.
AT_HOME = 0.75
# A person seldom has so many rows, and a household seldom so many members.
MANY_ROWS = 20
MANY_MEMBERS = 8
SERIAL_DIGITS = 5


def _vocabulary(text: str) -> set[str]:
    return set(text.split())


_PEOPLE = _vocabulary(
    "patient pat pt person client customer member subject participant respondent resident student pupil "
    "child mother employee user victim offender suspect household hh family case record account "
    "individual paciente persona"
)
_NUMBERS = {"id", "no", "nr", "num", "number", "key", "ref", "identifier", "name", "hash", "pseudonym"}
_IDS = _vocabulary("id uid pid uuid guid mrn ssn nhs pseudonym surname lastname email phone")
_PLACES = _vocabulary(
    "care nursing facility institution hospital clinic school prison shelter site village town city "
    "settlement locality municipality parish county district ward tract zip zipcode postcode zone area "
    "region junction intersection station"
)
_PERSONAL = {"age", "sex", "gender", "birth", "dob", "yob"}


@dataclass(frozen=True)
class RecordContext:
    """The records' places in metres, and by name those marks that go with a person, such as age and sex."""

    xy: Array
    personal: Mapping[str, Array]

    @classmethod
    def of(cls, xy: Array, marks: Mapping[str, Array]) -> Self:
        personal = {name: values for name, values in marks.items() if _PERSONAL & set(words(name))}
        # A mark that is the same for all, as sex in a register of mothers, tells nothing.
        return cls(xy, {name: values for name, values in personal.items() if pd.Series(values).nunique() > 1})


def refuse_unique(labels: Labels, name: str, period: str | None) -> None:
    """Refuse a column in which most records have a label (almost) to themselves."""
    counts = np.bincount(labels.codes)
    nearly_unique = counts[counts < IDENTIFYING_COUNT].sum()
    if len(counts) <= FEW_LABELS or nearly_unique <= len(labels.codes) / 2:
        return
    if hold_lists(labels.levels):
        raise InputError(f"The column '{name}' holds lists, most of which few records share. {SPLIT_LISTS}")
    if period is not None:
        raise InputError(
            f"Most {period}s of '{name}' hold fewer than {IDENTIFYING_COUNT} records. "
            "Choose a longer unit in --period, or leave the column out."
        )
    raise InputError(
        f"The column '{name}' has {len(counts):,} different values in {len(labels.codes):,} records, so it "
        "looks like an identifier or free text, not a category. Remove it from --categorical; numbers go in "
        "--numeric and dates in --time."
    )


def check_labels(labels: Labels, name: str, context: RecordContext) -> list[Note]:
    """Refuse a column of ids that each have several rows. `labels` are not yet pooled."""
    texts = [spell(level) for level in labels.levels if level is not None]
    if hold_locations(texts[:1000]):
        raise InputError(f"The column '{name}' holds real locations. Remove it from --categorical.")
    if len(texts) > FEW_LABELS and (_names_an_id(name) or _names_people(name)):
        raise _refusal(name, "its name says so", "--categorical")
    known = labels.codes < len(texts)
    codes = labels.codes[known]
    if len(texts) < FEWEST_LABELS:
        return []
    rows = float(np.median(np.bincount(codes)))
    many_and_small = len(texts) > FEW_LABELS and rows < MANY_ROWS
    serial = sum(sum(map(str.isdigit, text)) >= SERIAL_DIGITS for text in texts) > 0.9 * len(texts)
    remedy = "If it names people or households, remove it from --categorical."
    if not _at_own_homes(codes, context.xy[known]):
        text = f"'{name}' holds many serial numbers with a few records each, which are released as they are."
        doubtful = many_and_small and serial and not _names_places(name)
        return [Note(f"{text} {remedy}", warning=True)] if doubtful else []
    if np.bincount(codes).max() < IDENTIFYING_COUNT and len(texts) <= FEW_LABELS and not serial:
        return []  # A tiny file, whose labels are pooled.
    alike = [_alike_within(codes, values[known]) for own, values in context.personal.items() if own != name]
    if _names_an_id(name) or _names_people(name):
        is_id = True
    elif _names_places(name) or (alike and not any(alike) and rows >= MANY_MEMBERS):
        is_id = False
    else:
        one_person = bool(alike) and all(alike) and len(texts) >= MANY_MEMBERS
        is_id = one_person or serial or many_and_small
    if is_id:
        raise _refusal(name, "each of its labels belongs to the rows at one address", "--categorical")
    text = (
        f"Each label of '{name}' belongs to the records at one place, as a care home's or a village's does."
    )
    return [Note(f"{text} The labels are released as they are. {remedy}", warning=True)]


def check_numbers(values: Array, name: str, context: RecordContext) -> None:
    """Refuse a column of id numbers. A value that several rows share would be released as it is."""
    if usual_decimals(values) != 0:
        return
    known = ~np.isnan(values)
    distinct, codes, counts = np.unique(np.round(values[known]), return_inverse=True, return_counts=True)
    if len(distinct) <= FEW_LABELS:
        return
    if _names_an_id(name):
        raise _refusal(name, "its name says so", "--numeric")
    # Prices and incomes are long too, but round, or else seldom repeated.
    serial = np.median(np.abs(distinct)) >= 10 ** (SERIAL_DIGITS - 1) and np.mean(distinct % 10 == 0) < 0.5
    shared = counts[codes] >= IDENTIFYING_COUNT
    if not (_names_people(name) or (serial and shared.mean() > 1 / 4)):
        return
    # A value that one record has is at one address whatever it means, so without a name only the others tell.
    rows = shared | _names_people(name)
    if _at_own_homes(np.unique(codes[rows], return_inverse=True)[1], context.xy[known][rows]):
        raise _refusal(name, "each of its values belongs to the rows at one address", "--numeric")


def _refusal(name: str, why: str, flag: str) -> InputError:
    return InputError(
        f"The column '{name}' looks like an identifier of people or households: {why}. Real ones would be "
        f"released, so remove it from {flag} and give it to --person, or to --linked for fresh ids."
        + " If it names public places, fill it with --by-place."
        * (flag == "--categorical")
    )


def _names_places(name: str) -> bool:
    """Such as "care_home" or "village_id". A hospital number, though, is a patient's."""
    own = set(words(name))
    return bool(own & _PLACES) and not own & (_PEOPLE | _NUMBERS) - {"id", "name"}


def _names_people(name: str) -> bool:
    """Such as "patient" or "address", and nothing more."""
    own = set(words(name)) - {"code", "home", "full", "first", "last"}
    return len(own) == 1 and own <= _PEOPLE | {"name", "address"}


def _names_an_id(name: str) -> bool:
    """Such as "id", "patient_no" or "PERSONID"."""
    own = set(words(name))
    run_together = {person + number for person in _PEOPLE for number in _NUMBERS}
    says_id = bool(own & (_IDS | run_together) or (own & _PEOPLE and own & _NUMBERS))
    return says_id and own <= _PEOPLE | _NUMBERS | _IDS | run_together | {"unique", "anon", "study"}


def _at_own_homes(codes: Array, xy: Array) -> bool:
    """Whether most records have a label that is found at one address only, or at two, as after a move."""
    places = pd.DataFrame(xy)
    away = np.hypot(*(places - places.groupby(codes).transform("median")).to_numpy().T)
    counts = np.bincount(codes)
    at_home = np.bincount(codes, away <= HOME_METRES) >= AT_HOME * counts
    addresses = places.assign(label=codes).drop_duplicates().groupby("label").size().to_numpy()
    at_home |= (addresses <= 2) & (counts >= 2 * addresses)
    # Among many labels, the commonest may be a catch-all such as "unknown".
    if len(counts) > FEW_LABELS and not at_home[counts.argmax()]:
        counts[counts.argmax()] = 0
    return bool(counts[at_home].sum() > counts.sum() / 2)


def _alike_within(codes: Array, values: Array) -> bool:
    """Whether a mark varies far less within the labels than between them, as one person's age does."""
    column = pd.Series(values, dtype=float)
    return bool((column - column.groupby(codes).transform("mean")).var() < 0.05 * column.var())


# Refuse marks that are coordinates: a second copy of a record's place, or another place of that person's.

# The rank correlation with one direction on the map that marks out a coordinate: by itself, with a second
# mark that follows another direction, and with a name such as "easting". Real gradients are far noisier.
LEAST_FIT, LEAST_FIT_IN_PAIR, LEAST_FIT_IF_NAMED = 0.9999, 0.998, 0.95
# With fewer places or values, any mark can follow a direction by chance.
FEWEST_PLACES, FEWEST_VALUES = 30, 8
_MOST_PLACES = 5000
# The share of records that must fit. The others may hold zeros or slips.
_BULK = 0.75
_PARALLEL = 0.9


def refuse_coordinates(marks: Mapping[str, Array], xy: Array) -> None:
    """`marks` are numbers by name, and `xy` the records' places in metres."""
    gradients = {name: _gradient(values, xy) for name, values in marks.items()}
    found = [
        name
        for name, (fit, _) in gradients.items()
        if fit > (LEAST_FIT_IF_NAMED if names_an_axis(name) else LEAST_FIT)
    ]
    for (one, (fit, way)), (other, (other_fit, other_way)) in combinations(gradients.items(), 2):
        if min(fit, other_fit) > LEAST_FIT_IN_PAIR and abs(way @ other_way) < _PARALLEL:
            found += [one, other]
    for pair in find_pairs(list(marks)):
        if _are_places(pair, marks[pair.x], marks[pair.y]):
            found += [pair.x, pair.y]
    if found:
        raise InputError(
            f"These marks look like coordinates: {listed(dict.fromkeys(found))}. They would give away real "
            "places, and disagree with the synthetic points. Remove them from the marks; a recipient can "
            "compute coordinates in any CRS from the points."
        )


def _gradient(values: Array, xy: Array) -> tuple[float, Array]:
    """How closely a mark follows one direction on the map, as a rank correlation; and that direction."""
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[:: 1 + len(rows) // _MOST_PLACES]
    rows = rows[np.unique(xy[rows] @ [1, 1j], return_index=True)[1]]
    if len(rows) < FEWEST_PLACES:
        return 0.0, np.zeros(2)
    values, design = values[rows], np.column_stack([xy[rows] - xy[rows].mean(axis=0), np.ones(len(rows))])
    # Least trimmed squares, from the middle of the values outwards.
    errors = np.abs(values - np.median(values))
    for _ in range(4):
        bulk = np.argsort(errors, kind="stable")[: int(_BULK * len(rows))]
        slopes = np.linalg.lstsq(design[bulk], values[bulk])[0]
        errors = np.abs(values - design @ slopes)
    if len(np.unique(values[bulk])) < FEWEST_VALUES or not slopes[:2].any():
        return 0.0, np.zeros(2)
    ranks = pd.DataFrame({"mark": values[bulk], "plane": design[bulk] @ slopes}).rank()
    return float(ranks.mark.corr(ranks.plane)), slopes[:2] / np.hypot(*slopes[:2])


def _are_places(pair: Pair, x: Array, y: Array) -> bool:
    """Whether columns named as a pair of coordinates hold such. A bare x and y may be any two measures."""
    size = np.nanmedian(np.abs([x, y]), axis=1)
    if pair.degrees:
        return bool(size[0] <= 360 and size[1] <= 90)
    has_many_decimals = np.nanmean((np.round([x, y], 3) != [x, y]) & np.isfinite([x, y])) > 0.5
    return bool(size.min() > 10_000 or (not pair.plain and (size.max() > 1000 or has_many_decimals)))
