"""The text of a --rule, as a tree. It is parsed, and never run.

rule    = either ["->" either]
either  = both {"or" both}
both    = test {"and" test}
test    = "not" test | "(" either ")" | operand {sign operand}
          | operand ["not"] "in" "(" operand {"," operand} ")" | operand "is" ["not"] "missing"
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from geosynth.errors import InputError

FORMS = (
    "Write an order, a sum or a condition, as in 'died >= onset', 'total == a + b' or "
    "'manner == \"suicide\" -> age >= 10'."
)
QUOTES = "\"'`"
_TOKEN = re.compile(r"""["][^"]*["]|'[^']*'|`[^`]*`|[-=]>|[<>=!]=|&&|\|\||[^-\s<>=!≤≥≠→&|+*,()\[\]{}]+|\S""")
_SPELLINGS = {"=": "==", "≠": "!=", "≤": "<=", "≥": ">=", "→": "->", "=>": "->", "null": "missing"}
_SPELLINGS |= {"&": "and", "&&": "and", "|": "or", "||": "or", "[": "(", "{": "(", "]": ")", "}": ")"}
_SIGNS = "<", "<=", ">", ">=", "==", "!="
# A column's name has at most so many tokens, unless it is in quotes.
_LONGEST_NAME = 12
_DEEPEST = 50


@dataclass(frozen=True)
class Operand:
    """A column, a value or a sum, as it was typed and in tokens."""

    typed: str
    tokens: tuple[str, ...]

    @property
    def text(self) -> str:
        return unquoted(self.typed) if len(self.tokens) == 1 else self.typed


@dataclass(frozen=True)
class Test:
    """`sign` is a comparison, "in" or "missing"."""

    left: Operand
    sign: str
    right: tuple[Operand, ...] = ()


@dataclass(frozen=True)
class Logic:
    """`word` is "and", "or" or "not"."""

    word: str
    parts: tuple["Test | Logic", ...]


def unquoted(token: str) -> str:
    return token[1:-1] if len(token) > 1 and token[0] == token[-1] and token[0] in QUOTES else token


def parse(text: str, is_column: Callable[[str], bool], title: str) -> Test | Logic:
    """`title` names the rule in an error."""
    return _Parser(text, is_column, title).rule()


class _Parser:
    def __init__(self, text: str, is_column: Callable[[str], bool], title: str) -> None:
        self._text, self._title, self._at, self._depth = text, title, 0, 0
        found, self._spans = [match.span() for match in _TOKEN.finditer(text)], list[tuple[int, int]]()
        while found:
            # A column's name is one token, whatever signs and words it holds.
            ends = (end for _, end in reversed(found[:_LONGEST_NAME]) if is_column(text[found[0][0] : end]))
            self._spans.append((found[0][0], next(ends, found[0][1])))
            found = [span for span in found if span[0] >= self._spans[-1][1]]

    def rule(self) -> Test | Logic:
        tree = self._either()
        if self._takes("->"):
            tree = Logic("or", (_not(tree), self._either()))
        return self._fail("goes on where it should end") if self._next else tree

    def _either(self) -> Test | Logic:
        return self._joined("or", lambda: self._joined("and", self._test))

    def _joined(self, word: str, part: Callable[[], Test | Logic]) -> Test | Logic:
        parts = [part()]
        while self._takes(word):
            parts.append(part())
        return Logic(word, tuple(parts)) if len(parts) > 1 else parts[0]

    def _test(self) -> Test | Logic:
        if (word := self._next) in ("not", "("):
            self._at, self._depth = self._at + 1, self._depth + 1
            if self._depth > _DEEPEST:
                self._fail("is nested too deeply")
            tree = _not(self._test()) if word == "not" else self._either()
            self._depth -= 1
            return tree if word == "not" or self._takes(")") else self._fail("lacks a closing bracket")
        left = self._operand()
        is_state, negated = self._takes("is"), self._takes("not")
        if is_state and (state := self._next) in ("missing", "known"):
            self._at += 1
            test, negated = Test(left, "missing"), negated != (state == "known")
        elif not is_state and self._takes("in"):
            test = Test(left, "in", self._set())
        elif is_state or negated or self._next not in _SIGNS:
            self._fail("is no comparison")
        else:
            return self._comparisons(left)
        return _not(test) if negated else test

    def _comparisons(self, left: Operand) -> Test | Logic:
        """ "a <= b <= c" is two."""
        tests = []
        while (sign := self._next) in _SIGNS:
            self._at += 1
            tests.append(Test(left, sign, (left := self._operand(),)))
        return Logic("and", tuple(tests)) if len(tests) > 1 else tests[0]

    def _set(self) -> tuple[Operand, ...]:
        members = [self._operand()] if self._takes("(") else []
        while members and self._takes(","):
            members.append(self._operand())
        return (
            tuple(members)
            if members and self._takes(")")
            else self._fail("needs a list in brackets after 'in'")
        )

    def _operand(self) -> Operand:
        start, depth = self._at, 0
        while self._next and (
            depth or self._next not in (*_SIGNS, "->", "and", "or", "not", "in", "is", ",", ")")
        ):
            depth += (self._next == "(") - (self._next == ")")
            self._at += 1
        if not (spans := self._spans[start : self._at]):
            self._fail("is no comparison")
        return Operand(self._text[spans[0][0] : spans[-1][1]], tuple(self._text[a:b] for a, b in spans))

    @property
    def _next(self) -> str:
        """In its usual spelling; empty at the end."""
        token = self._text[slice(*self._spans[self._at])].lower() if self._at < len(self._spans) else ""
        return _SPELLINGS.get(token, token)

    def _takes(self, token: str) -> bool:
        self._at += (found := self._next == token)
        return found

    def _fail(self, fault: str) -> NoReturn:
        raise InputError(f"{self._title} {fault}. {FORMS}")


def _not(tree: Test | Logic) -> Logic:
    return Logic("not", (tree,))
