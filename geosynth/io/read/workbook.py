"""Read one sheet of an Excel workbook."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from geosynth.io.read.grid import read_grid
from geosynth.io.read.source import File, check_unpacked, choose_layer
from geosynth.io.read.table import Request, Table

_ZERO_PADDED = re.compile("00+")


def read_workbook(file: File, layer: str | None, request: Request) -> Table:
    import openpyxl

    with file.open() as stream, warnings.catch_warnings():
        # openpyxl warns of styles that it does not know, and quotes cells that it cannot read.
        warnings.simplefilter("ignore")
        with zipfile.ZipFile(stream) as archive:
            check_unpacked(file, sum(entry.file_size for entry in archive.infolist()))
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        try:
            sheets = book.worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
            if layer is None:
                sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_cells(sheet)]
            name = choose_layer([sheet.title for sheet in sheets], layer, file.name, "sheet")
            table = read_grid(_rows(book[name]), request, file.name, object)
        finally:
            book.close()
    # A sheet's cells cannot slip sideways, so a short row or a remark in the margin is no fault.
    return replace(table, ragged=None, notes=())


def _has_cells(sheet: Any) -> bool:
    return any(value is not None for row in sheet.iter_rows(values_only=True) for value in row)


def _rows(sheet: Any) -> Iterator[list[Any]]:
    for row in sheet.iter_rows():
        yield [_shown(cell) for cell in row]


def _shown(cell: Any) -> Any:
    """A cell's value. An error such as #N/A is empty, and 7 formatted as 000 is the code 007."""
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if type(value) is int and _ZERO_PADDED.fullmatch(cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return value
