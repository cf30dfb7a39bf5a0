"""Three open data sets exactly as their publishers wrote them. They are not part of the project."""

from pathlib import Path

import pytest

from tests.cases import refusal, said, study

FOLDER = Path(__file__).parents[4] / "shared" / "data" / "as_published"

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the published files are not here")


def test_barcelona():
    found = study(FOLDER / "barcelona_2018.csv", area=FOLDER / "barcelona_boundary.geojson", numeric=["Edat"])
    assert (len(found.records), len(found.rejected)) == (11_815, 39)
    assert (found.rejected.reason == "impossible coordinates").sum() == 21
    assert found.frame.Edat.dtype == "Int64"
    assert "missing in 28 records" in said(found)


def test_berlin():
    found = study(FOLDER / "berlin_2019.csv", area=None, categorical=["UKATEGORIE", "STRASSE"])
    assert (len(found.records), found.rejected.row.tolist()) == (13_389, [11_895])
    assert found.marks.categorical[0].levels == (1, 2, 3)
    assert "Wittenau Süd" in found.marks.categorical[1].levels


def test_madrid():
    assert "--crs" in refusal(FOLDER / "madrid_2025.xlsx", area=None)
    found = study(FOLDER / "madrid_2025.xlsx", area=None, crs="EPSG:25830", period={"fecha": "week"})
    assert (len(found.records), len(found.rejected)) == (4_053, 22)
