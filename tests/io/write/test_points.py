import csv
import datetime
import os
import sqlite3
import weakref
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
from geopandas.testing import assert_geodataframe_equal
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth.io.names import renames
from geosynth.io.write.point_layers import ParkedPoints, write_risk
from geosynth.io.write.tables import write_table
from tests.io.write.qgis import validate
from tests.io.write.samples import AREA, points, publish

MARKS = {
    "code": pd.array(["007", "NA", None], dtype="string"),
    "flag": [True, False, True],
    "maybe": pd.array([True, None, False], dtype="boolean"),
    "count": pd.array([2**60 + 1, None, -3], dtype="Int64"),
    "small": np.array([1, 2, 3], dtype="uint8"),
    "unsigned": np.array([2**60 + 1, 2, 3], dtype="uint64"),
    "grade": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
    "price": [-1.5, np.nan, 1 / 3],
    'Straße "à" (m²)': ["ü", "None", "<script>"],
    "day": [datetime.date(2020, 1, 2), None, datetime.date(1999, 12, 31)],
}


def query(path, sql):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(sql).fetchall()


def stored(folder, column):
    name = column.replace('"', '""')
    return [row[0] for row in query(folder / "synthetic.gpkg", f'SELECT "{name}" FROM synthetic')]


def csv_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_types_survive(tmp_path):
    frames = [points(MARKS, 1), points(MARKS, 2, north=600)]
    before = frames[0].copy()
    written = publish(tmp_path, iter(frames))
    assert (written.renamed, written.notes) == ({}, ())
    assert sorted(os.listdir(tmp_path)) == ["synthetic.csv", "synthetic.gpkg", "synthetic.parquet"]
    assert_geodataframe_equal(frames[0], before)

    whole = pd.concat(frames, ignore_index=True).rename_geometry("geometry")
    assert_geodataframe_equal(gpd.read_parquet(tmp_path / "synthetic.parquet"), whole)
    for name in MARKS:
        expected = [None if pd.isna(value) else value for value in whole[name].astype(object)]
        if name == "day":
            expected = [value and value.isoformat() for value in expected]
        assert stored(tmp_path, name) == expected
    back = gpd.read_file(tmp_path / "synthetic.gpkg", layer=0)
    assert back.flag.dtype == bool and back.crs == whole.crs and back.geom_equals(whole).all()
    assert csv_rows(tmp_path / "synthetic.csv")[1] == [
        *("007", "true", "true", str(2**60 + 1), "1", str(2**60 + 1), "low", "-1.5", "ü", "2020-01-02"),
        *("1", "440100", "4470500"),
    ]


def test_gdal_accepts_the_file(tmp_path):
    stamps = {"time": pd.to_datetime(["2020-01-02", None, "2021-03-04"])}
    publish(tmp_path, [points(MARKS | stamps)], descriptions={"code": "A code"}, colour_by="grade")
    listing = validate(tmp_path / "synthetic.gpkg")
    assert "SYNTHETIC" in listing and "GEOSYNTH_FORMAT_VERSION=1" in listing
    assert stored(tmp_path, "time")[0] == "2020-01-02T00:00:00.000" and "day: Date " in listing
    assert "maybe: Integer(Boolean)" in listing and "count: Integer64" in listing


def test_the_validator_can_fail(tmp_path):
    AREA.to_file(tmp_path / "new.gpkg", dataset_options={"VERSION": "1.4"})
    with pytest.raises(AssertionError):
        validate(tmp_path / "new.gpkg")


def test_layers_descriptions_and_index(tmp_path):
    publish(tmp_path, [points({"age": [1, 2], "Age": [3, 4]}).to_crs(4326)], descriptions={"Age": "Years"})
    path = tmp_path / "synthetic.gpkg"
    assert list(pyogrio.list_layers(path)[:, 0]) == ["synthetic", "study_area", "layer_styles"]
    assert ("Age_1", "Years") in query(path, "SELECT column_name, description FROM gpkg_data_columns")
    assert query(path, "SELECT count(*) FROM rtree_synthetic_geom") == [(2,)]
    area = gpd.read_file(path, layer="study_area")
    assert area.crs == "EPSG:4326" and area.to_crs(AREA.crs).area.sum() == pytest.approx(1e6)
    header, first, _ = csv_rows(tmp_path / "synthetic.csv")
    assert header[-2:] == ["longitude", "latitude"] and -4 < float(first[-2]) < -3


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([None, None], ["007", None], [None, None, "007", None]),
        ([np.nan, np.nan], ["a", "b"], [None, None, "a", "b"]),
        ([True, None], [None, None], [1, None, None, None]),
        ([None], [None], [None, None]),
        ([1, 2], [2.5, np.nan], [1, 2, 2.5, None]),
        ([1, 2], [3, "other"], ["1", "2", "3", "other"]),
        (pd.Categorical([None]), pd.Categorical(["b"]), [None, "b"]),
        (pd.Categorical(["a"]), pd.Categorical(["b"]), ["a", "b"]),
        (pd.Categorical([30]), pd.Categorical([10]), [30, 10]),
        (pd.Categorical([1, "other"]), pd.Categorical([1, None]), ["1", "other", "1", None]),
        (pd.period_range("2020-01", periods=1, freq="M"), [None], ["2020-01", None]),
        ([], ["a"], ["a"]),
    ],
)
def test_one_replicate_does_not_settle_a_type(tmp_path, first, second, expected):
    publish(tmp_path, [points({"mark": first}, 1), points({"mark": second}, 2)], colour_by="mark")
    assert stored(tmp_path, "mark") == expected
    back = gpd.read_parquet(tmp_path / "synthetic.parquet")["mark"]
    assert [None if pd.isna(value) else value for value in back] == expected


def test_awkward_names_lose_nothing(tmp_path):
    names = ["fid", "FID", "fid_1", "geom", "geometry", "Replicate", "age", "Age", "x", "Y", "OGC_FID", "wkb"]
    marks = {name: [index, index] for index, name in enumerate([*names, "wkb_geometry", "select"])}
    written = publish(tmp_path, [points(marks)], colour_by="Age")
    assert written.renamed == {"FID": "FID_2", "Replicate": "Replicate_1", "Age": "Age_1"}
    assert len(written.notes) == 3 and written.coordinates == ("x_1", "y_1")
    parquet, text = gpd.read_parquet(tmp_path / "synthetic.parquet"), pd.read_csv(tmp_path / "synthetic.csv")
    for name, values in (marks | {"replicate": [1, 1]}).items():
        new = written.renamed.get(name, name)
        assert stored(tmp_path, new) == list(parquet[new]) == list(text[new]) == values
    validate(tmp_path / "synthetic.gpkg")


@settings(derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["a", "A", "a_1", "A_1", "a_2", "a_1_1", "b", "B"]), unique=True))
def test_names_end_distinct_with_the_fewest_changes(names):
    renamed = renames(names, keep=["B"])
    assert len({renamed.get(name, name).lower() for name in names}) == len(names)
    assert len(renamed) == len(names) - len({name.lower() for name in names}) and "B" not in renamed


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1", "-1\n=2"]
    safe = ["-5", "-1.5e3", "a=b", 'say "hi", twice', "two\rlines", "007", "é"]
    table = pd.DataFrame({"=head": risky, "kind": pd.Categorical(risky), "safe": safe, "number": -2.5})
    write_table(tmp_path / "table.csv", table)
    header, *rows = csv_rows(tmp_path / "table.csv")
    assert header == ["'=head", "kind", "safe", "number"]
    assert rows == [[f"'{bad}", f"'{bad}", good, "-2.5"] for bad, good in zip(risky, safe, strict=True)]
    write_table(tmp_path / "empty.csv", table[:0])
    assert csv_rows(tmp_path / "empty.csv") == [header]


def test_bytes_repeat_and_hold_no_trace(tmp_path):
    frame = points({"kind": ["a", "b"] * 2000})
    frame.index = [f"patient{row}" for row in range(len(frame))]
    frame.attrs["seed"] = "secret_seed"
    publish(tmp_path / "second_folder", [points({"kind": ["earlier_run"]})])
    for name in ("first_folder", "second_folder"):
        publish(tmp_path / name, [frame, frame.assign(replicate=2)], colour_by="kind")
    today = datetime.datetime.now(datetime.UTC).date().isoformat()
    for path in (tmp_path / "first_folder").iterdir():
        content = path.read_bytes()
        assert content == (tmp_path / "second_folder" / path.name).read_bytes()
        for trace in ("first_folder", "patient", "secret_seed", "private_note", "kept back", today):
            assert trace.encode() not in content
    assert query(tmp_path / "first_folder/synthetic.gpkg", "PRAGMA freelist_count") == [(0,)]
    assert pyogrio.get_gdal_config_option("OGR_CURRENT_DATE") is None


def test_replicates_are_not_held_together(tmp_path):
    made = []

    def replicates():
        for number in range(1, 7):
            assert sum(frame() is not None for frame in made) <= 1
            frame = points({"age": [1, 2]}, number)
            made.append(weakref.ref(frame))
            yield frame

    publish(tmp_path, replicates())
    assert len(gpd.read_file(tmp_path / "synthetic.gpkg", layer="synthetic")) == 12


def test_ctrl_c_inside_gdal_is_still_ctrl_c(tmp_path, monkeypatch):
    def interrupted(park):
        yield from ()
        raise KeyboardInterrupt

    monkeypatch.setattr(ParkedPoints, "with_wkb", interrupted)
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, [points({"age": [1]})])


def test_refusals(tmp_path):
    frame = points({"age": [1]})
    with pytest.raises(ValueError, match="same columns and CRS"):
        publish(tmp_path, [frame, frame.to_crs(4326)])


def test_risk_keeps_its_order_and_its_own_names(tmp_path):
    frame = points({"Type_S": ["c", "a", "b"], "type_s": [0.5, np.nan, 0], "type_a": 0.1}, replicate=None)
    assert write_risk(tmp_path / "risk.gpkg", frame, {}).renamed == {"Type_S": "Type_S_1"}
    back = gpd.read_file(tmp_path / "risk.gpkg", layer="risk")
    assert list(back.Type_S_1) == ["c", "a", "b"] and back.type_s.equals(frame.type_s)
    assert "CONFIDENTIAL" in validate(tmp_path / "risk.gpkg")
