"""With `epsilon`, adding a person never changes another's row. Where it could, everyone is told so."""

import csv
import io
import json
from datetime import date, datetime
from zoneinfo import ZoneInfo

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from geosynth import InputError, options
from geosynth.guarantee import FOR_THE_WHOLE, FROM_THE_TABLE
from geosynth.pipeline.reading.study import read_inputs
from geosynth.privacy.cells import unmeasured_table
from geosynth.settings_file import TemporaryCopy

AREA = gpd.GeoDataFrame(geometry=[shapely.box(-83.7, 41.6, -83.5, 41.7)], crs=4326)
MARKS = {
    "categorical": ["label"],
    "numeric": ["number"],
    "time": ["when"],
    "period": {"seen": "month"},
    "person": "id",
    "date_order": "dmy",
}
FIRST = {"lon": "-83.6", "lat": "41.65", "label": "a", "number": "1", "when": "2024-01-02", "seen": "2024-01"}
DATES = ["2024-03-01", "2024-03-01 14:37", "01/02/2024", "13/02/24", "02/13/2024", "5 March 2024", "45000"]
DATES += ["0", "2023", "20230101", "202403311430", "1700000000", "1700000000000", "9999-12-31", "1900-01-01"]
DATES += ["1899-12-30 03:15", "2024-03-01T23:30:00+02:00", "1437", "0.61", "soon", ""]
# Cells that would tip a guess about their column.
CELLS = {
    "lon": ["-83.61", "-83,62", "-83.612", "276.41", "83°37'00\"W", "41.66", "0", "", "x", "283000"],
    "lat": ["41.61", "41,62", "41.612", "41°38'00\"N", "-83.6", "0", "", "4610000"],
    "label": [
        "male",
        "MALE",
        " male",
        "true",
        "1",
        "1.0",
        "007",
        "NA",
        "",
        "Müller",
        'a "b"',
        "a,b;c",
        "lon",
    ],
    "number": ["7", "1.234", "1,234", "2,5", "3.25", "999", "-9", "<5", "", "NA", "$12", "\uff15", "1e30"],
    "when": DATES,
    "seen": DATES,
}
TEXT_ROW = st.fixed_dictionaries({name: st.sampled_from(cells) for name, cells in CELLS.items()})
TYPES = {
    "label": pa.int64(),
    "number": pa.float32(),
    "when": pa.timestamp("ms"),
    "seen": pa.date32(),
    "id": pa.int64(),
}
TYPED_ROW = st.fixed_dictionaries(
    {
        "geometry": st.sampled_from(
            [shapely.Point(-83.61, 41.61), shapely.Point(0, 0), shapely.box(0, 0, 1, 1), None]
        ),
        "label": st.sampled_from([1, 2, 2**60 + 1, 2**60 + 2, None]),
        "number": st.sampled_from([0.1, 7.0, 999.0, np.inf, None]),
        "when": st.sampled_from(
            [datetime(2024, 3, 1), datetime(2024, 3, 1, 14, 37, 0, 5000), datetime(9999, 12, 31), None]
        ),
        "seen": st.sampled_from([date(2023, 5, 1), date(1, 1, 1), None]),
    }
)
FIRST_TYPED = {
    "geometry": shapely.Point(-83.6, 41.65),
    **dict(zip(TYPES, (1, 1.0, datetime(2024, 1, 2), date(2024, 1, 2), 0), strict=True)),
}


def few(count):
    return settings(
        max_examples=count, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
    )


def read(source, **given):
    return read_inputs(source, options.resolve({"area": AREA, "epsilon": 1, **given}, options.FIT))


def as_held(source, **given):
    """Each record as the curator holds it, by its person; and all else that reading hands on."""
    inputs, columns = read(source, **given)
    table, texts = unmeasured_table(columns)
    cells = pd.DataFrame(table).apply(
        lambda own: own.map(dict(enumerate(texts[own.name]))) if own.name in texts else own
    )
    rows = pd.Series(map(str, zip(inputs.xy.tolist(), cells.to_numpy().tolist(), strict=True)))
    forms = [form for column, form in columns.dtypes.items() if column.kind == "time"]
    return rows.groupby(columns.person).agg(list).to_dict(), (inputs.projection, forms, columns.strict)


def others_change(without, with_one_more, **given):
    (people, facts), (more, facts_with_more) = (as_held(file, **given) for file in (without, with_one_more))
    same = all(more.get(person) == rows for person, rows in people.items())
    return not same or facts != facts_with_more or len(more) > len(people) + 1


def write_csv(path, rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    path.write_bytes(text.getvalue().encode())
    return path


def write_typed(path, rows):
    shapes = pa.array(shapely.to_wkb([row["geometry"] for row in rows]), pa.binary())
    table = pa.table({name: pa.array([row[name] for row in rows], kind) for name, kind in TYPES.items()})
    table = table.append_column("geometry", shapes)
    path.unlink(missing_ok=True)
    if path.suffix == ".gpkg":
        pyogrio.write_arrow(table, path, geometry_name="geometry", geometry_type="Unknown", crs="EPSG:4326")
    else:
        geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}}
        pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), path)
    return path


def neighbours(write, folder, ending, first, others, person, at):
    """The file without the person, and with their rows somewhere among the others'. Ids have 18 digits."""
    rows = [{**row, "id": 10**17 + number} for number, row in enumerate([first, *others])]
    own = [{**row, "id": 2**63 - 1} for row in person]
    return write(folder / f"without{ending}", rows), write(
        folder / f"with{ending}", rows[:at] + own + rows[at:]
    )


@few(50)
@given(
    st.lists(TEXT_ROW, max_size=12),
    st.lists(TEXT_ROW, min_size=1, max_size=2),
    st.integers(0, 3),
    st.booleans(),
)
@example([FIRST | {"number": "1,234"}], [FIRST | {"number": "2,5"}], 0, True)
def test_a_person_changes_no_other_row_of_a_csv_file(tmp_path, others, person, at, many):
    files = neighbours(write_csv, tmp_path, ".csv", FIRST, others, person * (150 if many else 1), at)
    assert not others_change(*files, **MARKS)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [".gpkg", ".parquet"])
@few(25)
@given(st.lists(TYPED_ROW, max_size=8), st.lists(TYPED_ROW, min_size=1, max_size=2), st.integers(0, 3))
def test_a_person_changes_no_other_row_of_a_file_with_types(tmp_path, ending, others, person, at):
    files = neighbours(write_typed, tmp_path, ending, FIRST_TYPED, others, person * 20, at)
    assert not others_change(*files, **MARKS)


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ({"number": "1,234"}, {"number": "2,5"}),
        ({"label": "male"}, {"label": "MALE"}),
        ({"lon": "276.4"}, {"lon": "-83.6"}),
        ({"when": "45000"}, {"when": "1700000000"}),
    ],
    ids=str,
)
def test_the_usual_reader_fails_that_check(tmp_path, usual, odd):
    files = neighbours(write_csv, tmp_path, ".csv", FIRST, [FIRST | usual] * 5, [FIRST | odd] * 150, 0)
    assert others_change(*files, **MARKS, epsilon=None)
    assert not others_change(*files, **MARKS)


def one_column(folder, cells, header="lon;lat;v", encoding="utf-8"):
    lines = [header, *(f"-83.6{number:03};41.65;{cell}" for number, cell in enumerate(cells))]
    (path := folder / "points.csv").write_bytes("\r\n".join(lines).encode(encoding))
    return path


NUMBER, TIME = {"numeric": ["v"]}, {"time": ["v"]}


@pytest.mark.parametrize(
    ("cells", "given", "values"),
    [
        (["2,5", "3.25", "1.234", "1,235", "<5", "<x"], NUMBER, [2.5, 3.25, 1.234, 1.235, 5, np.nan]),
        (["1,234", "2.5", "1.234"], NUMBER | {"decimal": ","}, [1.234, 2.5, 1234]),
        (["14:37", "3 pm", "1437", ""], TIME, [877 / 1440, 15 / 24, np.nan, np.nan]),
        (["1970-01-03 06:00", "45000", "1700000000", "9999-12-31"], TIME, [2.25, 19431, 19675.92593, np.nan]),
        (["01/02/1970", "13/01/1970"], TIME | {"date_order": "dmy"}, [31, 12]),
    ],
)
def test_each_cell_gets_its_own_value(tmp_path, cells, given, values):
    _, columns = read(one_column(tmp_path, cells), **given)
    assert columns.strict
    np.testing.assert_allclose(*columns.numbers.values(), values, rtol=1e-9)


def test_typed_cells_keep_their_digits_and_their_clocks(tmp_path):
    rows = [
        FIRST_TYPED | {"label": label, "id": label, "number": 0.1} for label in (2**60 + 1, 2**60 + 2, None)
    ]
    for ending in ".gpkg", ".parquet":
        inputs, columns = read(write_typed(tmp_path / f"points{ending}", rows), **MARKS)
        assert next(iter(columns.labels.values())).levels == (str(2**60 + 1), str(2**60 + 2), None)
        assert len(set(columns.person)) == 2
        assert inputs.rejected.to_numpy().tolist() == [[3, "no --person id"]]
    evening = pd.Series([datetime(1970, 1, 2, 18, tzinfo=ZoneInfo("America/Detroit"))])
    pd.DataFrame({"lon": -83.6, "lat": 41.65, "v": evening}).to_parquet(tmp_path / "zoned.parquet")
    inputs, columns = read(tmp_path / "zoned.parquet", **TIME)
    assert [*columns.numbers.values()] == [1.75] and any("zones" in note.text for note in inputs.notes)


def test_four_spacings_of_an_id_are_one_person(tmp_path):
    ids = ["AB123", "AB 123", " ab 1 23", "A\xa0B123", "AB124"]
    for epsilon in 1, None:
        assert len(set(read(one_column(tmp_path, ids), person="v", epsilon=epsilon)[1].person)) == 2


@pytest.mark.parametrize(
    ("cells", "given", "remedy"),
    [
        (["2024-03-01"] * 300 + ["14:37"] * 301, TIME, "whole column as dates"),
        (["2024-03-01", "01/02/2024"], TIME, "--date-order"),
        (["1437", "0915"], TIME, "like 2024-03-31"),
        (["ok", '"big Al', "ok"], {}, "line 3"),
        (["ok", '"big Al'], {}, "line 3"),
        (["ok", "José"], {"categorical": ["v"]}, "--encoding"),
    ],
)
def test_a_record_that_does_not_fit_the_options_is_refused(tmp_path, cells, given, remedy):
    with pytest.raises(InputError, match=remedy):
        read(one_column(tmp_path, cells, encoding="cp1252"), **given)


def test_a_label_that_was_garbled_before_it_was_saved_is_still_utf8(tmp_path):
    columns = read(one_column(tmp_path, ["ok", "Jos\ufffd"]), categorical=["v"])[1]
    assert "Jos\ufffd" in next(iter(columns.labels.values())).levels


def test_a_doubtful_decimal_mark_is_warned_of(tmp_path):
    def warnings(cells, **given):
        return [
            note.text
            for note in read(one_column(tmp_path, cells), **NUMBER, **given)[0].notes
            if note.warning
        ]

    for cells in ["1.234", "12.500", "999"], ["1.234", "2,5", "2.5"], ["1,234", "999"], ["1,234", "2.5"]:
        assert "--decimal" in warnings(cells)[0]
    assert warnings(["1,234", "2,5"]) == []
    assert warnings(["1.234", "2.5"]) == warnings(["1.234", "999"], decimal=",") == []


def other_sources(folder):
    frame = pd.DataFrame({"lon": np.linspace(-83.69, -83.51, 30), "lat": 41.65, "v": range(30), "n": 1})
    layer = gpd.GeoDataFrame(frame, geometry=gpd.points_from_xy(frame.lon, frame.lat), crs=4326)
    frame.to_excel(folder / "points.xlsx", index=False)
    frame.to_csv(folder / "points.csv", index=False)
    frame.to_csv(folder / "points.csv.gz", index=False)
    frame.to_csv(folder / "wide.csv", index=False, encoding="utf-16")
    frame.set_axis(frame.index + 1).to_csv(folder / "r.csv", index_label=False)
    frame.rename(columns={"lon": "x", "lat": "y"}).to_csv(folder / "no_crs.csv", index=False)
    (folder / "titled.csv").write_text(f"Deaths of 2024\n{frame.to_csv(index=False)}")
    for ending in "gpkg", "geojson", "shp":
        layer.to_file(folder / f"points.{ending}")
    layer[["geometry"]].to_file(folder / "points.gpx", driver="GPX")
    files = (
        "points.xlsx points.csv.gz wide.csv r.csv no_crs.csv titled.csv points.geojson points.shp points.gpx"
    )
    yield from ((folder / name, {}) for name in files.split())
    yield from ((layer, {}), (TemporaryCopy(str(folder / "points.gpkg")), {}))
    yield folder / "points.csv", {"count": "n"}


def test_any_other_source_is_read_and_the_steward_is_told(tmp_path):
    def told(inputs):
        return [note for note in inputs.notes if FROM_THE_TABLE in note.text and FOR_THE_WHOLE in note.text]

    for source, more in other_sources(tmp_path):
        inputs, columns = read(source, **more)
        assert len(inputs.xy) == 30 and not columns.strict and told(inputs)[0].warning
    for name in "points.csv", "points.gpkg":
        inputs, columns = read(tmp_path / name)
        assert len(inputs.xy) == 30 and columns.strict and not told(inputs)
