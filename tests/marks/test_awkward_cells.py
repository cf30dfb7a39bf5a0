"""Codes with parents, censored numbers and lists."""

import itertools

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geosynth
from geosynth.marks.labels import clean_labels, hold_lists
from geosynth.options import Settings
from geosynth.pipeline.reading.released import align
from geosynth.protection.rare_values import pool_rare
from tests.cases import SQUARE, layer, people, refusal, said, study


def column(counts):
    return [label for label, count in counts.items() for _ in range(count)]


def pooled(cells, person=None):
    labels = pool_rare(clean_labels(pd.Series(cells)), "mark", 5, person=person)[0]
    return np.array(labels.levels, object)[labels.codes]


def with_cells(cells, **options):
    return study(people(len(cells), lead=cells), **({"numeric": ["lead"]} | options))


# Parents


@pytest.mark.parametrize(
    ("common", "rare", "parent"),
    [
        ("K57.1", ["K57.2", "K57.30", "k57.9"], "K57"),
        ("K57.1", ["K57.21", "K57.22", "K57.2"], "K57.2"),
        ("K57.1", ["K50.1", "K51.2", "K52.3"], "K"),
        ("K571", ["K572", "K573", "K5790"], "K57"),
        ("A10BA02", ["N02BE01", "N02BE02", "N02BA01"], "N02B"),
        ("02139", ["54151", "54152", "54161"], "541"),
        ("401.9", ["250.00", "250.01", "250.1"], "250"),
        ("E1 6AN", ["SW1A 1AA", "SW1A 2AB", "SW1P 3BU"], "SW1"),
    ],
)
def test_rare_codes_fall_back_to_their_nearest_parent(common, rare, parent):
    other = "A09" if common[0].isalpha() else "9" * len(common.split(".")[0])
    found = pooled(column({common: 9, other: 9} | dict.fromkeys(rare, 2)))
    assert found.tolist() == column({common: 9, other: 9, parent: 6})


@pytest.mark.parametrize(
    "rare",
    [
        ["Smith", "Smithers", "Smyth"],
        ["Ward 12", "Ward 13", "Ward 14"],
        ["A1 road", "A1 roof", "A1 room"],
        ["20-24", "25-29", "20-29"],
        ["100-199", "100-149", "100-109"],
        ["2023-01-05", "2023-01-06", "2023-01-07"],
        ["120", "1200", "12000"],
        ["P0012", "P0013", "P0014"],
    ],
    ids=lambda labels: labels[0],
)
def test_what_is_no_hierarchy_is_not_cut(rare):
    assert set(pooled(column(dict.fromkeys(rare, 2)))) == {"Other"}


def test_a_numbered_label_does_not_join_one_that_is_its_start():
    wards = dict.fromkeys(["W1", "W2", "W3", "W12", "E1"], 6) | dict.fromkeys(["W121", "W122", "W123"], 2)
    assert pooled(column(wards))[-6:].tolist() == ["W"] * 6


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6))
def test_every_released_code_is_true_and_has_enough_people(seed):
    rng = np.random.default_rng(seed)
    cells = [f"{rng.choice([*'CIJK'])}{rng.zipf(1.4) % 90 + 10}.{rng.integers(3)}" for _ in range(300)]
    person = rng.integers(120, size=300)
    found = pooled(cells, person)
    assert pd.Series(person).groupby(found).nunique().min() >= 5
    # Each letter can leave under five people over.
    untrue = [not cell.startswith(label) for cell, label in zip(cells, found, strict=True)]
    assert len(set(person[untrue])) <= 4 * 4


def test_one_persons_many_codes_make_no_parent():
    cells = column({"A09": 9, "B20": 6} | dict.fromkeys(["K57.1", "K57.2", "K57.3"], 2))
    assert "K57" in pooled(cells)
    assert not {"K57", "K"} & set(pooled(cells, np.minimum(np.arange(21), 15)))


def test_another_files_codes_are_counted_under_their_parents():
    cells = column({"K57.1": 20, "A09": 20} | dict.fromkeys(["K57.2", "K57.3", "K50.1", "K51.1"], 3))
    found = study(people(len(cells), cause=cells), categorical=["cause"])
    held_out = people(6, cause=["K57.1", "K57.2", "k57.8", "K99.1", "K", "Z00.0"])
    (records,), _ = align(held_out, found, Settings())
    levels = (*found.marks.categorical[0].levels, "unknown")
    assert [levels[code] for code in records.codes[:, 0]] == ["K57.1", "K57", "K57", "K", "K", "unknown"]
    assert "broader code" in said(found)
    assert "K5" not in said(found)


# Censored numbers


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    ("cell", "limit", "sign"),
    [
        ("<2.0", 2, "<"),
        (" < 0.05", 0.05, "<"),
        ("<=2", 2, "<="),
        ("\u22642", 2, "<="),
        ("\u2265 90", 90, ">="),
        ("90+", 90, ">="),
        (">$1,000.5", 1000.5, ">"),
        (">999", 999, ">"),
        ("<-3", -3, "<"),
        ("<1e-9", 1e-9, "<"),
    ],
)
def test_a_censored_number_keeps_its_limit_and_its_sign(cell, limit, sign, dtype):
    found = with_cells(pd.Series([cell, "3.5", "7.5", None] * 10, dtype=dtype))
    np.testing.assert_array_equal(found.frame.lead, [limit, 3.5, 7.5, np.nan] * 10)
    assert found.frame.lead_censored.tolist() == [sign, "no", "no", "no"] * 10
    assert found.marks.numeric[0].missing == 10
    assert "lead_censored" in said(found)


def test_limits_share_the_columns_decimal_mark_and_may_stand_among_a_sheets_numbers():
    assert with_cells(["<1,250", "3,5", "7,25"] * 10).frame.lead[0] == 1.25
    assert with_cells(pd.Series(["<2", 3.5, 7] * 10, dtype=object)).frame.lead[:3].tolist() == [2, 3.5, 7]


def test_a_limit_that_few_people_have_is_not_released():
    own = [f"<0.2{digit}" for digit in range(1, 8)]
    found = with_cells([*own, "<1.7", "<6.5", ">81.5", *["<2"] * 5, *["3.25", "4.5"] * 20])
    assert found.frame.lead[:10].tolist() == [*[0.3] * 7, 2, 2, 81.5]
    assert found.frame.lead_censored[:10].tolist() == [*"<" * 9, "no"]
    assert found.marks.categorical[0].levels == ("<0.3", "<2", None)
    assert "81" not in said(found)


def test_limits_count_people_and_not_rows():
    rows = people(40, lead=["<2"] * 8 + ["3", "4"] * 16, who=np.maximum(np.arange(40), 6))
    assert study(rows, numeric=["lead"], person="who").columns == ("lead",)


def test_what_is_no_limit_is_told():
    found = with_cells(["<LOD", "ND", "<2+", "unknown", *"345678"] * 10)
    assert found.columns == ("lead",)
    assert "30 hold digits or speak of a limit" in said(found, warning=True)
    assert "not numbers" in refusal(people(30, age=["<18", "18-64", "65+"] * 10), numeric=["age"])
    assert with_cells(["<2", "3", "4"] * 10, missing={"lead": "<2"}).frame.lead.isna().sum() == 10


def test_the_column_of_signs_steps_aside_from_a_mark_of_its_name():
    rows = people(30, lead=["<2", "3", "4"] * 10, Lead_censored=["a", "b"] * 15)
    found = study(rows, numeric=["lead"], categorical=["Lead_censored"])
    assert found.columns == ("Lead_censored", "lead", "lead_censoreds")


def test_both_forms_of_a_censored_file_are_read_alike():
    cells = ["<2", "<0.5", "90+", "2", "3.5", None] * 10
    found = with_cells(cells)
    for other in people(60, lead=cells), found.frame, found.frame.rename(columns=lambda name: name[:10]):
        (records,), _ = align(other, found, Settings())
        np.testing.assert_array_equal(records.table, found.records.table)


# Lists

SYMPTOMS = "ache", "cough", "fever", "rash"


@pytest.mark.parametrize("join", [";".join, ", ".join, "|".join, " + ".join, lambda items: str(list(items))])
def test_lists_bring_a_warning_that_names_no_item(join):
    cells = [join(items) for size in (1, 2, 3) for items in itertools.combinations(SYMPTOMS, size)] * 6
    warning = said(study(people(len(cells), symptoms=cells), categorical=["symptoms"]), warning=True)
    assert "'symptoms' seems to hold lists" in warning
    assert "Split" in warning
    assert not any(item in warning for item in SYMPTOMS)


def test_lists_that_few_share_are_refused_as_lists():
    cells = [";".join(items) for items in itertools.permutations([*SYMPTOMS, "chills"], 3)]
    assert "Split" in refusal(people(60, symptoms=cells), categorical=["symptoms"])


@pytest.mark.parametrize(
    "labels",
    [
        ["(-1, 24]", "(24, 44]", "(44, 64]", "(64, 84]", "(84, 200]"],
        ["[0,18)", "[18,45)", "[45,65)", "[65,85)", "[85,Inf]"],
        ["Smith, John", "James, Mary", "Smith, James", "Lee, Ann", "Brown, Lee", "Jones, Tom"],
        ["Black, non-Hispanic", "White, non-Hispanic", "Black, Hispanic", "White, Hispanic", "Hispanic"],
        ["Black", "White", "Asian", "Black, Hispanic", "White, Hispanic", "Asian, Hispanic", "Hispanic"],
        ["Seattle, Washington", "Washington, DC", "Toledo, Ohio", "Akron, Ohio"],
        ["1,5", "2,5", "5,1", "1", "2", "5"],
        ["A+", "B+", "AB+", "A-", "65+"],
    ],
)
def test_labels_with_commas_are_no_lists(labels):
    assert not hold_lists(labels)


@pytest.mark.slow
def test_a_release_has_limits_that_agree_with_their_signs_and_explains_itself(tmp_path):
    rng = np.random.default_rng(0)
    sex = rng.choice(["f", "m"], 600)
    lead = rng.lognormal(np.where(sex == "f", 0.6, 1.6), 0.8).round(1)
    limit = rng.choice([1, 2], 600)
    cells = np.where(lead < limit, np.char.add("<", limit.astype(str)), lead.astype(str))
    cause = [f"{rng.choice([*'CK'])}{rng.zipf(1.6) % 90 + 10}.1" for _ in range(600)]
    real = people(600, sex=sex, lead=cells, cause=cause)
    marks = {"categorical": ["sex", "cause"], "numeric": ["lead"], "workers": 1, "seed": 0}
    geosynth.run(real, area=layer([SQUARE]), out=tmp_path, replicates=5, **marks)
    made = gpd.read_file(tmp_path / "public" / "synthetic.gpkg", layer="synthetic")
    flagged = made.lead_censored == "<"
    assert set(made.lead[flagged]) == {1, 2}
    assert made.lead.notna().all()
    for own in "fm":
        assert flagged[made.sex == own].mean() == pytest.approx((lead < limit)[sex == own].mean(), abs=0.08)
    readme = (tmp_path / "public" / "README.md").read_text(encoding="utf-8")
    assert "Whether lead is censored" in readme
    assert "cut back to its start" in readme
    assert len(geosynth.regress("lead ~ sex + lead_censored", made)) == 3


@pytest.mark.slow
def test_a_limit_keeps_the_rules_of_its_number(tmp_path):
    rng = np.random.default_rng(1)
    age = rng.integers(0, 92, 900)
    real = people(
        900,
        age=np.select([age >= 90, age < 2], ["90+", "<2"], age.astype(str)),
        band=np.select([age < 18, age < 65], ["child", "adult"], "old"),
        drives=np.where((age >= 16) & (rng.random(900) < 0.5), "yes", "no"),
        years_here=rng.integers(0, age + 1),
    )
    model = geosynth.fit(
        real,
        area=layer([SQUARE]),
        categorical=["band", "drives"],
        numeric=["age", "years_here"],
        rule=['drives == "yes" -> age >= 16', "years_here <= age"],
        workers=1,
        seed=0,
    )
    model.save(tmp_path / "model.geosynth")
    made = geosynth.load(tmp_path / "model.geosynth").sample(replicates=20, seed=0)
    infants, oldest = (made[made.age_censored == sign] for sign in ("<", ">="))
    assert (set(infants.band), set(infants.drives), set(oldest.band)) == ({"child"}, {"no"}, {"old"})
    assert infants.years_here.max() < 2
    assert set(oldest.drives) == {"yes", "no"}
