"""Streets and sources, from the options to the verdict, the files and the plots."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import pyplot

import geosynth
from geosynth.report.codebook import Assurance
from geosynth.report.sections.utility import sources, streets
from tests import streets_town
from tests.streets_town import AREA, MARKS, crashes
from tests.town import CRS, ORIGIN, xy

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

REAL, FRESH = crashes(800, 0), pd.concat([crashes(800, n).assign(replicate=n) for n in (1, 2)])
FIELD = gpd.GeoDataFrame(geometry=[streets_town.FIELD], crs=CRS)
OPTIONS = {**MARKS, "streets": streets_town.streets(), "distance_to": {"field": FIELD}, "workers": 1}


def blurred(points):
    """Moved about 20 m, and with the labels shuffled."""
    rng = np.random.default_rng(3)
    moved = gpd.points_from_xy(*(xy(points) + rng.normal(0, 20, (len(points), 2))).T, crs=CRS)
    return points.set_geometry(moved).assign(mode=rng.permutation(points["mode"]))


def words(audit):
    return " ".join(repr(audit).split())


@pytest.fixture(scope="module")
def poor():
    return geosynth.evaluate(REAL, blurred(FRESH), AREA, **OPTIONS)


def test_a_release_off_the_streets_is_warned_of_in_the_verdict_and_the_files(poor, tmp_path):
    poor.save(tmp_path / "audit")
    folder = tmp_path / "audit" / "confidential"
    page, metrics = (
        (folder / "report.html").read_text("utf-8"),
        json.loads((folder / "metrics.json").read_text()),
    )
    warnings = " ".join(note["text"] for note in metrics["notes"] if note["warning"])
    for text in "do not sit on the streets", "m of a junction", "pattern by distance to 'field'":
        assert text in warnings and text in words(poor)
    assert "Read the warnings" in words(poor) and "Distances to the streets are not kept" in words(poor)
    for text in (
        "K along the streets",
        "mode = walker by distance to field",
        "Where the synthetic records differ",
    ):
        assert text in page
    assert metrics["format_version"] == 3 and metrics["headline"]["street_gap"] > 0.3
    assert metrics["utility"]["streets"]["gaps"][0]["unlike"] is True
    assert len(metrics["utility"]["by_distance"]) == len(poor.by_distance)
    pd.testing.assert_frame_equal(
        pd.read_csv(folder / "network_k.csv"), poor.network_k, check_dtype=False, rtol=1e-4
    )
    assert Assurance.of(poor._report.audit).off_streets


def test_the_plots_show_the_tables(poor):
    ages = poor.by_distance.query("subject == 'age'")
    assert list(poor.plot_by_distance("field", "age").lines[1].get_ydata()) == list(ages.synthetic)
    density = poor.plot_by_distance("field").lines[0].get_ydata()
    assert density @ ages.km2 == pytest.approx(len(REAL))
    assert list(poor.plot_network_k().lines[1].get_ydata()) == list(poor.network_k.real)
    real, made = (line.get_ydata()[0] for line in poor.plot_streets("junction", "driver").lines[::-1])
    assert real > 0.45 and made < 0.05
    for plot, name in (poor.plot_streets, "pump"), (poor.plot_by_distance, "pump"):
        with pytest.raises(geosynth.InputError, match="pump"):
            plot(name)
    pyplot.close("all")


def test_without_the_layers_nothing_is_said_of_them():
    audit = geosynth.evaluate(REAL[:100], FRESH[:100], AREA, workers=1)
    assert audit.network_k is None and audit.by_distance is None
    assert "street" not in repr(audit) and "street_gap" not in audit.metrics["headline"]
    with pytest.raises(geosynth.InputError, match="no streets"):
        audit.plot_network_k()


def test_compare_ranks_candidates_by_the_streets():
    others = {"fresh": FRESH, "blurred": blurred(FRESH)}
    table = geosynth.compare(REAL, AREA, scales=[], others=others, streets=OPTIONS["streets"]).table
    for figure in "street_gap", "junction_gap", "network_error":
        assert table[figure]["fresh"] < 0.15 < table[figure]["blurred"]


def test_one_road_far_from_a_few_records_still_gives_a_report():
    road = shapely.LineString(ORIGIN + np.array([[3150, 0], [3150, 2400]]))
    real, made = (table[table["mode"] == "driver"][:20] for table in (REAL, FRESH))
    options = OPTIONS | {"streets": gpd.GeoDataFrame(geometry=[road], crs=CRS)}
    audit = geosynth.evaluate(real, made, AREA, **options)
    assert audit.network_k.real.isna().all() and "junction" not in words(audit)
    assert "Too few real records are on a street" in words(audit)
    assert list(streets(audit._report)) and list(sources(audit._report))
    json.dumps(audit.metrics, allow_nan=False)
