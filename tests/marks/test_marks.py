import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth import limits
from geosynth.errors import InputError
from geosynth.marks.labels import clean_labels
from geosynth.marks.schema import Numeric
from geosynth.protection.rare_values import pool_rare
from tests.cases import MARKS, UTM, as_table, people, refusal, said, study


def with_labels(counts, dtype=None, **options):
    labels = pd.Series([label for label, count in counts.items() for _ in range(count)], dtype=dtype)
    return study(people(len(labels), mark=labels), **({"categorical": ["mark"]} | options))


def tally(found):
    return dict(zip(found.marks.categorical[0].levels, np.bincount(found.records.codes[:, 0]), strict=True))


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(["007", "7", "07"]),
        pd.Series(["NA", "None", None]),
        pd.Series(["<script>", "=1+1", "$x$"]),
        pd.Series(["a", "b", None], dtype="string"),
        pd.Series([True, False, True]),
        pd.Series([True, False, None], dtype="boolean"),
        pd.Series([3, 10, 2], dtype="int8"),
        pd.Series([3, None, 2**60 + 1], dtype="Int64"),
        pd.Series([0.1, 2, np.nan], dtype="float32"),
        pd.Series(pd.Categorical(["high", "low", None], ["low", "high"], ordered=True)),
        pd.Series(pd.Categorical([2, 1, 2], [2, 1])),
    ],
    ids=lambda column: str(column.dtype),
)
def test_labels_come_back_as_they_went_in(column):
    column = pd.concat([column] * 10, ignore_index=True).rename("mark")
    found = study(people(30, mark=column), categorical=["mark"])
    pd.testing.assert_series_equal(found.frame["mark"], column)
    codes = [mark.encode(found.frame[mark.name]) for mark in found.marks.categorical]
    np.testing.assert_array_equal(np.column_stack(codes), found.records.codes)


@pytest.mark.parametrize(
    ("values", "dtype", "integer", "decimals"),
    [
        ([1, 2, 3], "int16", True, 0),
        ([1, None, 3], "Int64", True, 0),
        ([1, np.nan, 3], "float64", True, 0),
        ([0.1, 2.25, 3], "float32", False, 2),
        ([1 / 3, 1, 2], "float64", False, None),
        ([1e-9, 2e-9, 0], "float64", False, None),
        ([5, 5, 5], "int64", True, 0),
    ],
)
def test_numbers_come_back_as_they_went_in(values, dtype, integer, decimals):
    column = pd.Series(values, dtype=dtype, name="mark")
    found = study(people(3, mark=column), numeric=["mark"])
    (mark,) = found.marks.numeric
    assert (mark.integer, mark.decimals, mark.missing) == (integer, decimals, column.isna().sum())
    pd.testing.assert_series_equal(found.frame["mark"], column)


def test_a_synthetic_value_does_not_wrap_round_a_small_type():
    assert Numeric("age", True, 0, 0, "int8").decode(np.array([130.2, 4.6])).tolist() == [130, 5]


def test_words_among_numbers_are_missing_and_said():
    found = study(people(age=["41", "unknown", "7"] * 40), numeric=["age"])
    assert found.frame.age.dtype == "Int64"
    assert "missing in 40 records" in said(found, warning=False)
    assert "hold digits" in said(study(people(age=["41", "20-29", "7"] * 40), numeric=["age"]), warning=True)
    assert "--categorical" in refusal(people(), numeric=["sex"])
    assert "empty" in refusal(people(age=np.nan), numeric=["age"])
    assert "--period" in refusal(people(age=pd.Timestamp("2024-01-01")), numeric=["age"])


def test_integer_codes_and_booleans_in_text_files(tmp_path):
    as_table(people(kind=[10.0, 9.0, 2.0] * 40, flag=[True, False] * 60)).to_csv(tmp_path / "a.csv")
    found = study(tmp_path / "a.csv", crs=UTM, categorical=["kind", "flag"])
    assert [mark.levels for mark in found.marks.categorical] == [(2, 9, 10), (False, True)]
    assert found.frame.dtypes.tolist()[:2] == ["int64", "bool"]


def test_spellings_are_one_level():
    found = with_labels({"MALE": 2, "male ": 3, "Male": 6, "Jose\u0301": 3, "José": 4, "": 3, " ": 3})
    assert tally(found) == {"José": 7, "Male": 11, None: 6}
    assert "case or spaces" in said(found)


def test_levels_owe_nothing_to_the_order_of_rows():
    points = people(sex=["b", "A", "a", "B"] * 30)
    assert study(points, **MARKS).marks == study(points[::-1], **MARKS).marks


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ({"a": 9, "Jane": 3, "John": 2}, {"Other": 5, "a": 9}),
        ({"a": 6, "b": 9, "Jane": 1}, {"a": 6, "b": 10}),
        ({"a": 9, "other": 5, "Jane": 1}, {"a": 9, "other": 6}),
        ({"a": 9, None: 1}, {"a": 10}),
        ({"Jane": 1, "John": 2}, {"Other": 3}),
        ({1: 9, 77: 3, 88: 3}, {-1: 6, 1: 9}),
        ({-1: 9, 77: 3, 88: 3}, {-2: 6, -1: 9}),
        ({False: 9, True: 3, None: 3}, {False: 15}),
    ],
)
def test_rare_labels_are_pooled_and_never_named(counts, expected):
    found = with_labels(counts)
    assert tally(found) == expected
    assert "pooled" in said(found)
    assert "Jane" not in said(found) + repr(found.marks) + repr(found) + found.frame.to_csv()
    assert len(tally(with_labels(counts, min_count=1))) == len(counts)


def test_rare_and_unused_categories_leave_the_dtype():
    order = pd.CategoricalDtype(["low", "Jane", "middle", "high", "top", "John"], ordered=True)
    found = with_labels({"high": 6, "top": 1, "low": 9, "middle": 5}, order)
    assert tally(found) == {"low": 9, "middle": 5, "high": 7}
    assert found.frame["mark"].dtype == pd.CategoricalDtype(["low", "middle", "high"], ordered=True)


def test_rare_periods_join_the_nearest_in_time():
    days = {"2023-01-05": 9, "2023-11-05": 1, "2024-01-05": 6}
    found = with_labels(days, categorical=["mark", "sex"], period={"mark": "month"}, min_count=2)
    assert found.marks.names == ("sex", "mark")
    assert found.marks.categorical[1].ordered
    assert found.frame["mark"].value_counts().to_dict() == {"2023-01": 9, "2024-01": 7}


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.sampled_from([["a", "b", "c", "Other", None], [-1, 0, 5, 9, None], [True, False, None]]).flatmap(
        lambda labels: st.lists(st.sampled_from(labels), min_size=1, max_size=30)
    ),
    st.integers(1, 8),
    st.booleans(),
)
def test_no_level_is_left_rare_and_common_labels_stay(cells, least, ordered):
    column = pd.Series(
        pd.Categorical(cells, ordered=True) if ordered else cells, dtype=None if ordered else object
    )
    pooled = pool_rare(clean_labels(column), "mark", least)[0]
    assert np.bincount(pooled.codes, minlength=len(pooled.levels)).min() >= min(least, len(cells))
    for cell, code in zip(cells, pooled.codes, strict=True):
        assert cells.count(cell) < least or pooled.levels[code] == cell


@pytest.mark.parametrize("min_count", [1, 5])
def test_an_identifier_is_refused_by_name(min_count):
    message = refusal(
        people(case=[f"P{i // 2}" for i in range(120)]), categorical=["case"], min_count=min_count
    )
    assert "'case'" in message
    assert "identifier" in message


def test_many_combinations_are_fine_up_to_the_limit(monkeypatch):
    columns = {f"c{i}": np.random.default_rng(i).integers(0, 6, 3000) for i in range(10)}
    assert study(people(3000, **columns), categorical=list(columns)).records.codes.shape == (3000, 10)
    monkeypatch.setattr(limits, "GROUPS", 2000)
    assert "Too many combinations" in refusal(people(3000, **columns), categorical=list(columns))


def test_awkward_names():
    points = people(replicate=1, replicate_1=2, fid=3, Age=4).rename_geometry("shape").assign(geometry=5)
    found = study(points, categorical=["replicate", "replicate_1", "fid"], numeric=["age", "Age", "geometry"])
    expected = {"replicate_2": 1, "replicate_1": 2, "fid": 3, "age": points.age[0], "Age": 4, "geometry_1": 5}
    assert found.frame.iloc[0].drop("geometry").to_dict() == expected
    assert "'replicate_2'" in said(found)
    assert found.marks.find("replicate").name == "replicate_2"
    assert "exactly" in refusal(points, numeric=["AGE"])


def test_slips_in_the_options():
    assert "Did you mean 'price'" in refusal(people(), numeric=["prize"])
    assert "more than once" in refusal(people(), categorical=["age"], numeric=["AGE"])
    assert "coordinate" in refusal(as_table(people()), crs=UTM, numeric=["x"])
    assert "year, month or week" in refusal(people(), period={"age": "decade"})


def test_marks_and_labels_as_typed_in_other_options():
    marks = study(
        people(kind=[1, 2] * 60, flag=[True, False] * 60), categorical=["code", "kind", "flag"]
    ).marks
    assert marks.find(" CODE").code("na ") == 2
    assert (
        marks.find("kind").code("2") == marks.find("kind").code(2.0) == marks.find("flag").code("TRUE") == 1
    )
    with pytest.raises(InputError, match="Did you mean 'kind'"):
        marks.find("knd")
    with pytest.raises(InputError, match="no label"):
        marks.find("kind").code(3)


def test_only_named_columns_are_kept_and_the_input_is_untouched():
    points = people(sex=["a ", "A", None] * 40).set_axis([5, 5, *range(118)])
    before = points.copy(deep=True)
    found = study(points, categorical="sex", numeric=["age"])
    pd.testing.assert_frame_equal(points, before)
    assert list(found.frame) == ["sex", "age", "geometry"]
    assert found.frame.index.equals(points.index)
    assert found.frame.geometry.tolist() == points.geometry.tolist()
    assert study(points).records.codes.shape == study(points).records.values.shape == (120, 0)
