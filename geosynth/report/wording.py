"""Numbers, names and tables as the reader sees them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from geosynth.errors import InputError
from geosynth.times import SECONDS_PER_DAY, SECONDS_PER_HOUR

ABSENT = "–"
# What it takes for an analysis of `--keep` to hold.
AGREEMENT = "each coefficient lies in the real one's 95% interval, or within a tenth of it"


def number(value: Any) -> str:
    """Any cell of a table; a fraction gets three decimals and a large number none."""
    if pd.isna(value):
        return ABSENT
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    return f"{value:.2g}" if 0 < size < 0.001 else f"{value:,.{3 if size < 10 else 1 if size < 1000 else 0}f}"


def surface_area(square_metres: float) -> str:
    return f"{square_metres / 1e6:,.1f} km²" if square_metres >= 1e5 else f"{square_metres:,.0f} m²"


def percent(value: float) -> str:
    if 0 < value < 0.0005:
        return "under 0.1%"
    return ABSENT if pd.isna(value) else f"{value:.1%}" if 0 < value < 0.1 else f"{value:.0%}"


def points(gap: float) -> str:
    """A difference between two shares."""
    return ABSENT if pd.isna(gap) else f"{100 * gap:.1f}"


def distance(metres: float | None) -> str:
    if metres is None or np.isnan(metres):
        return ABSENT
    return f"{metres / 1000:,.4g} km" if metres >= 1000 else f"{metres:.3g} m"


def ratio(value: float) -> str:
    return ABSENT if pd.isna(value) else f"{value:,.{2 if value < 2 else 1 if value < 100 else 0}f}"


def duration(days: float) -> str:
    units = {"day": SECONDS_PER_DAY, "hour": SECONDS_PER_HOUR, "minute": 60, "second": 1}
    unit = next((name for name, length in units.items() if days * SECONDS_PER_DAY >= length), "second")
    amount = f"{round(days * SECONDS_PER_DAY / units[unit], 1):,g}"
    return f"{amount} {unit}{'s' * (amount != '1')}"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def clipped(text: str, most: int = 30) -> str:
    """On one line, for a page that has room for no more."""
    line = " ".join(str(text).split())
    return line if len(line) <= most else f"{line[: most - 1]}…"


def in_a_sentence(analysis: str) -> str:
    return analysis[0].lower() + analysis[1:]


def of_units(text: str, linked: str) -> str:
    """With `--linked`, say units where a text says people. It must hold none of the user's own words."""
    for word, unit in _OF_UNITS.items() if linked else ():
        text = re.sub(rf"\b{word}\b", unit, text)
    return text


_OF_UNITS = {
    "person who": "unit that",
    "one who was": "one that was",
    "those who": "those that",
    "tenth who": "tenth that",
    "person": "unit",
    "people": "units",
    "someone": "a unit",
}


def check_name(name: str, known: Iterable[str], what: str) -> None:
    """Refuse to plot what an audit does not have."""
    known = list(dict.fromkeys(known))
    if name not in known:
        near = get_close_matches(str(name), known, 1)
        hint = f" Did you mean {near[0]!r}?" if near and what == "mark" else ""
        raise InputError(f"There is no {what} {name!r} in this audit.{hint}")


# Tables.

OPEN_ROWS = 12
MOST_ROWS = 500

CHOOSING_EPSILON = (
    "This table reads the real records without noise, so choosing an epsilon by it is itself outside the "
    "guarantee. To keep that whole, choose on simulated or older, public data, or before you look."
)
# Each figure of `AuditResult.headline`: its name, and what it means.
HEADLINE = {
    "l_error": ("L error", "mean relative error of the root of K in the large groups; low is good"),
    "count_error": ("Count error", "share of records in the wrong cell or zone; low is good"),
    "mark_error": ("Mark error", "Kolmogorov-Smirnov distance within the large groups; low is good"),
    "pmse_ratio": ("pMSE ratio", "how well real and synthetic can be told apart; a fresh sample scores 1"),
    "classifier": ("Classifier", "how often trees tell a synthetic row from a real one (AUC); 0.5 is ideal"),
    "hot_spots": ("Hot spots", "share of the busiest cells that stay the busiest; high is good"),
    "findings_kept": (
        "Findings kept",
        "share of the real records' clear findings that are kept; high is good",
    ),
    "street_gap": (
        "Street gap",
        "largest difference in the share within a distance of a street; low is good",
    ),
    "junction_gap": ("Junction gap", "the same for junctions; low is good"),
    "network_error": ("Network error", "mean relative error of the root of K along the streets; low is good"),
    "unit_classifier": ("Unit classifier", "the same as the classifier, for whole units; 0.5 is ideal"),
    "membership": (
        "Membership",
        "how often an intruder tells a member from an outsider (AUC); 0.5 is a guess",
    ),
    "nearer": (
        "Nearness",
        "chance that a synthetic record is nearer a real one than a stranger is; 0.5 is ideal",
    ),
    "uniques": ("Uniques", "share of unique records that a replicate repeats; low is good"),
    "type_s": ("Type S", "99th percentile over the records, on all replicates together; low is good"),
    "type_a": ("Type A", "99th percentile over the records, on all replicates together; low is good"),
}

# The columns of tables whose titles are more than their names.
TITLES = {
    "supported": "Kept down to",
    "smoothed": "Records smoothed",
    "over_ceiling": "Over Type S/A",
    "ks": "KS",
    "ks_in_groups": "KS in groups",
    "map_correlation": "Map agreement",
    "real_missing": "Missing, real",
    "synthetic_missing": "Missing, synthetic",
    "other": "With",
    "to": "Distance to a",
    "number": "No.",
    "p": "p",
    "p50": "Median",
    "p99": "99th percentile",
    "max": "Highest",
    "rhat_median": "R-hat, median",
    "rhat_max": "R-hat, worst",
    "ess_median": "ESS, median",
    "ess_min": "ESS, worst",
    **{name: title for name, (title, _) in HEADLINE.items()},
}


def column_title(name: str) -> str:
    return TITLES.get(name, str(name).replace("_", " ").capitalize())


@dataclass(frozen=True)
class Table:
    """`rows` are shown and `more` are folded away; `left` marks the columns of text."""

    caption: str
    headers: Sequence[str]
    left: Sequence[bool]
    rows: Sequence[Sequence[str]]
    more: Sequence[Sequence[str]]
    omitted: int


def table(
    caption: str,
    frame: pd.DataFrame,
    formats: Mapping[str, Callable[[Any], str]] | None = None,
    open_rows: int = OPEN_ROWS,
) -> Table:
    """All columns of `frame`, under their titles. A long table shows its first rows and folds the rest."""
    part = frame[:MOST_ROWS]
    columns = [[(formats or {}).get(name, number)(value) for value in part[name]] for name in frame]
    rows = list(zip(*columns, strict=True))
    left = [not pd.api.types.is_numeric_dtype(frame[name]) for name in frame]
    split = len(rows) if len(rows) <= open_rows + 3 else open_rows
    headers = [column_title(name) for name in frame]
    return Table(caption, headers, left, rows[:split], rows[split:], len(frame) - len(part))
