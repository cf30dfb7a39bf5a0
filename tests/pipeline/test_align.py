from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely

from geosynth.errors import InputError
from geosynth.io.write.point_layers import write_synthetic
from geosynth.options import Settings
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.reading.study import prepare
from tests.cases import SQUARE, area_layer, at, layer, people

POINTS = people(
    sex=["f"] * 60 + ["mâle"] * 54 + ["Jane"] * 3 + ["John"] * 3,
    formula=["=1+1", "-", None] * 40,
    flag=pd.array([True, False, None] * 40),
    replicate=[1, 2] * 60,
    seen=pd.date_range("2024-01-01", periods=120),
    Age=np.arange(1001, 1121) / 1000,
    fid=[7, 8, 9] * 40,
    x=np.arange(120),
)
SETTINGS = Settings(
    area=layer([SQUARE]),
    categorical=["sex", "code", "formula", "flag", "replicate", "fid"],
    period={"seen": "month"},
    numeric=["age", "Age", "x"],
)
STUDY = prepare(POINTS, SETTINGS)


def assert_real(records):
    np.testing.assert_array_equal(records.codes, STUDY.records.codes)
    np.testing.assert_array_equal(records.values, STUDY.records.values)
    np.testing.assert_allclose(records.xy, STUDY.records.xy, rtol=0, atol=0.01)


@pytest.mark.parametrize("ending", ["gpkg", "parquet", "csv"])
def test_our_own_release_is_read_back(tmp_path, ending):
    frames = [STUDY.frame.assign(replicate=number) for number in (1, 2)]
    write_synthetic(tmp_path, frames, area_layer(STUDY), descriptions={}, abstract="", formats=[ending])
    of_the_real_file = replace(SETTINGS, encoding="cp1250", decimal=",", layer="cases")
    replicates, _ = align(tmp_path / f"synthetic.{ending}", STUDY, of_the_real_file)
    assert len(replicates) == 2
    for records in replicates:
        assert_real(records)


def test_real_records_are_cleaned_and_pooled_as_the_study_was():
    other = POINTS.to_crs(4326).assign(sex=POINTS.sex.str.upper()).rename(columns={"code": " CODE"})
    (records,), notes = align(other, STUDY, SETTINGS)
    assert_real(records)
    assert not notes


def test_codes_that_another_tool_turned_into_numbers():
    other = STUDY.frame.assign(code=STUDY.frame.code.replace({"007": "7", "012": "12.0"}))
    assert_real(align(other.assign(flag=other.flag.astype(float)), STUDY, SETTINGS)[0][0])


def test_replicates_are_split_in_their_numeric_order():
    replicates, _ = align(STUDY.frame.assign(replicate=["10", "2", "2"] * 40), STUDY, SETTINGS)
    assert [len(records) for records in replicates] == [80, 40]


def test_new_labels_and_points_outside_are_kept():
    other = STUDY.frame[:4].assign(sex=["z", "y", "Z", "f"])
    other.loc[0, "geometry"] = shapely.Point(at((-500, 0))[0])
    (records,), notes = align(other, STUDY, SETTINGS)
    assert STUDY.marks.categorical[0].levels == ("Other", "f", "mâle")
    assert records.codes[:, 0].tolist() == [4, 3, 4, 1]
    assert STUDY.marks.decode(records).sex.isna().tolist() == [True, True, True, False]
    assert any("kept: 1 " in note.text for note in notes)


def test_files_that_do_not_match():
    with pytest.raises(InputError, match="no column 'Age'"):
        align(STUDY.frame.drop(columns="Age"), STUDY, SETTINGS)
    with pytest.raises(InputError, match="CRS"):
        align(STUDY.frame.set_crs(32610, allow_override=True), STUDY, SETTINGS)


def test_a_tool_that_edits_the_frame_that_it_is_given_changes_no_record():
    study = prepare(POINTS, SETTINGS)
    before, given = study.frame.copy(), study.frame
    given.loc[:, "Age"] = 0.0
    given.loc[:, "geometry"] = given.translate(100, 0)
    assert not given.equals(before) and study.frame.equals(before)
