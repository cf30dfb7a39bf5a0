"""Reading dates, dates with times and times of day, and writing them back."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth import times
from geosynth.io.read.dates import parse_moments
from geosynth.marks.schema import Time
from tests import cases
from tests.io.read.test_awkward import FOLDER, study

MOMENTS = st.datetimes(datetime.datetime(1850, 1, 1), datetime.datetime(2150, 1, 1)).map(
    lambda moment: moment.replace(microsecond=0)
)
STAMPS = pd.Series(pd.to_datetime(["2024-03-31 14:37:05", "2023-12-01 00:00:00", "2021-07-19 23:59:00"]))


def read(cells, order=None):
    found = parse_moments(pd.Series(cells), "when", order)
    return Time("when", step=1, form=found.form).decode(found.values)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(MOMENTS, min_size=1, max_size=5))
def test_the_parts_of_a_time_agree_with_pandas(moments):
    stamps = pd.DatetimeIndex(moments)
    days = times.from_stamps(stamps.to_numpy())
    assert (times.to_stamps(days) == stamps).all()
    assert times.weekday(days).tolist() == stamps.day_of_week.tolist()
    assert (times.month(days) + 1).tolist() == stamps.month.tolist()
    assert (times.day_of_month(days) + 1).tolist() == stamps.day.tolist()
    assert (times.second_of_day(days) // 3600).tolist() == stamps.hour.tolist()


@pytest.mark.parametrize(
    "written",
    [
        lambda stamps: stamps,
        lambda stamps: stamps.dt.tz_localize("America/Chicago"),
        lambda stamps: stamps.dt.strftime("%Y-%m-%dT%H:%M:%S.250+02:00"),
        lambda stamps: stamps.dt.strftime("%d.%m.%Y %H:%M:%S"),
        lambda stamps: stamps.dt.strftime("%m/%d/%Y %I:%M:%S %p"),
        lambda stamps: stamps.dt.strftime("%d%b%Y:%H:%M:%S"),
        lambda stamps: stamps.dt.strftime("%a, %d %B %Y, %H:%M:%S"),
        lambda stamps: stamps.dt.strftime("%Y%m%d%H%M%S"),
        lambda stamps: (stamps - pd.Timestamp(0)) // pd.Timedelta(milliseconds=1),
        lambda stamps: (stamps - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1),
        lambda stamps: stamps.astype(object),
    ],
)
def test_a_date_and_time_is_read_as_it_was_written_down(written):
    assert read(written(STAMPS)).tolist() == STAMPS.tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["14:37", "0:05", "24:00", None], ["14:37:00", "00:05:00", "00:00:00", pd.NA]),
        (["2:37 PM", "12:05 am", "12.30 p.m."], ["14:37:00", "00:05:00", "12:30:00"]),
        (["14h37", "25:00", "09:61", "8h", "1:00"], ["14:37:00", pd.NA, pd.NA, "08:00:00", "01:00:00"]),
        ([datetime.time(14, 37, 5), datetime.time(3)], ["14:37:05", "03:00:00"]),
        (pd.to_timedelta(["14:37:05", "3h"]), ["14:37:05", "03:00:00"]),
        (pd.to_datetime(["1899-12-30 14:37", "1899-12-30 03:00"]), ["14:37:00", "03:00:00"]),
        ([0.5, 0.75], ["12:00:00", "18:00:00"]),
        ([1437, 5, 352], [1437, 5, 352]),
        (["1437", "0005", "0352"], ["143700", "000500", "035200"]),
        ([14, 0, 23], [14, 0, 23]),
    ],
)
def test_times_of_day_come_back_in_their_own_form(cells, expected):
    assert read(cells).tolist() == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "03/04/2024"], "--date-order"),
        ([2019, 2020], "--period"),
        (["2024-03", "2024-04"], "--period"),
        (["soon", "late"], "cannot be read"),
        ([None, None], "empty in every record"),
    ],
)
def test_what_is_no_time_is_refused_with_a_remedy(cells, message):
    found = cases.refusal(cases.people(when=cells * 60), time="when")
    assert message in found and "2024-04" not in found


def test_a_few_finer_times_do_not_set_the_precision():
    when = pd.Series(pd.date_range("2024-01-01", periods=120))
    when[:4] += pd.Timedelta("13:37:21")
    found = cases.study(cases.people(when=when), time="when")
    assert found.marks.times == {"when": times.DATE} and "rounded in 4 records" in cases.said(found)
    assert found.frame.when.tolist() == when.dt.normalize().tolist()
    when[4] += pd.Timedelta("1s")
    assert cases.study(cases.people(when=when), time="when").marks.times == {"when": times.DATE_TIME}


def test_codes_for_unknown_and_unreadable_cells_are_missing_and_counted():
    when = pd.Series(pd.date_range("2024-01-01", periods=120).strftime("%Y-%m-%d"))
    when[:7], when[7:9] = "1900-01-01", "31 Febtober"
    found = cases.study(cases.people(when=when), time="when", missing={"when": "1900-01-01"})
    assert found.frame.when.isna().sum() == 9 and "2 cells with no readable time" in cases.said(found, True)


def test_the_awkward_files():
    truth = pd.read_csv(FOLDER / "clock_times.csv", dtype=str)
    found = study("clock_times.csv", time="time,hhmm")
    assert (
        found.frame.time.tolist() == truth.time.tolist() and found.frame.hhmm.tolist() == truth.hhmm.tolist()
    )
    assert "move it to --time" in cases.said(study("clock_times.csv", numeric="hhmm"), warning=True)
    assert not cases.said(study("clock_times.csv", numeric="age"), warning=True)
    zoned = study("zoned_dates.geojson", time="seen").frame.seen
    assert zoned[0] == pd.Timestamp("2023-12-31 22:54") and set(zoned.dt.month) == {1, 3, 7, 12}
    assert np.all(study("epoch.geojson", time="date").frame.date.dt.year == 2023)
