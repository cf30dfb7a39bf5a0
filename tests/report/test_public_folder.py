"""What a stranger can do with `public/` alone: open it, read whose it is, and combine its replicates."""

import hashlib
import io
import json
import re
import shutil
import subprocess
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest

import geosynth
from geosynth.cli import main
from geosynth.io.write.point_layers import write_synthetic
from geosynth.pipeline.plan import share_left_out
from geosynth.report.recipes import how_to_combine
from tests import town
from tests.io.write.qgis import probe, validate
from tests.report.test_findings_report import CODEBOOK, readme
from tests.tools import require

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
ODD = 'it\'s "a" \\ `b` {c} é'
SETTINGS = """\
title = "Deaths in <b>Town</b> | 2024"
publisher = "Office of *Statistics*"
licence = "CC-BY-4.0"
contact = "data@example.org"
formats = ["csv"]
replicates = 3
descriptions = { AGE = "Age at\\ndeath", sex = "As [registered](x)." }
units = { age = "years" }
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Its area is the records' hull, whose corners are real homes."""
    real, path = town.town(300), tmp_path_factory.mktemp("model") / "model.geosynth"
    hull = real.union_all().convex_hull
    real.loc[:20, "geometry"] = None
    town.fit(real, gpd.GeoSeries([hull], crs=town.CRS), **town.MARKS, draws=4, finest_scale=500).save(path)
    return path


def sample(model, folder, settings):
    (folder / "settings.toml").write_text(settings)
    return main(
        ["sample", str(model), f"--settings={folder}/settings.toml", f"--out={folder}/out", "--workers=1"]
    )


@pytest.fixture(scope="module")
def public(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    assert sample(model, folder, SETTINGS) == 0
    return shutil.move(folder / "out/public", folder / "received")


def test_the_readme_says_whose_it_is_in_text_that_stays_text(public):
    text = (public / "README.md").read_text(encoding="utf-8")
    assert text.startswith("# SYNTHETIC data: Deaths in &lt;b&gt;Town&lt;/b&gt; \\| 2024\n")
    for words in (
        "**Publisher:** Office of \\*Statistics\\*",
        "**Licence:** CC-BY-4.0",
        "**Contact:** data@example.org",
        "(EPSG:32631)",
        "| age | Synthetic. A whole number. Age at death. Unit: years. |",
        "As \\[registered\\](x). |",
        "From 5 to 10% of the real rows were left out",
    ):
        assert words in text
    assert "geosynth." not in text.replace("geosynth 0", "") and "Do not `pip install geosynth`" in text


def test_the_geopackage_carries_the_same(public):
    about = pyogrio.read_info(public / "synthetic.gpkg", layer="synthetic")["dataset_metadata"]
    assert about["TITLE"].startswith("SYNTHETIC data: Deaths in <b>Town</b> | 2024 (3 replicates")
    assert (about["LICENCE"], about["CONTACT"]) == ("CC-BY-4.0", "data@example.org")
    assert about["PUBLISHER"] == "Office of *Statistics*" and "EPSG:32631" in about["CRS"]
    assert b"Age at death. Unit: years." in (public / "synthetic.gpkg").read_bytes()
    validate(public / "synthetic.gpkg")


def test_the_data_package_describes_the_files(public):
    package = json.loads((public / "datapackage.json").read_text(encoding="utf-8"))
    assert re.fullmatch("[-a-z0-9]+", package["name"]) and package["crs"] == "EPSG:32631"
    assert package["licenses"] == [{"name": "CC-BY-4.0"}] and len(package["contributors"]) == 2
    assert [one["path"] for one in package["resources"]] == ["synthetic.gpkg", "synthetic.csv"]
    for one in package["resources"]:
        content = (public / one["path"]).read_bytes()
        assert one["hash"] == f"sha256:{hashlib.sha256(content).hexdigest()}"
    fields = {field["name"]: field for field in package["resources"][1]["schema"]["fields"]}
    assert list(fields) == list(pd.read_csv(public / "synthetic.csv"))
    assert (fields["age"]["type"], fields["age"]["unit"], fields["sex"]["type"]) == (
        "integer",
        "years",
        "string",
    )


def test_the_project_opens_on_one_replicate(public, tmp_path):
    seen = probe(tmp_path / "map.png", public / "map.qgs")
    points, area = seen["layers"]
    assert seen["title"].startswith("SYNTHETIC data: Deaths") and not seen["errors"]
    assert points["features"] == 279 and area["valid"]


def test_the_projects_view_is_of_the_published_area_and_not_of_the_real_homes(public):
    view = re.search(r'xmin="(.+?)" ymin="(.+?)" xmax="(.+?)" ymax="(.+?)"', (public / "map.qgs").read_text())
    centre = np.reshape(view.groups(), (2, 2)).astype(float).mean(axis=0)
    published = gpd.read_file(public / "synthetic.gpkg", layer="study_area").total_bounds
    assert centre == pytest.approx(published.reshape(2, 2).mean(axis=0), abs=1e-3)
    assert centre != pytest.approx(town.town(300).total_bounds.reshape(2, 2).mean(axis=0), abs=1e-3)
    assert "CONFIDENTIAL" not in (public / "map.qgs").read_text()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("units = { agee = 'years' }", "for --units. Did you mean 'age'"),
        ("descriptions = { surname = 'x' }", "no column 'surname' in the release"),
        ("title = 2024", "--title takes some text"),
        ("license = 'MIT'", "Did you mean 'licence'"),
    ],
)
def test_a_wrong_description_is_refused(model, tmp_path, capsys, settings, words):
    assert sample(model, tmp_path, f"replicates = 2\n{settings}") == 2
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_the_share_left_out_is_told_coarsely_and_ignores_rows_that_count_nobody():
    assert share_left_out({"Rows": "6,294 of 6,294 used"}) == 0
    rows = "900 of 3,000 used; left out: 2,000 a count of zero, 100 coordinates (0, 0)"
    assert share_left_out({"Rows": rows}) == pytest.approx(0.1)
    texts = [readme(replace(CODEBOOK, share_left_out=share), None) for share in (0.051, 0.099, 0.0001, 0.4)]
    assert texts[0] == texts[1] and "Under 1% of" in texts[2] and "Over 20% of" in texts[3]


def in_pandas(text, monkeypatch, folder):
    monkeypatch.chdir(folder)
    exec(re.search("```python\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)[1], names := {})
    return names["result"]


def in_r(text, monkeypatch, folder):
    has_sf = shutil.which("Rscript") and subprocess.run(["Rscript", "-e", "library(sf)"]).returncode == 0
    require(bool(has_sf), "R with sf")
    lines = re.search("```r\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)[1]
    (folder / "lines.R").write_text(f"{lines}cat('RESULT'); write.csv(result)", encoding="utf-8")
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    done = subprocess.run(["Rscript", "lines.R"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout.partition("RESULT")[2]), index_col=0)


LANGUAGES = pytest.mark.parametrize("run", [in_pandas, pytest.param(in_r, marks=pytest.mark.slow)])
RESULT = ["estimate", "low", "high"]


@pytest.mark.parametrize("run", [in_pandas, in_r])
def test_the_readmes_own_lines_run_as_they_stand(public, run, monkeypatch, tmp_path):
    shutil.copy(public / "synthetic.gpkg", tmp_path)
    points = gpd.read_file(tmp_path / "synthetic.gpkg", layer="synthetic")
    counts = pd.crosstab(points.replicate, points.sex)
    result = run((public / "README.md").read_text(encoding="utf-8"), monkeypatch, tmp_path)
    assert result.index.tolist() == ["female", "male"]
    np.testing.assert_allclose(result, geosynth.combine(counts, counts)[RESULT])


@LANGUAGES
@pytest.mark.parametrize(
    ("count", "rule", "label", "unit"),
    [(4, "private", ODD, ""), (1, "reiter", ODD, ""), (3, "reiter", None, "household")],
    ids=["private", "one replicate", "units without a label"],
)
def test_the_lines_follow_the_releases_rule(run, count, rule, label, unit, monkeypatch, tmp_path):
    frames = [
        town.members(100, number).rename(columns={"tenure": ODD}).assign(replicate=number)
        for number in range(1, count + 1)
    ]
    frames = [one.assign(household=one.household + str(one.replicate[0])) for one in frames]
    write_synthetic(tmp_path, frames, town.AREA, descriptions={}, abstract="")
    points = pd.concat(frames, ignore_index=True)
    points = points.drop_duplicates(unit) if unit else points
    counts = pd.crosstab(
        points.replicate, points[label] if label else points.geometry.x < points.geometry.x.median()
    )
    result = run("\n".join(how_to_combine(count, rule, label, unit)), monkeypatch, tmp_path)
    np.testing.assert_allclose(result, geosynth.combine(counts, counts, rule=rule)[RESULT])
