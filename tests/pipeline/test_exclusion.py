"""No synthetic point falls on excluded land, whatever else is asked for."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

import geosynth
from geosynth.cli import main
from geosynth.pipeline.plan import describe
from tests.cases import SQUARE, at, box, layer, people, refusal, said, scatter, study
from tests.town import fit

PARK = shapely.Point(at((1500, 2500))[0]).buffer(600)
# The sea takes a whole side of the area, so some records lie beyond the bounds of the land.
SEA = box(3400, -100, 5000, 4100)
CLOSED = PARK | SEA
EXCLUDE = [layer([PARK]).to_crs(4326), SEA]
AREA, POINTS = layer([SQUARE]), people(300)
STREETS = layer(shapely.linestrings([at((0, y), (4000, y)) for y in range(100, 4000, 200)]))
OPTIONS = {
    "cells": {},
    "grid": {"candidates": "grid"},
    "uniform": {"candidates": "uniform"},
    "population": {"population": layer([box(0, 0, 2000, 4000), box(2000, 0, 4000, 4000)], people=[5, 9])},
    "addresses": {"addresses": layer(shapely.points(scatter(3000, 7)))},
    "streets": {"streets": STREETS},
    "partial": {"synthesize": ["location"], "categorical": ["sex"]},
    "paper": {"method": "paper", "knots": 9},
    "regions": {"regions": layer([box(0, 0, 3500, 4000), box(3500, 0, 4000, 4000)]), "region_size": 500},
}


def assert_clear(synthetic):
    assert not synthetic.intersects(gpd.GeoSeries([CLOSED], crs=AREA.crs).to_crs(synthetic.crs)[0]).any()
    assert (synthetic.to_crs(AREA.crs).distance(CLOSED) < 100).mean() > 0.01, "points come up to the edge"


@pytest.mark.parametrize("name", OPTIONS)
def test_no_point_falls_there(name, short_chains):
    model = fit(POINTS, AREA, exclude=EXCLUDE, draws=4, **OPTIONS[name])
    synthetic = model.sample(4, seed=1)
    assert len(synthetic) == 4 * len(POINTS)
    assert_clear(synthetic)


def test_nor_from_a_saved_model_in_degrees(tmp_path):
    model = fit(POINTS.to_crs(4326), AREA, exclude=[layer([PARK]), layer([SEA])], draws=4)
    model.save(tmp_path / "model.geosynth")
    assert_clear(geosynth.load(tmp_path / "model.geosynth").sample(4, seed=1))


def test_records_and_addresses_there_are_counted():
    pool = OPTIONS["addresses"]["addresses"]
    found = study(POINTS, exclude=EXCLUDE, addresses=pool)
    count = POINTS.intersects(CLOSED).sum()
    assert len(found.records) == len(POINTS) and f"{count} records of 300 lie on" in said(found, True)
    assert describe(found)["Excluded"] == f"3.5 km2, with {count} real records on it"
    assert f"on excluded land: {len(pool) - len(found.pool.xy)}." in said(found)
    assert len(found.pool.xy) == pytest.approx((~pool.intersects(CLOSED)).sum(), abs=6)
    assert found.public_area.equals(SQUARE)
    assert found.land.distance(CLOSED) > 0.3


def test_decoys_on_excluded_land_do_not_pad_a_pool():
    homes = POINTS[~POINTS.intersects(SEA)]
    pool = layer([*homes.geometry, *shapely.points(scatter(3000, 7) * [0, 1] + at((3700, 0)) * [1, 0])])
    assert "little more than the confidential" in refusal(homes, addresses=pool, exclude=SEA)


def test_a_layer_that_misses_the_area_draws_a_warning():
    found = study(POINTS, exclude=[box(9000, 0, 9500, 500)])
    assert "excludes nothing" in said(found, True) and found.land.equals(SQUARE)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"exclude": [box(0, 0, 2000, 4000), box(2000, 0, 4000, 4000)]}, "covers the whole study area"),
        ({"exclude": box(0, 0, 3000, 4000)}, "where hardly any record can be"),
        ({"exclude": STREETS}, "There are no polygons"),
        ({"exclude": SEA, "population": layer([SEA], people=[9])}, "where --population has people"),
        ({"exclude": SEA, "addresses": layer(shapely.points(at((3700, 9))))}, "on excluded land: 1"),
        ({"exclude": SEA, "numeric": ["age"], "synthesize": ["age"]}, "the real locations are kept"),
    ],
)
def test_bad_exclusions_are_refused(options, cause):
    assert cause in refusal(POINTS, **options)


@pytest.mark.slow
def test_a_run_from_flags_and_again_from_its_settings(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames = {"points": POINTS, "area": AREA, "park": EXCLUDE[0], "sea": layer([SEA])}
    for name, frame in (frames | {"streets": STREETS.assign(kind=["a", "b"] * 10)}).items():
        frame.to_file(f"{name}.gpkg")
    (tmp_path / "pump.csv").write_text("x,y\n441000,4471000\n")
    layers = "--exclude park.gpkg --exclude sea.gpkg --streets streets.gpkg:kind --distance-to pump=pump.csv"
    quick = "--replicates 2 --draws 4 --workers 1 --no-membership"
    assert main(f"run points.gpkg --area area.gpkg {layers} {quick} --out out".split()) == 0
    shown = capsys.readouterr().out

    assert_clear(gpd.read_file("out/public/synthetic.gpkg", layer="synthetic"))
    assert gpd.read_file("out/public/synthetic.gpkg", layer="study_area").geometry[0].equals(SQUARE)
    with rasterio.open("out/confidential/intensity.tif") as raster:
        assert [value[0] for value in raster.sample(at((1500, 2500), (3700, 2100)))] == [0, 0]
    assert "real records on it" in (tmp_path / "out/confidential/report.html").read_text(encoding="utf-8")

    (tmp_path / "job.toml").write_text(
        'points = "points.gpkg"\narea = "area.gpkg"\nexclude = ["park.gpkg", "sea.gpkg"]\n'
        'streets = "streets.gpkg:kind"\n[distance_to]\npump = "pump.csv"\n'
    )
    monkeypatch.chdir("out")
    facts = [line for line in shown.splitlines() if line.startswith(("Streets:", "Excluded:", "Distances:"))]
    assert len(facts) == 3
    for settings in "../job.toml", "confidential/settings.toml":
        assert main(["run", "--settings", settings, "--dry-run"]) == 0
        assert set(facts) <= set(capsys.readouterr().out.splitlines())


def test_records_beyond_the_land_count_in_the_nearest_region(short_chains):
    """Two in five are at sea, beyond the bounds of every region."""
    rng = np.random.default_rng(0)
    xy = np.vstack(
        [rng.uniform(0, [1000, 4000], (900, 2)), rng.uniform([3300, 1000], [3900, 3000], (600, 2))]
    )
    options = {"exclude": box(1100, -9, 4100, 4100), "region_size": 500, "finest_scale": 20, "draws": 4}
    model = fit(layer(shapely.points(at(*xy))), AREA, **options)
    assert len(model._fitted.process.regions) > 1
    assert (model.sample(4, seed=1).geometry.x > at((900, 0))[0, 0]).mean() > 0.3  # 0.46 if none is lost
