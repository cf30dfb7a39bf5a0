"""What never occurs in the records, or is ruled out by --rule, occurs in no synthetic row."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import geosynth
from geosynth.model.rules.rulebook import RuleBook
from geosynth.model.rules.stated import stated_rules
from geosynth.options import RUN, resolve
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.reading.study import prepare
from tests import town
from tests.io.read.test_awkward import AREA, FOLDER
from tests.model.rules.test_sums import awkward
from tests.model.time.test_rules import QUICK, people, rules_of

MARKS = {"categorical": "sex,manner,grade", "numeric": "age,hours,first-aid (min)", "time": "when"}


def deaths(size=500, seed=0):
    def sometimes(values, rng):
        return pd.Series(values).mask(rng.random(size) < 0.1)

    real = people(
        size,
        seed,
        sex=lambda _, rng: rng.choice(["f", "m"], size),
        manner=lambda _, rng: sometimes(rng.choice(["accident", "suicide", "not known", "0-17"], size), rng),
        grade=lambda _, rng: rng.choice([2, 5, 10], size),
        hours=lambda _, rng: sometimes(rng.integers(0, 6, size) / 10, rng),
    )
    return real.assign(**{"first-aid (min)": real.age % 7})


def plan_of(points, area=town.AREA, **options):
    settings = resolve({"area": area, **options}, RUN)
    return Plan.of(prepare(points, settings), settings)


@pytest.fixture(scope="module")
def study():
    return plan_of(deaths(), **MARKS).study


@pytest.mark.parametrize(
    ("rule", "broken"),
    [
        ('manner == "suicide" -> age >= 10', "manner == 'suicide' and age < 10"),
        ("Manner = SUICIDE => 10 < age", "manner == 'suicide' and age <= 10"),
        ("age < 16 -> hours is missing", "age < 16 and hours.notna()"),
        ("hours is not missing -> 16 <= age <= 66", "hours.notna() and (age < 16 or age > 66)"),
        ("sex == f and age > 50 -> hours != 0.3", "sex == 'f' and age > 50 and hours == 0.3"),
        ("manner in ('not known', 0-17) -> sex == m", "manner in ('not known', '0-17') and sex != 'm'"),
        ("manner not in [suicide] -> hours > 0", "manner.notna() and manner != 'suicide' and hours == 0"),
        ("sex == m -> manner == accident", "sex == 'm' and manner.notna() and manner != 'accident'"),
        ("manner is missing or age in (3, 4) -> sex != f", "(manner.isna() or age in (3, 4)) and sex == 'f'"),
        ("not (sex == f & grade >= 5)", "sex == 'f' and grade >= 5"),
        ("sex == f -> when <= 2020-06-30", "sex == 'f' and when >= '2020-07-01'"),
        ("when > 2020-06-30 12:00 -> age > 5", "when > '2020-06-30 12:00' and age <= 5"),
        ("first-aid (min) > 3 -> `age` >= 20", "age % 7 > 3 and age < 20"),
        ("hours is known and sex == f", "hours.isna() or sex != 'f'"),
        ("age - 2 * grade == first-aid (min) + 1", "age - 2 * grade != age % 7 + 1"),
    ],
)
def test_a_rule_means_what_pandas_makes_of_it(study, rule, broken):
    table, frame = study.records.table, study.marks.decode(study.records)
    broken = frame.eval(broken, engine="python").to_numpy(bool)
    with pytest.raises(geosynth.InputError, match=f"broken by {broken.sum()} real record"):
        stated_rules([rule], study.marks, table)
    stated_rules([rule], study.marks, table[~broken])


@pytest.mark.parametrize("seed", range(10))
def test_marks_that_are_drawn_within_their_limits_keep_a_condition_in_any_order(study, seed):
    rng, table = np.random.default_rng(seed), study.records.table
    rule = "sex == f and manner in (suicide, accident) and hours is known -> age >= 40 and grade == 5"
    frame = study.marks.decode(study.records)
    bound = frame.eval("sex == 'f' and manner in ('suicide', 'accident') and hours.notna()", engine="python")
    keeps = (~bound | ((frame.age >= 40) & (frame.grade == 5))).to_numpy()
    book = RuleBook(constraints=tuple(stated_rules([rule], study.marks, table[keeps])))
    *earlier, last = rng.permutation(5).tolist()
    if last < 3:
        is_open = book.levels(last, earlier, table)[0][table[:, last].astype(int), np.arange(len(table))]
    else:
        (low, high, known, missing), values = book.limits(last, earlier, table), table[:, last]
        is_open = np.where(np.isnan(values), missing, known & (low <= values) & (values <= high))
    assert (is_open == keeps).all() and (book.broken(table) != keeps).all()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("", "no comparison"),
        ("sex == f ->", "no comparison"),
        ("sex == f -> age > 1 -> age > 2", "should end"),
        ("(sex == f -> age > 1", "closing bracket"),
        ("(" * 500, "too deeply"),
        ("sex in f", "list in brackets"),
        ("manner == suicid -> age > 1", "Did you mean 'suicide'"),
        ("maner == suicide -> age > 1", "Did you mean 'manner'"),
        ("manner > suicide", "they have none"),
        ("sex == f -> age > hours", "two columns"),
        ("sex == f -> age == old", "nor a value"),
        ("age == hours + height", "neither a column"),
        ("age == hours * grade", "neither a column"),
        ("age == hours +", "neither a column"),
        ("age == hours + manner", "numbers, times or flags"),
        ("age == hours + age", "each of them once"),
        ("age + hours <= 200", "on its own"),
        ("sex == f -> age == __import__('pathlib').Path('ran').touch()", "nor a value"),
    ],
)
def test_a_bad_condition_or_sum_is_refused_and_never_run(study, rule, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(geosynth.InputError, match=message):
        stated_rules([rule], study.marks, study.records.table)
    assert not list(tmp_path.iterdir())


STATED = [
    "manner == suicide -> age >= 30",
    "sex == f -> manner != accident",
    "age > 70 and sex == m -> hours is missing",
    "hours == 0 -> when >= 2020-01-01",
    "total == age + 10 * hours",
]
BROKEN = (
    "(manner == 'suicide' and age < 30) or (sex == 'f' and manner == 'accident')"
    " or (age > 70 and sex == 'm' and hours.notna()) or (hours == 0 and when < '2020-01-01')"
    " or abs(total - age - 10 * hours) > 1e-6"
)


def is_broken(table):
    return table.eval(BROKEN, engine="python")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "options"),
    [
        (100, {}),
        (100, {"numeric": "total,hours,age", "categorical": "manner,sex"}),
        (100, {"synthesize": "manner,hours,total,when"}),
        (6000, {"epsilon": 10, "finest_scale": None}),
    ],
)
def test_stated_rules_hold_where_none_would_be_found(size, options, tmp_path):
    real = deaths(size).assign(total=lambda table: table.age + 10 * table.hours)
    real = real[~is_broken(real)]
    options = {"categorical": "sex,manner", "numeric": "age,hours,total", "time": "when", **QUICK, **options}
    if "epsilon" not in options:
        options["min_count"] = 1
        assert is_broken(town.fit(real, **options).sample(4, seed=1)).any()
    town.fit(real, **options, rule=STATED).save(tmp_path / "model")
    model = geosynth.load(tmp_path / "model")
    made = model.sample(4, seed=1)
    assert not is_broken(made).any() and made.total.notna().mean() > 0.4
    assert (made.manner == "suicide").any() and (made.age < 30).any()
    assert STATED[0] in repr(model) and "suicide" not in " ".join(model._fitted.codebook.limits_of_marks)


def test_under_epsilon_a_bad_rule_is_refused_and_a_lost_label_is_told():
    real, options = deaths(3000), {"categorical": "manner", "numeric": "age", "epsilon": 10}
    with pytest.raises(geosynth.InputError, match="nor a value"):
        prepare(real, resolve({"area": town.AREA, **options, "rule": "manner == a -> age > b"}, RUN))
    plan = plan_of(real, **options, rule="manner == duel -> age > 18")
    assert any("label that is not released" in note.text for note in plan.notes)


def test_a_total_that_follows_from_real_columns_is_said_to_be_real():
    real = deaths().assign(total=lambda table: table.age + table.grade)
    notes = plan_of(real, numeric="age,grade,total", synthesize="location,total").notes
    assert any(note.warning and "'total' follows from columns that stay real" in note.text for note in notes)


def followers():
    flags = pd.DataFrame(
        np.eye(3, dtype=int)[np.random.default_rng(1).integers(3, size=500)], columns=[*"abc"]
    )
    real = deaths().join(flags)
    return real.assign(
        total=real.age + real.grade,
        band=np.where(real.age < 40, "young", "old"),
        weekday=real.when.dt.day_name(),
        passed=real.grade > 2,
        pay=real.grade * 1100,
    )


@pytest.mark.parametrize(
    ("follower", "marks"),
    [
        ("total", {"numeric": "age,grade,total"}),
        ("c", {"categorical": "a,b,c"}),
        ("band", {"categorical": "band", "numeric": "age"}),
        ("weekday", {"categorical": "weekday", "time": "when"}),
        ("passed", {"categorical": "grade,passed"}),
        ("pay", {"categorical": "grade", "numeric": "pay"}),
    ],
)
def test_recipients_are_told_of_any_column_that_real_ones_fix_and_it_is_never_all(follower, marks):
    model = town.fit(followers(), **marks, synthesize=f"location,{follower}", **QUICK)
    assert follower in model._fitted.codebook.kept
    assert (
        model.sample(1, seed=1)[follower].value_counts().to_dict()
        == followers()[follower].value_counts().to_dict()
    )
    with pytest.raises(geosynth.InputError, match="would be released as they are"):
        town.fit(followers(), **marks, synthesize=follower, **QUICK)


def test_a_column_that_real_ones_only_narrow_is_not_said_to_be_real():
    real = followers().assign(died=np.arange(500) < 40)
    real["cause"] = real.grade.astype(str).where(real.died, "none")
    marks = {"categorical": "died,band,a,cause,b,c", "numeric": "age", "synthesize": "age,cause,b,c"}
    assert town.fit(real, **marks, **QUICK)._fitted.codebook.kept == ["location", "died", "band", "a"]


@pytest.mark.parametrize(
    ("rule", "is_broken"),
    [("age < 85", True), ("age < hours", True), ("sex == m -> age < 85", True), ("age < 120", False)],
)
def test_a_censored_value_can_break_a_stated_rule(rule, is_broken):
    real = deaths().assign(
        age=lambda table: table.age.clip(upper=80).astype(str), hours=85 + np.arange(500) % 3
    )
    real.loc[real.index[real.sex == "m"][:20], "age"] = "90+"
    with pytest.raises(geosynth.InputError, match="by 20 real records") if is_broken else nullcontext():
        assert plan_of(
            real, categorical="sex", numeric="age,hours", rule=rule
        ).specification.rules.constraints


# What is found.


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, -1])
def test_children_neither_work_nor_are_widowed_and_readings_are_missing_together(step):
    numeric = ["age", "hours_worked", "systolic", "diastolic"][::step]
    real, made = awkward("structural_missing.csv", categorical="marital", numeric=numeric)
    children = made[made.age < 16]
    assert children.hours_worked.isna().all() and children.marital.isna().all()
    assert (made.systolic.isna() == made.diastolic.isna()).all()
    assert abs(len(children) / len(made) - (real.age < 16).mean()) < 0.05
    assert (made[numeric].isna().mean() - real[numeric].isna().mean()).abs().max() < 0.06


@pytest.mark.slow
def test_children_whose_age_stays_real_do_not_work_either():
    marks = {"categorical": "marital", "numeric": "age,hours_worked"}
    made = awkward("structural_missing.csv", **marks, synthesize="marital,hours_worked")[1]
    assert made.hours_worked[made.age < 16].isna().all() and made.marital[made.age >= 16].notna().all()


@pytest.mark.parametrize("step", [1, -1])
def test_no_child_dies_by_suicide_although_the_children_are_few(step):
    labels = ["race", "sex", "manner", "alcohol", "drug"][::step]
    plan = plan_of(FOLDER / "interaction.csv", AREA, categorical=labels, numeric="age")
    table, marks = plan.study.records.table, plan.study.marks
    suicides = table[table[:, labels.index("manner")] == marks.find("manner").code("suicide")]
    assert np.allclose(plan.specification.rules.limits(5, range(5), suicides).low, 16)
    assert any("a lower limit for 'suicide'" in text for text in plan.facts().values())


def test_a_number_that_is_zero_for_children_stays_so():
    real = people(
        smoked=lambda table, rng: rng.integers(1, 30, 600) * (table.age > 15) * (rng.random(600) < 0.5)
    )
    assert rules_of(real, numeric="age,smoked") == ["age keeps to a range where smoked is above zero"]
    assert rules_of(real, numeric="age,smoked", drop_rule="age,smoked") == []
    made = town.fit(real, numeric="age,smoked", **QUICK).sample(4, seed=1)
    assert (made.smoked[made.age <= 15] == 0).all() and (made.age <= 15).mean() > 0.1


def test_a_zero_that_few_have_keeps_to_the_range_of_the_other_values():
    real = people(hours=lambda table, rng: pd.Series(rng.integers(1, 40, 600)).where(table.age > 15))
    real.loc[real.index[real.age > 15][:25], "hours"] = 0
    plan = plan_of(real, numeric="age,hours")
    assert plan.specification.rules.broken(np.array([[9, 0], [9, 30], [9, np.nan], [50, 0]])).tolist() == [
        True,
        True,
        False,
        False,
    ]


def test_a_wide_file_of_unrelated_columns_has_next_to_no_rules():
    """Of its 1,000 pairs of a side and an end, dozens lack a few people by chance."""
    rng, size = np.random.default_rng(0), 3000
    shapes = [
        rng.normal(size=size),
        rng.lognormal(0, 1.5, size),
        rng.pareto(1.5, size),
        rng.poisson(1.2, size),
    ]
    numbers = {f"n{one}": rng.permutation(shapes[one % 4]).round(2) for one in range(12)}
    labels = {f"c{one}": rng.choice(2 + one, size, p=rng.dirichlet(np.full(2 + one, 3))) for one in range(8)}
    real = town.frame(town.places(rng, size), **numbers, **labels)
    real = real.assign(n0=real.n0.mask(rng.random(size) < 0.1), n1=real.n1.mask(rng.random(size) < 0.01))
    assert len(rules_of(real, categorical=[*labels], numeric=[*numbers])) <= 1


def test_a_few_people_apart_from_the_rest_make_no_rule():
    """That none of ten children has a label is a fact about ten children."""

    def found(children):
        real = people(label=lambda table, rng: rng.choice(["a", "b"], 600))
        real["age"] = np.random.default_rng(1).integers(30, 50, 600)
        real.loc[: children - 1, ["age", "label"]] = 2, "a"
        return rules_of(real, categorical="label", numeric="age")

    assert found(10) == [] and len(found(20)) == 1
