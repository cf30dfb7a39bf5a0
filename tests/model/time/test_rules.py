"""Rules that the records keep are found and kept, and no others are."""

import numpy as np
import pandas as pd
import pytest

import geosynth
from geosynth.cli import main
from geosynth.options import RUN, resolve
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.rasters import posterior_maps
from geosynth.pipeline.reading.study import prepare
from tests import epidemic, town
from tests.epidemic import REGISTER, START, days_from
from tests.io.read.test_awkward import AREA, FOLDER

QUICK = {"draws": 4, "finest_scale": 300}
BANDS = {"bins": [0, 18, 45, 65, 200], "right": False, "labels": ["0-17", "18-44", "45-64", "65+"]}


def rules_of(points, **options):
    settings = resolve({"area": town.AREA, **options}, RUN)
    facts = Plan.of(prepare(points, settings), settings).facts()
    return [text for name, text in facts.items() if name.startswith("Rule ")]


def people(size=600, seed=0, **columns):
    """Each of `columns` is a function of the table so far and a generator."""
    rng = np.random.default_rng(seed)
    when = days_from(rng, np.ones(1500), size) + pd.to_timedelta(rng.integers(1440, size=size), "min")
    points = town.frame(town.places(rng, size), age=rng.integers(0, 95, size), when=when)
    for name, make in columns.items():
        points[name] = make(points, rng)
    return points


def age_group(table, rng=None):
    return pd.cut(table.age, **BANDS).astype(str)


@pytest.fixture(scope="module")
def register():
    real = epidemic.register()
    model = town.fit(real, **REGISTER, draws=10)
    return real, model, model.sample(5, seed=1)


def test_every_row_keeps_every_rule(register):
    real, _, made = register
    assert (made.age_group == age_group(made)).all() and (made.code.str[0] == made.chapter).all()
    assert (made.weekday == made.onset.dt.day_name()).all()
    assert (made.years_resident <= made.age).all() and not (made.died < made.onset).any()
    assert (made.died.isna() == (made.outcome == "alive")).all()
    assert made.onset[made.test == "rapid"].min() >= pd.Timestamp("2020-01-01")
    ranges = real.groupby("test").result.agg(["min", "max"]).loc[made.test]
    assert made.result.between(ranges["min"].to_numpy(), ranges["max"].to_numpy()).all()


def test_the_rules_bend_no_distribution(register):
    real, _, made = register
    for name in REGISTER["categorical"]:
        shares = made[name].value_counts(normalize=True) - real[name].value_counts(normalize=True)
        assert shares.abs().max() < 0.04, name
    for name, by in ("age", "age_group"), ("years_resident", "age_group"), ("result", "test"):
        gaps = (made.groupby(by)[name].mean() - real.groupby(by)[name].mean()) / real.groupby(by)[name].std()
        assert gaps.abs().max() < 0.25, name


def test_a_label_that_follows_from_the_place_does_so_in_every_replicate(register):
    _, model, made = register
    east, north = (town.xy(made) - town.ORIGIN).T
    truth = np.where(east > 2500, "east", np.where(north > 2200, "north", "south"))
    assert (made.district == truth).mean() > 0.95
    assert (made.district == truth)[(np.abs(east - 2500) > 600) & (np.abs(north - 2200) > 600)].all()
    assert "district follows from the place" in repr(model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "expected"),
    [
        (lambda when: when.dt.year, "date"),
        (lambda when: when.dt.quarter, "month"),
        (lambda when: np.where(when.dt.day_of_week >= 5, "weekend", "week"), "weekday"),
        (
            lambda when: np.where(
                when.dt.day_of_year.between(172, 264) & (when.dt.year != 2020)
                | when.between("2020-06-21", "2020-09-22"),
                "summer",
                "rest",
            ),
            "day of the year",
        ),
        (
            lambda when: pd.cut(when.dt.hour, [-1, 5, 13, 21, 24], labels=list("nmen"), ordered=False),
            "time of day",
        ),
        (lambda when: (when.dt.day_of_week < 5) & when.dt.hour.between(9, 16), "weekday and hour"),
    ],
)
def test_labels_that_follow_from_a_time(label, expected):
    real = people(1500, label=lambda table, _: label(table.when))
    assert rules_of(real, categorical="label", time="when") == [f"label follows from the {expected} of when"]
    made = town.fit(real, categorical="label", time="when", **QUICK).sample(2, seed=1)
    assert (made.label == label(made.when)).mean() > 0.99


@pytest.mark.slow
def test_a_label_that_changes_at_a_date_keeps_its_other_rules():
    real = people(
        test=lambda table, _: np.where(table.when >= "2021-03-01", "new", "old"),
        result=lambda table, rng: np.round(rng.random(len(table)) * np.where(table.test == "new", 5, 100), 2),
    )
    made = town.fit(real, categorical="test", numeric="result", time="when", **QUICK).sample(4, seed=1)
    assert made.result[made.test == "new"].max() <= 5
    assert made.when[made.test == "old"].max() < made.when[made.test == "new"].min()


@pytest.mark.slow
def test_a_number_can_follow_from_a_time_too():
    real = people(hour=lambda table, _: table.when.dt.hour)
    made = town.fit(real, numeric="hour", time="when", **QUICK).sample(2, seed=1)
    assert (made.hour == made.when.dt.hour).all()


def test_unrelated_and_merely_correlated_columns_have_no_rules():
    for seed in range(5):
        real = town.town(800, seed).join(people(800, seed)[["when"]])
        real["weight"] = (real.age + np.random.default_rng(seed).normal(0, 12, 800)).round()
        assert rules_of(real, categorical="sex,tenure", numeric="age,weight", time="when") == []


def test_what_few_people_support_is_no_rule():
    """The six with a rare label are all old men. That is their secret, and not a rule."""
    real = people(sex=lambda table, rng: rng.choice(["f", "m"], len(table)), job=lambda table, _: "none")
    real.loc[real[(real.sex == "m") & (real.age > 70)].index[:6], "job"] = "judge"
    assert rules_of(real, categorical="sex,job", numeric="age") == []
    real = pd.concat([real, *[real[real.job == "judge"]] * 9]).assign(person=lambda table: table.index)
    assert rules_of(real, categorical="sex,job", numeric="age", person="person") == []
    assert len(rules_of(real, categorical="sex,job", numeric="age")) == 2


def test_no_end_of_a_range_is_one_records_value():
    real = people(test=lambda table, rng: rng.choice(["a", "b"], len(table)))
    real["result"] = np.random.default_rng(1).gamma(9, 1, 600).round(3) + 8 * (real.test == "b") * 1.25
    made = town.fit(real, categorical="test", numeric="result", **QUICK).sample(4, seed=1)
    assert made.result[made.test == "b"].min() >= real.result[real.test == "b"].nsmallest(5).max()


@pytest.mark.slow
@pytest.mark.parametrize("slips", [0.02, 0.1])
def test_slips_stay_about_as_rare_as_they_are_and_do_not_stall_the_chains(slips):
    def slipped(right, rng):
        return np.where(rng.random(len(right)) < slips, rng.permutation(right), right)

    real = people(
        2000,
        age_group=lambda table, rng: slipped(age_group(table), rng),
        code=lambda table, rng: rng.integers(30, size=len(table)),
        chapter=lambda table, rng: slipped(table.code % 4, rng),
    )
    model = town.fit(real, categorical="age_group,chapter,code", numeric="age", finest_scale=300, draws=40)
    made = model.sample(5, seed=1)
    for wrong in lambda side: side.age_group != age_group(side), lambda side: side.chapter != side.code % 4:
        assert 0.5 < wrong(made).mean() / wrong(real).mean() < 2
    assert model.convergence.rhat_max.max() < 1.5


@pytest.mark.slow
def test_a_label_that_is_nested_in_another_keeps_its_link_to_a_third():
    """The chapter's effects only repeat the rule, so the records cannot tell them from the intercepts."""
    real = people(
        1500,
        block=lambda table, rng: rng.integers(40, size=len(table)).astype(str),
        cause=lambda table, rng: rng.integers(8, size=len(table)),
        chapter=lambda table, rng: table.cause % 2,
        ward=lambda table, rng: np.where(rng.random(len(table)) < 0.2 + 0.07 * table.cause, "east", "west"),
    )
    model = town.fit(real, categorical="block,chapter,ward,cause", **QUICK | {"draws": 10})
    made = model.sample(10, seed=1)
    assert (made.chapter == made.cause % 2).all() and not model.convergence.set_index("part").poor[
        "mark cause"
    ]
    gaps = [side.groupby("ward").cause.mean().diff().iloc[-1] for side in (real, made)]
    assert gaps[1] == pytest.approx(gaps[0], abs=0.35) and gaps[0] < -0.9


def test_a_band_with_a_label_for_unknown_and_a_pooled_one():
    real = people(age_group=lambda table, rng: age_group(table).mask(rng.random(len(table)) < 0.1))
    real.loc[real.age.nlargest(3).index, "age_group"] = "90+"
    made = town.fit(real, categorical="age_group", numeric="age", **QUICK).sample(4, seed=1)
    known = made.dropna()
    assert (known.age_group == age_group(known)).all() and np.ptp(made.age[made.age_group.isna()]) > 60


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"synthesize": "age"},
        {"synthesize": "age_group,years"},
        {"synthesize": "location,when"},
        {"method": "paper", "knots": 12, "finest_scale": None},
    ],
)
def test_rules_hold_in_a_partial_synthesis_and_under_the_papers_method(options, short_chains):
    real = people(
        age_group=age_group,
        years=lambda table, rng: (table.age * rng.random(len(table))).astype(int),
        weekday=lambda table, _: table.when.dt.day_name(),
    )
    marks = {"categorical": "age_group,weekday", "numeric": "age,years", "time": "when"}
    made = town.fit(real, **marks, **(QUICK | options)).sample(2, seed=1)
    assert (made.age_group == age_group(made)).all() and (made.years <= made.age).all()
    assert (made.weekday == made.when.dt.day_name()).all()


@pytest.mark.slow
def test_a_stated_rule_holds_where_the_records_are_too_few_to_show_it():
    real = people(40, years=lambda table, rng: (table.age * rng.random(40)).astype(int) - 1)
    marks = {"numeric": "age,years", "time": "when"}
    assert rules_of(real, **marks) == []
    assert (town.fit(real, **marks, **QUICK).sample(4, seed=1).eval("years >= age")).any()
    made = town.fit(real, **marks, **QUICK, rule=["-1 <= Years < age", "when >= 2019-01-01"]).sample(
        4, seed=1
    )
    assert (made.years < made.age).all() and made.when.min() >= START


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("age", "no comparison"),
        ("age == 3", r"broken by \d+ real records"),
        ("age >= 18", r"broken by \d+ real records"),
        ("age <= when", "two different numbers"),
        ("age_group <= age", "--impossible"),
        ("height < 3", "names no column"),
        ("when > 12", "nor a value"),
        ("age < __import__('pathlib').Path('ran').touch()", "nor a value"),
    ],
)
def test_a_bad_rule_is_refused_and_never_run(rule, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(geosynth.InputError, match=message):
        rules_of(people(age_group=age_group), categorical="age_group", numeric="age", time="when", rule=rule)
    assert not list(tmp_path.iterdir())


def test_the_dry_run_lists_the_rules_of_the_awkward_files(capsys):
    numbers = "--numeric=age,years_resident,injured,serious"
    assert (
        main(
            [
                "run",
                str(FOLDER / "rules.csv"),
                f"--area={AREA}",
                "--categorical=sex,age_group",
                numbers,
                "--dry-run",
            ]
        )
        == 0
    )
    assert (
        main(["fit", str(FOLDER / "onset_and_death.csv"), f"--area={AREA}", "--time=onset,died", "--dry-run"])
        == 0
    )
    said = "".join(capsys.readouterr())
    for rule in "age_group is a band of age", "years_resident <= age", "serious <= injured", "onset <= died":
        assert rule in said


@pytest.mark.study
@pytest.mark.parametrize("slips", [0, 0.005])
def test_a_wide_table_of_deaths_converges_with_default_settings(slips):
    rng, size = np.random.default_rng(0), 12_000

    def slipped(right):
        return np.where(rng.random(size) < slips, rng.permutation(right), right)

    real = town.frame(town.places(rng, size), died=days_from(rng, np.ones(1460), size))
    real["age"], real["sex"] = rng.normal(72, 17, size).clip(0, 104).astype(int), rng.choice(["f", "m"], size)
    cause = rng.choice(24, size, p=(weights := 1 / np.arange(1, 25)) / weights.sum())
    cause = np.where(np.isin(cause, [5, 6]), 5 + (real.sex == "m"), cause)
    cause = np.where((real.age < 45) & (rng.random(size) < 0.6), 3, cause)
    real["cause"] = np.where((real.died > "2020-03-10") & (rng.random(size) < 0.12), 24, cause)
    real["age_group"], real["chapter"] = slipped(age_group(real)), slipped(real.cause % 6)
    real["manner"] = slipped(np.where(real.cause % 6 == 3, "accident", "natural"))
    real["race"] = rng.choice(list("abcd"), size, p=[0.6, 0.25, 0.1, 0.05])
    labels = "sex,age_group,chapter,cause,manner,race"
    model = town.fit(real, categorical=labels, numeric="age", time="died", draws=None)
    assert not model.convergence.poor.any()


def test_the_steward_sees_which_labels_a_rule_binds_and_can_drop_it():
    def cause(table, rng):
        return np.where(
            table.sex == "male",
            rng.choice(["heart", "lung"], 600),
            rng.choice(["heart", "lung", "ovary"], 600),
        )

    points = people(sex=lambda _, rng: rng.choice(["female", "male"], 600), cause=cause, age_group=age_group)
    marks = {"categorical": ["sex", "cause", "age_group"], "numeric": ["age"]}
    band, never = "age_group is a band of age", "never go together: sex 'male' never with cause 'ovary'"
    assert rules_of(points, **marks) == [band, f"some labels of sex and cause {never}"]
    assert rules_of(points, **marks, drop_rule=["Cause, sex"]) == [band]
    assert rules_of(points, **marks, drop_rule=["age_group", "sex,cause"]) == []
    model = town.fit(points, **marks, **QUICK, drop_rule=["age_group"])
    assert "Rules dropped: age_group" in repr(model) and "ovary" not in " ".join(
        model._fitted.codebook.limits_of_marks
    )
    for wrong, words in (",", "a rule's marks"), ("sexx", "Did you mean 'sex'"):
        with pytest.raises(geosynth.InputError, match=words):
            rules_of(points, **marks, drop_rule=[wrong])


def test_a_number_that_a_label_never_has_still_has_a_map():
    points = people(
        job=lambda _, rng: rng.choice(["none", "some"], 600),
        hours=lambda table, rng: np.where(table.job == "some", rng.integers(20, 50, 600), np.nan),
    )
    marks = {"categorical": ["job"], "numeric": ["hours"]}
    assert rules_of(points, **marks)[0].endswith(": always missing for 'none'; never missing for 'some'")
    means = posterior_maps(town.fit(points, **marks, **QUICK)._fitted).marks["hours"]
    assert ((means > 25) & (means < 45)).all()
