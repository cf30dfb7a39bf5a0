"""Codes for unknown, in marks and in map layers."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth.marks.missing import blank_numbers
from tests.cases import at, box, layer, people, refusal, said, scatter, study, write_raster

SHAPES = {
    "ages": lambda rng, size: np.clip(np.rint(rng.normal(45, 18, size)), 0, 95),
    "a scale": lambda rng, size: rng.integers(1, 6, size).astype(float),
    "yes or no": lambda rng, size: rng.integers(2, size=size).astype(float),
    "counts": lambda rng, size: rng.poisson(3, size).astype(float),
    "weights": lambda rng, size: np.round(rng.normal(24, 3, size), 1),
    "incomes": lambda rng, size: np.round(rng.lognormal(10, 0.6, size), -2),
    "temperatures": lambda rng, size: np.rint(rng.normal(8, 9, size)),
    "changes": lambda rng, size: 5.0 * rng.integers(-1, 6, size),
    "floors": lambda rng, size: rng.integers(-2, 12, size).astype(float),
    "years": lambda rng, size: rng.integers(1900, 2020, size).astype(float),
}
seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)


@seeded
@given(st.sampled_from(sorted(SHAPES)), st.integers(400, 3000), st.integers(0, 10**6))
def test_true_values_are_not_set_aside(shape, size, seed):
    """In a few dozen records, chance can leave a gap below zero. The warning then says what was done."""
    values = SHAPES[shape](np.random.default_rng(seed), size)
    np.testing.assert_array_equal(blank_numbers(values, "mark", None)[0], values)


@pytest.mark.parametrize(
    ("shape", "codes"),
    [
        ("ages", [999]),
        ("ages", [997, 998, 999, -9]),
        ("ages", [-9, -8, -7]),
        ("ages", [5555, 9999]),
        ("a scale", [88, 99]),
        ("yes or no", [9]),
        ("weights", [99.9]),
        ("weights", [-1]),
        ("incomes", [-666666666, 9999999]),
        ("incomes", [-1]),
        ("temperatures", [-999.9]),
        ("years", [9999]),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_plain_codes_count_as_missing_and_are_not_named(shape, codes, dtype):
    true = SHAPES[shape](np.random.default_rng(0), 500)
    values = np.append(true, np.repeat(codes, 6)).astype(dtype)
    cleaned, notes = blank_numbers(values, "mark", None)
    np.testing.assert_array_equal(cleaned, np.append(true, [np.nan] * 6 * len(codes)).astype(dtype))
    assert notes[0].warning and "--missing mark=" in notes[0].text
    assert not any(str(abs(code)) in notes[0].text for code in codes if abs(code) > 9)
    kept, notes = blank_numbers(values, "mark", ())
    assert np.array_equal(kept, values) and not notes


@pytest.mark.parametrize(
    ("shape", "code", "count"), [("ages", 99, 25), ("a scale", 9, 25), ("ages", -1, 60), ("ages", 999, 2)]
)
def test_doubtful_codes_bring_a_warning_and_stay(shape, code, count):
    values = np.append(SHAPES[shape](np.random.default_rng(0), 500), [code] * count)
    cleaned, (note,) = blank_numbers(values, "mark", None)
    assert np.array_equal(cleaned, values) and note.warning and f"{count} values" in note.text
    cleaned, (note,) = blank_numbers(values, "mark", (str(code),))
    assert np.isnan(cleaned).sum() == count and not note.warning


def test_a_tail_that_dips_below_zero_is_no_set_of_codes():
    values = np.append(np.arange(25.0).repeat(4), [-9, -8, -7, -7, -4, -1])
    np.testing.assert_array_equal(blank_numbers(values, "celsius", None)[0], values)


def test_a_code_left_out_of_the_option_is_pointed_out():
    values = np.append(np.arange(90.0), [888, 999] * 6)
    cleaned, notes = blank_numbers(values, "age", ("999",))
    assert np.isnan(cleaned).sum() == 6 and notes[-1].warning


def test_stated_codes_in_labels_and_dates():
    points = people(
        kind=[1, 2, 9] * 40,
        code=["009", "9", "Unknown"] * 40,
        seen=["2024-03-01", "2024-04-01", "1900-01-01 00:00:00"] * 40,
    )
    missing = {"KIND": 9, "code": "9,unknown", "seen": ["1900-01-01"]}
    found = study(points, categorical=["kind", "code"], period={"seen": "year"}, missing=missing)
    assert [mark.levels for mark in found.marks.categorical] == [(1, 2, None), ("009", None), (2024, None)]
    assert found.frame.kind.dtype == "Int64"
    assert "Choose from: 'kind'" in refusal(points, categorical=["kind"], missing={"age": 9})


def tracts(first):
    cells = [box(x, y, x + 800, y + 800) for x in range(0, 4000, 800) for y in range(0, 4000, 800)]
    return layer(cells, income=[first, *range(30_000, 54_000, 1000)])


@pytest.mark.parametrize(("code", "missing"), [(-666666666, {}), (12, {"income": 12})])
def test_a_code_in_a_polygon_layer_is_a_gap(code, missing):
    found, clean = (
        study(people(), covariates=[(tracts(one), "income")], missing=own)
        for one, own in ((code, missing), (np.nan, {}))
    )
    np.testing.assert_array_equal(found.covariates.at(scatter(200)), clean.covariates.at(scatter(200)))
    assert ("--missing income=" in said(found, warning=True)) == (not missing)
    crowd = study(people(), population=(tracts(abs(code)), "income"), missing=missing)
    assert crowd.population.at(at((400, 400), (1200, 400))).astype(bool).tolist() == [False, True]


@pytest.mark.parametrize(("code", "missing"), [(-9999, {}), (0, {"height": 0})])
def test_a_code_in_a_raster_is_a_gap(code, missing, tmp_path):
    heights = np.linspace(600, 700, 1600, dtype="float32").reshape(40, 40)
    heights[:2] = code
    (tmp_path / "declared").mkdir()
    found = study(people(), covariates=[write_raster(tmp_path / "height.tif", heights)], missing=missing)
    clean = study(people(), covariates=[write_raster(tmp_path / "declared/height.tif", heights, nodata=code)])
    np.testing.assert_array_equal(found.covariates.at(scatter(200)), clean.covariates.at(scatter(200)))


def test_classes_and_weights_lose_stated_codes(tmp_path):
    zones = tracts(0).assign(kind=[99, *[1, 2] * 12])
    assert len(study(people(), class_covariates=[(zones, "kind")]).covariates.names) == 2
    assert (
        len(study(people(), class_covariates=[(zones, "kind")], missing={"kind": 99}).covariates.names) == 1
    )
    pool = layer(shapely.points(scatter(3000, 5)), flats=pd.Series([1, 2, 3, 4, 5, 9999] * 500))
    assert study(people(), addresses=(pool, "flats")).pool.weights.max() == 5
