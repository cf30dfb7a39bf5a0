"""The audit of streets and of distances to a source: it warns when it should, and only then."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy import stats

from geosynth.audit.assess import assess
from geosynth.audit.context import Context
from geosynth.audit.groups import NamedGroups
from geosynth.audit.risk.identity import closest_records
from geosynth.audit.utility import geography
from geosynth.audit.utility.geography import (
    FALSE_WARNINGS,
    FEWEST_IN_BAND,
    band_areas,
    band_edges,
    compare_by_distance,
)
from geosynth.geo.landmarks import Landmark
from geosynth.geo.streets.noding import build_network
from geosynth.records import Records
from geosynth.report import audit_notes
from tests import streets_town
from tests.audit.simulated import AREA, context_for, jittered, population
from tests.chance import FALSE_ALARM
from tests.town import ORIGIN, xy

LINES = streets_town.streets().geometry.to_numpy()
NETWORK = build_network(LINES, np.zeros(len(LINES), int), ("",))
CONTEXT = Context(streets_town.AREA.geometry[0], {"mode": ("driver", "walker")}, ("age",))
SOURCE = np.array([3000.0, 3500.0])


def crashes(size, rng):
    table = streets_town.crashes(size, rng.integers(2**32))
    walker = (table[["mode"]] == "walker").to_numpy(int)
    return Records(xy(table), walker, table[["age"]].to_numpy(float))


def on_the_streets(real, made, rng, network=NETWORK):
    groups = NamedGroups(real.codes, CONTEXT.categorical)
    return geography.compare_streets(real, made, network, groups, CONTEXT.size, rng)


def flagged(found):
    rows = found.gaps[found.gaps.unlike]
    return set(zip(rows.to, rows.group, strict=True))


def test_the_shares_are_those_of_the_plain_distances():
    rng = np.random.default_rng(0)
    real, *made = (jittered(crashes(400, rng), 3, rng) for _ in range(3))
    shares = on_the_streets(real, made, rng).shares
    crossings = ORIGIN + streets_town.BLOCK * np.indices((21, 21)).reshape(2, -1).T
    targets = {"street": shapely.union_all(LINES), "junction": shapely.multipoints(crossings[1:-1])}
    targets["junction"] -= shapely.multipoints(crossings[[20, -21]])  # Only two blocks meet at a corner.
    for to, target in targets.items():
        own = shares[(shares.to == to) & (shares.group == "walker")]
        for side, records in ("real", real), ("synthetic", Records.join(made)):
            metres = shapely.distance(shapely.points(records.xy[records.codes[:, 0] == 1]), target).round(2)
            assert own[side].to_numpy() == pytest.approx((metres[:, None] <= own.within.to_numpy()).mean(0))


def test_fresh_samples_raise_no_warning_about_streets():
    rng, cases = np.random.default_rng(1), [(60, 1), (300, 1), (300, 4), (1000, 1)] * 5
    found = [on_the_streets(crashes(n, rng), [crashes(n, rng) for _ in range(m)], rng) for n, m in cases]
    assert sum(one.unlike for one in found) <= stats.binom.isf(FALSE_ALARM, len(cases), 2 * FALSE_WARNINGS)


def test_each_way_of_missing_the_streets_is_named():
    rng = np.random.default_rng(2)
    real, made = crashes(3000, rng), crashes(6000, rng)

    def found(**changes):
        return on_the_streets(real, [replace(made, **changes)], rng)

    assert {("street", "all"), ("junction", "all")} <= flagged(found(xy=jittered(made, 20, rng).xy))
    assert not found(xy=made.xy + 1).unlike
    # Along the same streets, but off their junctions.
    on_junction = ((made.xy - ORIGIN) % streets_town.BLOCK == 0).all(axis=1)
    slid = made.xy + np.outer(on_junction * (made.xy[:, 0] < ORIGIN[0] + streets_town.SIDE), [40, 0])
    assert {to for to, _ in flagged(found(xy=slid))} == {"junction"}
    # The right places, given to the wrong groups.
    assert {group for _, group in flagged(found(codes=rng.permutation(made.codes)))} == {"driver", "walker"}
    # One driver in twelve in a field where no real one is.
    strays = (made.codes == 0) & (rng.random((len(made), 1)) < 1 / 12)
    in_field = np.where(strays, shapely.get_coordinates(streets_town.FIELD.centroid), made.xy)
    assert ("street", "driver") in flagged(found(xy=in_field))


def test_records_on_too_few_streets_are_caught_by_k_alone():
    rng = np.random.default_rng(3)
    real, made = (one.take(one.codes[:, 0] == 0) for one in (crashes(2000, rng), crashes(2000, rng)))
    folded = replace(made, xy=ORIGIN + (made.xy - ORIGIN) % (streets_town.SIDE / 2))
    found = assess(real, [folded], CONTEXT, network=NETWORK)
    assert found.streets.k.unlike and not flagged(found.streets)
    assert any(note.warning and "clustering along the streets" in note.text for note in audit_notes(found))


def test_a_large_file_is_sampled(monkeypatch):
    monkeypatch.setattr(geography, "STREET_RECORDS", 150)
    monkeypatch.setattr(geography, "STREET_REPLICATES", 2)
    rng, asked, nearest = np.random.default_rng(4), [], type(NETWORK).nearest
    monkeypatch.setattr(type(NETWORK), "nearest", lambda self, at: asked.append(len(at)) or nearest(self, at))
    on_the_streets(crashes(900, rng), [crashes(900, rng) for _ in range(4)], rng)
    assert asked == [450]


def test_shared_junctions_are_not_taken_for_copies_and_do_not_hide_them():
    rng = np.random.default_rng(5)
    real, fresh = crashes(2000, rng), crashes(2000, rng)
    found = assess(real, [fresh], CONTEXT, network=NETWORK)
    assert found.closest.by_place.very_near > 0.25
    assert not found.closest.flagged and not found.uniques.flagged
    copied = assess(real, [real], CONTEXT, network=NETWORK)
    assert copied.closest.by_place.flagged and copied.uniques.flagged
    # The network's junctions are up to half a centimetre from the drawn ones, both east and north.
    rounded = closest_records(real, replace(fresh, xy=fresh.xy + 0.005), None, CONTEXT.size, rng)
    assert rounded.by_place.very_near == pytest.approx(found.closest.by_place.very_near, abs=0.002)


def to_source(places):
    return np.hypot(*(places - SOURCE).T)


def town(size, rng, cases=0.08, years=0, crowd=0):
    """Within 250 m of the source: the share of `cases`, so many more `years`, and a `crowd` of records."""
    records = population(size, rng, levels=(2,))
    records.xy[:crowd] = SOURCE + rng.uniform(-60, 60, (crowd, 2))
    near = to_source(records.xy)[:, None] < 250
    case = rng.random((size, 1)) < np.where(near, cases, 0.08)
    return Records(records.xy, case.astype(int), records.values + years * near)


def by_distance(real, made, rng):
    return compare_by_distance(real, made, {"stack": to_source}, context_for((2,)), rng)


def test_the_table_holds_the_plain_shares_and_means():
    rng = np.random.default_rng(6)
    real, made = town(2000, rng), town(3000, rng)
    real.values[::7] = np.nan
    table = by_distance(real, made, rng)
    assert list(table.subject.unique()) == ["", "c0 = a1", "age"] and table.records.min() >= FEWEST_IN_BAND
    for row in table.itertuples():
        for value, records in (row.real, real), (row.synthetic, made):
            metres = to_source(records.xy).round(1)
            inside = (row.near < metres) & (metres <= row.far)
            column = {"": inside, "c0 = a1": records.codes[inside], "age": records.values[inside]}
            assert value == pytest.approx(np.nanmean(column[row.subject]))


@pytest.mark.parametrize(
    ("effect", "subject"), [({"cases": 0.7}, "c0 = a1"), ({"years": 25}, "age"), ({"crowd": 60}, "")]
)
def test_an_effect_at_the_source_is_missed_aloud_whether_lost_or_invented(effect, subject):
    rng = np.random.default_rng(7)
    for real, made in (effect, {}), ({}, effect):
        pooled = Records.join([town(4000, rng, **made) for _ in range(5)])
        table = by_distance(town(4000, rng, **real), pooled, rng)
        assert subject in set(table.subject[table.unlike & (table.near < 250)])


def test_an_effect_too_weak_for_any_one_band_is_found_over_several():
    def line(size, cases):
        """Records at equal steps from the source, in which every so many is a case."""
        metres = np.linspace(1, 2000, size)
        case = np.arange(size) % np.where(metres < 170, cases, 12) == 0
        return Records(SOURCE + np.outer(metres, [1, 0]), case[:, None].astype(int), np.zeros((size, 1)))

    table = by_distance(line(2000, 5), line(20_000, 12), np.random.default_rng(0))
    assert set(table.subject[table.unlike]) == {"c0 = a1"}


def test_fresh_samples_raise_no_warning_about_a_source():
    rng, cases, effect = np.random.default_rng(8), [(100, 1), (1000, 1), (1000, 10)] * 6, {"cases": 0.6}
    found = [by_distance(town(n, rng, **effect), town(n * m, rng, **effect), rng) for n, m in cases]
    allowed = stats.binom.isf(FALSE_ALARM, len(cases), FALSE_WARNINGS)
    assert sum(table.unlike.any() for table in found) <= allowed


@pytest.mark.study
def test_how_often_the_measures_of_streets_and_sources_warn():
    rng = np.random.default_rng(9)
    sizes = [(100, 1), (100, 10), (500, 3), (2000, 1), (2000, 10)] * 100

    def of_streets(size, replicates, noise=0):
        made = [jittered(crashes(size, rng), noise, rng) for _ in range(replicates)]
        return on_the_streets(crashes(size, rng), made, rng).unlike

    def of_a_source(real, made):
        return by_distance(real, made, rng).unlike.any()

    def with_a_cluster(size):
        records = town(size, rng)
        records.codes[np.argsort(to_source(records.xy))[:100], 0] = rng.permutation(100) < 30
        return records

    fresh = sum(of_streets(n, m) for n, m in sizes)
    moved = sum(of_streets(500, 1, noise=3) for _ in range(20))
    kept = sum(of_a_source(town(n, rng, cases=0.6), town(n * m, rng, cases=0.6)) for n, m in sizes)
    lost = sum(of_a_source(with_a_cluster(2000), town(20_000, rng)) for _ in range(100))
    print(
        f"streets: {fresh} of 500 fresh, {moved} of 20 moved; source: {kept} of 500 kept, {lost} of 100 lost"
    )
    assert fresh <= stats.binom.isf(FALSE_ALARM, len(sizes), 2 * FALSE_WARNINGS)
    assert kept <= stats.binom.isf(FALSE_ALARM, len(sizes), FALSE_WARNINGS)
    assert moved >= stats.binom.ppf(FALSE_ALARM, 20, 0.9) and lost >= stats.binom.ppf(FALSE_ALARM, 100, 0.9)


def test_records_on_the_source_or_on_an_edge_are_not_parted_by_rounding():
    rng = np.random.default_rng(10)
    real = replace(town(400, rng), xy=SOURCE + np.outer(np.repeat([0, 120, 240, 360], 100), [1, 0]))
    table = by_distance(real, replace(real, xy=real.xy + 0.005), rng)
    assert list(table.far[:4]) == [10, 120, 240, np.inf]
    assert table.synthetic.to_numpy() == pytest.approx(table.real.to_numpy())


@pytest.mark.parametrize(
    ("metres", "edges"),
    [([5.0], []), ([0.0] * 500, []), ([0.0] * 90 + [123.4] * 40 + [900] * 35, [10, 130]), (range(59), [])],
)
def test_bands_are_round_and_never_nearly_empty(metres, edges):
    assert list(band_edges(np.array(metres, float))) == edges


@pytest.mark.parametrize(
    ("shape", "edges"),
    [
        (shapely.Point(SOURCE), [15, 200, 4000]),
        (shapely.LineString([(-500, 20), (6000, 9000)]), [30, 500]),
        (shapely.box(2000, 2000, 2900, 2700), [10, 150]),
    ],
)
def test_the_areas_of_bands_are_those_of_buffers(shape, edges):
    within = [(shape.buffer(edge, quad_segs=64) & AREA).area for edge in edges]
    areas = band_areas(AREA, Landmark(np.array([shape])).distance, np.array(edges, float))
    assert areas == pytest.approx(np.diff([0, *within, AREA.area]), rel=0.05)
