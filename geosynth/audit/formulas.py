"""What the text of a formula says, before it meets any table."""

import re
from typing import Any

from geosynth.errors import InputError

DEFAULT_FAMILY = "gaussian"


def split_family(text: str, family: Any = DEFAULT_FAMILY) -> tuple[str, Any]:
    """The formula and the family of "[FAMILY:] outcome ~ terms". `family` is for a text that names none."""
    prefix = re.match(r"([\w\s-]*):", text)
    if prefix is None or "~" not in text:
        return text.strip(), family
    named = prefix[1].strip().lower()
    if family not in (DEFAULT_FAMILY, named):
        raise InputError(f"The formula {text!r} names a family, and `family` names another. Give only one.")
    return text[prefix.end() :].strip(), named


def names_in(formula: str) -> set[str]:
    """Every word that may be a column: those outside quotes, and those quoted with Q()."""
    quoted = [name for _, name in re.findall(r"""Q\(\s*(['"])(.*?)\1""", formula)]
    return {*quoted, *re.findall(r"\w+", re.sub(r"""(['"]).*?\1""", "", formula))}
