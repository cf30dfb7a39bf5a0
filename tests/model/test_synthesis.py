"""What the replicates keep of a known truth."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from scipy.spatial import KDTree

import geosynth
from tests.town import AREA, CRS, MARKS, ORIGIN, SHAPE, fit, frame, places, town, xy


def close_pairs(points, radius):
    tree = KDTree(xy(points))
    return (tree.count_neighbors(tree, radius) - len(points)) / len(points) ** 2


def pair_ratio(synthetic, real, radius):
    return np.mean(
        [close_pairs(one, radius) for _, one in synthetic.groupby("replicate")], axis=0
    ) / close_pairs(real, radius)


# Both methods flatten the logistic slope, the default by about 7% and the paper's by 15%. Its interval then
# overlaps the real one by 0.75 ± 0.1 and 0.4 ± 0.07.
@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize(
    ("method", "error", "overlap"), [("default", 0.2, 0.3), ("paper", 0.27, 0.1)], ids=["default", "paper"]
)
def test_groups_places_and_marks_keep_their_relations(method, error, overlap):
    real = town(1200)
    before = real.copy()
    made = fit(real, **MARKS, method=method, draws=40).sample(40, seed=1)
    pd.testing.assert_frame_equal(real, before)
    assert list(made.columns) == ["sex", "tenure", "age", "replicate", "geometry"]
    assert made.crs == real.crs and made.age.dtype == real.age.dtype
    assert made.replicate.value_counts().to_dict() == dict.fromkeys(range(1, 41), 1200)
    assert made.intersects(SHAPE).all()
    assert len(np.unique(xy(made), axis=0)) == len(made)
    for formula, family in ("age ~ sex + east", "gaussian"), ("I(tenure == 'owner') ~ east", "binomial"):
        tables = (one.assign(east=(one.geometry.x - ORIGIN[0]) / 1500) for one in (made, real))
        pooled = geosynth.regress(formula, *tables, family=family)
        np.testing.assert_allclose(pooled.estimate, pooled.real, rtol=error)
        assert pooled.overlap.min() > overlap
    np.testing.assert_allclose(pair_ratio(made, real, np.array([200, 600, 1500])), 1, atol=0.15)


@pytest.mark.slow
def test_the_default_keeps_awkward_shapes_and_a_variance_that_changes_over_space():
    rng, size = np.random.default_rng(1), 2500
    at = places(rng, size)
    north, level = at[:, 1] > ORIGIN[1] + 2300, rng.normal(size=size)
    real = frame(
        at,
        price=np.round(np.exp(12 + np.where(north, 0.9, 0.3) * level), -2),
        floor=np.rint(np.exp(4.5 + 0.3 * (0.8 * level + 0.6 * rng.normal(size=size)))).astype(int),
        debt=np.where(rng.random(size) < np.where(north, 0.7, 0.2), 0, np.round(rng.gamma(2, 500, size), 2)),
        age=pd.array(np.rint(rng.normal(rng.choice([22, 70], size), 4)), "Int64"),
    )
    real.loc[rng.random(size) < np.where(north, 0.3, 0.02), "age"] = pd.NA
    made = fit(real, numeric=["price", "floor", "debt", "age"]).sample(20, seed=1)
    assert made.dtypes[:4].equals(real.dtypes[:4])
    for mark in "price", "floor", "debt", "age":
        assert (
            stats.ks_2samp(*(t[mark].dropna().astype(float) for t in (real, made)), method="asymp").statistic
            < 0.03
        )

    def figures(table):
        side = [table[table.geometry.y > ORIGIN[1] + 2800], table[table.geometry.y < ORIGIN[1] + 1800]]
        local = [[np.log(one.price).std(), (one.debt == 0).mean(), one.age.isna().mean()] for one in side]
        return [*np.ravel(local), np.log(table.price).corr(np.log(table.floor))]

    np.testing.assert_allclose(figures(made), figures(real), atol=0.08)


@pytest.mark.slow
def test_clumping_is_kept_but_not_where_it_was():
    rng, ratios = np.random.default_rng(2), []
    for seed in range(2):  # one fit's estimate of the clumping varies too much
        parents = rng.uniform(200, 5800, (900, 2)) + ORIGIN
        real = frame(np.repeat(parents, 3, axis=0) + rng.normal(0, 15, (2700, 2)))
        made = fit(real[real.within(SHAPE)], finest_scale=150, seed=seed).sample(10, seed=seed)
        assert close_pairs(real, 100) > 1.6 * np.pi * 100**2 / SHAPE.area
        ratios.append(pair_ratio(made, real, 100))
        on_parents = (KDTree(parents).query(xy(made))[0] < 30).mean()
        assert on_parents < 1.5 * 900 * np.pi * 30**2 / 5600**2
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("options", [{}, {"method": "paper", "knots": 12}], ids=["default", "paper"])
def test_a_group_of_one_an_empty_group_and_bounds(options):
    real = town(400)
    real["tenure"] = np.where(real.sex == "male", "owner", real.tenure)
    real["cause"] = np.where((real.sex == "female") & (real.index % 3 == 0), "a", "b")
    real.loc[real.index[real.sex == "male"][0], "cause"] = "a"
    marks = {"categorical": ["sex", "tenure", "cause"], "numeric": ["age"], "bounds": {"age": (35, 70)}}
    model = fit(real, **marks, **options, family={"age": "poisson"} if options else {}, draws=80)
    made = model.sample(80, seed=1)
    counts = made.groupby(["sex", "tenure", "cause"]).size() / 80
    assert 0.2 < counts["male", "owner", "a"] < 2.5
    assert len(made.query("sex == 'male' and tenure == 'renter'")) / 80 < 1
    assert made.age.between(35, 70).all() and made.age.nunique() > 30
    assert made.intersects(SHAPE).all()


@pytest.mark.slow
def test_many_columns_keep_their_dependence_and_their_rules():
    rng, size = np.random.default_rng(3), 1500
    at, columns = places(rng, size), {"c0": rng.integers(4, size=size)}
    for column in range(1, 8):
        columns[f"c{column}"] = np.where(
            rng.random(size) < 0.6, columns[f"c{column - 1}"], rng.integers(4, size=size)
        )
    columns["c7"] = np.where(at[:, 0] > ORIGIN[0] + 3000, 0, columns["c7"])
    real = frame(at, **columns).query("not (c0 == 0 and c1 == 1) and not (c1 == 2 and c6 == 3)")
    rules = [{"c0": 0, "c1": 1}, {"c1": "2", "c6": 3}]
    made = fit(real, categorical=list(columns), impossible=rules).sample(20, seed=1)
    assert made.query("(c0 == 0 and c1 == 1) or (c1 == 2 and c6 == 3)").empty

    def figures(table):
        agree = [(table[f"c{j}"] == table[f"c{j - 1}"]).mean() for j in range(1, 8)]
        return [*agree, (table.c7[table.geometry.x > ORIGIN[0] + 3800] == 0).mean()]

    np.testing.assert_allclose(figures(made)[:-1], figures(real)[:-1], atol=0.04)
    assert figures(made)[-1] > 0.85


@pytest.mark.slow
def test_periods_and_labels_by_place():
    real, rng = town(900), np.random.default_rng(4)
    late = real.geometry.y > ORIGIN[1] + 2300
    real["day"] = pd.Timestamp("2021-01-04") + pd.to_timedelta(
        rng.integers(0, 170, len(real)) + 180 * late, "D"
    )
    halves = [
        shapely.box(*(ORIGIN + np.array([x, 0])), *(ORIGIN + np.array([x + 3500, 6000]))) for x in (0, 3500)
    ]
    districts = AREA.iloc[[0, 0]].set_geometry(halves, crs=CRS).assign(name=["west", "east"])
    made = fit(real, period={"day": "week"}, by_place={"district": (districts, "name")}).sample(5, seed=1)
    assert ((made.district == "east") == (made.geometry.x > ORIGIN[0] + 3500)).all()
    week = made.day.astype(str).rank(pct=True)
    assert made.day.nunique() > 45
    assert week[made.geometry.y > ORIGIN[1] + 2800].mean() > 0.68
    assert week[made.geometry.y < ORIGIN[1] + 1800].mean() < 0.33


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
def test_any_crs_comes_back_as_it_went_in(crs):
    real = town(1200)
    made = fit(real.to_crs(crs), finest_scale=200).sample(10, seed=1)
    assert made.crs == crs
    assert made.to_crs(CRS).intersects(SHAPE.buffer(0.1)).all()
    assert pair_ratio(made.to_crs(CRS), real, 800) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("candidates", ["grid", "uniform"])
def test_candidates_can_be_fixed_points(candidates):
    made = fit(town(300), method="paper", knots=8, candidates=candidates, grid=12).sample(10, seed=1)
    assert 50 < len(np.unique(xy(made), axis=0)) <= 144
    assert made.intersects(SHAPE).all()


def test_the_smallest_files():
    real = town(12).assign(constant=3, one="x")
    made = fit(real, categorical=["one"], numeric=["constant", "age"]).sample(3, seed=1)
    assert len(made) == 36 and set(made.constant) == {3} and set(made.one) == {"x"}
    with pytest.raises(geosynth.InputError, match="too few"):
        fit(real[:3])


def test_a_pile_of_coincident_records_gives_a_stable_fit():
    real = town(500)
    real.loc[:249, "geometry"] = shapely.Point(ORIGIN + np.array([4300, 1900]))
    with pytest.warns(geosynth.GeosynthWarning, match="250"):
        model = geosynth.fit(real, AREA, **MARKS, seed=1, workers=1, draws=20)
    made = model.sample(20, seed=1)
    distance = made.distance(real.geometry[0])
    # Half the records are there, and the fit spreads about a tenth of them farther out.
    assert (distance < 600).mean() == pytest.approx((real.distance(real.geometry[0]) < 600).mean(), abs=0.2)
    assert (distance < 5).mean() < 0.1  # the whole pile, spread over one cell of 25 m, would give 0.06


@pytest.mark.slow
def test_small_levels_and_nested_labels_keep_their_links():
    rng = np.random.default_rng(5)
    job = np.arange(640) % 40
    pay = np.rint(1000 + 50 * rng.permutation(40)[job] + rng.normal(0, 60, 640))
    real = frame(places(rng, 640), job=job, sector=job // 8, pay=pay)
    real.loc[0, "pay"] += 0.25  # one record must not decide how all are written
    made = fit(real, categorical=["sector", "job"], numeric=["pay"]).sample(20, seed=1)
    assert (made.sector == made.job // 8).mean() > 0.97
    assert made.groupby("job").pay.mean().corr(real.groupby("job").pay.mean()) > 0.75  # shrunk, not lost
    assert (made.pay % 1 == 0).all()
