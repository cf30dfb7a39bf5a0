"""xlsx, xls and ods files are read as their sheets show them."""

import datetime
import zipfile
from xml.sax.saxutils import escape

import numpy as np
import openpyxl
import pytest
import xlwt

from tests.cases import UTM, refusal, said, scatter, study

DAY = datetime.datetime(2024, 3, 15)
# A cell is a value, or a pair (value, number format). Blocks are (top, bottom, left, right), from 0.
ROWS = [
    ["Cases by clinic"],
    ["clinic", "x", "y", "share", "literal", "code", "seen"],
    *(
        [
            f"clinic {i // 10}" if i % 10 == 0 else None,
            x,
            y,
            (i / 100, "0%"),
            (i, '0"%"'),
            (7, "000"),
            (DAY, "d/m/yy"),
        ]
        for i, (x, y) in enumerate(scatter(30).tolist())
    ),
]
BLOCKS = [(0, 0, 0, 6), (2, 11, 0, 0), (12, 21, 0, 0), (22, 31, 0, 0)]


def cells(rows):
    for top, row in enumerate(rows):
        for left, cell in enumerate(row):
            if cell is not None:
                yield top, left, *(cell if isinstance(cell, tuple) else (cell, "General"))


def write_xlsx(path, sheets):
    book = openpyxl.Workbook()
    for name, (rows, blocks) in sheets.items():
        sheet = book.create_sheet(name)
        for top, left, value, number_format in cells(rows):
            sheet.cell(top + 1, left + 1, value).number_format = number_format
        for top, bottom, left, right in blocks:
            sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)


def write_xls(path, sheets):
    book = xlwt.Workbook()
    for name, (rows, blocks) in sheets.items():
        sheet = book.add_sheet(name)
        for top, left, value, number_format in cells(rows):
            sheet.write(top, left, value, xlwt.easyxf(num_format_str=number_format))
        for block in blocks:
            sheet.merge(*block)
    book.save(path)


def ods_cell(cell, spans):
    if cell is None:
        return "<table:covered-table-cell/>"
    value, number_format = cell if isinstance(cell, tuple) else (cell, "")
    shown = f"{value:03}" if number_format == "000" else value
    if isinstance(value, str):
        stored = 'office:value-type="string"'
    elif isinstance(value, datetime.datetime):
        stored = f'office:value-type="date" office:date-value="{value.date()}"'
    else:
        kind = "percentage" if number_format == "0%" else "float"
        stored = f'office:value-type="{kind}" office:value="{value}"'
    return f"<table:table-cell {stored} {spans}><text:p>{escape(str(shown))}</text:p></table:table-cell>"


def write_ods(path, sheets):
    """Each sheet starts with empty rows, which the format stores as one with a count of repeats."""
    body = ""
    for name, (rows, blocks) in sheets.items():
        span = 'table:number-rows-spanned="{}" table:number-columns-spanned="{}"'.format
        spans = {(top, left): span(bottom - top + 1, right - left + 1) for top, bottom, left, right in blocks}
        body += f'<table:table table:name="{name}">'
        body += '<table:table-row table:number-rows-repeated="3"><table:table-cell/></table:table-row>'
        for top, row in enumerate(rows):
            inner = "".join(ods_cell(cell, spans.get((top, left), "")) for left, cell in enumerate(row))
            body += f"<table:table-row>{inner}</table:table-row>"
        body += "</table:table>"
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    content = f"<office:body><office:spreadsheet>{body}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml", f"<office:document-content {spaces}>{content}</office:document-content>"
        )


WRITERS = {"xlsx": write_xlsx, "xls": write_xls, "ods": write_ods}


@pytest.mark.parametrize("ending", WRITERS)
def test_merged_cells_per_cent_codes_and_dates(ending, tmp_path):
    path = tmp_path / f"book.{ending}"
    WRITERS[ending](path, {"About": ([["Made in", 2024]], []), "Cases": (ROWS, BLOCKS)})
    found = study(
        path, crs=UTM, categorical=["clinic", "code"], numeric=["share", "literal"], period={"seen": "month"}
    )
    np.testing.assert_array_equal(found.records.xy, scatter(30))
    assert found.frame.clinic.tolist() == [f"clinic {i // 10}" for i in range(30)]
    assert found.frame.share.tolist() == found.frame.literal.tolist() == list(range(30))
    assert set(found.frame.code) == {"007"} and set(found.frame.seen) == {"2024-03"}
    assert "merged cell" in said(found) and "'Cases' is read" in said(found)


@pytest.mark.parametrize("ending", WRITERS)
def test_a_merged_place_counts_for_each_row_and_a_blank_cell_stays_blank(ending, tmp_path):
    rows = [
        ["kind", "x", "y"],
        *(["a" if i % 2 else "", x, y] for i, (x, y) in enumerate(scatter(20).tolist())),
    ]
    rows[2][1:] = None, None
    WRITERS[ending](tmp_path / f"book.{ending}", {"Cases": (rows, [(1, 2, 1, 1), (1, 2, 2, 2)])})
    found = study(tmp_path / f"book.{ending}", crs=UTM, categorical=["kind"])
    np.testing.assert_array_equal(found.records.xy, scatter(20)[[0, 0, *range(2, 20)]])
    assert found.frame.kind.isna().sum() == 10


def test_the_content_decides_and_not_the_ending(tmp_path):
    write_xlsx(tmp_path / "new.xls", {"Cases": (ROWS, BLOCKS)})
    assert len(study(tmp_path / "new.xls", crs=UTM).records) == 30
    (tmp_path / "page.xls").write_text("<html><table><tr><td>x</td><td>y</td></tr></table></html>")
    assert "web page" in refusal(tmp_path / "page.xls")
