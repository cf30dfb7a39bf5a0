"""Released times against simulated cases whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import KDTree

from geosynth.model.time import bursts, outbreaks
from tests import epidemic, town
from tests.epidemic import START, SUMMER, days_from

QUICK = {"draws": 10, "finest_scale": 300}
SOURCE = shapely.Point(town.ORIGIN + np.array([2500, 1700]))


def release(points, replicates=10, **options):
    return town.fit(points, **(QUICK | options)).sample(replicates, seed=1)


def log_odds_ratio(exposed, outcome):
    table = pd.crosstab(np.asarray(exposed), np.asarray(outcome)).to_numpy()
    return np.log(table[0, 0] * table[1, 1] / table[0, 1] / table[1, 0])


@pytest.fixture(scope="module")
def cases():
    real = epidemic.cases(4000)
    return real, release(real, categorical="cause", time="when")


@pytest.mark.parametrize(
    ("cause", "when"),
    [
        ("heat", lambda when: when.dt.month.isin(SUMMER)),
        ("injury", lambda when: when.dt.day_of_week >= 5),
        ("cancer", lambda when: when.dt.year >= 2021),
        ("injury", lambda when: when.dt.hour.between(15, 20)),
    ],
    ids=["season", "weekday", "trend", "hour"],
)
def test_each_label_keeps_its_pattern_in_time(cases, cause, when):
    real, made = (log_odds_ratio(side.cause == cause, when(side.when)) for side in cases)
    assert real > 0.25 and made == pytest.approx(real, abs=0.25)


def test_times_keep_their_type_and_span_and_are_nobodys(cases):
    real, made = cases
    assert made.when.dtype.kind == "M" and (made.when.dt.second == 0).all()
    days = real.when.dt.normalize().sort_values()
    assert days.iloc[4] <= made.when.min() and made.when.max().normalize() <= days.iloc[-5]
    # A stamp comes back as often as one of another sample would.
    fresh = epidemic.cases(40_000, seed=1)
    assert made.when.isin(real.when).mean() < fresh.when.isin(real.when).mean() + 0.003


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["month", "week"])
def test_a_period_keeps_a_labels_season(cases, unit):
    real, made = cases[0], release(cases[0], categorical="cause", period={"when": unit})
    start = pd.to_datetime(
        made.when + ("-4" if unit == "week" else ""), format="%G-W%V-%u" if unit == "week" else "%Y-%m"
    )
    truth = log_odds_ratio(real.cause == "heat", real.when.dt.month.isin(SUMMER))
    assert log_odds_ratio(made.cause == "heat", start.dt.month.isin(SUMMER)) == pytest.approx(truth, abs=0.28)


@pytest.mark.slow
def test_piles_come_back_and_a_lone_date_does_not():
    rng, size = np.random.default_rng(0), 1500
    weights = np.ones(3 * 365)
    weights[200:500], weights[730] = 0, 60
    weights[np.flatnonzero(pd.date_range(START, periods=len(weights)).day == 15)] *= 8
    when = pd.Series(days_from(rng, weights, size)) + pd.to_timedelta(rng.integers(86_400, size=size), "s")
    source = rng.choice(["app", "paper"], size)
    when = when.mask((source == "paper") & (rng.random(size) < 0.4), when.dt.normalize())
    when[:2] = START + pd.Timedelta("350 days 03:04:05"), pd.Timestamp("1990-05-05 05:05:05")
    real = town.frame(town.places(rng, size), source=source, when=when)
    made = release(real, categorical="source", time="when")

    def shares(side):
        day, midnight = (side.when - START).dt.days, side.when == side.when.dt.normalize()
        by_source = midnight.groupby(side.source).mean()
        return [(day == 730).mean(), (side.when.dt.day == 15).mean(), *by_source]

    assert shares(made) == pytest.approx(shares(real), abs=0.035)
    assert shares(made)[0] > 0.7 * shares(real)[0]
    assert not (made.when - START).dt.days.between(230, 470).any() and made.when.min() >= START


def test_a_lone_hour_does_not_come_back():
    rng = np.random.default_rng(3)
    hours = np.append(rng.uniform(9, 17, 300), [3.5, 21.5])
    when = (START + pd.to_timedelta(rng.integers(300, size=302) + hours / 24, "D")).floor("min")
    assert release(town.town(302).assign(when=when), time="when").when.dt.hour.between(9, 16).all()


def test_a_report_that_mostly_comes_the_same_day_still_keeps_to_working_days():
    rng = np.random.default_rng(4)
    onset = np.datetime64("2023-01-01") + rng.integers(365, size=600)
    report = np.busday_offset(onset + (rng.random(600) < 0.2) * rng.integers(1, 10, 600), 0, roll="forward")
    real = town.town().assign(onset=pd.to_datetime(onset), report=pd.to_datetime(report))
    assert (release(real, time="onset,report").report.dt.day_of_week > 4).mean() < 0.01


def test_a_map_that_moves():
    rng = np.random.default_rng(0)
    xy = town.places(rng, 1200)
    day = (xy[:, 0] - town.ORIGIN[0]) / 20 + rng.normal(0, 30, len(xy))
    real = town.frame(xy, when=START + pd.to_timedelta(day.round(), "D"))
    real, made = (
        side.when.astype("int64").corr(side.geometry.x) for side in (real, release(real, time="when"))
    )
    assert real > 0.85 and made == pytest.approx(real, abs=0.06)


def with_outbreak(cases=45):
    """So many of one label's records around a point fall within ten days, in two years."""
    rng = np.random.default_rng(0)
    real = town.frame(
        town.places(rng, 2000), kind=rng.choice(["a", "b"], 2000), when=days_from(rng, np.ones(730), 2000)
    )
    distance = real.distance(SOURCE)
    struck = distance[real.kind == "a"].nsmallest(cases * 3 // 2).sample(cases, random_state=0).index
    real.loc[struck, "when"] = START + pd.to_timedelta(rng.integers(300, 310, cases), "D")

    def counts(side):
        """In the window: of the label nearby, and of all other records."""
        near = side.distance(SOURCE) < 1.3 * distance[struck].max()
        own, during = near & (side.kind == "a"), (side.when - START).dt.days.between(297, 312)
        return np.array([(own & during).sum(), (~own & during).sum()]) * len(real) / len(side)

    return real, counts


@pytest.mark.slow
def test_an_outbreak_stays_where_and_when_it_was(monkeypatch):
    real, counts = with_outbreak()
    marks = {"categorical": "kind", "time": "when", "finest_scale": 100}  # finer than the outbreak
    inside, outside = counts(release(real, **marks)) / counts(real)
    # Over seeds, these are 0.91 and 1.11, with sds of 0.075 and 0.22.
    assert 0.6 < inside < 1.25 and outside < 2
    monkeypatch.setattr(outbreaks, "PASSES", 0)
    assert counts(release(real, **marks))[0] < 0.6 * counts(real)[0]


@pytest.mark.slow
def test_no_outbreak_is_made_of_a_few_records():
    dates = (
        town.fit(with_outbreak(cases=6)[0], categorical="kind", time="when", **QUICK)
        ._fitted.process.regions[0]
        .dates
    )
    # One false alarm in twenty files is allowed, but it is not at the planted time.
    found = dates.outbreaks
    assert (
        found is None
        or not ((found.first < 310) & (found.stop > 295) & (found.stop - found.first < 30)).any()
    )


def knox_ratio(points, metres=60, days=10):
    day = (points.when - START).dt.days.to_numpy()
    first, second = KDTree(town.xy(points)).query_pairs(metres, output_type="ndarray").T
    return (np.abs(day[first] - day[second]) <= days).mean() / (np.abs(day[:, None] - day) <= days).mean()


@pytest.mark.slow
def test_bursts_keep_their_amount_and_not_their_places(monkeypatch):
    rng = np.random.default_rng(0)
    parent = np.repeat(np.arange(600), 3)
    xy = town.places(rng, 600)[parent] + rng.normal(0, 15, (1800, 2))
    real = town.frame(
        xy, when=days_from(rng, np.ones(1000), 600)[parent] + pd.to_timedelta(rng.integers(8, size=1800), "D")
    )
    real = real[real.within(town.SHAPE)]
    made = release(real, time="when", finest_scale=40)
    assert 0.7 < np.mean([knox_ratio(one) for _, one in made.groupby("replicate")]) / knox_ratio(real) < 1.4
    # Synthetic records next to a real one are seldom near it in time. Chance gives 0.02, and a copy nearly 1.
    near = KDTree(town.xy(made)).query(town.xy(real), 5)[1]
    lags = np.abs(made.when.to_numpy()[near] - real.when.to_numpy()[:, None]) / pd.Timedelta(days=1)
    assert (lags <= 10).mean() < 0.12
    monkeypatch.setattr(bursts, "LEAST_GAIN", np.inf)
    assert knox_ratio(release(real, 1, time="when", finest_scale=40)) < 0.3 * knox_ratio(real)


@pytest.fixture(scope="module")
def chain():
    """Onset on any day; a report on a working day; a call, and an arrival some minutes later."""
    rng, size = np.random.default_rng(0), 1200
    severe, onset = rng.choice(["no", "yes"], size), pd.Series(days_from(rng, np.ones(500), size))
    reported = (
        onset + pd.to_timedelta(rng.poisson(np.where(severe == "yes", 3, 12)), "D") + pd.offsets.BDay(0)
    )
    called = onset + pd.to_timedelta(rng.integers(8 * 60, 24 * 60, size), "min")
    arrived = called + pd.to_timedelta(rng.integers(4, 30, size), "min")
    times = {
        "onset": onset.mask(rng.random(size) < 0.1),
        "reported": reported,
        "called": called,
        "arrived": arrived,
    }
    real = town.frame(town.places(rng, size), severe=severe, **times)
    return real, release(real, categorical="severe", time=list(times))


@pytest.mark.slow
def test_several_times_keep_their_order_their_gaps_and_their_own_cycles(chain):
    real, made = chain
    assert not (made.reported < made.onset).any() and (made.arrived > made.called).all()
    assert made.onset.isna().mean() == pytest.approx(real.onset.isna().mean(), abs=0.02)
    assert (made.called.dt.normalize() == made.onset)[made.onset.notna()].all()
    assert (made.arrived - made.called).between(pd.Timedelta("4min"), pd.Timedelta("29min")).all()
    delays = [(side.reported - side.onset).dt.days.groupby(side.severe).mean().tolist() for side in chain]
    assert delays[1] == pytest.approx(delays[0], abs=0.6)
    assert (made.reported.dt.day_of_week >= 5).mean() < 0.01 and (made.called.dt.hour >= 8).all()
    assert (made.onset.dt.day_of_week >= 5).mean() == pytest.approx(
        (real.onset.dt.day_of_week >= 5).mean(), abs=0.05
    )
    assert made.reported.max() <= real.reported.nlargest(5).min()


@pytest.mark.slow
def test_two_periods_keep_their_gap(chain):
    real = chain[0].dropna()
    made = release(real, period={"onset": "week", "reported": "month"})
    monday, month = pd.to_datetime(made.onset + "-1", format="%G-W%V-%u"), pd.to_datetime(made.reported)
    assert (month - monday).dt.days.between(-31, 31).mean() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("drawn", ["location", "reported", "location,onset,reported", "severe"])
def test_partial_synthesis(chain, drawn):
    real = chain[0].dropna()
    made = release(real, 2, categorical="severe", time="onset,reported", synthesize=drawn)
    for name in {"onset", "reported"} - set(drawn.split(",")):
        assert sorted(made[name][made.replicate == 1]) == sorted(real[name])
    delays = [(side.reported - side.onset).dt.days.groupby(side.severe).mean() for side in (real, made)]
    assert (made.reported >= made.onset).all()
    assert delays[1].tolist() == pytest.approx(delays[0].tolist(), abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"method": "paper", "knots": 12, "finest_scale": None}, {"region_size": 500}, {"person": "patient"}],
    ids=["paper", "regions", "people"],
)
def test_times_work_with_the_other_options(options, short_chains):
    real = epidemic.cases(1100).assign(patient=np.arange(1100) // 2)
    made = release(real, 4, categorical="cause", time="when", **options)
    night = made.when.dt.hour.between(19, 23).groupby(made.cause == "injury").mean()
    assert night[True] > 0.4 and night[False] < 0.06 and made.when.notna().all()


@pytest.mark.parametrize(
    "when",
    [
        lambda rng: pd.Timestamp("2020-02-02"),
        lambda rng: START + pd.to_timedelta(rng.integers(3 * 86_400, size=40), "s"),
        lambda rng: START + pd.to_timedelta(7 * rng.integers(9, size=40), "D"),
        lambda rng: pd.Series(days_from(rng, np.ones(40_000), 40)).mask(np.arange(40) > 11),
        lambda rng: "12:00",
    ],
    ids=["one day", "three days", "weekly", "a century and mostly missing", "one time"],
)
def test_odd_little_files(when):
    rng = np.random.default_rng(0)
    real = town.frame(town.places(rng, 40), when=when(rng))
    made = release(real, 3, time="when").when.dropna()
    low, high = real.when.dropna().agg(["min", "max"])
    if made.dtype.kind == "M":
        made, low = made.dt.normalize(), low.normalize()
    assert len(made) and made.between(low, high).all()
