"""Sums and differences that the records keep hold in every synthetic row, and bend no distribution."""

import numpy as np
import pandas as pd
import pytest

import geosynth
from tests import town
from tests.io.read.test_awkward import AREA, FOLDER
from tests.model.time.test_rules import QUICK, people, rules_of

FLAGS = ["own", "rent", "social", "tied", "hostel"]
HOMES = ["adults", "children", "persons", "land_value", "building_value", "total_value"]


def awkward(name, **marks):
    made = town.fit(FOLDER / name, AREA, **marks, draws=4, finest_scale=2000).sample(4, seed=1)
    return pd.read_csv(FOLDER / name), made


def houses(size=600, seed=0):
    """Most have no cellar."""
    return people(
        size,
        seed,
        above=lambda _, rng: rng.gamma(9, 12, size).round(1),
        cellar=lambda _, rng: (rng.gamma(4, 9, size) * (rng.random(size) < 0.4)).round(1),
        living=lambda table, _: (table.above + table.cellar).round(1),
    )


def adds_up(table):
    return (table.above + table.cellar - table.living).abs() < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_any_sum_is_found_among_other_columns_with_gaps_and_in_any_order(seed):
    rng = np.random.default_rng(seed)
    real, names = people(400, seed), [f"n{one}" for one in range(14)]
    for name in names:
        real[name] = rng.gamma(3, 10.0 ** rng.integers(4), 400).round(rng.integers(3))
        real[name] = real[name].mask(rng.random(400) < 0.15)
    parts, weights = names[: rng.integers(2, 5)], rng.integers(1, 4, 4)
    real["total"] = (
        sum(weight * real[part] for part, weight in zip(parts, weights, strict=False)) + 7
    ).round(2)
    order = list(rng.permutation([*names, "total"]))
    (found,) = (rule for rule in rules_of(real, numeric=order) if " = " in rule)
    assert found.startswith("total = ")
    assert np.allclose(real.eval(found.removeprefix("total = ")), real.total, equal_nan=True)


def test_a_sum_that_one_row_breaks_or_that_few_people_show_is_no_rule():
    real, marks = houses(), {"numeric": "living,above,cellar"}
    assert rules_of(real, **marks) == ["living = above + cellar"]
    assert rules_of(real[:25], **marks) == []
    assert rules_of(real.assign(who=real.index // 25), **marks, person="who") == []
    for dropped in "living", "cellar", "above,cellar", "living,above":
        assert not any(" = " in rule for rule in rules_of(real, **marks, drop_rule=dropped))
    real.loc[77, "living"] += 0.1
    assert not any(" = " in rule for rule in rules_of(real, **marks))


def test_no_weight_is_fitted_to_one_persons_error():
    real = houses().assign(flag=lambda table: (table.index == 77).astype(int))
    real["living"] += 3 * real.flag
    assert not any(" = " in rule for rule in rules_of(real, numeric="living,above,cellar,flag"))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"born": lambda table, _: 2024 - table.age}, "born = 2024 - age"),
        (
            {
                "left": lambda table, rng: table.when + pd.to_timedelta(rng.integers(9000, size=600), "min"),
                "nights": lambda table, _: (table.left.dt.floor("D") - table.when.dt.floor("D")).dt.days,
            },
            "nights = left - when",
        ),
        (
            {
                "left": lambda table, rng: table.when + pd.to_timedelta(rng.integers(9000, size=600), "min"),
                "wait": lambda table, _: (table.left - table.when).dt.total_seconds() / 60,
            },
            "wait = 1440 * left - 1440 * when",
        ),
        (
            {
                "a": lambda _, rng: rng.gamma(2, 9, 600).astype(np.float32),
                "b": lambda _, rng: rng.gamma(2, 9, 600).astype(np.float32),
                "c": lambda table, _: table.a + table.b,
            },
            "c = a + b",
        ),
    ],
)
def test_differences_of_times_and_numbers_of_any_precision(columns, expected):
    time = ["when", *({"left"} & {*columns})]
    numeric = ["age", *(name for name in columns if name != "left")]
    assert expected in rules_of(people(**columns), numeric=numeric, time=time)


@pytest.mark.slow
@pytest.mark.parametrize("order", [HOMES, HOMES[::-1]])
def test_totals_hold_in_every_row_of_the_awkward_file(order):
    real, made = awkward("sums.csv", numeric=order)
    assert made.eval("persons == adults + children and total_value == land_value + building_value").all()
    assert (made[HOMES].min() >= real[HOMES].min()).all()
    assert ((made[HOMES].mean() - real[HOMES].mean()).abs() < 0.2 * real[HOMES].std()).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"time": "discharged,admitted"}, {"synthesize": "admitted,discharged"}]
)
def test_a_length_of_stay_is_the_gap_of_its_dates(options):
    real, made = awkward("duration.csv", **{"numeric": "stay_days", "time": "admitted,discharged", **options})
    assert ((made.discharged - made.admitted).dt.days == made.stay_days).all() and made.stay_days.min() == 0
    assert abs(made.stay_days.mean() - real.stay_days.mean()) < 0.2 * real.stay_days.std()


@pytest.mark.slow
@pytest.mark.parametrize("labels", [0, 2, 5])
def test_exactly_one_flag_is_set(labels):
    real, made = awkward("one_hot.csv", categorical=FLAGS[:labels], numeric=FLAGS[labels:])
    assert made[FLAGS].isin([0, 1]).all(axis=None) and (made[FLAGS].sum(axis=1) == 1).all()
    assert (made[FLAGS].mean() - real[FLAGS].mean()).abs().max() < 0.07


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"living": (60, 170)}},
        {"synthesize": "above,cellar"},
        {"family": {"above": "gaussian"}, "knots": 6},
        {"categorical": "size"},
    ],
)
def test_a_total_keeps_its_other_rules_and_a_part_its_zeros(options, tmp_path):
    real = houses().assign(size=lambda table: np.where(table.living < 120, "small", "large"))
    town.fit(real, numeric="living,above,cellar", **QUICK, **options).save(tmp_path / "model")
    model = geosynth.load(tmp_path / "model")
    made = model.sample(4, seed=1)
    assert adds_up(made).all() and made.above.min() > 0 and made.cellar.min() == 0
    assert abs((made.cellar == 0).mean() - (real.cellar == 0).mean()) < 0.1
    assert any("living" in text and " = " in text for text in model._fitted.codebook.limits_of_marks)
    if "bounds" in options:
        assert made.living.between(60, 170).all()
    if "categorical" in options:
        assert ((made.living < 120) == (made["size"] == "small")).all()


@pytest.mark.slow
@pytest.mark.parametrize("blank", ["hides the total", "is zero", "is unrelated"])
def test_missing_values_come_back_as_the_records_have_them(blank):
    real, lots = houses(), np.random.default_rng(1).random((2, 600))
    real["cellar"] = real.cellar.mask(real.cellar == 0 if blank == "is zero" else lots[0] < 0.2)
    if blank != "is zero":
        real["living"] = real.living.mask(lots[0 if blank == "hides the total" else 1] < 0.2)
    made = town.fit(real, numeric="living,above,cellar", **QUICK).sample(4, seed=1)
    assert adds_up(made.fillna({"cellar": 0}) if blank == "is zero" else made.dropna()).all()
    gaps = [side[["living", "cellar"]].isna().value_counts(normalize=True) for side in (real, made)]
    assert {*gaps[0].index} == {*gaps[1].index} and (gaps[0] - gaps[1]).abs().max() < 0.1
