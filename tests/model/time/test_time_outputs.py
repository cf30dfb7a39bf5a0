"""A release with times, as files and in QGIS, and its audit."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

import geosynth
from geosynth import times
from geosynth.audit.context import Holdout
from geosynth.audit.risk.membership import membership_test
from geosynth.records import Records
from tests import town
from tests.audit.simulated import context_for, population
from tests.epidemic import START
from tests.io.write.qgis import check_release

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
MARKS = {"categorical": "sex", "time": "onset,seen,called"}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The cases move from west to east in a year."""
    real, rng = town.town(500), np.random.default_rng(0)
    day = np.clip(365 * real.geometry.x.rank(pct=True) + rng.normal(0, 20, 500), 0, 364)
    real["onset"] = START + pd.to_timedelta(day.round(), "D")
    real["seen"] = real.onset + pd.to_timedelta(rng.integers(20 * 1440, size=500), "min")
    real["called"] = [f"{hour:02}:{minute:02}" for hour, minute in rng.integers([24, 60], size=(500, 2))]
    out = tmp_path_factory.mktemp("times") / "release"
    quick = {"replicates": 3, "draws": 4, "finest_scale": 300, "workers": 1, "seed": 1}
    audit = geosynth.run(real, town.AREA, out=out, formats="csv,parquet", **MARKS, **quick)
    return real, out, audit


def test_dates_have_their_own_type_in_every_file(release):
    _, out, _ = release
    for file, table in ("public/synthetic.gpkg", "synthetic"), ("confidential/risk.gpkg", "risk"):
        with closing(sqlite3.connect(out / file)) as database:
            kinds = {name: kind for _, name, kind, *_ in database.execute(f"PRAGMA table_info({table})")}
        assert (kinds["onset"], kinds["seen"], kinds["called"]) == ("DATE", "DATETIME", "TEXT")
    package, parquet = (
        gpd.read_file(out / "public/synthetic.gpkg", layer="synthetic"),
        gpd.read_parquet(out / "public/synthetic.parquet"),
    )
    for other in parquet, pd.read_csv(out / "public/synthetic.csv"):
        for name in "onset", "seen":
            assert pd.to_datetime(other[name]).tolist() == pd.to_datetime(package[name]).tolist()
    assert "onset &lt;= seen" in (out / "public/README.md").read_text(encoding="utf-8")


def test_the_periods_add_up_and_follow_the_records(release):
    real, out, _ = release
    with rasterio.open(out / "confidential/intensity_by_period.tif") as raster:
        bands, names = np.nan_to_num(raster.read()), raster.descriptions
        east = raster.xy(np.zeros(raster.width, int), np.arange(raster.width))[0]
    with rasterio.open(out / "confidential/intensity.tif") as raster:
        np.testing.assert_allclose(bands.sum(axis=0), np.nan_to_num(raster.read(1)), rtol=1e-3, atol=1e-4)
    assert len(names) == 12 and names[1] == "2019-02-01 to 2019-02-28"
    centres = bands.sum(axis=1) @ east / bands.sum(axis=(1, 2))
    assert np.corrcoef(centres, real.geometry.x.groupby(real.onset.dt.month).mean())[0, 1] > 0.95
    assert not (out / "confidential/marks.tif").exists()


@pytest.mark.slow
def test_the_temporal_controller_plays_the_release(release):
    _, out, _ = release
    layers = check_release(out, out.parent / "map.png")["layers"]
    points, *periods = (layer for layer in layers if "steps" in layer)
    made = gpd.read_file(out / "public/synthetic.gpkg", layer="synthetic").query("replicate == 1")
    assert points["steps"][:12] == np.bincount(pd.to_datetime(made.onset).dt.month, minlength=13)[1:].tolist()
    assert [layer["steps"][:12] for layer in periods] == np.eye(12).tolist()
    assert len({tuple(layer["legend"]) for layer in periods}) == 1 and not any(
        layer["visible"] for layer in periods
    )


@pytest.mark.parametrize("file", ["synthetic.gpkg", "synthetic.csv"])
def test_a_release_is_read_back_as_it_was_drawn(release, file):
    real, out, audit = release
    again = geosynth.evaluate(real, out / "public" / file, town.AREA, **MARKS, seed=1)
    assert again.risk.type_a_count.tolist() == audit.risk.type_a_count.tolist()
    assert audit.risk.type_a_count.sum() > 0


@pytest.mark.parametrize("leak", ["stamps", "weekday and hour"])
def test_the_membership_test_finds_a_leak_through_times_alone(leak):
    """The release has the members' time stamps at other places, or their hours of the week at their own."""
    rng = np.random.default_rng(0)

    def people():
        own = population(600, rng)
        return replace(own, values=np.column_stack([own.values, rng.uniform(18_000, 19_000, 600)]))

    members, outsiders, others = people(), people(), people()
    if leak == "stamps":
        # An exact copy would show in any column of numbers, so the stamps move by up to a minute.
        stamps = members.values[:, 1] + rng.uniform(-1, 1, 600) / 1440
        made = replace(others, values=np.column_stack([others.values[:, 0], stamps]))
    else:
        everyone = Records.join([members, outsiders])
        when = np.append(members.values[:, 1], others.values[:, 1]) + 7 * rng.integers(-70, 70, 1200)
        made = replace(everyone, values=np.column_stack([everyone.values[:, 0], when]))
    holdout, as_numbers = Holdout(members, outsiders, [made]), context_for(marks=2)
    assert membership_test(holdout, replace(as_numbers, times={"v1": times.DATE_TIME})).compute().auc > 0.8
    assert membership_test(holdout, as_numbers).compute().auc < 0.62
