"""Refuse a mark that tells who a record is about. Common labels and values are released as they are.

A column of ids can be told from one of care homes or villages only by circumstance: its name, how many
records share a label, and whether those look like one person. A doubtful column brings a warning.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from geosynth.errors import InputError, Note
from geosynth.io.read.locations import hold_locations
from geosynth.io.read.names import words
from geosynth.marks.labels import Labels, spell
from geosynth.protection.precision import usual_decimals
from geosynth.records import Array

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
class Circumstances:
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


def check_labels(labels: Labels, name: str, around: Circumstances) -> list[Note]:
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
    if not _at_own_homes(codes, around.xy[known]):
        text = f"'{name}' holds many serial numbers with a few records each, which are released as they are."
        doubtful = many_and_small and serial and not _names_places(name)
        return [Note(f"{text} {remedy}", warning=True)] if doubtful else []
    if rows < IDENTIFYING_COUNT and len(texts) <= FEW_LABELS and not serial:
        return []  # A tiny file, whose labels are pooled.
    alike = [_alike_within(codes, values[known]) for own, values in around.personal.items() if own != name]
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


def check_numbers(values: Array, name: str, around: Circumstances) -> None:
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
    if _at_own_homes(np.unique(codes[rows], return_inverse=True)[1], around.xy[known][rows]):
        raise _refusal(name, "each of its values belongs to the rows at one address", "--numeric")


def _refusal(name: str, why: str, flag: str) -> InputError:
    return InputError(
        f"The column '{name}' looks like an identifier of people or households: {why}. Real ones would be "
        f"released, so remove it from {flag} and give it to --person."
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
