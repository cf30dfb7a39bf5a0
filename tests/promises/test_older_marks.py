"""Version 2 released less of some cells than version 3 does. Its models and releases can still be audited.

`awkward-v2/` holds simulated records, with the model and the release that version 2 made of them. It took
`<2.0` as missing, pooled the rare codes of `cause` as Other, and took 9999-12-31 as a date and as a year.
"""

from pathlib import Path

import pandas as pd
import pytest

import geosynth
from geosynth.options import RUN, resolve
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.reading.study import prepare

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

STORED = Path(__file__).parent / "awkward-v2"
POINTS, MODEL, RELEASE = STORED / "points.csv", STORED / "model.geosynth", STORED / "synthetic.csv"
AREA = STORED.parent / "release-v2" / "area.geojson"
MARKS = {"categorical": ["cause"], "numeric": ["lead"], "time": ["ends"], "period": {"left": "year"}}
REAL = pd.read_csv(POINTS)


def test_the_records_and_a_hold_out_are_read_in_the_marks_of_the_model():
    marks = geosynth.load(MODEL)._fitted.marks
    settings = resolve({**MARKS, "area": AREA, "missing": {"left": []}}, RUN)
    study = prepare(POINTS, settings, marks)
    is_rare = REAL.cause.map(REAL.cause.value_counts()) < 5
    assert study.frame.cause.tolist() == REAL.cause.mask(is_rare, "Other").tolist() and is_rare.any()
    assert study.frame.lead.isna().tolist() == (REAL.lead == "<2.0").tolist()
    # Outsiders who were read in another way could be told from the members by that alone.
    (again,), _ = align(POINTS, study, settings, real=True)
    assert pd.DataFrame(again.table).equals(pd.DataFrame(study.records.table))


@pytest.mark.slow
def test_the_model_is_audited():
    audit = geosynth.evaluate(POINTS, RELEASE, AREA, model=MODEL, workers=1)
    assert audit.metrics["headline"]["membership"] is not None
    assert "has a label that" not in repr(audit) and "lead_censored" not in repr(audit)


@pytest.mark.parametrize(
    "change",
    [
        {"cause": REAL.cause.replace("K57.2", "K57.3")},
        {"cause": REAL.cause.mask(REAL.index < 10, "K57")},
        {"lead": REAL.lead.mask(REAL.index < 40, "<2.0")},
        {"left": REAL.left.replace("9999-12-31", "2022-01-01")},
    ],
    ids=["another label", "one more label", "more limits", "another year"],
)
def test_a_model_of_other_records_is_still_refused(change, tmp_path):
    REAL.assign(**change).to_csv(tmp_path / "other.csv", index=False)
    with pytest.raises(geosynth.InputError, match="other records"):
        geosynth.evaluate(tmp_path / "other.csv", RELEASE, AREA, model=MODEL, workers=1)


@pytest.mark.slow
def test_without_its_model_the_release_is_held_against_all_that_the_records_say():
    audit = geosynth.evaluate(POINTS, RELEASE, AREA, **MARKS, workers=1)
    assert "'cause' has a label that the real records lack" in " ".join(repr(audit).split())
    assert "lead_censored" in audit.giveaways.to_string()
    found = geosynth.compare(POINTS, AREA, **MARKS, scales=[], others={"older": RELEASE}, workers=1)
    assert found.table.index.tolist() == ["older"]
