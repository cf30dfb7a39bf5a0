"""Names of columns and layers: matching them as people type them, and keeping them apart in a file."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any

from geosynth.errors import InputError

_LISTED = 40


def tidy(text: Any) -> str:
    """Text with single spaces, none at the ends, and accents in their composed form."""
    return " ".join(
        unicodedata.normalize("NFC", str(text)).replace("\ufeff", "").replace("\u200b", "").split()
    )


def fold(text: Any) -> str:
    """What two spellings of one label share."""
    return tidy(text).casefold()


def squash(text: Any) -> str:
    """What two spellings of one name share. In a CSV file, an apostrophe guards a name such as =total."""
    return fold(text).removeprefix("'").replace(" ", "").replace("_", "")


def words(name: Any) -> list[str]:
    """The words and numbers in a name such as home_lat or homeLat, in lower case and without accents."""
    plain = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
    return re.findall("[a-z]+|[0-9]+", re.sub("([a-z])([A-Z])", r"\1 \2", plain).lower())


def matches(name: Any, names: Iterable[Any]) -> list[Any]:
    """The `names` that fit `name` best: exactly, or else apart from spaces, or else from case too."""
    names = list(names)
    for form in (str, tidy, fold, squash):
        if found := [other for other in names if form(other) == form(name)]:
            return found
    return []


def find_name(name: Any, names: Iterable[Any], what: str, where: str) -> Any:
    """The one of `names` meant by `name`, which is a `what` ("column") of `where` ("the points")."""
    names = list(names)
    found = matches(name, names)
    if len(found) == 1:
        return found[0]
    if len(set(found)) > 1:
        raise InputError(f"The {what} '{name}' of {where} could be any of {listed(found)}. Type it exactly.")
    if found:
        raise InputError(f"More than one {what} of {where} is called '{name}'. Rename all but one.")
    by_fold = {fold(other): other for other in names}
    close = difflib.get_close_matches(fold(name), by_fold, n=1)
    # Shapefiles cut names to ten characters.
    close = close or [key for key in by_fold if len(key) == 10 and fold(name).startswith(key)]
    hint = f"Did you mean '{by_fold[close[0]]}'?" if close else f"Choose from: {listed(names) or 'none'}."
    raise InputError(f"There is no {what} '{name}' in {where}. {hint}")


def listed(names: Iterable[Any]) -> str:
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted[:_LISTED]) + (", ..." if len(quoted) > _LISTED else "")


def free_name(name: str, taken: Iterable[str]) -> str:
    """`name`, or the first of `name_1`, `name_2`, ... that differs from all of `taken` by more than case."""
    lowered = {other.lower() for other in taken}
    candidates = (f"{name}_{number}" if number else name for number in count())
    return next(candidate for candidate in candidates if candidate.lower() not in lowered)


def renames(names: Sequence[str], keep: Sequence[str]) -> dict[str, str]:
    """New names for columns that differ from an earlier one only in case. Those in `keep` count as first."""
    renamed: dict[str, str] = {}
    seen = set()
    for name in sorted(names, key=lambda name: name not in keep):
        if name.lower() in seen:
            renamed[name] = free_name(name, [*names, *renamed.values()])
        seen.add(name.lower())
    return renamed
