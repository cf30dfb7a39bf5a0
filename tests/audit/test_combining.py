"""The combining rules against hand-worked numbers and by coverage, and `regress` against statsmodels."""

import numpy as np
import pandas as pd
import pytest

from geosynth import regress
from geosynth.audit.combining import combine
from geosynth.errors import GeosynthWarning, InputError

# Mean 3, between-variance 4, mean within-variance 1.
ESTIMATES, VARIANCES = [1.0, 3.0, 5.0], [0.5, 1.0, 1.5]


@pytest.mark.parametrize(
    ("rule", "ratio", "variance", "df"),
    [
        ("reiter", 1, 7 / 3, 6.125),
        ("reiter", 2, 10 / 3, 12.5),
        ("raghunathan", 1, 13 / 3, 169 / 128),
        ("raab", 1, 5 / 3, np.inf),
        ("raab", 2, 3, np.inf),
    ],
)
def test_hand_worked_numbers(rule, ratio, variance, df):
    row = combine(ESTIMATES, VARIANCES, rule=rule, size_ratio=ratio).iloc[0]
    assert (row.estimate, row.std_error**2, row.df) == pytest.approx((3, variance, df))


def test_intervals_use_t_or_the_normal():
    # b = 2 and u = 1 give a variance of 2 on 4 degrees of freedom.
    assert combine([0, 2], [1, 1]).high[0] == pytest.approx(1 + 2.776445 * np.sqrt(2))
    assert combine([0, 2], [1, 1], rule="raab", level=0.9).low[0] == pytest.approx(1 - 1.644854 * np.sqrt(2))


@pytest.mark.filterwarnings("error")
def test_degenerate_cases():
    assert combine([1, 1.1], [4, 4], rule="raghunathan", size_ratio=0.25).std_error[0] == 1
    assert combine([1, 1], [4, 4]).high[0] == pytest.approx(1 + 2 * 1.959964)
    estimates = pd.DataFrame({"a": [1, np.nan], "b": np.nan})
    table = combine(estimates, pd.DataFrame({"b": [9, 9], "a": [3, 3]}))
    assert table.loc["a", ["std_error", "replicates", "rule"]].tolist() == [3, 1, "raab"]
    assert table.loc["b", ["estimate", "low", "high"]].isna().all()


@pytest.mark.parametrize(
    ("rule", "m", "k"),
    [("reiter", 10, 200), ("reiter", 5, 800), ("raab", 1, 200), ("raab", 5, 50), ("raghunathan", 100, 200)],
)
def test_coverage_of_a_mean_under_posterior_draws(rule, m, k):
    rng, n, trials = np.random.default_rng(0), 200, 20_000
    drawn = rng.normal(0, n**-0.5, trials) + rng.normal(0, n**-0.5, (m, trials))
    estimates, variances = rng.normal(drawn, k**-0.5), rng.chisquare(k - 1, (m, trials)) / (k - 1) / k
    table = combine(estimates, variances, rule=rule, size_ratio=k / n)
    assert ((table.low < 0) & (table.high > 0)).mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    "bad",
    [{"rule": "rubin"}, {"level": 95}, {"size_ratio": 0}, {"variances": [1, 2]}, {"variances": [1, -1, 1]}],
)
def test_bad_arguments_are_refused(bad):
    with pytest.raises(InputError):
        combine(**{"estimates": ESTIMATES, "variances": VARIANCES, **bad})


def people(seed, n=300):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=n), "area": rng.choice(["a", "b", "c"], n), "replicate": seed})
    return table.assign(y=rng.poisson(np.exp(0.3 * table.x)), sick=1 * (rng.logistic(size=n) < table.x))


@pytest.mark.parametrize(("family", "outcome"), [("gaussian", "x"), ("poisson", "y"), ("binomial", "sick")])
def test_regress_combines_what_statsmodels_fits(family, outcome):
    import statsmodels.formula.api as smf

    fit = {"gaussian": smf.ols, "poisson": smf.poisson, "binomial": smf.logit}[family]
    formula, tables = (
        f"{outcome} ~ area + {'np.log1p(y)' if outcome == 'x' else 'x'}",
        [*map(people, range(4))],
    )
    tables[1].loc[:9, "x"], tables[2].loc[:9, "area"] = np.nan, None
    truth, *fits = (fit(formula, table).fit(**({} if outcome == "x" else {"disp": 0})) for table in tables)
    table = regress(formula, pd.concat(tables[1:]), tables[0], family=family)
    expected = combine(pd.DataFrame([f.params for f in fits]), pd.DataFrame([f.bse**2 for f in fits]))
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-3)
    assert table.real.to_numpy() == pytest.approx(truth.params.to_numpy(), abs=1e-5)
    pd.testing.assert_frame_equal(regress(formula, iter(tables[1:]), tables[0], family=family), table)


def test_overlap_runs_from_equal_to_apart():
    real = people(0)
    table = regress("y ~ x", [real, real], real)
    assert table.overlap.to_numpy() == pytest.approx(1)
    shifted = real.assign(y=real.y + (table.high - table.estimate).Intercept)
    assert regress("y ~ x", [shifted] * 2, real).overlap.Intercept == pytest.approx(0.5)
    assert regress("y ~ x", [real.assign(y=real.y + 9)] * 2, real).overlap.Intercept == 0


@pytest.mark.parametrize(("absent", "replicates"), [("c", [3, 3, 2, 3]), ("a", [2, 2, 2, 3])])
def test_an_absent_level_never_changes_what_a_coefficient_means(absent, replicates):
    tables = [people(0).query("area != @absent"), people(1), people(2)]
    with pytest.warns(GeosynthWarning, match="could not be estimated"):
        table = regress("y ~ area + x", tables)
    assert table.replicates.tolist() == replicates
    assert table.estimate["area[T.c]"] == pytest.approx(
        regress("y ~ area + x", tables[1:]).estimate["area[T.c]"]
    )


@pytest.mark.parametrize(("family", "outcome"), [("binomial", "sick"), ("poisson", "y")])
def test_separation_drops_only_the_coefficient_it_touches(family, outcome):
    tables = [people(0), people(1), people(2)]
    tables[0].loc[tables[0].area == "b", outcome] = 0
    with pytest.warns(GeosynthWarning):
        table = regress(f"{outcome} ~ area + x", tables, family=family)
    assert table.replicates.tolist() == [3, 2, 3, 3]
    assert table.std_error.max() < 1


def test_outcomes_may_be_labels_flags_or_nullable():
    plain = people(0)
    expected = regress("sick ~ x", [plain], family="binomial")
    assert set(expected.rule) == {"raab"}
    for sick in (
        plain.sick.map({0: "no", 1: "yes"}),
        *(plain.sick.astype(t) for t in (bool, "boolean", "Int64")),
    ):
        table = plain.assign(**{"is sick": sick})
        pd.testing.assert_frame_equal(regress("Q('is sick') ~ x", [table], family="binomial"), expected)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ agee", "gaussian", "no column 'agee'"),
        ("y ~ x +", "gaussian", "syntax"),
        ("y", "gaussian", "outcome ~ terms"),
        ("area ~ x", "binomial", "two labels"),
        ("y ~ x", "binomial", "0 or 1"),
        ("x ~ y", "poisson", "negative"),
        ("np.log(y) ~ x", "gaussian", "infinite"),
        ("y ~ x", "gamma", "no family"),
    ],
)
def test_bad_formulas_are_explained(formula, family, message):
    with pytest.raises(InputError, match=message):
        regress(formula, people(0), family=family)
