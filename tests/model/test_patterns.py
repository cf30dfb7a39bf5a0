"""A mark's interactions and thresholds: the true ones survive, and none is about a few people."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from geosynth.model.marks.coding import Coding
from geosynth.model.marks.design import PLACE, Design, Sources
from geosynth.model.marks.factors import NEIGHBOURHOOD, THRESHOLD, Candidates, of_place
from geosynth.model.marks.search import Pattern, Search
from geosynth.pipeline.rasters import posterior_maps
from geosynth.protection import influence
from geosynth.protection.influence import PATTERN_PRICE
from tests import town
from tests.io.read.test_awkward import AREA, FOLDER
from tests.model.problems import MESH

OPEN = -np.inf, np.inf
QUICK = {"draws": 10, "finest_scale": 1500}
CLASSES = 6


def candidates_of(rng, size):
    """Column 0 is a label of four levels, 1 an age that can be missing, and 2 a covariate."""
    label, age = (
        rng.integers(4, size=size),
        np.where(rng.random(size) < 0.1, np.nan, rng.integers(18, 80, size)),
    )
    values, xy = np.column_stack([label, age, rng.normal(size=size)]), rng.uniform(0, 500, (size, 2))
    marks = {0: Coding.categorical(label, 4, False), 1: Coding.numeric(age, 0, OPEN)}
    return Candidates.of(marks, range(2, 3), of_place(MESH), Sources(values, MESH.interpolation(xy))), xy


def search(candidates, classes, rng):
    """From a fit in which the classes have the same odds for all."""
    counts, each = np.bincount(classes, minlength=CLASSES) + 0.01, np.eye(CLASSES)
    loadings = np.vstack([each, np.cumsum(each, axis=0)[1:-2]]).astype(np.float32)
    known = [Pattern((), one) for one in range(CLASSES)]
    weights, log_odds = np.ones(len(classes), np.float32), np.tile(np.log(counts)[:, None], len(classes))
    return Search(candidates, classes, weights, loadings, known, PATTERN_PRICE, 99).patterns(log_odds, rng)


def classes_of(log_odds, rng):
    return (softmax(log_odds, axis=1).cumsum(axis=1) < rng.random((len(log_odds), 1))).sum(axis=1)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.integers(30, 200))
def test_designs_and_sums_agree_with_the_plain_products(seed, size):
    rng = np.random.default_rng(seed)
    candidates, _ = candidates_of(rng, size)
    every = np.vstack([own.at(candidates.records) for own in candidates.factors])
    products = [tuple(rng.integers(len(every), size=depth).tolist()) for depth in (0, 1, 1, 2, 3, 3)]
    design = Design.of(candidates.factors, products)
    np.testing.assert_allclose(
        design.at(candidates.records), [every[[*own]].prod(axis=0) for own in products], 1e-5
    )
    only_label = [number for number, own in enumerate(products) if not candidates.source[[*own]].any()]
    assert design.within(np.array([0])).tolist() == only_label
    values, exact = rng.normal(size=(3, size)).astype(np.float32), candidates.source != PLACE
    plain, squared = candidates.sums(values, (1, 2))
    np.testing.assert_allclose(plain, every @ values.T, atol=1e-3)
    np.testing.assert_allclose(squared[exact], every[exact] ** 2 @ values.T, atol=1e-3)


def test_a_missing_value_is_on_neither_side_of_a_threshold():
    candidates, _ = candidates_of(np.random.default_rng(0), 500)
    thresholds = np.flatnonzero((candidates.source == 1) & (candidates.kind == THRESHOLD))
    below, above = np.split(candidates.at([(one,) for one in thresholds]), 2)
    assert (below + above == np.isfinite(candidates.records.values[:, 1])).all()


def test_a_threshold_within_one_label_is_found_where_it_lies():
    rng = np.random.default_rng(1)
    candidates, _ = candidates_of(rng, 6000)
    label, age, _ = candidates.records.values.T
    truth = (label == 2) & (age >= 65)
    found = search(candidates, classes_of(np.outer(truth, [0, 0, 0, 0, 3, 3]), rng), rng)
    predictors = candidates.at([one.product for one in found])
    assert max(np.corrcoef(truth, one)[0, 1] for one in predictors) > 0.95


def test_a_pattern_of_one_neighbourhood_is_found():
    rng = np.random.default_rng(2)
    candidates, xy = candidates_of(rng, 4000)
    truth = (candidates.records.values[:, 0] == 1) & (xy[:, 0] < 200)
    found = search(candidates, classes_of(np.outer(truth, [3, 0, 0, 0, 0, 0]), rng), rng)
    assert any(NEIGHBOURHOOD in candidates.kind[[*one.product]] and len(one.product) > 1 for one in found)


def test_noise_seldom_has_a_pattern():
    """Of 300 such files, one had a pattern."""
    rngs = map(np.random.default_rng, range(10))
    assert (
        sum(len(search(candidates_of(rng, 1500)[0], rng.integers(CLASSES, size=1500), rng)) for rng in rngs)
        <= 2
    )


@pytest.mark.parametrize(("people", "shows"), [(9, False), (30, True)])
def test_a_few_outliers_get_no_pattern_however_odd_they_are(people, shows):
    """They alone have the last class, and all are 79 years old. In a likelihood ratio, nine would gain 36."""
    rng = np.random.default_rng(3)
    candidates, _ = candidates_of(rng, 4000)
    classes = rng.integers(CLASSES - 1, size=4000)
    classes[np.flatnonzero(candidates.records.values[:, 1] == 79)[:people]] = CLASSES - 1
    assert any(one.direction == CLASSES - 1 for one in search(candidates, classes, rng)) == shows


def test_a_class_is_cut_where_a_label_changes_sharply_and_nowhere_else():
    rng = np.random.default_rng(4)
    age = rng.integers(0, 60, 6000).astype(float)
    coding = Coding.numeric(age, 0, OPEN)
    edge = next(
        one for one in range(25, 40) if np.ptp(coding.classes[coding.part_of(np.array([one - 1, one]))]) == 0
    )
    banded = coding.divided_by([((age >= edge) ^ (rng.random(6000) < 0.05)).astype(int)], age)
    assert len(banded.class_counts) == len(coding.class_counts) + 1
    assert np.ptp(banded.classes[banded.part_of(np.array([edge - 1, edge]))]) == 1
    smooth = coding.divided_by([(age + rng.normal(0, 10, 6000) > 30).astype(int)], age)
    np.testing.assert_array_equal(smooth.classes, coding.classes)


def wide_town(size, effect):
    """Income rises with age by `effect` among women. So many other numbers leave no room for all pairs."""
    rng = np.random.default_rng(5)
    numbers = {name: rng.normal(size=size).round(2) for name in ("age", "a", "b", "c", "d", "noise")}
    real = town.frame(town.places(rng, size), female=rng.integers(2, size=size), **numbers)
    # The noise has no part in the effect, so the real estimate is the true one for any seed.
    noise = smf.ols("noise ~ age * female", real).fit().resid
    return real.assign(income=(effect * real.age * real.female + noise).round(2))


def synthetic_effect(real, **options):
    marks = {"categorical": ["female"], "numeric": ["age", "a", "b", "c", "d", "income"]}
    made = town.fit(real, **marks, **(QUICK | {"draws": 30}), **options).sample(30, seed=1)
    return smf.ols("income ~ age * female", made).fit().params["age:female"]


@pytest.mark.slow
def test_a_clear_interaction_survives_in_a_wide_file_and_only_through_the_search(monkeypatch):
    real = wide_town(1500, 0.6)
    assert synthetic_effect(real) == pytest.approx(0.6, abs=0.12)
    monkeypatch.setattr("geosynth.model.marks.search.PATTERN_PRICE", np.inf)
    assert synthetic_effect(real) < 0.3


@pytest.mark.slow
def test_a_weak_interaction_survives_in_a_wide_file_only_if_it_is_kept():
    """It is 2.5 standard errors. The mean of the replicates has a quarter of one."""
    real = wide_town(1500, 0.13)
    assert synthetic_effect(real, keep="income ~ age * female") == pytest.approx(0.13, abs=0.055)
    assert synthetic_effect(real) < 0.065


@pytest.mark.slow
@pytest.mark.parametrize("labels", ["race,sex,manner,alcohol,drug", "drug,alcohol,manner,sex,race"])
def test_the_awkward_interaction_survives_in_any_order(labels):
    real = pd.read_csv(FOLDER / "interaction.csv")
    made = town.fit(FOLDER / "interaction.csv", AREA, categorical=labels, numeric="age", **QUICK).sample(
        10, seed=1
    )

    def per_decade(table):
        fitted = smf.logit("yes ~ race * age", table.assign(yes=(table.drug == "yes").astype(int))).fit(
            disp=0
        )
        return 10 * fitted.params["race[T.b]:age"]

    assert per_decade(made) == pytest.approx(per_decade(real), abs=0.1)


@pytest.mark.slow
def test_a_total_predicts_the_marks_after_it():
    """Whether there is a surcharge depends on the total, which no single part decides."""
    rng = np.random.default_rng(6)
    real = town.frame(town.places(rng, 2000), **{name: rng.integers(1, 200, 2000) for name in "abc"})
    real["total"] = real.a + real.b + real.c
    real["fee"] = rng.integers(1, 10, 2000) + 50 * ((real.total > 250) & (real.total < 350))
    made = town.fit(real, numeric="a,b,c,total,fee", **QUICK).sample(3, seed=1)
    assert ((made.fee > 30) == ((made.total > 250) & (made.total < 350))).mean() > 0.95


def test_an_empty_design_has_no_predictors():
    records = candidates_of(np.random.default_rng(0), 40)[0].records
    assert Design.of([], []).at(records).shape == (0, 40)


def age_of_a_lone_woman_miner():
    """She is 90, and all others about 40. The job has too many labels to lead, so she has no small group."""
    rng = np.random.default_rng(7)
    real = town.frame(town.places(rng, 2100), sex=rng.choice(["f", "m"], 2100), job=np.arange(2100) % 35)
    real["age"] = rng.normal(40, 12, 2100).round()
    miners = np.flatnonzero(real.job == 0)
    real.loc[miners, "sex"], real.loc[miners[0], ["sex", "age"]] = "m", ("f", 90)
    model = town.fit(
        real, categorical="sex,job", numeric="age", keep="age ~ sex * C(job)", **QUICK | {"draws": 80}
    )
    return model.sample(80, seed=1).query("job == 0 and sex == 'f'").age.mean()


@pytest.mark.slow
def test_a_kept_interaction_leaves_no_effect_to_one_person(monkeypatch):
    assert age_of_a_lone_woman_miner() < 57
    monkeypatch.setattr(influence, "LEAST_WEIGHT", 1)
    assert age_of_a_lone_woman_miner() > 57


@pytest.mark.parametrize(("women", "hidden"), [(1, True), (3, True), (8, False)])
def test_who_is_singled_out_follows_the_size_of_the_cell_that_is_left(women, hidden):
    job, man = np.repeat([0, 1, 2], 100), np.tile(np.arange(100) >= 50, 3)
    man[women:50] = True
    given = np.vstack([np.ones(300), man, job == 1, job == 2])
    weights = influence.unless_singled_out(given, np.vstack([man * (job == one) for one in range(3)]))
    assert ((weights < 1) == ((job == 0) & ~man & hidden)).all()


def later_by(**options):
    """In years: how much later the old smokers die than their age and their smoking would each have it."""
    rng = np.random.default_rng(8)
    real = town.frame(
        town.places(rng, 2000), smoker=rng.integers(2, size=2000), age=rng.integers(20, 90, 2000)
    )
    along = rng.random(2000) ** np.where(real.smoker.astype(bool) == (real.age >= 55), 0.6, 1 / 0.6)
    real["died"] = pd.Timestamp("2015-01-01") + pd.to_timedelta((3650 * along).astype(int), "D")
    made = town.fit(real, categorical="smoker", numeric="age", time="died", **QUICK, **options).sample(
        10, seed=1
    )
    return [
        smf.ols("died.dt.year ~ smoker * I(age >= 55)", one).fit().params.iloc[-1] for one in (real, made)
    ]


@pytest.mark.slow
def test_an_interaction_that_bears_on_a_date_survives_through_the_search_or_by_being_kept(monkeypatch):
    real, made = later_by()
    assert made / real > 0.7
    monkeypatch.setattr("geosynth.model.marks.search.PATTERN_PRICE", np.inf)
    assert later_by()[1] / real < 0.25
    assert later_by(keep="died ~ smoker * age")[1] / real > 0.5


def test_a_total_has_a_map_of_its_mean():
    rng = np.random.default_rng(9)
    real = town.frame(town.places(rng, 300), a=rng.integers(1, 200, 300), b=rng.integers(500, 700, 300))
    model = town.fit(real.assign(total=real.a + real.b), numeric="total,a,b", **QUICK)
    means = posterior_maps(model._fitted).marks
    assert list(means) == ["total", "a", "b"]
    np.testing.assert_allclose(means["total"], means["a"] + means["b"], rtol=1e-4)
