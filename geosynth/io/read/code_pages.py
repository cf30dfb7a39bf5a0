"""Tell whether text that is not UTF-8 is Western European, or another code page in disguise."""

import re
from collections.abc import Collection

import pandas as pd

from geosynth.errors import InputError, Note

# What other code pages look like when read as cp1252: an undefined byte, a run of accents and symbols,
# a symbol or an accented capital inside a word, or UTF-8's telltale pairs.
_SYMBOL = "[\u201a\u0192\u201e\u2020\u2021\u02c6\u2030\u2039\u203a\u02dc\xa1-\xa9\xac\xaf\xb1\xb9\xbc-\xbf]"
_CAPITAL = "[\xc0-\xd6\xd8-\xde\u0160\u0152\u017d\u0178]"
_GARBLED = re.compile(
    f"\ufffd|[\xa1-\xff]{{4}}|[a-z]{_CAPITAL}|[A-Z]{_CAPITAL}[a-z]{{2}}|[\xc2\xc3][\x80-\xbf]"
    f"|[A-Za-z](?:{_SYMBOL}|[\u201c\u201d\u2122\xb3])[a-z]|[a-z][\u201a\u2021\u02c6\xa1\xa2\xa4]"
)
# Japanese, Chinese and Korean, which spend two bytes on a character. The second can be a plain letter.
_DOUBLE_BYTE = ("cp932", "gbk", "cp950", "cp949")
# Western text that is so short that it is sound in those code pages too, by chance.
_ACCENTED = "[\xc0-\xd6\xd8-\xf6\xf8-\xff]"
_SHORT_AND_WESTERN = re.compile(
    rf"\b(?:{_ACCENTED}[A-Za-z]|[A-Za-z]{_ACCENTED}{{1,2}}[A-Za-z]?)\b"
    r"|\b[A-Z][\u2013\u2014][A-Z]\b|\d[\u2019\u201d][NSEW]\b"  # a range of letters, and an angle
    r"|\xb5[gmlL]|\xa3[kmKM]\b|[°\xba\xaa\u20ac\xa0]"  # units and ordinals
)
# Nearly all common Japanese characters start with a byte that cp1252 gives to punctuation.
_TWO_JAPANESE = re.compile(rb"(?:[\x81-\x9f][\x40-\xfc]){2}")
_LATIN_WORD = re.compile("[a-z]|[A-Z]{2}")


def check_encoding(name: str) -> str:
    try:
        b" ".decode(name, "ignore")
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding {name} is unknown. Try one such as utf-8, cp1252 or cp1250.") from None
    return name


def check_code_page(frame: pd.DataFrame, file: str) -> tuple[Note, ...]:
    """Say that text was taken for cp1252, where that matters; refuse if it does not look like it."""
    accented = False
    for name in frame.select_dtypes(exclude=["number", "datetime"]):
        foreign = [text for text in frame[name].unique() if isinstance(text, str) and not text.isascii()]
        accented = accented or bool(foreign)
        refuse_garbled(foreign, f"The column '{name}' of {file}")
    text = f"{file} is not UTF-8 and was read as cp1252. If its accents look wrong, give --encoding."
    return (Note(text),) if accented else ()


def refuse_garbled(texts: Collection[str], subject: str) -> None:
    """`texts` were read as cp1252, and have characters beyond ASCII."""
    if any(map(_GARBLED.search, texts)) or any(_reads_better_as(name, texts) for name in _DOUBLE_BYTE):
        raise InputError(
            f"{subject} is neither UTF-8 nor, by its look, Western European text. Name the encoding with "
            "--encoding: such as cp932 (Japanese), gbk or cp950 (Chinese), cp949 (Korean), cp1250 (Central "
            "European), cp1251 (Cyrillic), cp850, mac_roman or cp1252."
        )


def _reads_better_as(encoding: str, texts: Collection[str]) -> bool:
    """Whether all texts are sound in a double-byte encoding, and one of them is then no Latin word at all."""
    try:
        decoded = {text: text.encode("cp1252").decode(encoding) for text in texts}
    except UnicodeError:
        return False
    if encoding == "cp932" and any(_TWO_JAPANESE.search(text.encode("cp1252")) for text in texts):
        return True
    return any(_is_foreign(text, other) for text, other in decoded.items())


def _is_foreign(text: str, other: str) -> bool:
    """`other` is the same bytes in a double-byte encoding."""
    # Japanese also has letters of one byte, which a lone sign such as ± or ² passes for.
    joined = len(other) < len(text) or re.search(r"[^\x00-\x7f]{3}", text) is not None
    return joined and not _LATIN_WORD.search(other) and not _SHORT_AND_WESTERN.sub("", text).isascii()
