"""A code among dates, such as 9999-12-31, comes back as that code and spoils no date."""

import numpy as np
import pandas as pd
import pytest

import geosynth
from geosynth import times
from geosynth.marks.missing import is_date_code
from tests import cases, town
from tests.io.read.test_awkward import AREA, FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
OPEN, UNKNOWN = "9999-12-31", "1900-01-01"


def days(*dates):
    return times.from_stamps(np.array(dates, "M8[D]"))


def as_text(column):
    return pd.Series(column.to_numpy("M8[D]").astype(str), column.index)


def cover(size=1500):
    """Owners' cover is open far more often. Some starts are unknown, and some ends are blank."""
    points, rng = town.town(size), np.random.default_rng(1)
    start = np.datetime64("2020-01-01") + rng.integers(900, size=size)
    end = (start + rng.integers(400, size=size)).astype(str)
    end = np.where(rng.random(size) < np.where(points.tenure == "owner", 0.6, 0.1), OPEN, end)
    start = np.where(rng.random(size) < 0.1, UNKNOWN, start.astype(str))
    return points.assign(start=start, end=np.where(rng.random(size) < 0.15, "", end))


@pytest.mark.parametrize(
    ("more", "codes"),
    [
        ([OPEN], 1),
        ([UNKNOWN] * 5 + ["1899-12-30"] * 5 + ["2099-12-31"] * 5, 15),
        (["0202-03-04", "9999-01-01", OPEN], 3),
        (["1950-06-01", "1985-01-01"], 0),
        ([f"1953-02-0{day}" for day in range(1, 6)] * 9, 0),
        (["2020-01-01"] * 500, 0),
    ],
    ids=["one", "several", "slips", "sparse tail", "another era", "a pile among the dates"],
)
def test_only_what_lies_by_itself_and_far_off_is_a_code(more, codes):
    usual = days("2020-01-01") + np.arange(300)
    found = is_date_code(np.concatenate([usual, days(*more), [np.nan]]))
    assert found.sum() == found[300:-1].sum() == codes


@pytest.mark.slow
@pytest.mark.parametrize("order", [["start", "end"], ["end", "start"]], ids=",".join)
def test_codes_and_blanks_keep_their_rates_by_label(order):
    real = cover()
    made = town.fit(real, categorical=["tenure"], time=order, draws=8, finest_scale=500).sample(8, seed=1)
    assert list(made.columns) == ["tenure", *order, "replicate", "geometry"]
    made = made.assign(start=as_text(made.start), end=as_text(made.end).replace("NaT", ""))
    for name, value in ("end", OPEN), ("end", ""), ("start", UNKNOWN):
        own, theirs = ((table[name] == value).groupby(table.tenure).mean() for table in (real, made))
        np.testing.assert_allclose(theirs, own, atol=0.05)  # Over five standard deviations.
    for name, others in ("end", [OPEN, ""]), ("start", [UNKNOWN]):
        assert made[name][~made[name].isin(others)].between("2019-12", "2024").all()


@pytest.mark.slow
def test_the_open_ended_file_gives_a_whole_release(tmp_path):
    given = {"time": ["admitted", "cover_ends"], "replicates": 4, "draws": 4, "finest_scale": 2000}
    source = FOLDER / "open_ended_date.csv"
    audit = geosynth.run(source, AREA, out=tmp_path, formats="csv", membership=False, workers=1, **given)
    made, real = pd.read_csv(tmp_path / "public/synthetic.csv"), pd.read_csv(source)
    assert (made.cover_ends == OPEN).mean() == pytest.approx((real.cover_ends == OPEN).mean(), abs=0.06)
    assert (
        made.cover_ends[made.cover_ends != OPEN].max() < "2025" and (made.cover_ends >= made.admitted).all()
    )
    readme = (tmp_path / "public/README.md").read_text(encoding="utf-8")
    assert f"a code for none: {OPEN}" in readme and "cover_ends code" not in readme
    assert "Each record has a location, admitted and cover_ends." in " ".join(str(audit).split())
    assert "could not be drawn" not in (tmp_path / "confidential/report.html").read_text(encoding="utf-8")
    again = geosynth.evaluate(source, tmp_path / "public/synthetic.gpkg", AREA, time=given["time"], workers=1)
    shares = again._report.audit.marks.levels.set_index("label")
    assert shares.synthetic[OPEN] == pytest.approx((made.cover_ends == OPEN).mean())


def test_a_code_is_missing_if_stated_or_rare_or_in_a_period():
    real = cover(300)
    stated = cases.study(real, area=town.AREA, time=["end"], missing={"end": [OPEN]})
    assert stated.frame.end.isna().tolist() == real.end.isin([OPEN, ""]).tolist()
    assert not cases.said(stated, warning=True)
    rare = real.assign(end=real.start.mask(real.index < 4, OPEN).replace(UNKNOWN, "2021-01-01"))
    found = cases.study(rare, area=town.AREA, time=["end"])
    assert found.frame.end.isna().sum() == 4 and OPEN not in repr(found.marks) + cases.said(
        found, warning=True
    )
    years = cases.study(real, area=town.AREA, period={"end": "year"}).frame.end
    assert years.isna().tolist() == real.end.isin([OPEN, ""]).tolist()


def test_the_steward_can_call_them_true_dates():
    found = cases.study(cover(300), area=town.AREA, time=["start"], missing={"start": []})
    assert not found.marks.coded and as_text(found.frame.start).min() == UNKNOWN


def test_a_date_that_stays_real_keeps_its_codes():
    real = cover(300)
    model = town.fit(real, categorical=["sex"], time=["end"], synthesize=["location", "sex"], draws=4)
    assert sorted(as_text(model.sample(1, seed=1).end).replace("NaT", "")) == sorted(real.end)


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        (["2023-01-31T23:30:00+01:00", "2023-07-31T23:30:00+02:00"], False),
        (["2023-01-31T23:30:00Z", "2023-07-31T23:30:00Z"], True),
        (pd.to_datetime(["2023-01-31 23:30", "2023-07-31 23:30"]).tz_localize("Europe/Madrid"), False),
        (pd.to_datetime(["2023-01-31 23:30", "2023-07-31 23:30"], utc=True), True),
        (["2023-01-31 23:30", "2023-07-31 23:30"], None),
    ],
)
def test_the_steward_is_told_when_zones_are_dropped(cells, warning, tmp_path):
    points = town.town(20).assign(seen=pd.Series(cells).repeat(10).array)
    points.to_file(tmp_path / "points.gpkg")
    for source in points, tmp_path / "points.gpkg":
        for given in {"time": ["seen"]}, {"period": {"seen": "month"}}:
            notes = cases.study(source, area=town.AREA, **given).notes
            expected = [] if warning is None else [warning]
            assert [note.warning for note in notes if "time zones in 'seen'" in note.text] == expected
