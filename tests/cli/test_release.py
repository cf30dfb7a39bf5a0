"""The command line, and the files that it writes."""

import filecmp
import json
import subprocess
import sys
import tomllib

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

import geosynth
from geosynth.cli import main
from geosynth.pipeline import outputs
from geosynth.pipeline.replicates import Replicates
from tests.io.write.qgis import check_release
from tests.town import AREA, CRS, LAKE, ORIGIN, town, xy

MARKS = ["--categorical", "sex,tenure", "--numeric", "age"]
QUICK = ["--seed", "0", "--workers", "1", "--draws", "20"]


def command(*words):
    return main(list(map(str, words)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A spreadsheet in degrees with two bad rows, and the release made from it."""
    folder = tmp_path_factory.mktemp("job")
    real = town(900).to_crs("EPSG:4326")
    table = pd.DataFrame(real.drop(columns="geometry")).assign(lon=real.geometry.x, lat=real.geometry.y)
    table.loc[4, ["lon", "lat"]], table.loc[9, "lat"] = 0, None
    table.to_csv(folder / "points.csv", index=False)
    AREA.to_file(folder / "area.gpkg")
    more = [
        "--similar",
        "age=5",
        "--formulas",
        "poisson: age ~ sex",
        "--replicates",
        "5",
        "--out",
        folder / "release",
    ]
    assert command("run", folder / "points.csv", "--area", folder / "area.gpkg", *MARKS, *QUICK, *more) == 0
    return folder


@pytest.fixture
def inputs(folder):
    return [folder / "points.csv", "--area", folder / "area.gpkg"]


def test_the_tables(folder):
    confidential = folder / "release" / "confidential"
    made = gpd.read_file(folder / "release" / "public" / "synthetic.gpkg", layer="synthetic")
    assert made.crs == "EPSG:4326" and len(made) == 5 * 898
    readme = (folder / "release" / "public" / "README.md").read_text()
    assert all(part in readme for part in ("SYNTHETIC", "were checked against", "rows were left out"))
    risk, source = gpd.read_file(confidential / "risk.gpkg", layer="risk"), pd.read_csv(folder / "points.csv")
    assert risk.age.tolist() == source.age.drop([4, 9]).tolist()
    assert risk[["type_s", "type_a"]].max().max() <= 1
    assert len(pd.read_csv(confidential / "rejected.csv")) == 2
    curves = pd.read_csv(confidential / "l_function.csv")
    assert list(curves) == ["group", "h", "real", "synthetic", "low", "high"] and curves.group.nunique() == 5
    metrics = json.loads((confidential / "metrics.json").read_text())
    # With 449 people on each side, the AUC has a standard error of 0.02.
    assert metrics["released"] and metrics["headline"]["membership"] < 0.64
    assert ("fit converged" in readme) == (not any(part["poor"] for part in metrics["convergence"]))
    # Owners live in the east, and the release keeps that.
    maps = [row for row in metrics["utility"]["findings"] if row["analysis"] == "Relative-risk maps"]
    assert any(row["subject"].startswith("tenure") and row["status"] in ("kept", "weakened") for row in maps)
    assert [row["term"] for row in metrics["regressions"]["poisson: age ~ sex"]] == [
        "Intercept",
        "sex[T.male]",
    ]


def test_the_rasters_integrate_to_the_counts_and_show_the_truth(folder):
    source = pd.read_csv(folder / "points.csv").drop([4, 9])
    homes = gpd.GeoSeries.from_xy(source.lon, source.lat, crs="EPSG:4326").to_crs(CRS)
    west, east = homes.x < ORIGIN[0] + 1500, homes.x > ORIGIN[0] + 3500
    places = homes[west], homes[east], gpd.GeoSeries([LAKE.centroid], crs=CRS)

    def bands(name):
        """Means over the homes on each side of the town, which are steadier than one cell's value."""
        with rasterio.open(folder / "release" / "confidential" / name) as raster:
            at = [pd.DataFrame(raster.sample(xy(one.to_crs(raster.crs)))).mean() for one in places]
            totals = np.nansum(raster.read(), axis=(1, 2)) * np.prod(raster.res) / 1e6
            return pd.DataFrame(
                np.vstack([*at, totals]), ["west", "east", "lake", "total"], raster.descriptions
            )

    counts = {"all": 898, **(source.sex + " | " + source.tenure).value_counts().sort_index()}
    intensity = bands("intensity.tif")
    assert intensity.loc["total"].to_dict() == pytest.approx(counts, abs=0.5)
    assert intensity.loc["lake"].isna().all()
    assert 0.03 < bands("intensity_sd.tif")["all"].west / intensity["all"].west < 0.6
    risk, chance = (bands(name)["male | owner"] for name in ("relative_risk.tif", "exceedance.tif"))
    assert risk.west < 0.75 < 1.3 < risk.east and chance.west < 0.1 < 0.9 < chance.east
    ages = [source.age[side].mean() for side in (west, east)]
    np.testing.assert_allclose(bands("marks.tif").age[:2], ages, atol=2.5)


@pytest.mark.slow
def test_the_release_opens_in_qgis(folder, tmp_path):
    titles = [layer["title"] for layer in check_release(folder / "release", tmp_path / "map.png")["layers"]]
    # There is a layer of findings only if one was not kept.
    assert len([title for title in titles if "findings" not in title]) == 9 + 2 * 4  # two for each label


@pytest.mark.slow
def test_the_saved_settings_repeat_the_run_on_other_workers(folder, tmp_path):
    settings = folder / "release" / "confidential" / "settings.toml"
    assert tomllib.loads(settings.read_text())["seed"] == 0
    assert command("run", "--settings", settings, "--workers", "2", "--out", tmp_path / "again") == 0
    for name in "public/synthetic.gpkg", "confidential/model.geosynth", "confidential/metrics.json":
        assert filecmp.cmp(folder / "release" / name, tmp_path / "again" / name, shallow=False), name


def test_fit_then_sample_equals_run(folder, inputs, tmp_path):
    assert command("fit", *inputs, *MARKS, *QUICK, "--out", tmp_path / "model") == 0
    for seed, same in (0, True), (1, False):
        out = tmp_path / str(seed)
        assert command("sample", tmp_path / "model", "--replicates", 5, "--seed", seed, "--out", out) == 0
        files = (one / "public" / "synthetic.gpkg" for one in (out, folder / "release"))
        assert filecmp.cmp(*files, shallow=False) == same
        assert "were not checked" in (out / "public" / "README.md").read_text()


def test_no_seed_means_fresh_entropy_and_each_replicate_has_its_own_draw(folder):
    model = geosynth.load(folder / "release" / "confidential" / "model.geosynth")
    assert not model.sample(1).equals(model.sample(1))
    assert len(set(Replicates(model._fitted.process, None, 20, 1)._draws)) == 20
    with pytest.raises(geosynth.InputError, match="--draws 21"):
        model.sample(21)


def test_evaluate_and_compare_take_another_tools_file(folder, inputs, tmp_path, capsys):
    town(900).to_crs("EPSG:3857").to_file(tmp_path / "copy.geojson")
    evaluate = ["evaluate", inputs[0], tmp_path / "copy.geojson", *inputs[1:], *MARKS]
    assert command(*evaluate, "--out", tmp_path / "audit") == 0
    assert "copies" in capsys.readouterr().out
    assert [path.name for path in (tmp_path / "audit").iterdir()] == ["confidential"]
    assert command(*evaluate, "--out", folder / "release", "--overwrite") == 2
    assert command(*evaluate, "--max-membership", 0.55, "--out", tmp_path / "unchecked") == 2
    model = ["--model", folder / "release" / "confidential" / "model.geosynth"]
    assert command(*evaluate[:3], *model, "--categorical", "sex", "--out", tmp_path / "other") == 2
    compare = [
        "compare",
        *inputs,
        *MARKS,
        *QUICK,
        "--scales",
        "300,3000",
        "--no-membership",
        "--replicates",
        3,
    ]
    assert command(*compare, "--others", tmp_path / "copy.geojson", "--out", tmp_path / "both") == 0
    table = pd.read_csv(tmp_path / "both" / "confidential" / "comparison.csv", index_col=0)
    assert list(table.index) == ["geosynth 300 m", "geosynth 3000 m", "copy"]
    assert table.count_error.idxmax() == "geosynth 3000 m" and table.nearer.idxmax() == "copy"


def test_a_dry_run_says_what_it_understood_and_writes_nothing(inputs, tmp_path, capsys):
    assert (
        command("run", *inputs, *MARKS, "--family", "age=gaussian", "--dry-run", "--out", tmp_path / "r") == 0
    )
    said = capsys.readouterr().out
    assert all(part in said for part in ("898 of 900", "EPSG:4326", "35.7 km2", "4 with records", "Gaussian"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--numeric agee", "age"),
        ("--replicates 0", "--replicates must be at least 1"),
        ("--replicates 1000000000", "Too many replicates"),
        ("--grid 100000", "Too many grid cells"),
        ("--knots 100000", "Too many knots"),
        ("--method papier", "default paper"),
        ("--finest-scale nan", "takes a number"),
        ("--close -5", "above zero"),
        ("--spatial-range long", "half, select or prior"),
        ("--spatial-range -1", "above zero"),
        ("--smoothness 1", "0.5 1.5 2.5"),
        ("--draws 0", "at least 4"),
        ("--seed -1", "at least 0"),
        ("--numeric age --bounds age=90:10", "a lower and a higher"),
        ("--numeric age --bounds age=900:1000", "units"),
        ("--numeric age --family age=poisson --bounds age=-5:120 --dry-run", "no values below zero"),
        ("--numeric age --family age=gamma", "gaussian or poisson"),
        ("--categorical sex --similar sex=2", "not numeric"),
        ("--categorical sex,tenure --impossible sex=male,tenure=owner", "real records have the combination"),
        ("--numeric age --formulas age~height", "no column 'height'"),
        ("--max-membership 0.4", "above 0.5"),
        ("--max-membership 0.6 --no-membership", "needs the membership test"),
        ("--method paper --finest-scale 500", "no --finest-scale"),
        ("--regions absent.gpkg", "does not exist"),
        ("--replacement without", "--addresses"),
        ("--settings absent.toml", "Cannot read"),
        ("--formats shp", "parquet and csv"),
        ("--min-count 0", "at least 1"),
        ("--synthesize salary", "salary"),
        ("--replicates 50 --draws 20", "--draws"),
    ],
)
def test_bad_input_exits_with_2_and_a_remedy(inputs, tmp_path, capsys, flags, message):
    assert command("run", *inputs, *flags.split(), "--out", tmp_path / "release") == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_dry_fit_is_not_held_to_the_replicates_of_a_run(inputs):
    assert command("fit", *inputs, "--draws", 4, "--dry-run") == 0


def test_a_misspelt_setting_gets_a_suggestion(inputs, tmp_path, capsys):
    (tmp_path / "job.toml").write_text("replicate = 3")
    assert command("run", *inputs, "--settings", tmp_path / "job.toml", "--dry-run") == 2
    assert "Did you mean 'replicates'" in capsys.readouterr().err
    with pytest.raises(geosynth.InputError, match="Did you mean 'numeric'"):
        geosynth.fit(town(50), AREA, numerical=["age"])


def test_an_earlier_release_survives_a_refusal_and_an_interruption(inputs, tmp_path, monkeypatch):
    earlier = tmp_path / "release" / "public" / "README.md"
    earlier.parent.mkdir(parents=True)
    earlier.write_text("earlier")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(outputs, "write_audit", interrupt)
    run = ["run", *inputs, *QUICK, "--no-membership", "--finest-scale", 1000, "--out", tmp_path / "release"]
    assert (command(*run), command(*run, "--overwrite")) == (2, 130)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [earlier]
    assert earlier.read_text() == "earlier"


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from geosynth.cli import parser; parser().format_help(); print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
