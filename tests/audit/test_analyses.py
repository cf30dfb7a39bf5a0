"""The statistics behind the findings, against pointpats, SciPy and brute force."""

import numpy as np
import pytest
from pointpats import Knox
from scipy import stats
from scipy.spatial.distance import cdist

from geosynth.audit.findings import temporal
from geosynth.audit.findings.base import DataSet, Variables, bernoulli_ratio, monte_carlo, poisson_ratio, runs
from geosynth.audit.findings.spatial import case_pairs, label_clusters, label_maps
from tests.audit import planted
from tests.audit.planted import CONTEXT, sample, when
from tests.chance import FALSE_ALARM


def study(n, seed, *patterns):
    rng = np.random.default_rng(seed)
    records = sample(n, rng, *patterns)
    return DataSet(records, rng), Variables.of(records, CONTEXT)


def g_statistic(cases, records, all_cases, all_records):
    table = [[cases, records - cases], [all_cases - cases, all_records - records - all_cases + cases]]
    return stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic


def test_the_likelihood_ratios_are_half_of_scipys_g():
    assert 2 * bernoulli_ratio(9, 20, 60, 500) == pytest.approx(g_statistic(9, 20, 60, 500))
    g = stats.power_divergence([30, 70], [100 / 7, 600 / 7], lambda_="log-likelihood").statistic
    assert 2 * poisson_ratio(30, 1, 100, 7) == pytest.approx(g)


@pytest.mark.parametrize(("metres", "days"), [(100, 7), (600, 30)])
def test_knox_agrees_with_pointpats(metres, days):
    def whole_days(records, rng):
        when(records)[:] = np.floor(when(records))

    data, subjects = study(400, 0, planted.contagion, whole_days)
    reference = Knox(data.records.xy, when(data.records)[:, None], metres, days, permutations=0)
    close = temporal.ClosePairs(data, subjects.calendar, 600)
    observed, expected = close.knox(metres, days)
    assert observed == reference.statistic_ == temporal._shuffled_counts(close, [metres], [days])[0, 0]
    assert expected == pytest.approx(reference.expected[0, 0])


def test_a_pile_of_records_is_thinned_before_its_pairs_are_listed(monkeypatch):
    monkeypatch.setattr(temporal, "MOST_PAIRS", 5000)
    data, subjects = study(1000, 1)
    data.records.xy[:] = 0
    assert 4500 < len(temporal.ClosePairs(data, subjects.calendar, 10).pairs) <= 5000


def test_cuzick_and_edwards_agrees_with_brute_force_and_ignores_the_files_order():
    data, subjects = study(300, 2, planted.east_west)
    label, xy = subjects.labels[-1], data.records.xy
    cases, nearest = label.cases(data), cdist(xy, xy).argsort(axis=1)[:, 1:4]
    shuffled = [
        (cases[:, None] & cases[nearest]).sum() for cases in map(data.rng.permutation, [cases] * 2000)
    ]
    observed, expected = case_pairs(label, 3, data)
    # A tie-break of a millimetre can swap two neighbours.
    assert observed == pytest.approx((cases[:, None] & cases[nearest]).sum(), abs=1)
    assert expected == pytest.approx(np.mean(shuffled), abs=5 * stats.sem(shuffled))

    data, _ = study(2000, 3)
    piled = data.records.take(np.argsort(label.cases(data)))
    piled.xy[:] = 0
    assert case_pairs(label, 15, DataSet(piled, data.rng)).ratio == pytest.approx(1, abs=0.15)


def test_the_scan_finds_nearly_the_best_of_all_circles():
    def cluster(records, rng):
        records.codes[np.argsort(cdist(records.xy[:1], records.xy)[0])[:20], 1] = 2

    data, subjects = study(200, 4, cluster)
    found = next(test[0] for test in label_clusters(data, subjects) if test and test[0].subject == "c1 = b2")
    cases, xy = data.records.codes[:, 1] == 2, data.records.xy
    inside = np.hypot(*(xy - found.circle[:2]).T) <= found.circle.radius
    assert found.z**2 == pytest.approx(g_statistic(cases[inside].sum(), inside.sum(), cases.sum(), 200))
    assert found.measure(data).ratio == pytest.approx(cases[inside].mean() / cases[~inside].mean())
    every = cases[cdist(xy, xy).argsort(axis=1)[:, :50]].cumsum(axis=1)
    best = 2 * bernoulli_ratio(every, np.arange(1, 51), cases.sum(), 200).max()
    assert 0.7 * best < found.z**2 <= best + 1e-6


@pytest.mark.slow
def test_a_maps_effect_is_what_a_fresh_sample_would_show():
    """If a map's own noise were counted, the mean gap would be 0.2. It is -0.04, give or take 0.02."""

    def faint(records, rng):
        planted.favour(records, records.xy[:, 0] > 6500, rng, 0.2)

    gaps = []
    for run in range(30):
        (data, subjects), (fresh, _) = study(1500, [5, run], faint), study(6000, [6, run], faint)
        for (signal,) in (
            test for test in label_maps(data, subjects) if test and test[0].subject == "c1 = b2"
        ):
            gaps.append(signal.measure(data).effect - signal.measure(fresh).effect)
    assert len(gaps) > 5
    assert np.mean(gaps) < 0.06


@pytest.mark.parametrize("tail", [0.2, 0.01, 0.001])
def test_monte_carlo_p_values_hold_beyond_the_shuffles(tail):
    """The largest of 30 independent z-scores, of which the distribution is known."""
    rng, tries, trials = np.random.default_rng(7), 30, 20_000
    largest = stats.norm.isf(1 - rng.random((trials, 100)) ** (1 / tries)) ** 2 / 2
    alarms = sum(monte_carlo(row[0], row[1:]) <= tail for row in largest)
    assert (
        stats.binom.ppf(FALSE_ALARM, trials, tail / 2) <= alarms <= stats.binom.isf(FALSE_ALARM, trials, tail)
    )


def test_runs_hold_every_split_once():
    assert len(runs(7, cyclic=True)) == 7 * 6 / 2
    assert runs(3).astype(int).tolist() == [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
