"""`regress` with standard errors that are clustered by unit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from geosynth import combine, regress
from geosynth.audit.combining import CLUSTER_KEY
from geosynth.errors import GeosynthWarning, InputError
from tests.chance import FALSE_ALARM

SLOPE = 0.5


def homes(rng, count=200):
    """Members share `u` and much of their error."""
    home = np.repeat(np.arange(count), rng.integers(1, 7, count))
    u, own = rng.normal(size=count)[home], rng.normal(size=len(home))
    y = SLOPE * u + rng.normal(size=count)[home] + 0.5 * own
    columns = {"home": home, "u": u, "v": rng.normal(size=len(home)), "y": y, "ill": (y > 0).astype(int)}
    kind = np.select([y < -1, y > 1], ["low", "high"], "mid")
    return pd.DataFrame({**columns, "visits": rng.poisson(np.exp(y / 2)), "kind": kind})


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(0)
    return [homes(rng) for _ in range(3)]


def by_hand(formula, tables, family):
    fits = [
        smf.glm(formula, one, family=family).fit(cov_type="cluster", cov_kwds={"groups": one.home})
        for one in tables
    ]
    return combine(pd.DataFrame([fit.params for fit in fits]), pd.DataFrame([fit.bse**2 for fit in fits]))


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", "Gaussian"), ("ill", "Binomial"), ("visits", "Poisson"), ("y", None)]
)
def test_it_is_statsmodels_clustered_covariance(tables, outcome, family):
    own = getattr(sm.families, family or "Gaussian")()
    found = regress(f"{outcome} ~ u + v", tables, family=family.lower() if family else own, cluster="home")
    expected = by_hand(f"{outcome} ~ u + v", tables, own).assign(cluster="home")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_each_label_of_a_multinomial_outcome_is_clustered(tables):
    found = regress("multinomial: kind ~ u", tables, cluster="home")
    pairs = [one[one.kind != "low"].assign(high=lambda rows: 1 * (rows.kind == "high")) for one in tables]
    expected = by_hand("high ~ u", pairs, sm.families.Binomial())
    assert found.std_error["kind[high]: u"] == pytest.approx(expected.std_error["u"], rel=1e-4)


def test_rows_that_a_fit_leaves_out_take_their_ids_with_them(tables):
    gappy = [one.assign(u=one.u.where(one.index % 7 > 0)).set_axis([0] * len(one)) for one in tables]
    found = regress("y ~ u + np.sqrt(v + 1)", gappy, cluster="home")
    whole = [one[one.u.notna() & (one.v >= -1)].reset_index(drop=True) for one in gappy]
    expected = by_hand("y ~ u + np.sqrt(v + 1)", whole, sm.families.Gaussian())
    np.testing.assert_allclose(found.std_error, expected.std_error)


def test_ids_are_read_as_linked_reads_them_and_the_real_fit_is_clustered_too(tables):
    table, rows = tables[0], np.arange(len(tables[0]))
    saved = np.where(rows % 2, "H " + table.home.astype(str), "h" + table.home.astype(str))
    real = table.assign(home=np.where(rows < 40, np.where(rows % 2, None, ""), saved))
    tidy = table.assign(home=np.where(rows < 40, 1000 + rows, table.home))
    fit = smf.glm("y ~ u", tidy).fit(cov_type="cluster", cov_kwds={"groups": tidy.home})
    np.testing.assert_allclose(
        regress("y ~ u", tables, real, cluster="home")[["real_low", "real_high"]], fit.conf_int()
    )


def test_a_level_that_predicts_the_outcome_costs_only_its_own_coefficient(tables):
    marked = [one.assign(sure=(one.ill == 1) & (one.index % 9 == 0)) for one in tables]
    with pytest.warns(GeosynthWarning, match="1 of 3 coefficients"):
        found = regress("binomial: ill ~ u + sure", marked, cluster="home")
    expected = by_hand("ill ~ u", [one[~one.sure] for one in marked], sm.families.Binomial())
    assert found.std_error["u"] == pytest.approx(expected.std_error["u"], rel=0.01)


@pytest.mark.slow
def test_its_intervals_cover_the_truth_and_the_plain_ones_do_not():
    rng, trials, covered = np.random.default_rng(1), 300, {"home": 0, False: 0}
    for _ in range(trials):
        real = homes(rng, 300)
        for cluster in covered:
            row = regress("y ~ u", [real, real], cluster=cluster).loc["u"]
            covered[cluster] += row.low < SLOPE < row.high
    least, most = stats.binom.interval(1 - FALSE_ALARM, trials, 0.945)
    assert covered[False] < least <= covered["home"] <= most


def test_a_linked_release_is_clustered_unless_that_is_turned_off(tables):
    whole = pd.concat([one.assign(replicate=number) for number, one in enumerate(tables)])
    plain, clustered = regress("y ~ u", whole), regress("y ~ u", whole, cluster="home")
    assert "cluster" not in plain and clustered.std_error["u"] > 1.3 * plain.std_error["u"]
    whole.attrs[CLUSTER_KEY] = "home"
    pd.testing.assert_frame_equal(regress("y ~ u", whole), clustered)
    pd.testing.assert_frame_equal(regress("y ~ u", whole, cluster=False), plain)
    with pytest.warns(GeosynthWarning, match="their id 'home' is gone"):
        pd.testing.assert_frame_equal(regress("y ~ u", whole.drop(columns="home")), plain)


def test_a_bad_cluster_is_named(tables):
    for cluster, words in (
        ("hom", "Did you mean 'home'"),
        (True, "name of one column"),
        ("all", "same in all"),
    ):
        with pytest.raises(InputError, match=words):
            regress("y ~ u", [one.assign(all=1) for one in tables], cluster=cluster)
    with pytest.raises(InputError, match="no column 'home' in the real records"):
        regress("y ~ u", tables, tables[0].drop(columns="home"), cluster="home")
    with pytest.warns(GeosynthWarning, match="as few as 3 clusters"):
        regress("y ~ u + kind", tables, cluster="kind")
