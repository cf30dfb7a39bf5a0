"""Read delimited text in any common encoding and dialect. Cells stay text, so 007 and NA survive."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain, islice

import pandas as pd

from geosynth.errors import InputError
from geosynth.io.read.code_pages import check_code_page, check_encoding, refuse_garbled
from geosynth.io.read.grid import read_grid
from geosynth.io.read.header import header_by_content, header_by_name
from geosynth.io.read.locations import is_shape
from geosynth.io.read.source import File, check_unpacked
from geosynth.io.read.table import HEAD_ROWS, Request, Table

SEPARATORS = ",;\t|"
_QUOTED_CELL = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"(?![^,;|\s])')
_LONGEST_CELL = 100_000  # in the search for the separator
# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(file: File, request: Request) -> Table:
    encoding, guessed = _encoding(file, request.encoding)
    with file.open() as stream:
        text = io.TextIOWrapper(stream, encoding, errors="replace" if guessed else "strict", newline="")
        lines = map(with_doubled_quotes, text)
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
        except InputError:
            if guessed:  # A column may not have been found because its name is garbled.
                refuse_garbled(
                    [word for word in re.split(r"[,;|\s\"]", "".join(head)) if not word.isascii()], file.name
                )
            raise
    notes = check_code_page(table.frame, file.name) if guessed else ()
    return replace(table, separator=separator, notes=table.notes + notes)


def with_doubled_quotes(line: str) -> str:
    """R's write.table puts a backslash before a quotation mark inside a cell, where CSV doubles it."""
    if '\\"' not in line:
        return line
    doubled = line.replace('\\"', '""')
    is_sound, would_be = ('"' not in _QUOTED_CELL.sub("", one) for one in (line, doubled))
    return doubled if would_be and not is_sound else line


def _encoding(file: File, given: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. A byte-order mark outranks the option.

    So does valid UTF-8: the option covers every file of a job, and our own output is UTF-8 whatever the
    input was.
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
    """Whether the whole file is UTF-8. A compressed one states no reliable size: it is checked here."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    size, valid = 0, True
    with file.open() as stream:
        while block := stream.read(1 << 22):
            size += len(block)
            if file.compressed:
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

    ranked = sorted(SEPARATORS, key=typical, reverse=True)
    lines = [line[:_LONGEST_CELL] for line in head]
    # A lone column of WKT has spaces, but they part no cells.
    ranked += [] if any(map(is_shape, lines)) else [" "]
    for separator in ranked:
        # Line by line, so that a stray quote in a title cannot swallow the header.
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]
        top = header_by_name(rows, request)
        # A sentence in a title can hold the words x and y, but the rows below it do not line up.
        if top is not None and (separator != " " or not typical(ranked[0]) or _line_up(rows[top:])):
            return separator
    for separator in ranked:
        with suppress(csv.Error):
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
            if (top := header_by_content(rows)) is not None and _line_up(rows[top:]):
                return separator
    return ranked[0]


def _line_up(rows: list[list[str]]) -> bool:
    """Whether the first row is split into names, and most others have as many cells, or a row name more."""
    header, lengths = rows[0], [len(row) - len(rows[0]) for row in rows[1:] if row]
    unsplit = len(header) == 1 and any(separator in header[0] for separator in SEPARATORS)
    return not unsplit and max(lengths.count(0), lengths.count(1)) > len(lengths) / 2


@contextmanager
def long_cells() -> Iterator[None]:
    """A polygon written as WKT is one cell, and longer than `csv` allows."""
    usual = csv.field_size_limit(50_000_000)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _rows(lines: Iterator[str], separator: str, file: str) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 0
    try:
        with long_cells():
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


def _swallowed(row: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what look like whole rows, rather than an address or a remark."""
    for cell in row:
        for line in cell.splitlines()[1:]:
            parts = line.split(separator)
            numbers = sum(bool(re.fullmatch(r"\s*-?\d+[.,]\d+\s*|\s*\d{5,}\s*", part)) for part in parts)
            if numbers >= 2 and len(parts) >= len(row):
                return True
    return False
