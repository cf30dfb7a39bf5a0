"""A release of version 2, from simulated records: today's code reads its files, and writes their like.

`release-v2/` holds the inputs, `public/` and a part of `confidential/`. `regression.csv` is what `regress`
then gave, and `refused.geosynth` is the model of another job, which could not meet its ceiling.
`release-v1/` and `release-v3/` are releases of those versions from the same inputs, which `--earlier` must go
on reading.
"""

import json
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geosynth
from geosynth.cli import main
from tests.promises.contents import contents

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

STORED = Path(__file__).parent / "release-v2"
PUBLIC, CONFIDENTIAL = STORED / "public", STORED / "confidential"
# The settings and the model name the inputs where they lay, so they are given again.
POINTS, AREA = STORED / "points.csv", STORED / "area.geojson"
CONTENTS = json.loads((STORED / "contents.json").read_text())
METRICS = json.loads((CONFIDENTIAL / "metrics.json").read_text())


@pytest.fixture(autouse=True)
def no_side_files(monkeypatch):
    """GDAL would leave a copy of a GeoPackage's metadata among the stored files."""
    monkeypatch.setenv("GDAL_PAM_ENABLED", "NO")


def read_release(ending):
    path = PUBLIC / f"synthetic.{ending}"
    if ending == "csv":
        return pd.read_csv(path, dtype={"code": str})
    return gpd.read_parquet(path) if ending == "parquet" else gpd.read_file(path, layer="synthetic")


def leaves(tree, path=()):
    """Each value in a JSON tree, by its path."""
    if not isinstance(tree, dict | list):
        return {path: tree}
    branches = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {end: leaf for name, branch in branches for end, leaf in leaves(branch, (*path, name)).items()}


@pytest.mark.parametrize("ending", ["gpkg", "parquet", "csv"])
def test_a_recipient_gets_the_same_regression(ending):
    now = geosynth.regress("age ~ sex + C(code) + I(x / 1000)", read_release(ending))
    then = pd.read_csv(STORED / "regression.csv", index_col=0)
    assert now.rule.tolist() == then.pop("rule").tolist()
    # The CSV's x is its own column, in the CRS's metres, which are not quite true ones.
    then = then.drop("Intercept") if ending == "csv" else then
    np.testing.assert_allclose(
        now.loc[then.index, then.columns], then, rtol=1e-3 if ending == "csv" else 1e-6
    )


@pytest.mark.parametrize("ending", ["gpkg", "parquet", "csv"])
def test_the_released_points_get_the_same_audit(ending):
    audit = geosynth.evaluate(
        POINTS,
        PUBLIC / f"synthetic.{ending}",
        AREA,
        model=CONFIDENTIAL / "model.geosynth",
        similar={"age": 5},
        formulas=["age ~ sex"],
        membership=False,
        workers=1,
    )
    now, then = leaves(audit.metrics), leaves(METRICS)
    # The other figures need random numbers or a second fit.
    exact = (
        ("records",),
        ("replicates",),
        ("thresholds",),
        ("regressions",),
        ("convergence",),
        ("utility", "numeric_marks"),
        ("utility", "correlations"),
        ("utility", "interval_overlap"),
        ("risk", "type_s", "median"),
        ("risk", "type_s", "pooled"),
        ("risk", "type_a", "median"),
        ("risk", "type_a", "pooled"),
    )
    for start in exact:
        figures = {path: value for path, value in then.items() if path[: len(start)] == start}
        assert figures, start
        for path, value in figures.items():
            assert now[path] == (pytest.approx(value, rel=1e-4) if isinstance(value, float) else value), path
    risk, curves = gpd.read_file(CONFIDENTIAL / "risk.gpkg", layer="risk"), audit.l_function
    np.testing.assert_allclose(audit.risk[["type_s", "type_a"]], risk[["type_s", "type_a"]], atol=1e-6)
    stored = pd.read_csv(CONFIDENTIAL / "l_function.csv")
    pd.testing.assert_frame_equal(curves[stored.columns], stored, check_dtype=False, atol=0.01)
    assert (
        audit.rejected.to_numpy().tolist() == pd.read_csv(CONFIDENTIAL / "rejected.csv").to_numpy().tolist()
    )


def test_the_model_gives_the_same_rasters(tmp_path):
    model = str(CONFIDENTIAL / "model.geosynth")
    assert main(["sample", model, "--replicates=3", "--workers=1", f"--out={tmp_path}/new"]) == 0
    rasters = contents(tmp_path / "new")["rasters"]
    # This one is the audit's.
    assert CONTENTS["rasters"].keys() - rasters.keys() <= {"relative_risk.tif"}
    for name in rasters.keys() & CONTENTS["rasters"].keys():
        now, then = rasters[name], CONTENTS["rasters"][name]
        assert now["layout"] == then["layout"], name
        np.testing.assert_allclose(
            *np.array([now["values"], then["values"]], float), 1e-3, 1e-4, err_msg=name
        )


def test_the_settings_run_again_over_the_old_release_and_nothing_is_dropped(tmp_path):
    out = tmp_path / "release"
    for folder in PUBLIC, CONFIDENTIAL:
        shutil.copytree(folder, out / folder.name)
    inputs = [
        str(POINTS),
        f"--area={AREA}",
        f"--settings={CONFIDENTIAL / 'settings.toml'}",
        "--trust-settings",
    ]
    assert main(["run", *inputs, "--workers=1", f"--out={out}", "--overwrite"]) == 0

    now = contents(out)
    assert set(CONTENTS["files"]) <= set(now["files"])
    assert leaves(CONTENTS["layers"]).items() <= leaves(now["layers"]).items()
    for ending, read in ("csv", pd.read_csv), ("parquet", pd.read_parquet):
        new, old = (read(folder / f"synthetic.{ending}") for folder in (out / "public", PUBLIC))
        assert new.shape == old.shape and new.dtypes.astype(str).equals(old.dtypes.astype(str))
    assert metric_keys(STORED) - metric_keys(out) == set()


def metric_keys(release):
    """How long a list is may be chance."""
    metrics = json.loads((release / "confidential" / "metrics.json").read_text())
    return {tuple(name for name in path if isinstance(name, str)) for path in leaves(metrics)}


@pytest.mark.slow
def test_the_settings_of_version_3_give_its_files_and_its_metrics_again(tmp_path):
    stored, out = STORED.with_name("release-v3"), tmp_path / "release"
    settings = f"--settings={stored / 'confidential' / 'settings.toml'}"
    assert main(["run", str(POINTS), f"--area={AREA}", settings, "--workers=1", f"--out={out}"]) == 0
    assert all((out / file.relative_to(stored)).exists() for file in stored.rglob("*"))
    # Which rows the tables have may be chance too.
    assert {path[:2] for path in metric_keys(stored)} <= {path[:2] for path in metric_keys(out)}
    then, now = (json.loads((one / "public" / "datapackage.json").read_text()) for one in (stored, out))
    assert leaves(then).keys() <= leaves(now).keys() and then["title"] == now["title"]


def test_a_model_that_broke_its_ceiling_still_releases_nothing(tmp_path, capsys):
    assert main(["sample", str(STORED / "refused.geosynth"), f"--out={tmp_path}/new"]) != 0
    assert "Type S risk is over its ceiling of 0.1" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
