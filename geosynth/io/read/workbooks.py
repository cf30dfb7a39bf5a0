"""Read one sheet of a workbook, as it shows.

A cell's number format can change what it means, and calamine gives no formats. So openpyxl reads xlsx and
xlrd reads xls, and calamine only ods, whose formats and merged cells are taken from its XML.
"""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial
from itertools import chain, islice
from typing import IO, Any
from xml.etree.ElementTree import Element, iterparse

import xlrd
from python_calamine import CalamineWorkbook, SheetVisibleEnum

from geosynth.errors import InputError, Note
from geosynth.io.read.source import File, check_unpacked, choose_layer
from geosynth.io.read.table import HEAD_ROWS, Merged, Request, Table, find_header, is_filled, read_grid

_ZERO_PADDED = re.compile("00+")
# In a number format, these parts are shown as they are: a per cent sign there scales nothing.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


@dataclass(frozen=True)
class Sheet:
    """`rows` start at cell A1, and have "" for an empty cell or an error such as #N/A."""

    name: str
    visible: bool
    rows: Callable[[], Iterator[list[Any]]]
    merged: Callable[[], list[Merged]]


def read_workbook(file: File, request: Request) -> Table:
    with file.open() as stream, warnings.catch_warnings():
        # openpyxl warns of styles that it does not know, and quotes cells that it cannot read.
        warnings.simplefilter("ignore")
        sheet, notes = _choose(_sheets(file, stream), request, file.name)
        table = read_grid(sheet.rows(), request, file.name, object, sheet.merged())
    return replace(table, notes=notes + table.notes)


def _sheets(file: File, stream: IO[bytes]) -> list[Sheet]:
    """By content, since programs often give one kind of workbook another's ending."""
    start = file.start(1024)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(stream) as archive:
            check_unpacked(file, sum(entry.file_size for entry in archive.infolist()))
            is_ods = "content.xml" in archive.namelist()
        return _ods_sheets(stream) if is_ods else _xlsx_sheets(stream)
    if start and 0 not in start:
        raise InputError(
            f"{file.name} is text or a web page, not the workbook that its ending says. "
            "Open it in a spreadsheet program, and save it as xlsx or CSV."
        )
    return _xls_sheets(stream)


def _choose(sheets: Sequence[Sheet], request: Request, file: str) -> tuple[Sheet, tuple[Note, ...]]:
    """The sheet asked for, or else the only one with coordinates."""
    notes: tuple[Note, ...] = ()
    if request.layer is None:
        filled = [
            one for one in sheets if one.visible and any(map(is_filled, chain.from_iterable(one.rows())))
        ]
        sheets = [one for one in filled if find_header([*islice(one.rows(), HEAD_ROWS)], request) is not None]
        if len(sheets) == 1 < len(filled):
            notes = (Note(f"Of the sheets in {file}, '{sheets[0].name}' is read: no other has coordinates."),)
        sheets = sheets or filled
    by_name = {sheet.name: sheet for sheet in sheets}
    return by_name[choose_layer(list(by_name), request.layer, file, "sheet")], notes


def _as_shown(number: float, number_format: str) -> int | float | str:
    """A number as its cell shows it, but unrounded: 0.84 shown as 84% is 84, and 7 as 007 is that code."""
    if "%" in number_format and "%" in _LITERAL.sub("", number_format):
        number = _whole_as_integer(float(Decimal(f"{number:.15g}") * 100))
    if isinstance(number, int) and _ZERO_PADDED.fullmatch(number_format):
        return str(number).zfill(len(number_format))
    return number


def _whole_as_integer(number: float) -> int | float:
    """For formats that store every number as a float."""
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


# Excel's workbooks since 2007.

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_BLOCK_BYTES = 1 << 22
_LONGEST_TAG = 200


def _xlsx_sheets(stream: IO[bytes]) -> list[Sheet]:
    import openpyxl

    return [
        Sheet(one.title, one.sheet_state == "visible", partial(_xlsx_rows, one), partial(_xlsx_merged, one))
        for one in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    ]


def _xlsx_rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
    for row in sheet.iter_rows():
        yield [_xlsx_value(cell) for cell in row]


def _xlsx_value(cell: Any) -> Any:
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    return _as_shown(value, cell.number_format) if type(value) in (int, float) else value


def _xlsx_merged(sheet: Any) -> list[Merged]:
    """openpyxl lists merged cells only for a sheet that it holds whole, so they are taken from the XML."""
    from openpyxl.utils import range_boundaries

    ranges: set[bytes] = set()
    with sheet._get_source() as stream:
        tail = b""
        while block := stream.read(_BLOCK_BYTES):
            if b"mergeCell" in (text := tail + block):
                ranges.update(_MERGED.findall(text))
            tail = block[-_LONGEST_TAG:]
    corners = (range_boundaries(text.decode()) for text in ranges)
    return [Merged(range(top - 1, bottom), range(left - 1, right)) for left, top, right, bottom in corners]


# Excel's workbooks before 2007.


def _xls_sheets(stream: IO[bytes]) -> list[Sheet]:
    # xlrd prints its warnings unless it is given a log.
    book = xlrd.open_workbook(file_contents=stream.read(), formatting_info=True, logfile=io.StringIO())
    return [
        Sheet(one.name, one.visibility == 0, partial(_xls_rows, one), partial(_xls_merged, one))
        for one in book.sheets()
    ]


def _xls_rows(sheet: Any) -> Iterator[list[Any]]:
    for row in sheet.get_rows():
        yield [_xls_value(cell, sheet.book) for cell in row]


def _xls_value(cell: Any, book: Any) -> Any:
    match cell.ctype:
        case xlrd.XL_CELL_TEXT:
            return cell.value
        case xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        case xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        case xlrd.XL_CELL_NUMBER:
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            return _as_shown(_whole_as_integer(cell.value), number_format or "")
    return ""


def _xls_merged(sheet: Any) -> list[Merged]:
    return [Merged(range(top, bottom), range(left, right)) for top, bottom, left, right in sheet.merged_cells]


# OpenDocument spreadsheets.

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_LEADING_ZERO = re.compile(r"0\d+")


@dataclass(frozen=True)
class _Layout:
    """A sheet's merged cells, and by (row, column) the number formats that change what a cell means."""

    merged: list[Merged] = field(default_factory=list)
    formats: dict[tuple[int, int], str] = field(default_factory=dict)


def _ods_sheets(stream: IO[bytes]) -> list[Sheet]:
    with zipfile.ZipFile(stream) as archive, archive.open("content.xml") as content:
        layouts = _layouts(content)
    stream.seek(0)
    book = CalamineWorkbook.from_filelike(stream)
    return [
        Sheet(
            one.name,
            one.visible == SheetVisibleEnum.Visible,
            partial(_ods_rows, book, one.name, layouts[one.name]),
            layouts[one.name].merged.copy,
        )
        for one in book.sheets_metadata
    ]


def _ods_rows(book: Any, name: str, layout: _Layout) -> Iterator[list[Any]]:
    for number, row in enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False)):
        yield [
            _as_shown(_whole_as_integer(cell), layout.formats.get((number, column), ""))
            if isinstance(cell, float)
            else cell
            for column, cell in enumerate(row)
        ]


def _layouts(content: IO[bytes]) -> dict[str, _Layout]:
    layouts: dict[str, _Layout] = defaultdict(_Layout)
    layout, top = _Layout(), 0
    for _, element in iterparse(content):  # An element comes after all that is inside it.
        if element.tag == f"{_TABLE}table-row":
            rows = range(top, top + _count(element, "rows-repeated"))
            _note_row(element, rows, layout)
            top = rows.stop
            element.clear()
        elif element.tag == f"{_TABLE}table":
            layouts[element.attrib[f"{_TABLE}name"]] = layout
            layout, top = _Layout(), 0
    return layouts


def _note_row(row: Element, rows: range, layout: _Layout) -> None:
    """Like cells and like rows are stored once, with the number of their repeats."""
    left = 0
    for cell in row:
        columns = range(left, left + _count(cell, "columns-repeated"))
        height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        if height * width > 1:
            layout.merged.extend(Merged(range(top, top + height), range(left, left + width)) for top in rows)
        if number_format := _number_format(cell):
            layout.formats.update({(top, column): number_format for top in rows for column in columns})
        left = columns.stop


def _number_format(cell: Element) -> str:
    """In Excel's notation."""
    kind, shown = cell.get(_VALUE_TYPE), "".join(cell.itertext()).strip()
    if kind == "percentage":
        return "0%"
    return "0" * len(shown) if kind == "float" and _LEADING_ZERO.fullmatch(shown) else ""


def _count(element: Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))
