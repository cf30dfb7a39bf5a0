"""How `--linked` reads its ids, in real, held-out and synthetic files, and what it refuses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import geosynth
from geosynth import options, settings_file
from geosynth.cli.flags import with_settings
from geosynth.errors import InputError
from geosynth.io.write.point_layers import write_synthetic
from geosynth.options import Settings
from geosynth.pipeline.holdout import read_outsiders
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.reading.study import prepare
from tests import town

HOMES = town.town(60)
# Each home has two rows, next to each other.
POINTS = HOMES.loc[HOMES.index.repeat(2)].assign(age=np.arange(120) % 70).reset_index(names="home")
SETTINGS = Settings(area=town.AREA, **town.MARKS, linked="home")
STUDY = prepare(POINTS, SETTINGS)


def sizes(records):
    return sorted(np.bincount(records.person_number))


def said(study):
    return " ".join(note.text for note in study.notes)


def test_the_units_are_the_people_of_person():
    protected = prepare(POINTS, replace(SETTINGS, linked=None, person="home"))
    np.testing.assert_array_equal(STUDY.records.person, protected.records.person)
    assert (STUDY.linked, protected.linked, sizes(STUDY.records)) == ("home", "", [2] * 60)


def test_ids_are_one_however_they_were_saved():
    ids = POINTS.home.astype(object)
    ids[:10] = [107, 107.0, "Ab 1", " ab1", "108", 108, "109.0", "109", "109.1", "109.1"]
    assert sizes(prepare(POINTS.assign(home=ids), SETTINGS).records) == [2] * 60


def without_ids():
    """Ten rows at five places have none. Two of those rows are alike in every mark."""
    points = POINTS.assign(home=POINTS.home.astype(object))
    points.loc[:9, "home"] = [None, "", " ", np.nan, -9, -9, None, None, None, None]
    points.loc[1, "age"] = points.age[0]
    return points, replace(SETTINGS, missing={"home": ["-9"]})


def test_rows_without_an_id_are_units_of_one():
    study = prepare(*without_ids())
    assert sizes(study.records) == [1] * 10 + [2] * 55
    assert "'home' is missing in 10 rows. Each is a unit of one." in said(study)


def test_those_units_do_not_depend_on_the_order_of_the_rows():
    points, settings = without_ids()
    found = [prepare(one, settings).records for one in (points, points[::-1], points.sample(frac=1))]
    first, *others = (sorted(zip(one.person, map(tuple, one.table), strict=True)) for one in found)
    assert others == [first, first]


def test_units_that_lose_some_of_their_rows_are_counted():
    points = POINTS.copy()
    points.loc[[0, 1, 2, 4, 6, 8], "geometry"] = None
    (note,) = (note for note in prepare(points, SETTINGS).notes if "sizes are too small" in note.text)
    assert "4 units" in note.text and note.warning and "sizes" not in said(STUDY)


def test_a_count_fills_its_unit_unless_the_row_has_no_id():
    points = POINTS.assign(cases=1, home=POINTS.home.astype(object))
    points.loc[[0, 2], "cases"], points.loc[2, "home"] = 3, None
    study = prepare(points, replace(SETTINGS, count="cases"))
    assert sizes(study.records) == [1] * 4 + [2] * 58 + [4]


@pytest.mark.parametrize(
    ("points", "changed", "words"),
    [
        (POINTS.assign(home=None), {}, "empty. Name a column of ids in --linked"),
        (POINTS.assign(home=[[1]] * 120), {}, "Give --linked one id a row"),
        (POINTS, {"linked": "hom"}, "Did you mean 'home'"),
        (POINTS, {"numeric": ["Home"]}, "is the id of --linked.* cannot be a mark"),
        (POINTS.assign(case_id=POINTS.home), {"numeric": ["case_id"]}, "to --linked for fresh ids"),
    ],
)
def test_a_bad_id_gets_a_message_in_the_flags_terms(points, changed, words):
    with pytest.raises(InputError, match=words):
        prepare(points, replace(SETTINGS, **changed))


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"epsilon": 1}, "cannot go with --epsilon"),
        ({"method": "paper"}, "cannot go with --method paper"),
        ({"synthesize": ["age"]}, "cannot go with --synthesize"),
        ({"person": "patient"}, "name different columns"),
    ],
)
def test_what_cannot_link_rows_is_refused_before_anything_is_read(other, words):
    with pytest.raises(InputError, match=words):
        geosynth.fit("no such file.gpkg", linked="home", **other)


def test_person_may_name_the_same_column():
    assert options.resolve({"linked": "home", "person": "Home"}, options.FIT).id_column == "home"


def test_a_settings_file_carries_it_and_compare_still_counts_units(tmp_path):
    file = tmp_path / "settings.toml"
    file.write_text(settings_file.dump("points.gpkg", Settings(linked="home"), options.RUN))
    assert with_settings("run", str(file))["linked"] == "home"
    assert with_settings("compare", str(file))["person"] == "home"


def test_rows_that_look_like_repeats_suggest_it():
    assert "--linked" in said(prepare(POINTS, replace(SETTINGS, linked=None)))
    assert "repeats" not in said(STUDY)


@pytest.mark.parametrize("ending", ["gpkg", "parquet", "csv"])
@pytest.mark.parametrize(
    ("name", "released"),
    [("replicate", "replicate_1"), ("fid", "fid"), ("x", "x"), ("Age", "Age_1"), ("=id", "=id")],
)
def test_an_id_of_any_name_is_released_and_read_back(tmp_path, name, released, ending):
    settings = replace(SETTINGS, linked=name)
    study = prepare(POINTS.rename(columns={"home": name}), settings)
    assert study.linked == released and (f"released as '{released}'" in said(study)) == (name != released)
    frames = [study.frame.assign(**{released: POINTS.home + 60 * n}, replicate=n) for n in (1, 2)]
    written = write_synthetic(tmp_path, frames, town.AREA, descriptions={}, abstract="", formats=[ending])
    replicates, _ = align(tmp_path / f"synthetic.{ending}", study, settings)
    assert not written.renamed and [sizes(one) for one in replicates] == [[2] * 60] * 2
    np.testing.assert_allclose(replicates[0].xy, study.xy, rtol=0, atol=0.01)


def test_ids_that_start_again_in_each_replicate_are_told_apart():
    replicates, _ = align(pd.concat([POINTS.assign(replicate=n) for n in (1, 2, 3)]), STUDY, SETTINGS)
    assert [sizes(one) for one in replicates] == [[2] * 60] * 3
    assert len(np.unique([one.person for one in replicates])) == 180


def test_a_code_for_an_unknown_real_id_is_an_id_in_a_synthetic_file():
    (records,), _ = align(POINTS, STUDY, replace(SETTINGS, missing={"home": ["9"]}))
    assert sizes(records) == [2] * 60


def test_a_synthetic_file_without_ids_is_refused():
    with pytest.raises(InputError, match=r"need a column 'home'.* --person instead"):
        align(POINTS.drop(columns="home"), STUDY, SETTINGS)


def test_held_out_units_that_are_in_the_file_are_left_out():
    others = POINTS.assign(home=POINTS.home + 50, age=(POINTS.age + 35) % 70)
    outsiders, notes = read_outsiders(others, STUDY, SETTINGS)
    assert sizes(outsiders) == [2] * 50 and "20 rows" in notes[-1].text
