"""The model of whole units: what it keeps of them, and what it must not."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import geosynth
from geosynth.model.marks.coding import Coding
from geosynth.model.marks.design import Sources
from geosynth.model.marks.factors import Candidates
from geosynth.model.marks.search import Pattern, Search
from geosynth.model.rules.limits import Limits
from geosynth.model.units import later
from geosynth.model.units.changes import Change
from geosynth.model.units.linking import SortKey, Units
from geosynth.model.units.rules import UnitRules
from geosynth.protection.bins import Bins
from geosynth.protection.influence import unless_singled_out
from geosynth.records import Records
from tests import units
from tests.chance import FALSE_ALARM
from tests.units import AREA, OF_HOUSEHOLDS, OF_VISITS, SIDE, WEST

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")


def fitted(real, **options):
    return geosynth.fit(real, AREA, finest_scale=1500, draws=10, seed=1, workers=1, **options)


def in_units(rng, sizes, **columns):
    """Each column is a function of the rows' units and positions."""
    own = Units(np.empty((sum(sizes), 0)), np.asarray(sizes))
    table = {"id": own.unit, **{name: make(own.unit, own.position) for name, make in columns.items()}}
    return units.on_the_map(table, rng.uniform(0, SIDE, (len(sizes), 2))[own.unit])


@pytest.fixture(scope="module")
def homes():
    real = units.households(np.random.default_rng(1), 1500)
    return real, (model := fitted(real, **OF_HOUSEHOLDS)), model.sample(10, seed=1)


def beside_head(table, relation):
    """Those rows, and their heads' in the same order."""
    rows = table[table.relation == relation].set_index("household")
    return rows, table[table.relation == "head"].set_index("household").loc[rows.index]


def test_the_dry_run_names_what_is_shared_and_the_order(homes):
    facts = dict(homes[1]._fitted.facts)
    assert facts["Shared marks"] == "tenure, income"
    assert facts["Rows drawn"] == "in order of relation, then age (highest first)"


def test_a_household_has_one_point_one_tenure_one_head_and_one_partner_at_most(homes):
    made = homes[2].assign(x=homes[2].geometry.x)
    assert (made.groupby("household")[["x", "tenure", "income", "replicate"]].nunique() == 1).all(axis=None)
    roles = pd.crosstab(made.household, made.relation)
    assert (roles["head"] == 1).all() and roles.partner.max() == 1 and roles.child.max() > 1


def test_sizes_are_kept_by_place_and_by_label(homes):
    def sizes(table):
        rows = table.groupby("household").household.transform("size")
        first = table.assign(rows=rows, east=table.geometry.x > WEST + SIDE / 2).drop_duplicates("household")
        return first.groupby(["east", "tenure"]).rows

    real, made = sizes(homes[0]), sizes(homes[2])
    assert np.ptp(real.mean()) > 8 * real.sem().max()
    assert (abs(made.mean() - real.mean()) < 2.5 * real.sem()).all()


def test_ages_and_sexes_go_together_as_they_do_in_the_real_households(homes):
    (partner, head), (child, parent) = (beside_head(homes[2], one) for one in ("partner", "child"))
    # Strangers' ages differ with an sd of 22, and a real couple's with one of 3.
    assert (head.age - partner.age).std() < 4.5 and (head.sex == partner.sex).mean() < 0.02
    assert (parent.age - child.age).between(18, 42).mean() > 0.9
    assert stats.ks_2samp(homes[0].age, homes[2].age).statistic < 0.025


def sharing_a_language(table):
    child, head = beside_head(table, "child")
    return (child.language == head.language).mean()


def test_rare_labels_run_in_families(homes):
    assert sharing_a_language(homes[2]) == pytest.approx(sharing_a_language(homes[0]), abs=0.11)


@pytest.mark.slow
def test_rare_labels_would_not_without_the_odds_of_repeating(monkeypatch):
    real = units.households(np.random.default_rng(2), 400)
    kept = sharing_a_language(fitted(real, **OF_HOUSEHOLDS).sample(5, seed=1))
    monkeypatch.setattr(UnitRules, "_likeness", lambda self, column: [])
    assert sharing_a_language(fitted(real, **OF_HOUSEHOLDS).sample(5, seed=1)) < 0.5 < 0.6 < kept


@pytest.mark.slow
def test_visits_keep_their_order_gaps_weekdays_seasons_and_end():
    real = units.visits(np.random.default_rng(3), 1500)
    made = fitted(real, **OF_VISITS).sample(5, seed=1)
    gaps, own = (table.groupby("patient").day.diff().dt.days.dropna() for table in (real, made))
    assert own.min() >= 1 and stats.ks_2samp(gaps, own).statistic < 0.04
    assert (own == 28).mean() == pytest.approx((gaps == 28).mean(), abs=0.04)
    again, real_again = made.loc[own.index], real.loc[gaps.index]
    assert again.day.dt.day_of_week.max() == 4 and made.day.max() <= real.day.max()
    assert (
        stats.ks_2samp(
            again.day.astype("datetime64[s]").astype(int), real_again.day.astype("datetime64[s]").astype(int)
        ).statistic
        < 0.04
    )
    flu = again.cause.eq("flu").groupby(again.day.dt.month.isin([12, 1, 2])).mean()
    assert flu[True] > 0.42 and flu[False] < 0.28
    assert made.groupby("patient").height.std().mean() < 0.7  # 0.45 in truth, and 9 between patients
    assert len(made) / 5 == pytest.approx(len(real), rel=0.05)


def test_columns_that_count_or_number_the_rows_stay_exact_and_so_does_a_role_in_any_order():
    rng = np.random.default_rng(4)
    sizes = rng.integers(1, 5, 400)
    real = in_units(
        rng,
        sizes,
        members=lambda unit, _: sizes[unit],
        band=lambda unit, _: np.where(sizes[unit] > 2, "large", "small"),
        line=lambda _, position: position + 1,
        role=lambda unit, position: np.where(position == rng.integers(sizes)[unit], "driver", "passenger"),
        licence=lambda _, position: np.where(position == 0, rng.normal(20, 5, len(position)), np.nan),
    )
    marks = {"categorical": ["band", "role"], "numeric": ["members", "line", "licence"]}
    made = fitted(real, **marks, linked="id").sample(3, seed=1)
    size = made.groupby("id").id.transform("size")
    assert (made.members == size).all() and (made.band.eq("large") == (size > 2)).all()
    assert (made.line == made.groupby("id").cumcount() + 1).all()
    assert (made.role.eq("driver").groupby(made.id).sum() == 1).all()
    assert (made.licence.notna() == (made.line == 1)).all()


@pytest.fixture(scope="module")
def with_a_giant():
    """One unit of 150 rows, all of which have the same rare weight and a rash."""
    rng = np.random.default_rng(5)
    real = in_units(
        rng,
        [150, *rng.integers(1, 5, 300)],
        weight=lambda unit, _: np.where(unit == 0, 183.4, rng.normal(70, 9, len(unit)).round(1)),
        rash=lambda unit, _: np.where((unit == 0) | (rng.random(len(unit)) < 0.1), "yes", "no"),
    )
    return real, {"categorical": ["rash"], "numeric": ["weight"], "linked": "id"}


def highest_bin(model):
    return max(
        step.coding.bins.span[1] for step in model._fitted.process.later.sequence.steps if step.coding.bins
    )


def test_a_unit_of_a_rare_size_shows_neither_in_sizes_nor_in_values(with_a_giant):
    real, options = with_a_giant
    made = (model := fitted(real, **options)).sample(10, seed=1)
    assert made.groupby("id").size().max() == 4 and made.weight.max() < 110 and highest_bin(model) < 110
    assert made.rash[made.distance(real.geometry[0]) < 1000].eq("yes").mean() < 0.3


def test_it_would_show_if_its_rows_counted_as_people(with_a_giant, monkeypatch):
    every = Units.later_rows
    monkeypatch.setattr(Units, "later_rows", lambda self, most=None: every(self))
    assert highest_bin(fitted(with_a_giant[0], **with_a_giant[1])) >= 183.4


@pytest.mark.parametrize(("unit", "shows"), [(None, True), (np.arange(2000) // 20, False)])
def test_three_units_make_no_effect_and_no_pattern_however_many_rows_they_have(unit, shows):
    """The first 60 rows have a label of their own, and all of them the rare class."""
    rng, odd = np.random.default_rng(11), np.arange(2000) < 60
    classes = (odd | (rng.random(2000) < 0.1)).astype(int)
    records = Sources(odd[:, None].astype(float), sparse.csr_array((2000, 0)))
    coding = Coding.categorical(odd.astype(int), 2, ordered=False)
    candidates = replace(Candidates.of({0: coding}, range(0), None, records), unit=unit)
    assert len(candidates.main(0)) == 1 + shows
    loadings = np.array([[-0.5, 0.5]], np.float32)
    search = Search(candidates, classes, np.ones(2000, np.float32), loadings, [Pattern((), 0)], 10, 5)
    assert bool(search.patterns(np.log(np.tile([[0.87], [0.13]], 2000), dtype=np.float32), rng)) == shows


def test_rows_of_one_unit_do_not_hide_behind_each_other():
    unit = np.append(np.zeros(12, int), np.arange(1, 200))
    ones, own = np.ones((1, len(unit))), (unit == 0)[None]
    assert (unless_singled_out(ones, own) == 1).all()
    assert ((unless_singled_out(ones, own, unit) < 1) == own[0]).all()


@pytest.mark.slow
def test_a_region_with_few_second_rows_or_none_does_not_show_theirs(monkeypatch):
    taken, fit = [], later.LaterData.fit
    monkeypatch.setattr(
        later.LaterData, "fit", lambda self, *rest: taken.append(self.lot.sum()) or fit(self, *rest)
    )
    rng = np.random.default_rng(6)
    sizes = np.repeat([1, 2], [1500, 100])
    real = in_units(rng, sizes, age=lambda unit, _: rng.integers(20, 80, len(unit)))
    x = np.where(sizes[real.id] == 2, WEST + (real.geometry.x - WEST) / 10, real.geometry.x)
    x[-2:] = WEST + SIDE - 100
    real = real.set_geometry(gpd.points_from_xy(x, real.geometry.y), crs=AREA.crs)
    model = geosynth.fit(
        real, AREA, numeric=["age"], linked="id", region_size=500, draws=4, seed=1, workers=1
    )
    pairs = (made := model.sample(4, seed=1))[made.duplicated("id")]
    assert min(taken) == 100 and len(model._fitted.process.regions) > 2
    assert (pairs.geometry.x < WEST + SIDE / 4).mean() > 0.8


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ([1] * 40, {}, "'id' differs in every row"),
        ([40], {}, "'id' is the same in every row"),
        ([2] * 3 + [1] * 40, {}, "only 3 units have several rows.*--person"),
        ([2] * 40, {"family": {"age": "gaussian"}}, "only for a mark that a unit's rows share"),
    ],
)
def test_what_cannot_be_linked_is_refused(sizes, options, message):
    rng = np.random.default_rng(7)
    real = in_units(rng, sizes, age=lambda unit, _: rng.integers(20, 80, len(unit)))
    with pytest.raises(geosynth.InputError, match=message):
        fitted(real, numeric=["age"], linked="id", **options)


def test_units_at_several_places_are_told_of():
    rng = np.random.default_rng(8)
    real = in_units(rng, [2] * 40)
    real.loc[[1, 3, 5], "geometry"] = real.geometry[[10, 20, 30]].to_numpy()
    with pytest.warns(
        geosynth.GeosynthWarning, match="In 3 units of 40, the rows are at more than one place"
    ):
        made = fitted(real, linked="id").sample(1, seed=1)
    assert (made.geometry.x.groupby(made.id).nunique() == 1).all() and len(made) == 80


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=12), st.integers(1, 4), st.integers(0, 99))
def test_arranging_ignores_the_input_s_order_and_a_lot_takes_so_many_rows_of_each(sizes, most, seed):
    rng, person = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    records = Records(
        rng.random((len(person), 2)),
        rng.integers(2, size=(len(person), 1)),
        rng.integers(3, size=(len(person), 1)).astype(float),
        person,
    )
    order = [SortKey(1, descending=True)]
    (one, xy), (other, other_xy) = (
        Units.arrange(own, order) for own in (records, records.take(rng.permutation(len(person))))
    )
    assert np.array_equal(one.table, other.table) and np.array_equal(xy, other_xy)
    assert (np.diff(one.table[:, 1])[one.position[1:] > 0] <= 0).all()
    rows = one.later_rows(most)
    assert np.array_equal(
        np.bincount(one.unit[rows], minlength=len(sizes)), np.minimum(np.array(sizes) - 1, most)
    )
    assert one.position[rows].all() and set(one.later_rows(1)) <= set(rows)


def test_a_change_is_drawn_by_where_it_lands_as_brute_force_has_it():
    rng, factors = np.random.default_rng(9), np.array([1, 0, 3, 0.5, 2, 0, 1, 4.0])
    change = Change(0, 1, 0, np.arange(9) - 0.5, factors)
    bins = Bins(np.array([-1.0, 2]), np.array([1.0, 9]), 1.0, True, 0)
    coding = Coding(bins, np.array([5, 5]), np.arange(2), np.zeros(2), np.empty(0, int))
    table = np.ones((20_000, 2))
    limits = Limits.none(len(table))._replace(high=np.full(len(table), 6.2))
    means = np.array([factors[0:3].sum() / 3, factors[3:7].sum() / 8])
    np.testing.assert_allclose(change.allowed(coding, table, limits)[:, 0], means / means.max(), rtol=1e-6)
    landed = np.bincount(1 + change.draw(bins, np.full(len(table), 5.0), table, limits, rng).astype(int))
    assert np.flatnonzero(landed).tolist() == [3, 4, 6]
    assert stats.chisquare(landed[[3, 4, 6]], len(table) * factors[[3, 4, 6]] / 3.5).pvalue > FALSE_ALARM


def test_the_factors_of_a_change_are_recovered():
    """Values from 20 to 29 attract three times as many, whatever the step that leads there."""
    rng, steps = np.random.default_rng(10), np.arange(-8, 9)
    last = rng.integers(10, 40, 10_000)
    odds = np.exp(-abs(steps) / 4) * np.where((last[:, None] + steps) // 10 == 2, 3, 1)
    change = steps[
        (odds.cumsum(axis=1) < rng.random((len(last), 1)) * odds.sum(axis=1, keepdims=True)).sum(axis=1)
    ]
    values, changes = (
        Bins(low, low + width, 1.0, True, 0) for low, width in ((np.arange(0.0, 50, 10), 9), (steps * 1.0, 0))
    )
    factors = (
        Change(0, 1, 0)
        .fit_numbers(values, changes, np.column_stack([last, change]).astype(float))
        .factors[::2]
    )
    assert factors[2] / factors[[1, 3]] == pytest.approx([3, 3], rel=0.25)
