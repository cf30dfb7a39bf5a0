"""Read delimited text in any common encoding and dialect. Cells stay text, so 007 and NA survive."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import pandas as pd

from geosynth.errors import InputError, Note
from geosynth.io.read.grid import HEAD_ROWS, find_header, read_grid
from geosynth.io.read.source import File, check_unpacked
from geosynth.io.read.table import Request, Table

_SEPARATORS = ",;\t|"
# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# What other code pages look like when read as cp1252: an undefined byte, a run of accents and symbols,
# a symbol or an accented capital inside a word, or UTF-8's telltale pairs.
_SYMBOL = "[\u201a\u0192\u201e\u2020\u2021\u02c6\u2030\u2039\u203a\u02dc\xa1-\xa9\xac\xaf\xb1\xb9\xbc-\xbf]"
_CAPITAL = "[\xc0-\xd6\xd8-\xde\u0160\u0152\u017d\u0178]"
_GARBLED = re.compile(
    f"\ufffd|[\xa1-\xff]{{4}}|[a-z]{_CAPITAL}|[A-Z]{_CAPITAL}[a-z]{{2}}|[\xc2\xc3][\x80-\xbf]"
    f"|[A-Za-z](?:{_SYMBOL}|[\u201c\u201d\u2122\xb3])[a-z]|[a-z][\u201a\u2021\u02c6\xa1\xa2\xa4]"
)


def read_text(file: File, request: Request) -> Table:
    encoding, guessed = _encoding(file, request.encoding)
    with file.open() as stream:
        lines = io.TextIOWrapper(stream, encoding, errors="replace" if guessed else "strict", newline="")
        try:
            head = list(islice(lines, HEAD_ROWS))
            head[:1] = [line.removeprefix("\ufeff") for line in head[:1]]
            separator = _separator(head, request)
            rows = _rows(chain(head, lines), separator, file.name)
            table = read_grid(rows, request, file.name, pd.StringDtype("pyarrow"))
        except UnicodeError:
            raise InputError(
                f"{file.name} is not written in {encoding}. Name its encoding with --encoding, "
                "or save it as UTF-8."
            ) from None
    notes = check_code_page(table.frame, file.name) if guessed else ()
    return replace(table, separator=separator, notes=table.notes + notes)


def check_code_page(frame: pd.DataFrame, file: str) -> tuple[Note, ...]:
    """Say that text was taken for cp1252, where that matters; refuse if it does not look like it."""
    accented = False
    for name in frame.select_dtypes(exclude="number"):
        foreign = [text for text in frame[name].unique() if isinstance(text, str) and not text.isascii()]
        accented = accented or bool(foreign)
        if any(_GARBLED.search(text) for text in foreign):
            raise InputError(
                f"The column '{name}' of {file} is neither UTF-8 nor, by its look, Western European text. "
                "Name the encoding with --encoding, such as cp1250, cp1251, cp850, mac_roman or cp1252."
            )
    text = f"{file} is not UTF-8 and was read as cp1252. If its accents look wrong, give --encoding."
    return (Note(text),) if accented else ()


def check_encoding(name: str) -> str:
    try:
        b" ".decode(name, "ignore")
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding {name} is unknown. Try one such as utf-8, cp1252 or cp1250.") from None
    return name


def _encoding(file: File, given: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. A byte-order mark or valid UTF-8 outranks the option.

    The option covers every file of a job, and our own output is UTF-8 whatever the input was.
    """
    with file.open() as stream:
        start = stream.read(4096)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"SQLite format")):
        raise InputError(f"{file.name} is not text. Give it the ending of its real format, such as .xlsx.")
    is_utf8 = _scan(file)
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name, False
    if given is not None and (0 in start or not is_utf8):
        return check_encoding(given), False
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be", False
    return ("utf-8", False) if is_utf8 else ("cp1252", True)


def _scan(file: File) -> bool:
    """Whether the whole file is UTF-8. Gzip states no reliable size, so that is checked on the way."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    size, valid = 0, True
    with file.open() as stream:
        while block := stream.read(1 << 22):
            size += len(block)
            if file.gzipped:
                check_unpacked(file, size)
            try:
                decoder.decode(block if valid else b"")
            except UnicodeDecodeError:
                valid = False
    return valid and not decoder.getstate()[0]


def _separator(head: list[str], request: Request) -> str:
    """The separator that reveals a header; failing that, the one that most lines have most of."""

    def typical(separator: str) -> int:
        counts = sorted(line.count(separator) for line in head if line.strip())
        return counts[len(counts) // 2] if counts else 0

    ranked = sorted(_SEPARATORS, key=typical, reverse=True)
    for separator in (*ranked, " "):
        # Line by line, so that a stray quote in a title cannot swallow the header.
        rows = [
            next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
            for line in head
        ]
        top = find_header(rows, request.is_header)
        # A sentence in a title can hold the words x and y, but the rows below it do not line up.
        if top is not None and (separator != " " or not typical(ranked[0])):
            return separator
    return ranked[0]


def _rows(lines: Iterator[str], separator: str, file: str) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 0
    previous_limit = csv.field_size_limit(50_000_000)  # A polygon written as WKT is one long cell.
    try:
        for row in reader:
            if reader.line_num > line + 1 and _swallowed(row, separator):
                raise csv.Error
            line = reader.line_num
            yield row
    except csv.Error:
        raise InputError(
            f"A quotation mark on line {line + 1} of {file} is never closed, so later rows would be lost. "
            "Remove or close it."
        ) from None
    finally:
        csv.field_size_limit(previous_limit)


def _swallowed(row: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what look like whole rows, rather than an address or a remark."""
    for cell in row:
        for line in cell.splitlines()[1:]:
            parts = line.split(separator)
            numbers = sum(bool(re.fullmatch(r"\s*-?\d+[.,]\d+\s*|\s*\d{5,}\s*", part)) for part in parts)
            if numbers >= 2 and len(parts) >= len(row):
                return True
    return False
