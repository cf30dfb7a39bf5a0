"""Small simulated files, saved as people save them."""

import json
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

from geosynth import InputError
from geosynth.cli import main
from geosynth.pipeline.plan import describe
from tests import cases

FOLDER = Path(__file__).with_name("awkward")
AREA = FOLDER / "area.geojson"
# pandas knows R's habit of leaving out the first column's name.
TRUTH = pd.read_csv(FOLDER / "r_table.tsv", sep="\t")


def study(name, **options):
    return cases.study(FOLDER / name, area=AREA, **options)


@pytest.mark.parametrize(
    "name", ["wkt.csv", "ewkt.csv", "one_column.csv", "dms.csv", "r_table.tsv", "stata.dta", "old_excel.xls"]
)
def test_every_row_is_where_it_belongs(name):
    found = study(name, categorical=["sex"], numeric=["age"])
    tenth_of_a_second = 0.1 / 3600
    slack = tenth_of_a_second / 2 + 1e-6 if name == "dms.csv" else 1e-9
    np.testing.assert_allclose(found.frame.get_coordinates(), TRUTH[["lon", "lat"]], rtol=0, atol=slack)
    assert found.frame.sex.tolist() == TRUTH.sex.tolist() and found.frame.age.tolist() == TRUTH.age.tolist()
    assert not cases.said(found, warning=True)


def test_dates():
    zoned = study("zoned_dates.geojson", period={"seen": "month"})
    assert zoned.marks.categorical[0].levels == ("2023-01", "2023-03", "2023-07", "2023-12")
    assert set(study("epoch.geojson", period={"date": "year"}).frame.date) == {2023}


def test_merged_cells():
    assert study("merged.xlsx", categorical=["clinic"]).frame.clinic.value_counts().tolist() == [50] * 8


def test_codes_for_unknown():
    ages = pd.read_csv(FOLDER / "age_codes.csv").age
    noticed = study("age_codes.csv", numeric=["age"])
    assert "--missing age=" in cases.said(noticed, warning=True)
    assert noticed.frame.age.isna().tolist() == ages.isin([-1, 8888, 9999]).tolist()
    stated = study("age_codes.csv", numeric=["age"], missing={"age": [8888, 9999]})
    assert stated.frame.age.isna().tolist() == (ages > 8000).tolist()
    assert not cases.said(stated, warning=True)


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("visits.csv", "--categorical patient,diagnosis", "'patient' looks like an identifier"),
        ("two_pairs.csv", "--numeric age,x_coord,y_coord", "coordinates: 'x_coord', 'y_coord'"),
        ("epoch.geojson", "--period date=year --period date=month", "names 'date' twice"),
        ("epoch.geojson", "--period date=year,date=month", "names 'date' twice"),
        ("epoch.geojson", "--period date=year --period Date=month", "more than once"),
        ("wkt.csv", "--numeric age --bounds age=0:90 --bounds age=5:80", "names 'age' twice"),
        ("wkt.csv", "--categorical sex --impossible sex=M,sex=F", "names 'sex' twice"),
        ("wkt.csv", "--numeric age --missing agee=999", "Choose from: 'age'"),
        ("wkt.csv", "--geometry Location --x age --y sex", "one or the other"),
    ],
)
def test_refusals_write_nothing(name, flags, message, tmp_path, capsys):
    command = ["run", str(FOLDER / name), "--area", str(AREA), *flags.split(), "--out", str(tmp_path / "out")]
    assert main(command) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_repeated_codes_add_up(capsys):
    flags = "--numeric age --missing age=8888,-1 --missing age=9999 --dry-run"
    assert main(["run", str(FOLDER / "age_codes.csv"), "--area", str(AREA), *flags.split()]) == 0
    assert "18 missing" in capsys.readouterr().out


def test_imputed_incomes_are_numbers_and_ids_at_one_home_each_are_not():
    real = pd.read_csv(FOLDER / "imputed_income.csv")
    assert study("imputed_income.csv", numeric=["income"]).frame.income.tolist() == real.income.tolist()
    at_home = real.assign(**real.groupby("income")[["longitude", "latitude"]].transform("first"))
    with pytest.raises(InputError, match=r"looks like an identifier.*--release-anyway"):
        cases.study(at_home, area=AREA, numeric=["income"])


@pytest.mark.parametrize(
    ("name", "given", "overruled"),
    [
        ("visits.csv", {"categorical": ["patient", "diagnosis"]}, ["Patient"]),
        ("two_pairs.csv", {"numeric": ["age", "x_coord", "y_coord"]}, ["x_coord", "y_coord"]),
        ("imputed_income.csv", {"categorical": ["income"]}, ["income"]),
    ],
)
def test_the_steward_can_overrule_a_guess_for_the_columns_that_they_name(name, given, overruled):
    found = study(name, **given, release_anyway=overruled)
    assert "overruled this with --release-anyway" in cases.said(found, warning=True)
    assert describe(found)["Released anyway"].startswith(", ".join(overruled))
    (marks,) = given.values()
    with pytest.raises(InputError, match=r"look.* like"):
        study(name, **given, release_anyway=[mark for mark in marks if mark not in map(str.lower, overruled)])
    with pytest.raises(InputError, match="no mark 'other'"):
        study(name, **given, release_anyway=[*overruled, "other"])


DEEP = 100_000
DEEP_WKB = struct.pack("<BII", 1, 7, 1) * DEEP + shapely.Point(1, 2).wkb


@pytest.mark.parametrize(
    "cell",
    [
        "GEOMETRYCOLLECTION(" * DEEP + "POINT(1 2)" + ")" * DEEP,
        DEEP_WKB.hex(),
        '{"type":"GeometryCollection","geometries":[' * DEEP
        + '{"type":"Point","coordinates":[1,2]}'
        + "]}" * DEEP,
        DEEP_WKB,
    ],
    ids=["WKT", "WKB", "GeoJSON", "GeoParquet"],
)
def test_a_shape_nested_without_end_is_refused(cell, tmp_path):
    path = tmp_path / ("points.parquet" if isinstance(cell, bytes) else "points.csv")
    if isinstance(cell, bytes):
        geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}}
        pq.write_table(pa.table({"geometry": [cell]}, metadata={"geo": json.dumps(geo)}), path)
    else:
        pd.DataFrame({"geometry": ["POINT (-83.6 41.65)", cell], "v": 1}).to_csv(path, index=False)
    with pytest.raises(InputError, match="Too many collections within one shape"):
        cases.study(path, area=AREA)
