"""Fitting by region: seams, restarts and clusters."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import geosynth
from geosynth.geo import regions
from geosynth.model.default import DefaultMethod
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.process import PointProcess
from geosynth.options import RUN, resolve
from geosynth.pipeline import fitting
from geosynth.pipeline.fitted import convergence_table
from geosynth.pipeline.holdout import refit_half
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.rasters import posterior_maps
from tests.model.test_synthesis import pair_ratio
from tests.town import AREA, CRS, MARKS, ORIGIN, fit, frame, places, town, xy

SMALL = {**MARKS, "region_size": 500, "finest_scale": 60}


@pytest.fixture(scope="module")
def by_region():
    model = fit(town(1300), **SMALL)
    assert len(model._fitted.process.regions) >= 3
    return model


@pytest.fixture(scope="module")
def reference(by_region):
    return by_region.sample(3, seed=1)


@pytest.mark.slow
def test_the_maps_do_not_depend_on_the_threads(by_region):
    one, three = (posterior_maps(by_region._fitted, workers) for workers in (1, 3))
    np.testing.assert_array_equal(one.sd, three.sd)
    np.testing.assert_array_equal(one.of_labels.above, three.of_labels.above)
    np.testing.assert_array_equal(one.marks["age"], three.marks["age"])


@pytest.mark.slow
def test_no_seam_shows():
    """Even records, with a strip too thin to stand alone: any step or ridge at a border is a seam."""
    rng, square = np.random.default_rng(1), shapely.box(*ORIGIN, *(ORIGIN + 6000))
    area, cuts = gpd.GeoDataFrame(geometry=[square], crs=CRS), ORIGIN[0] + np.array([0, 3000, 5980, 6000])
    strips = gpd.GeoDataFrame(geometry=shapely.box(cuts[:-1], ORIGIN[1], cuts[1:], ORIGIN[1] + 6000), crs=CRS)
    ratios, across = [], 0
    # A fit follows the chance ridges of its own records, but only a seam is at the same place in all.
    for seed in range(3):
        real = frame(ORIGIN + rng.uniform(0, 6000, (3000, 2)))
        model = fit(real, area, regions=strips, region_size=2000, finest_scale=80, seed=seed)
        assert len(model._fitted.process.regions) == 2
        made = model.sample(20, seed=seed)
        ratios.append(pair_ratio(made, real, np.array([150, 400, 1000])))
        across += np.histogram(xy(made)[:, 0] - cuts[1], np.arange(-900, 901, 150))[0]
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.04)
    np.testing.assert_allclose(across / across.mean(), 1, atol=0.12)
    image, (west, east, _, _) = posterior_maps(model._fitted).backdrop()
    profile = np.nanmean(image[5:-5, 5:-5], axis=0)
    assert np.abs(np.diff(profile)).max() / profile.mean() < 0.02
    assert np.nansum(image) * ((east - west) / image.shape[1]) ** 2 / 1e6 == pytest.approx(3000, rel=1e-3)


@pytest.mark.slow
def test_a_large_file_is_cut_finer_without_addresses(monkeypatch):
    monkeypatch.setattr("geosynth.geo.support.base.REGION_SIZE", 300)
    monkeypatch.setattr("geosynth.geo.support.cells.FINER_REGION_SIZE", 120)
    real, pool = town(400), frame(places(np.random.default_rng(2), 2000))

    def regions(points, **options):
        return len(fit(points, finest_scale=50, **options)._fitted.process.regions)

    assert regions(real[:300]) == regions(real, region_size=500) == 1
    assert regions(real, addresses=pool) == 2
    assert regions(real) >= 4


def test_one_stuck_region_is_reported():
    process = geosynth.load(Path(__file__).parents[1] / "promises" / "default-v1.geosynth")._fitted.process

    def region(rhat):
        own = process.regions[0]
        total = replace(own.intensity.total, convergence=Convergence(150, 180, 1.0, rhat, 150.0, 20.0))
        return replace(own, intensity=replace(own.intensity, total=total))

    for worst, poor in (1.25, False), (2.0, True):
        table = convergence_table(replace(process, regions=(region(worst), region(1.05), region(1.05))))
        assert table.set_index("part").poor["intensity"] == poor


def test_regions_keep_the_marks_and_the_counts(by_region):
    real, made = town(1300), by_region.sample(20, seed=1)
    assert made.age.corr(made.geometry.x) == pytest.approx(real.age.corr(real.geometry.x), abs=0.07)
    assert stats.ks_2samp(made.geometry.x, real.geometry.x, method="asymp").statistic < 0.04


@pytest.mark.parametrize("most_sites", [25_000, 100], ids=["sites", "merged sites"])
def test_overlapping_regions_never_share_an_address(most_sites, monkeypatch):
    monkeypatch.setattr("geosynth.geo.support.domain.MOST_SITES", most_sites)
    pool = frame(places(np.random.default_rng(2), 4000))
    model = fit(pool.sample(1200, random_state=1), addresses=pool, region_size=500, finest_scale=60)
    assert len(model._fitted.process.regions) > 1
    assert not model.sample(5, seed=1).duplicated().any()


def test_an_interrupted_fit_resumes(reference, tmp_path, monkeypatch, caplog):
    fitted, fit_region = [], DefaultMethod.fit_region

    def interrupted_once(*arguments):
        fitted.append(None)
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return fit_region(*arguments)

    monkeypatch.setattr(DefaultMethod, "fit_region", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        fit(town(1300), **SMALL, checkpoint=tmp_path / "regions")
    with caplog.at_level(logging.INFO, "geosynth"):
        model = fit(town(1300), **SMALL, checkpoint=tmp_path / "regions")
    assert "Resumed: 2 of" in caplog.text
    assert len(fitted) == len(model._fitted.process.regions) + 1
    pd.testing.assert_frame_equal(model.sample(3, seed=1), reference)
    assert not (tmp_path / "regions").exists()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_records(reference, tmp_path):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, local_directory=tmp_path)
    with cluster, Client(cluster, set_as_default=False) as client:
        flags = [
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
            "--host",
            "127.0.0.1",
            "--local-directory",
            tmp_path,
        ]
        start = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *flags]
        workers, killed = [subprocess.Popen(start, stderr=subprocess.DEVNULL) for _ in range(2)], []

        def kill_a_busy_worker():
            for _ in range(3000):
                if busy := [address for address, keys in client.processing().items() if keys]:
                    os.kill(pids[busy[0]], getattr(signal, "SIGKILL", signal.SIGTERM))
                    return killed.append(busy[0])
                time.sleep(0.02)

        try:
            client.wait_for_workers(2, timeout=120)
            pids, killer = client.run(os.getpid), threading.Thread(target=kill_a_busy_worker)
            killer.start()
            model = fit(town(1300), **SMALL, scheduler=cluster.scheduler_address)
            killer.join()
            assert killed and len(client.nthreads()) == 1
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    pd.testing.assert_frame_equal(model.sample(3, seed=1), reference)


@pytest.mark.slow
@pytest.mark.usefixtures("short_chains")
def test_a_region_may_lack_a_mark_altogether():
    real = town(1100)
    real["age"] = real.age.where(real.geometry.x > ORIGIN[0] + 3200)
    made = fit(
        real, numeric=["age"], family={"age": "gaussian"}, knots=6, region_size=600, finest_scale=60
    ).sample(10, 1)
    assert made.age[made.geometry.x < ORIGIN[0] + 2000].isna().mean() > 0.9
    assert made.age.mean() == pytest.approx(real.age.mean(), abs=2.5)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.integers(1, 40), min_size=2, max_size=5), st.integers(0, 1000))
def test_a_region_short_of_addresses_passes_records_on(addresses, seed):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(rng.integers(1, sum(addresses) + 1), [0.5, 0.3, 0.2])
    process = PointProcess(
        SimpleNamespace(replace=False),
        SimpleNamespace(groups=SimpleNamespace(counts=counts)),
        [SimpleNamespace(domain=SimpleNamespace(blend=np.ones(size))) for size in addresses],
        rng.lognormal(0, 2, (1, len(addresses), 3)),
    )
    allotted = process.allot(0, counts, rng)
    assert allotted.sum(axis=0).tolist() == counts.tolist()
    assert allotted.min() >= 0 and (allotted.sum(axis=1) <= addresses).all()


@pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
@pytest.mark.parametrize("with_pool", [False, True], ids=["cells", "addresses"])
def test_a_big_file_is_refitted_in_whole_regions_and_drawn_only_there(with_pool, monkeypatch):
    monkeypatch.setattr("geosynth.pipeline.holdout.HOLDOUT_RECORDS", 400)
    pool = frame(places(np.random.default_rng(3), 6000))
    real = pool.sample(1500, random_state=1)
    given = {
        "area": AREA,
        "addresses": pool if with_pool else None,
        "seed": 1,
        "workers": 1,
        "finest_scale": 40,
    }
    plan = Plan.announced(real, resolve(given, RUN))
    half, (note,) = refit_half(plan, 2)
    holdout = half.holdout
    used = np.vstack([holdout.members.xy, holdout.outsiders.xy])
    assert 400 <= len(used) < 1000 and f"{len(used):,} records" in note.text
    tiles = regions.tile(plan.study.area, plan.study.xy, None, 400, 40)
    chosen = shapely.union_all([tile.core for tile in tiles if len(regions.within(tile.core, used))])
    assert len(regions.within(chosen, plan.study.xy)) == len(used)
    for made in holdout.replicates:
        assert len(regions.within(chosen, made.xy)) == len(made) == len(holdout.members)
    (reference,) = half.calibrated(fitting.fit(plan), [plan.study.records], seed=1).reference
    assert sorted(reference.xy.tolist()) == sorted(used.tolist())


@pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
def test_a_small_release_is_calibrated_by_more_replicates_than_it_holds():
    real = frame(places(np.random.default_rng(3), 300))
    plan = Plan.announced(real, resolve({"area": AREA, "seed": 1, "workers": 1, "draws": 25}, RUN))
    half, _ = refit_half(plan, 1)
    assert len(half.calibrated(fitting.fit(plan), [plan.study.records], seed=1).reference) == 25
