"""Which findings survive: planted patterns are found, lost and invented, and chance alone seldom is."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

from geosynth import times
from geosynth.audit import assess as assessing
from geosynth.audit.assess import assess
from geosynth.audit.findings import compare
from geosynth.audit.findings.base import Finding
from geosynth.audit.findings.compare import CLEAR, Replication, compare_findings
from geosynth.records import Records
from geosynth.report import audit_notes
from tests.audit import planted
from tests.audit.planted import CONTEXT, SPOT, compared, sample, when
from tests.audit.simulated import context_for, population
from tests.chance import FALSE_ALARM

B2, EVERYONE = "c1 = b2", "all records by when"
# Each analysis, the pattern that it must find, and the subject of that finding.
PATTERNS = {
    "Relative-risk maps": (planted.east_west, B2),
    "Clusters of a label": (planted.hot_spot, B2),
    "Case-control clustering": (planted.households, B2),
    "Pairs of marks": (planted.with_age, f"{B2} by age"),
    "Three-way patterns": (planted.with_both, f"upper age with c0 = a1, by {B2}"),
    "Trends": (planted.rising, f"{B2} by when"),
    "Seasons": (planted.summer, f"{B2} by when"),
    "Weekdays": (planted.weekend, f"{B2} by when"),
    "Hours": (planted.midnight, EVERYONE),
    "Outbreaks": (planted.outbreak, EVERYONE),
    "Maps that move": (planted.moving, "later when"),
    "Space-time clusters": (planted.local_outbreak, EVERYONE),
    "Space-time clustering (Knox)": (planted.contagion, EVERYONE),
}


@pytest.fixture(autouse=True)
def few_shuffles(monkeypatch):
    """As few as a large file gets, which is the harder case."""
    for name in "SHUFFLED_ROWS", "SMALL_FILE_ROWS":
        monkeypatch.setattr(f"geosynth.audit.findings.base.{name}", 0)


def only(analysis, monkeypatch):
    monkeypatch.setattr(compare, "ANALYSES", {analysis: compare.ANALYSES[analysis]})


def surest(found, analysis, subject):
    rows = found.table.query("analysis == @analysis and subject == @subject and clear")
    return rows.loc[rows.p.idxmin()]


@pytest.mark.parametrize("analysis", PATTERNS)
def test_a_planted_pattern_is_kept_lost_or_invented(analysis, monkeypatch):
    only(analysis, monkeypatch)
    (pattern, subject), rng = PATTERNS[analysis], np.random.default_rng(0)
    kept, lost, invented = (
        surest(compared(real, made, rng, n=3000), analysis, subject)
        for real, made in [([pattern], [pattern]), ([pattern], []), ([], [pattern])]
    )
    assert kept.status not in ("lost", "invented") and 0.5 < np.log(kept.synthetic) / np.log(kept.real) < 2
    assert lost.status == "lost"
    assert invented.status == "invented"


@pytest.mark.slow
def test_findings_say_where_they_are():
    patterns = planted.hot_spot, planted.summer, planted.midnight, planted.with_label
    found = compared(patterns, [], np.random.default_rng(1), n=6000, replicates=1)
    season = surest(found, "Seasons", f"{B2} by when")
    assert season["where"] == "Jun to Aug"
    assert surest(found, "Hours", EVERYONE)["where"] == "00:00 to 00:59"
    # An hour holds a 24th of the other 85%, and midnight the 15% as well.
    assert surest(found, "Hours", EVERYONE).real == pytest.approx(1 + 0.15 * 24 / 0.85, rel=0.15)
    assert surest(found, "Pairs of marks", f"{B2} by c0")["where"] == "c0 = a0"
    cluster = surest(found, "Clusters of a label", B2)
    assert np.hypot(cluster.x - SPOT[0], cluster.y - SPOT[1]) < 250 < cluster.radius < 600


@pytest.mark.parametrize(
    ("chance", "status"), [(0.95, "overstated"), (0.3, "kept"), (0.12, "weakened"), (0.0, "lost")]
)
def test_a_season_is_judged_by_how_much_of_it_is_left(chance, status, monkeypatch):
    real, made = (partial(planted.summer, chance=own) for own in (0.3, chance))
    only("Seasons", monkeypatch)
    found = compared([real], [made], np.random.default_rng(2), n=20_000, replicates=3)
    row, base = found.having(status).query("subject == 'c1 = b2 by when'").iloc[0], 3 / 13
    assert row["where"] == "Jun to Aug"
    assert row.synthetic == pytest.approx(1 + chance * (1 - base) / base, rel=0.08)


@pytest.mark.parametrize(
    ("share", "z", "replicates", "status"),
    [
        (0.0, 3, 10, "lost"),  # so weak that a fresh sample would often miss it
        (0.2, 3, 1, "weakened"),  # one noisy replicate cannot show that it is gone
        (0.65, 3, 10, "kept"),
        (0.65, 30, 10, "weakened"),
        (2.0, 30, 10, "overstated"),
        (1.8, 3, 10, "kept"),
    ],
)
def test_the_status_allows_for_chance(share, z, replicates, status):
    echo = Replication(np.nan, share, 1 / z / np.sqrt(replicates))
    assert echo.status(Finding("", "", 0.01, z, measure=None)) == status


@pytest.mark.slow
def test_records_without_a_pattern_seldom_have_a_finding():
    runs = 25
    found = [compared([], [], np.random.default_rng([3, run]), n=400, replicates=2) for run in range(runs)]
    assert all(len(one.analyses) == len(PATTERNS) for one in found)
    alarms = sum(len(one.having("kept", "weakened", "overstated", "lost", "invented")) > 0 for one in found)
    assert alarms <= stats.binom.isf(FALSE_ALARM, runs, CLEAR)


def test_bursts_do_not_pass_for_a_weekday(monkeypatch):
    """Records come in tens on one day. A test that took them as independent would nearly always fire."""

    def bursts(records, rng):
        when(records)[:] = np.repeat(when(records)[::10], 10)

    only("Weekdays", monkeypatch)
    found = [compared([bursts], [], np.random.default_rng([4, run]), replicates=1) for run in range(20)]
    assert sum(one.table.clear.any() for one in found) <= stats.binom.isf(FALSE_ALARM, 20, 2 * CLEAR)


def test_a_cluster_in_one_replicate_alone_is_a_stray(monkeypatch):
    only("Clusters of a label", monkeypatch)
    rng = np.random.default_rng(5)
    real, *others = (sample(6000, rng) for _ in range(6))
    found = compare_findings(real, [sample(6000, rng, planted.hot_spot), *others], CONTEXT).compute()
    assert surest(found, "Clusters of a label", B2).status == "stray"


def test_a_small_cluster_within_a_broad_excess_is_a_finding_of_its_own(monkeypatch):
    def district(records, rng):
        planted.favour(records, np.hypot(*(records.xy - SPOT).T) < 1400, rng, 0.35)

    def core(records, rng):
        planted.favour(records, np.hypot(*(records.xy - SPOT).T) < 250, rng, 1)

    only("Clusters of a label", monkeypatch)
    found = compared([district, core], [district], np.random.default_rng(6), n=8000, replicates=2)
    own = found.table[found.table.subject == B2]
    assert own[own.radius > 1000].status.isin(["kept", "weakened"]).any()
    small = own[own.radius < 600].iloc[0]
    assert small["where"].endswith("in a wider cluster") and small.status in ("lost", "weakened")


def test_a_period_mark_is_analysed_as_a_time():
    def by_month(records):
        month = (times.start_of(when(records), "M")[:, None] == first_days).argmax(axis=1)
        return Records(records.xy, np.column_stack([records.codes, month]), records.values[:, :1])

    first_days = times.from_stamps(np.arange("2020-01", "2023-01", dtype="datetime64[M]"))
    context = context_for(periods={"month": first_days})
    context = replace(context, categorical={**context.categorical, "month": tuple(map(str, range(36)))})
    rng = np.random.default_rng(7)
    real, made = by_month(sample(4000, rng, planted.summer)), [by_month(sample(4000, rng)) for _ in range(3)]
    found = compare_findings(real, made, context).compute()
    season = surest(found, "Seasons", f"{B2} by month")
    assert (season["where"], season.status) == ("Jun to Aug", "lost")
    assert not {"Weekdays", "Hours"} & set(found.analyses)
    assert not found.table.subject.str.startswith("month").any()


def test_two_times_that_no_longer_go_together_are_a_lost_pair(monkeypatch):
    def with_end(records, start):
        return replace(records, values=np.column_stack([records.values, start + 10]))

    only("Pairs of marks", monkeypatch)
    rng = np.random.default_rng(8)
    real, made = sample(2000, rng), sample(2000, rng)
    context = replace(
        CONTEXT, numeric=("age", "when", "end"), times=dict.fromkeys(["when", "end"], times.DATE)
    )
    found = compare_findings(with_end(real, when(real)), [with_end(made, when(real))], context).compute()
    assert surest(found, "Pairs of marks", "late end by when").status == "lost"


def test_one_persons_visits_are_no_cluster():
    def clusters(records):
        made = [population(600, rng, marks=0) for _ in range(2)]
        table = assess(records, made, context_for(marks=0)).findings.table
        return table[(np.hypot(table.x - 9000, table.y - 9000) <= table.radius) & (table.p < FALSE_ALARM)]

    rng = np.random.default_rng(9)
    real = population(600, rng, marks=0)
    real.xy[:25], real.codes[:25] = 9000, (1, 2)
    assert len(clusters(real))
    assert clusters(replace(real, person=np.maximum(np.arange(600), 24))).empty


def test_a_large_file_is_analysed_on_a_subset_and_says_so(monkeypatch):
    monkeypatch.setattr(assessing, "ANALYSED_RECORDS", 1000)
    monkeypatch.setattr(assessing, "ANALYSED_REPLICATES", 2)
    rng = np.random.default_rng(10)
    real = sample(1500, rng, planted.midnight)
    # The first rows would all be from the first months.
    found = assess(real.take(np.argsort(when(real))), [sample(1500, rng) for _ in range(3)], CONTEXT)
    assert (found.findings.records, found.findings.replicates) == (1000, 2)
    assert any("1,000 random records" in note.text for note in audit_notes(found))
    assert any(note.warning and "loses" in note.text and "hours" in note.text for note in audit_notes(found))
    assert found.marks.series.query("by == 'date'").real.sum() == 1500


def test_the_findings_are_the_same_in_workers_that_finish_in_any_order():
    def elsewhere(tasks):
        return [pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(task))())) for task in tasks[::-1]][::-1]

    rng = np.random.default_rng(12)
    real, made = sample(500, rng, planted.east_west, planted.contagion), [sample(500, rng, planted.midnight)]
    first, second = (compare_findings(real, made, CONTEXT, 3) for _ in range(2))
    here, there = first.compute(), second.gather(elsewhere(second.tasks))
    assert len(here.table) and here.table.equals(there.table)


def blank(records, rng):
    when(records)[:] = np.nan


def half_blank(records, rng):
    when(records)[::2] = np.nan


def one_day(records, rng):
    when(records)[:] = planted.FIRST_DAY


def two_days(records, rng):
    when(records)[:] = planted.FIRST_DAY + rng.integers(2, size=len(records))


def placeholders(records, rng):
    when(records)[:4] = times.from_stamps(np.array(["1900-01-01", "9999-12-31"] * 2, "datetime64[D]"))


def one_place(records, rng):
    records.xy[:] = 500


def another_century(records, rng):
    when(records)[:] += 36_500


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "spoil", [blank, half_blank, one_day, two_days, placeholders, one_place, another_century]
)
def test_awkward_times_get_a_status(spoil):
    rng = np.random.default_rng(11)
    strong = planted.with_age, planted.with_age, planted.with_age, planted.local_outbreak, planted.contagion
    for real, made in ([*strong, spoil], [spoil]), (strong, [spoil]), ([spoil], strong):
        found = compared(real, made, rng, n=400, replicates=1)
        assert "Pairs of marks" in found.analyses
        assert found.table.p.between(0, 1).all() and not np.isinf(found.table[["real", "synthetic"]]).any(
            axis=None
        )
