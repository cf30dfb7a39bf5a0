"""Read delimited text in any common encoding and dialect. Cells stay text, so 007 and NA survive."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain, islice

import pandas as pd

from geosynth.errors import InputError, Note
from geosynth.io.read.locations import is_shape
from geosynth.io.read.source import File
from geosynth.io.read.table import HEAD_ROWS, Request, Table, header_by_content, header_by_name, read_grid

SEPARATORS = ",;\t|"
_QUOTED_CELL = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"(?![^,;|\s])')
_LONGEST_CELL = 100_000  # in the search for the separator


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
                words = re.split(r"[,;|\s\"]", "".join(head))
                _refuse_garbled([word for word in words if not word.isascii()], file.name)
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


# Encodings. Text that is not Unicode is taken for cp1252, unless it then looks like another code page. The
# detectors of libraries are made for prose: from a few short labels, they misjudge many Western files.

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


def _encoding(file: File, given: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. A byte-order mark outranks the option.

    So does valid UTF-8: the option covers every file of a job, and our own output is UTF-8 whatever the
    input was.
    """
    start = file.start(4096)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"SQLite format")):
        raise InputError(f"{file.name} is not text. Give it the ending of its real format, such as .xlsx.")
    is_utf8 = _is_utf8(file)
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name, False
    if given is not None and (0 in start or not is_utf8):
        return check_encoding(given), False
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be", False
    return ("utf-8", False) if is_utf8 else ("cp1252", True)


def _is_utf8(file: File) -> bool:
    """It reads to the end in any case, which checks the size of a compressed file."""
    decoder, valid = codecs.getincrementaldecoder("utf-8")(), True
    for block in file.blocks():
        try:
            decoder.decode(block if valid else b"")
        except UnicodeDecodeError:
            valid = False
    return valid and not decoder.getstate()[0]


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
        _refuse_garbled(foreign, f"The column '{name}' of {file}")
    text = f"{file} is not UTF-8 and was read as cp1252. If its accents look wrong, give --encoding."
    return (Note(text),) if accented else ()


def _refuse_garbled(texts: Collection[str], subject: str) -> None:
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
