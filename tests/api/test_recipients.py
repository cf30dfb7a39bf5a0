"""A release as it is used afterwards: read from its files, audited again, and laid over a map."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import geosynth
from geosynth.cli import main
from tests import town

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
POINTS = town.town(300).rename(columns={"tenure": "=tenure"})
MARKS = {"categorical": ["sex", "=tenure"], "numeric": ["age"]}


def public_files(folder, model):
    model.save(folder / "model")
    flags = "--replicates 3 --formats csv,parquet --workers 1"
    assert main(["sample", str(folder / "model"), *flags.split(), "--out", str(folder / "out")]) == 0
    return folder / "out/public"


@pytest.fixture(scope="module")
def public(tmp_path_factory):
    model = town.fit(POINTS, **MARKS, draws=4, finest_scale=500)
    return public_files(tmp_path_factory.mktemp("release"), model)


def test_evaluate_reads_each_of_our_formats_alike_and_leaves_the_folder_as_it_was(public):
    before = {file: file.read_bytes() for file in public.iterdir()}
    audits = [
        geosynth.evaluate(POINTS, public / f"synthetic.{ending}", town.AREA, **MARKS, workers=1)
        for ending in ("gpkg", "csv")
    ]
    assert audits[0].metrics["headline"] == pytest.approx(audits[1].metrics["headline"])
    assert {file: file.read_bytes() for file in public.iterdir()} == before


def test_regress_takes_paths(public, tmp_path):
    formula = "age ~ sex + Q('=tenure')"
    POINTS.to_file(tmp_path / "real.gpkg")
    expected = geosynth.regress(formula, gpd.read_parquet(public / "synthetic.parquet"), POINTS)
    for path in public.parent, str(public), *public.glob("synthetic.*"):
        pd.testing.assert_frame_equal(geosynth.regress(formula, path, tmp_path / "real.gpkg"), expected)
    for wrong, words in (tmp_path / "none.gpkg", "does not exist"), (7, "path or a data frame"):
        with pytest.raises(geosynth.InputError, match=words):
            geosynth.regress(formula, wrong)


def test_a_private_release_gets_its_own_rule_from_any_of_its_files(tmp_path):
    public = public_files(
        tmp_path, town.fit(POINTS, numeric=["age"], bounds={"age": (0, 99)}, epsilon=5, draws=4)
    )
    for path in public.glob("synthetic.*"):
        assert set(geosynth.regress("age ~ 1", path).rule) == {"private"}


@pytest.mark.parametrize("crs", [town.CRS, "EPSG:4326", "EPSG:3857"])
def test_the_points_can_be_laid_over_a_map_in_their_own_crs(crs):
    points = POINTS.to_crs(crs)
    model = town.fit(points, draws=4, finest_scale=500)
    audit = geosynth.evaluate(points, model.sample(1), town.AREA, workers=1)
    west, _, east, _ = town.AREA.to_crs(crs).total_bounds
    for plot in audit.plot_real, audit.plot_risk_map, model.plot_intensity:
        ax = plot(ax=Figure().add_subplot())
        canvas = FigureCanvasAgg(ax.figure)
        canvas.draw()
        # The map has no white where the dense centre's records are, as it is inked or coloured there.
        across, up = ax.transData.transform(town.xy(points)).round().astype(int).T
        assert (np.asarray(canvas.buffer_rgba())[-up, across, :3].min(axis=1) < 250).mean() > 0.9
        points.plot(ax=ax)
        assert 0.8 < (east - west) / np.ptp(ax.get_xlim()) <= 1
