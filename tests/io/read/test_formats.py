import csv
import gzip
import json
import shutil
import traceback
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from geosynth import limits
from geosynth.errors import InputError
from geosynth.io.read.formats import geometry_column
from geosynth.io.read.source import ARCHIVE, STATISTICAL, VECTOR, WORKBOOK
from tests.cases import MARKS, SQUARE, UTM, as_table, assert_same, layer, people, refusal, said, study

POINTS = people()
TABLE = as_table(POINTS)
CLEAN = study(POINTS, **MARKS)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = CSV.splitlines()


def from_text(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "points.csv"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "fgb", "gdb", "parquet", "csv", "tsv", "xlsx"])
@pytest.mark.filterwarnings("ignore:.*Integer64")
def test_every_format_gives_the_same_study(tmp_path, ending, zipped):
    path = tmp_path / "export" / f"points.{ending}"
    path.parent.mkdir()
    crs = UTM if ending in ("csv", "tsv", "xlsx") else None
    if ending == "xlsx":
        TABLE.to_excel(path, index=False)
    elif crs:
        TABLE.to_csv(path, index=False, sep="," if ending == "csv" else "\t")
    elif ending == "parquet":
        POINTS.to_parquet(path)
    else:
        options = {"gdb": {"driver": "OpenFileGDB"}, "fgb": {"SPATIAL_INDEX": "NO"}}.get(ending, {})
        POINTS.to_file(path, **options)
    if zipped:
        (path.parent / "README.txt").write_text("About the data")
        path = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "export")
    assert_same(study(path, crs=crs, **MARKS), CLEAN, metres=1e-3 if ending == "gdb" else 0)


@pytest.mark.parametrize(("stated", "crs"), [({}, "OGC:CRS84"), ({"crs": None}, None)])
def test_geoparquet_is_in_degrees_unless_it_says_otherwise(stated, crs):
    geo = {"primary_column": "place", "columns": {"place": {"encoding": "WKB", **stated}}}
    schema = pa.schema({"place": pa.binary()})
    assert geometry_column(schema) is None
    assert geometry_column(schema.with_metadata({"geo": json.dumps(geo)})) == ("place", "WKB", crs)


def test_gzip_plain_parquet_wkt_and_frames(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    TABLE.to_parquet(tmp_path / "b.parquet")
    POINTS.to_csv(tmp_path / "c.csv")
    for source in (*tmp_path.iterdir(), TABLE, pd.DataFrame(POINTS)):
        assert_same(study(source, crs=UTM, **MARKS), CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    found = study(from_text(tmp_path, CSV, encoding), crs=UTM, **MARKS)
    assert_same(found, CLEAN)
    assert ("cp1252" in said(found)) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        ("cp850", "Féminin"),
        ("mac_roman", "Männlich"),
        ("cp1251", "Женский"),
        ("cp1250", "Mały"),
        ("gbk", "扁刻撮钙"),
        ("cp949", "서울시민"),
        *[
            ("cp932", label)
            for label in ("男", "東京", "20代", "A型", "はい", "市", "ｵﾄｺ", "死亡", "PCR陽性", "その他")
        ],
        *[("gbk", "男"), ("gbk", "是"), ("cp950", "男"), ("cp949", "남"), ("euc_jp", "女")],
    ],
)
def test_other_code_pages_are_asked_for(tmp_path, encoding, label):
    path = from_text(tmp_path, TABLE.assign(sex=label).to_csv(index=False), encoding)
    assert "--encoding" in refusal(path, crs=UTM, **MARKS)
    assert study(path, crs=UTM, encoding=encoding, **MARKS).marks.categorical[0].levels == (label,)


@pytest.mark.parametrize(
    "label",
    [
        "20-29 år",
        "Öl",
        "sí",
        "\u2019s-Hertogenbosch",
        "L\u2019EIXAMPLE",
        "A–C",
        "18–24",
        "30 °C",
        "µg",
        "Œuf",
        "€5",
        "Åre",
        *("83°38'00.1\"W", "41°38.5\u2019N", "1ºA", "2ª", "±2", "½", "§3", "Ö", "£5"),
    ],
)
def test_short_western_labels_pass_for_cp1252(tmp_path, label):
    path = from_text(tmp_path, TABLE.assign(sex=label).to_csv(index=False), "cp1252")
    assert study(path, crs=UTM, **MARKS).marks.categorical[0].levels == (label,)


def test_a_garbled_header_is_blamed_on_the_encoding(tmp_path):
    path = from_text(
        tmp_path, TABLE[["age", "x", "y"]].rename(columns={"age": "年齢"}).to_csv(index=False), "cp932"
    )
    assert "--encoding" in refusal(path, crs=UTM, numeric=["年齢"])
    assert study(path, crs=UTM, numeric=["年齢"], encoding="cp932").frame["年齢"].equals(CLEAN.frame.age)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_shapefile_that_states_no_encoding(tmp_path, encoding):
    POINTS.to_file(tmp_path / "points.shp", encoding=encoding)
    (tmp_path / "points.cpg").unlink()
    assert_same(study(tmp_path / "points.shp", **MARKS), CLEAN)


DIALECTS = {
    "semicolons and decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "bars": CSV.replace(",", "|"),
    "spaces": CSV.replace(",", " "),
    "padding": CSV.replace(",", " , "),
    "old Mac line ends": CSV.replace("\n", "\r"),
    "titles": f"Cases, by x and y\nExported,2024,,,,\n\n{CSV}",
    "Excel's hint": "sep=;\n" + CSV.replace(",", ";"),
    "empty rows": "\n\n" + CSV.replace("\n", "\n,,,,,\n\n"),
    "names": "\n".join([" SEX,Code ,A ge,PRICE, X ,Y", *LINES]),
    "trailing separators": "\n".join([HEADER, *(line + "," for line in LINES)]),
    "remarks of several lines": TABLE.assign(remark="first, line\nsecond").to_csv(),
    "R's row names": TABLE.to_csv(sep="\t", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "R's defaults": TABLE.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "R's row names and decimal commas": TABLE.to_csv(sep=" ", index_label=False, decimal=","),
    "R's blank last column": TABLE.assign(remark="").to_csv(sep="\t", index_label=False),
    "R's escaped quotes": TABLE.assign(remark='a "b", c').to_csv(
        sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC, doublequote=False, escapechar="\\"
    ),
    "a backslash at a cell's end": TABLE.assign(folder="C:\\").to_csv(index=False, quoting=csv.QUOTE_ALL),
    "an id, and trailing separators": TABLE.to_csv(index_label="id", lineterminator=",\n").replace(
        ",\n", "\n", 1
    ),
    "R's named rows": TABLE.rename(index="case {}".format).to_csv(index_label=False),
    "thousands": TABLE.assign(price=TABLE.price.map("${:,.2f}".format)).to_csv(index=False),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects(tmp_path, dialect):
    found = study(from_text(tmp_path, DIALECTS[dialect]), crs=UTM, **MARKS)
    assert_same(found, CLEAN)
    assert list(found.frame) == ["sex", "code", "age", "price", "geometry"]


def test_rows_are_numbered_as_a_spreadsheet_shows_them(tmp_path):
    bad = ["", "a,b,1,2,,", "a,b,extra,1,2,441000,4471000", "a,b,1,2,here,there"]
    found = study(from_text(tmp_path, "\n".join(["Title", HEADER, *bad, *LINES])), crs=UTM)
    assert found.rejected.to_numpy().tolist() == [
        [4, "blank coordinates"],
        [5, "more cells than the header"],
        [6, "coordinates that are not numbers"],
    ]


def test_an_open_quote_does_not_swallow_rows(tmp_path):
    path = from_text(tmp_path, "\n".join([HEADER, *LINES[:9], '"' + LINES[9], *LINES[10:]]))
    assert "line 11" in refusal(path, crs=UTM)


def test_a_file_without_a_header_does_not_show_its_first_record(tmp_path):
    message = refusal(from_text(tmp_path, "\n".join(LINES)), crs=UTM)
    assert "header" in message
    assert not any(cell in message for cell in LINES[0].split(",")[3:])


def test_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["text"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="Cases", index=False, startrow=3, startcol=1)
    only = study(path, crs=UTM, **MARKS)
    assert_same(only, CLEAN)
    assert "'Cases' is read" in said(only)
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE[:50].to_excel(book, sheet_name="Controls")
    assert "'Cases', 'Controls'" in refusal(path, crs=UTM)
    assert_same(study(path, crs=UTM, layer="cases", **MARKS), CLEAN)


def test_a_cell_formatted_with_leading_zeros_is_that_code(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["code", "x", "y"])
    for row, (x, y) in enumerate(TABLE[["x", "y"]].to_numpy(), 2):
        book.active.append([7, x, y])
        book.active.cell(row, 1).number_format = "000"
    book.save(tmp_path / "book.xlsx")
    assert set(study(tmp_path / "book.xlsx", crs=UTM, categorical=["code"]).frame.code) == {"007"}


def test_layers_in_a_path_that_holds_a_hash(tmp_path):
    path = tmp_path / "wave #2.gpkg"
    POINTS.to_file(path, layer="cases")
    layer([SQUARE]).to_file(path, layer="county")
    assert "'cases', 'county'" in refusal(path)
    assert "Did you mean 'cases'" in refusal(path, layer="casse")
    assert "not single points" in refusal(path, layer="county")
    assert_same(study(f"{path}#cases", area=f"{path}#county", **MARKS), CLEAN)


def test_a_feature_that_gdal_skips_is_reported(tmp_path):
    path = tmp_path / "points.geojson"
    POINTS.to_file(path)
    assert not study(path).notes
    path.write_bytes(path.read_bytes().replace(b'"Feature"', b'"feature "', 1))
    assert "1 feature" in said(study(path), warning=True)


def test_nullable_columns_of_a_geopackage(tmp_path):
    points = people(flag=pd.array([True, False, None] * 40), rank=pd.array([1, 2, None] * 40))
    points.to_file(tmp_path / "points.gpkg")
    found = study(tmp_path / "points.gpkg", categorical=["flag", "rank"])
    pd.testing.assert_frame_equal(
        pd.DataFrame(found.frame[["flag", "rank"]]), pd.DataFrame(points[["flag", "rank"]])
    )


@pytest.mark.parametrize(
    "source", ["http://127.0.0.1/a.gpkg", "zip://a.zip", "/vsizip/a.zip", "/vsimem/a.tif"]
)
@pytest.mark.parametrize("option", ["area", "addresses", "population", "covariates"])
def test_only_local_files_are_read(source, option):
    assert "Only local files" in refusal(POINTS, **{option: source})
    assert "Only local files" in refusal(source)


def test_a_file_that_points_at_another_is_not_followed(tmp_path):
    POINTS.to_file(tmp_path / "points.gpkg")
    pointer = (
        f"<OGRVRTLayer name='points'><SrcDataSource>{tmp_path}/points.gpkg</SrcDataSource></OGRVRTLayer>"
    )
    (tmp_path / "other.gpkg").write_text(f"<OGRVRTDataSource>{pointer}</OGRVRTDataSource>")
    assert "not the format" in refusal(tmp_path / "other.gpkg")


@pytest.mark.parametrize("content", [b"", b"{ Jane Doe, 441234.56", b"x,y\n"])
@pytest.mark.parametrize(
    "ending", [*WORKBOOK, *STATISTICAL, *ARCHIVE, *VECTOR, ".csv", ".parquet", ".csv.gz", ".doc"]
)
def test_empty_and_damaged_files(tmp_path, ending, content):
    path = tmp_path / f"points{ending}"
    path.write_bytes(content)
    with pytest.raises(InputError) as caught:
        study(path, crs=UTM)
    assert "Jane" not in "".join(traceback.format_exception(caught.value))


def test_limits(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "points.zip", "w") as archive:
        archive.writestr("points.csv", CSV)
    (tmp_path / "points.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    POINTS.to_file(tmp_path / "points.gpkg")
    POINTS.to_parquet(tmp_path / "points.parquet")
    assert limits.ROWS >= 50_000_000
    monkeypatch.setattr(limits, "ROWS", 100)
    for source in (POINTS, *tmp_path.iterdir()):
        assert "Too many rows" in refusal(source, crs=UTM)
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 1000)
    for name in ("points.zip", "points.csv.gz"):
        assert "once unpacked" in refusal(tmp_path / name, crs=UTM)
