"""Codes that narrow from left to right, such as K57.2 or a postcode, and the broader codes above them."""

import re
from collections import Counter
from collections.abc import Sequence

from geosynth.marks.labels import Level

# Diagnoses, drugs and postcodes: K57.2, K572, N02BE01, SW1A 1AA. What reads like a word is no code.
_LETTERED = re.compile(
    r"(?!.*([a-z]{3}|[A-Z][a-z]))[A-Za-z]{1,2}(?P<digits>\d+)[A-Za-z\d]*([. ][A-Za-z\d]+)?"
)
# Industries, older diagnoses and postcodes: 541511, 250.00, 02139-4307. A band such as 100-199 is none.
_NUMBERED = re.compile(r"(?P<digits>\d{3,})(\.\d+|(?<=^\d{5})-\d{4})?")
LONGEST = 12
# A column holds codes if this share of its labels are. The rest may be words such as "Unknown".
MOSTLY = 0.8
# With so many labels such as W1 and W2, the digits are a number, and W12 is not above W123.
FEWEST_COUNTED = 3


def parents_of(code: str, cuts_numbers: bool = True) -> list[str]:
    """The starts of a code that are codes themselves, longest first: K57.2, K57 and K for K57.21."""

    def can_end(start: str, following: str) -> bool:
        if start[-1].isdigit() and following.isdigit():
            return cuts_numbers and bool(re.search(r"[\d.]\d$", start))
        return start[-1].isalnum() and not (start + following).isalpha()

    if len(code) > LONGEST or not (_LETTERED.fullmatch(code) or _NUMBERED.fullmatch(code)):
        return []
    return [code[:end] for end in range(len(code) - 1, 0, -1) if can_end(code[:end], code[end])]


def ancestries(levels: Sequence[Level]) -> dict[str, list[str]]:
    """The parents of each label, if the column holds codes. One that all share says nothing, and is none."""
    texts = [level for level in levels if isinstance(level, str)]
    lettered = {text: len(found["digits"]) for text in texts if (found := _LETTERED.fullmatch(text))}
    numbered = {text: len(found["digits"]) for text in texts if (found := _NUMBERED.fullmatch(text))}
    # Digits of several lengths are amounts or serial numbers.
    widths = Counter(numbered.values())
    codes = [
        *lettered,
        *(text for text, width in numbered.items() if widths[width] >= MOSTLY * len(numbered)),
    ]
    if len(codes) < MOSTLY * len(texts):
        return {}
    cuts_numbers = list(lettered.values()).count(1) < FEWEST_COUNTED
    case = str.lower if all(code == code.lower() for code in codes) else str.upper
    own = {case(code): code for code in codes}
    parents = {code: parents_of(case(code), cuts_numbers) for code in codes}
    below = Counter(start for code in codes for start in (case(code), *parents[code]))
    return {
        code: [own.get(start, start) for start in starts if below[start] < len(codes)]
        for code, starts in parents.items()
    }
