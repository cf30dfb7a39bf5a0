"""The audit names the zones that are furthest off, and calls none off by chance."""

import json
from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy import stats

import geosynth
from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.utility.counts import FALSE_ALARM, AreaCounter
from geosynth.records import Records
from tests import chance, townships

CORNERS = 100.0 * np.indices((10, 10)).reshape(2, -1).T
CONTEXT = Context(
    shapely.box(0, 0, 1000, 1000),
    numeric=("when",),
    times={"when": times.DATE},
    zones=(range(100), shapely.box(*CORNERS.T, *(CORNERS + 100).T)),
    places={"side": (("west", "east"), lambda xy: (xy[:, 0] > 500).astype(int))},
)
NEW_YEAR_2018, NEW_YEAR_2021 = 17532, 18628


def sample(rng, size=4000):
    days = rng.integers(NEW_YEAR_2018, NEW_YEAR_2021, (size, 1)).astype(float)
    return Records(1000 * rng.random((size, 2)) ** 2, np.empty((size, 0), int), days)


def compared(real, replicates):
    counter, everyone = AreaCounter(real, CONTEXT), [real, *replicates]
    return counter.summary([counter.cells(one.xy) for one in everyone], list(map(counter.zones, everyone)))


def test_fresh_samples_are_seldom_called_off():
    rng, audits = np.random.default_rng(0), 60
    found = [compared(sample(rng), [sample(rng) for _ in range(3)]).zones for _ in range(audits)]
    alarms = sum(zones[zones.layer == "--zones"].off.any() for zones in found)
    assert alarms <= stats.binom.isf(chance.FALSE_ALARM, audits, FALSE_ALARM)
    assert np.mean([zones.difference[zones.real > 30].std() for zones in found]) == pytest.approx(1, abs=0.15)


def test_a_zone_that_is_off_in_one_year_alone_comes_first():
    rng = np.random.default_rng(1)
    real, made = sample(rng), [sample(rng) for _ in range(5)]
    in_zone = (real.xy < [100, 100]).all(axis=1)
    days = np.where(in_zone[:, None] & (np.arange(4000)[:, None] % 2 == 0), NEW_YEAR_2021 - 1, real.values)
    found = compared(replace(real, values=days), made)
    worst = found.furthest_off.iloc[0]
    assert (worst.layer, worst.zone, worst.period, worst.off) == ("--zones", "0", "2020", True)
    assert worst.real == np.sum(in_zone & (days[:, 0] >= NEW_YEAR_2021 - 366)) and worst.difference < 0
    west = found.zones.query("layer == 'side' and zone == 'west' and period == 'all'")
    assert west.real.item() == np.sum(real.xy[:, 0] <= 500) and len(found.furthest_off) == 28


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
def test_names_stay_text_and_only_in_the_page_and_the_metrics(tmp_path):
    zones, name = townships.ZONES.copy(), "<script>=1+1 $x$"
    zones.loc[townships.EMPTY, "name"] = name
    counts = np.rint(townships.MEANS / 4).astype(int)
    real, spilt = townships.deaths(counts=counts), townships.deaths(1, counts + 60 * (zones.name == name))
    audit = geosynth.evaluate(real, spilt, townships.AREA, by_place={"township": (zones, "name")}, workers=1)
    audit.save(tmp_path / "out")
    page = (tmp_path / "out" / "confidential" / "report.html").read_text(encoding="utf-8")
    metrics = json.loads((tmp_path / "out" / "confidential" / "metrics.json").read_text())
    worst = metrics["utility"]["zones_furthest_off"][0]
    assert (worst["layer"], worst["zone"], worst["real"], worst["off"]) == ("township", name, 0, True)
    assert name not in page and page.count("&lt;script&gt;=1+1 $x$") == 1
    assert "script" not in str(audit)
    warnings = [note["text"] for note in metrics["notes"] if "of township" in note["text"]]
    assert len(warnings) == 1 and "script" not in warnings[0]
