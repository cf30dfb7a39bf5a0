"""With `--person`, someone with many rows is guarded as someone with one, and the release still has rows."""

import json
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import geosynth
from geosynth.options import RUN, resolve
from geosynth.pipeline.holdout import split_in_half
from geosynth.pipeline.reading.study import prepare
from geosynth.protection.people import rows_by_group, rows_to_fit
from geosynth.records import Records
from tests.town import AREA, CRS, MARKS, ORIGIN, fit, frame, town, xy

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

COUNTY = gpd.GeoDataFrame(geometry=[shapely.box(*ORIGIN, *(ORIGIN + 30_000))], crs=CRS)
FARM = ORIGIN + 21_000
AWKWARD = Path(__file__).parents[1] / "io" / "read" / "awkward"


def patients(size, seed=0):
    return town(size, seed).assign(patient=[f"P{seed}-{number}" for number in range(size)])


def with_visitor(visits, size=400, **marks):
    marks = {"sex": "male", "tenure": "owner", "age": 61, "patient": "Zebulon"} | marks
    return pd.concat([patients(size), frame([FARM] * visits, **marks)], ignore_index=True)


def visits(people, counts):
    return people.loc[people.index.repeat(counts)].reset_index(drop=True)


def study_of(points, **options):
    return prepare(points, resolve({"area": COUNTY, **MARKS, **options}, RUN))


def repeat_warnings(points, **options):
    return [note for note in study_of(points, **options).notes if "repeats of the same" in note.text]


@pytest.mark.slow
@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("options", [{}, {"method": "paper", "knots": 8}], ids=["default", "paper"])
def test_fifteen_visits_teach_the_model_what_one_does(options):
    def learned(count):
        model = fit(with_visitor(count), COUNTY, **MARKS, person="patient", **options)
        assert len(model.sample(1)) == 400 + count
        return model._fitted.process.regions[0].expected(0).by_row

    np.testing.assert_array_equal(learned(15), learned(1))


@pytest.mark.slow
def test_without_the_column_the_visits_mark_the_home():
    def near_the_farm(**options):
        made = fit(with_visitor(15), COUNTY, **MARKS, **options).sample(20, seed=1)
        return (np.hypot(*(xy(made) - FARM).T) < 1000).sum()

    assert near_the_farm(person="patient") < 10 and near_the_farm() > 30


def test_one_persons_label_and_decimals_are_not_released():
    real = with_visitor(15, tenure="Quentin's barge", age=61.25)
    by_rows, by_people = study_of(real).marks, study_of(real, person="patient").marks
    assert "Quentin's barge" in by_rows.categorical[1].labels and by_rows.numeric[0].decimals == 2
    assert by_people.categorical[1].labels == ("owner", "renter") and by_people.numeric[0].decimals == 0


def test_one_persons_extreme_value_is_not_released():
    real = with_visitor(15, age=987)
    assert fit(real, COUNTY, **MARKS).sample(5, seed=1).age.max() == 987
    assert fit(real, COUNTY, **MARKS, person="patient").sample(5, seed=1).age.max() < 100


def test_one_persons_places_do_not_widen_an_area_that_is_drawn_around_the_records():
    real = with_visitor(15)
    real.loc[400:, "geometry"] = frame(FARM + 10 * np.arange(30).reshape(15, 2)).geometry.to_numpy()
    farm = shapely.Point(FARM)
    assert study_of(real, area=None).public_area.contains(farm)
    assert not study_of(real, area=None, person="patient").public_area.contains(farm)


@pytest.mark.slow
def test_the_release_follows_the_rows_where_some_kinds_of_people_have_more():
    people = patients(3000)
    rng = np.random.default_rng(1)
    real = visits(people, 1 + rng.poisson(2 * (people.sex == "female") + 4 * (people.age > 55)))
    made = fit(real, **MARKS, person="patient").sample(10, seed=1)
    assert len(made) == 10 * len(real)
    for figure in lambda table: (table.sex == "female").mean(), lambda table: table.age.mean():
        assert abs(figure(made) - figure(real)) < abs(figure(people) - figure(real)) / 3


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 400), st.integers(1, 6), st.integers(0, 2**32))
def test_people_are_never_split_or_fitted_twice_and_the_rows_add_up(size, groups, seed):
    rng = np.random.default_rng(seed)
    person = np.repeat(rng.permutation(10 * size)[:size], rng.geometric(0.3, size))
    group = rng.integers(groups, size=len(person))
    records = Records(rng.random((len(person), 2)), group[:, None], rng.random((len(person), 1)), person)
    fitted = person[rows_to_fit(records, group, rng)]
    assert len(set(fitted)) == len(fitted) >= size / 2
    counts = rows_by_group(records, group, groups)
    assert counts.sum() == len(person) and counts.min() >= 0
    members, outsiders = split_in_half(records, np.arange(len(person)), rng)
    assert sorted([*members, *outsiders]) == list(range(len(person)))
    assert len(set(person[members])) == size // 2 and not set(person[members]) & set(person[outsiders])


def test_one_busy_person_does_not_swell_their_group():
    person = np.append(np.arange(100), np.full(100, 100))
    group = (person >= 90).astype(int)
    records = Records(np.zeros((200, 2)), group[:, None], np.empty((200, 0)), person)
    assert rows_by_group(records, group, 2).tolist() == [178, 22]  # 90 people and 11, in 200 rows


def test_the_order_of_the_input_leaves_no_trace():
    people = patients(300)
    real = visits(people, 1 + people.age % 3).assign(age=lambda table: table.age + table.index % 2)
    first, second = (
        fit(one, **MARKS, person="patient").sample(2, seed=1) for one in (real, real.sample(frac=1))
    )
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.slow
def test_a_whole_run_counts_people_and_writes_no_id(tmp_path):
    real = visits(with_visitor(1, size=299), 3)
    options = {**MARKS, "person": "patient", "seed": 1, "workers": 1, "draws": 10, "formats": ["csv"]}
    audit = geosynth.run(real, COUNTY, out=tmp_path / "release", **options)
    metrics = json.loads((tmp_path / "release" / "confidential" / "metrics.json").read_text())
    test = metrics["risk"]["membership"]["overall"]
    assert (metrics["records"], metrics["people"], test["members"], test["outsiders"]) == (900, 300, 150, 150)
    assert audit.risk.groupby(real.patient).membership_exposure.nunique().eq(1).all()
    files = [path for path in (tmp_path / "release").rglob("*") if path.is_file()]
    assert not [path.name for path in files if b"Zebulon" in path.read_bytes()]
    public = [path for path in files if path.parent.name == "public"]
    assert not [path.name for path in public if b"patient" in path.read_bytes()]
    assert "several real records" in (tmp_path / "release" / "public" / "README.md").read_text()
    model = geosynth.load(tmp_path / "release" / "confidential" / "model.geosynth")
    again = geosynth.evaluate(real, model.sample(2), COUNTY, model=model, membership=False)
    assert again.metrics["people"] == 300


def test_a_partial_synthesis_keeps_every_row():
    real = visits(patients(200), 2)
    made = fit(real, **MARKS, person="patient", synthesize=["location"]).sample(1, seed=1)
    assert sorted(made.age) == sorted(real.age)


def test_a_hold_out_loses_the_people_who_are_in_the_file():
    real, others = patients(200), pd.concat([patients(150, seed=1), patients(200)[:50]])
    options = {**MARKS, "person": "patient"}
    metrics = geosynth.evaluate(real, town(200, 2), AREA, holdout=others, **options).metrics
    assert metrics["risk"]["membership"]["overall"]["outsiders"] == 150
    assert any("50 rows of people who are in the file" in note["text"] for note in metrics["notes"])
    for holdout, message in (real, "All people in the hold-out"), (town(100, 3), "patient"):
        with pytest.raises(geosynth.InputError, match=message):
            geosynth.evaluate(real, town(200, 2), AREA, holdout=holdout, **options)


def test_ids_are_one_however_they_are_written_and_rows_without_one_go_by_place():
    real = patients(40)
    real["patient"] = pd.Series([7, "7", 7.0, " ab", "AB ", None, None, "?", *range(100, 132)], dtype=object)
    real.loc[6, "geometry"] = real.geometry[5]
    study = study_of(real, person="patient", missing={"patient": "?"})
    assert pd.factorize(study.records.person)[0][:9].tolist() == [0, 0, 0, 1, 1, 2, 2, 3, 4]
    assert any("'patient' is missing in 3 rows" in note.text for note in study.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"person": "sex"}, "names the people, so it cannot be a mark"),
        ({"person": "patent"}, "patient"),
        ({"person": "nobody"}, "is empty"),
        ({"person": "ward"}, "only 3 people"),
        ({"person": "patient", "numeric": ["dose"]}, "Fewer than 10 people have a value of 'dose'"),
    ],
)
def test_bad_columns_are_refused(options, message):
    real = with_visitor(15, size=60, dose=2.0).assign(nobody=None, ward=np.arange(75) % 3)
    with pytest.raises(geosynth.InputError, match=message):
        fit(real, COUNTY, **MARKS | options)


def test_rows_that_look_like_repeats_bring_a_warning():
    people, rng = patients(600), np.random.default_rng(2)
    twice = visits(people, 1 + (people.index < 100)).assign(tenure=rng.choice(["owner", "renter"], 700))
    in_town = visits(people, np.where(people.index == 0, 6, 1))
    varied = with_visitor(15, age=rng.integers(30, 70, 15), sex=rng.choice(["female", "male"], 15))
    for real in twice, in_town, varied:
        assert repeat_warnings(real)[0].warning and not repeat_warnings(real, person="patient")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        geosynth.fit(
            AWKWARD / "visits.csv", AWKWARD / "area.geojson", categorical="diagnosis", draws=4, workers=1
        )
    assert any("--person" in str(one.message) for one in caught)


def test_different_people_at_shared_places_bring_none():
    real = town(3000)
    blocks = real.set_geometry(gpd.points_from_xy(*(xy(real) // 250 * 250).T), crs=CRS)
    district = (xy(blocks)[:, 0] // 2000).astype(int).astype(str)
    assert not repeat_warnings(blocks.assign(tenure=district))
