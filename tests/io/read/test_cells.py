import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth.errors import InputError
from geosynth.io.read.dates import parse_periods
from geosynth.io.read.locations import find_pairs
from geosynth.io.read.numbers import parse_numbers

seeded = settings(derandomize=True, max_examples=40, deadline=None, database=None)


def numbers(cells, **options):
    return parse_numbers(pd.Series(cells), "price", **options).values.tolist()


def periods(cells, unit="month", order=None):
    return parse_periods(pd.Series(cells), "seen", unit, order)[0].tolist()


@seeded
@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=8),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ","), ("'", ".")]),
)
def test_amounts_in_any_convention(cents, marks):
    table = str.maketrans({",": marks[0], ".": marks[1]})
    assert numbers([f"{c / 100:,.2f}".translate(table) for c in cents]) == [c / 100 for c in cents]


def test_other_spellings_of_numbers():
    cells = [" 1e3 ", "+4", "\u22122.5", "(12)", "7-", "€ 3", "45%", ".5", "12,34,567", "\uff11\uff12"]
    assert numbers(cells) == [1000, 4, -2.5, -12, -7, 3, 45, 0.5, 1234567, 12]
    assert numbers(["-$3", "($4)", "(5 €)", "€ -6"]) == [-3, -4, -5, -6]
    assert np.isnan(numbers(["12€50", "41°38"])).all()


def test_a_sheet_mixes_numbers_and_text():
    found = parse_numbers(pd.Series([1.234, "2,5", "", "n/a", "90+", datetime.date(2020, 1, 1), np.inf]), "a")
    np.testing.assert_array_equal(found.values, [1.234, 2.5, *[np.nan] * 5])
    assert found.unreadable.tolist() == [False] * 4 + [True] * 3


def test_numbers_that_can_be_read_two_ways():
    with pytest.raises(InputError, match="--decimal"):
        numbers(["1.234", "17"])
    with pytest.raises(InputError, match="--decimal"):
        numbers(["1.234", "1,5", "2.5"], hint=".")
    assert numbers(["1.234", "17"], decimal=",") == [1234, 17]
    assert numbers(["1.234", "1.234.567"], hint=".") == [1234, 1234567]
    assert numbers(["1,234", "0,5"], hint=".") == [1.234, 0.5]
    assert numbers(["41.3751", "41.375", "41.38"], decimal=",") == [41.3751, 41.375, 41.38]
    by_hint = parse_numbers(pd.Series(["1.234"]), "price", hint=",")
    assert by_hint.values == [1234]
    assert "--decimal" in by_hint.notes[0].text


@seeded
@given(
    st.lists(st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)), min_size=1, max_size=5),
    st.sampled_from(
        [
            *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT23:30:00-05:00", "%d.%m.%Y", "%d/%m/%y 10:15 PM"),
            *("%m/%d/%Y", "%d %B %Y", "%a, %b %d, %Y", "%d%b%Y", "%d-%b-%y"),
            *("%d%b%Y:23:59:00", "%d%b%y:08:15:30.5", "%Y%m%d2359", "%Y%m%d14", "%Y%m%d235959"),
        ]
    ),
)
def test_dates_in_any_form(days, form):
    cells, order = [day.strftime(form) for day in days], "mdy" if form.startswith("%m") else "dmy"
    for unit, label in (("month", "%Y-%m"), ("week", "%G-W%V")):
        expected = [day.strftime(label) for day in days]
        assert periods(cells, unit, order) == periods(days, unit) == periods(expected, unit) == expected
    assert periods(cells, "year", order) == [day.year for day in days]


def test_the_order_of_day_and_month_is_never_guessed():
    with pytest.raises(InputError, match="--date-order"):
        periods(["01/02/2024", "03/04/2024"])
    with pytest.raises(InputError, match="mix"):
        periods(["13/02/2024", "02/13/2024"])
    assert periods(["01/02/2024", "13/04/2024"]) == ["2024-02", "2024-04"]
    assert periods(["01/02/2024", "04/13/2024"]) == ["2024-01", "2024-04"]
    assert periods(["01/02/2024"], "year") == [2024]


def test_a_time_zone_does_not_move_a_date():
    assert periods(pd.to_datetime(["2023-12-31 23:30", None]).tz_localize("America/Chicago")) == [
        "2023-12",
        None,
    ]


@seeded
@given(
    st.lists(
        st.datetimes(datetime.datetime(1981, 1, 1), datetime.datetime(2024, 1, 1)), min_size=1, max_size=5
    ),
    st.sampled_from([1 / 86_400, 1, 1e3, 1e6, 1e9]),
    st.sampled_from([float, int, "{:.0f}".format, "{:.4f}".format]),
)
def test_dates_as_counts(moments, per_second, written):
    moments = [moment.replace(hour=min(moment.hour, 11), second=1) for moment in moments]
    start = datetime.datetime(1899, 12, 30) if per_second < 1 else datetime.datetime(1970, 1, 1)
    cells = [written((moment - start).total_seconds() * per_second) for moment in moments]
    assert periods(cells, "week") == [moment.strftime("%G-W%V") for moment in moments]


def test_counts_of_time_are_said_and_doubted():
    def read(cells):
        labels, notes = parse_periods(pd.Series(cells), "seen", "month", None)
        return labels.tolist(), [note.warning for note in notes]

    assert read([45382, datetime.datetime(2024, 4, 1), "", 45350.75]) == (
        ["2024-03", "2024-04", None, "2024-02"],
        [False],
    )
    assert read([1679702400000, -315619200000, 0]) == (["2023-03", "1960-01", None], [False, True])
    assert read(["/Date(1679702400000)/"]) == (["2023-03"], [False])
    in_berlin = pd.date_range("2023-01-01", periods=12, freq="MS", tz="Europe/Berlin")
    assert read([moment.timestamp() for moment in in_berlin])[1] == [True]
    in_sas_seconds = (datetime.date.today() - datetime.date(1960, 1, 1)).total_seconds()
    assert read([in_sas_seconds + 0.5])[1] == [True]


def test_cells_that_are_not_dates():
    assert periods(["2024-02-01", "2024-02-02", "2024-02-30", ""]) == ["2024-02", "2024-02", None, None]
    for cells in ([2023, 2024], ["soon", "later"], [23450, 23451]):
        with pytest.raises(InputError, match="dates"):
            periods(cells)


@pytest.mark.parametrize(
    ("x", "y", "degrees"),
    [
        *[
            ("Lon", "Lat", True),
            ("home_lng", "home_lat", True),
            ("decimalLongitude", "decimalLatitude", True),
        ],
        *[("Längengrad", "Breitengrad", True), ("INTPTLON", "INTPTLAT", True), ("x_wgs84", "y_wgs84", True)],
        *[("POINT_X", "POINT_Y", False), ("Easting", "Northing", False), ("xcoord", "ycoord", False)],
    ],
)
def test_usual_coordinate_names(x, y, degrees):
    (pair,) = find_pairs(["max", "may", "sex", y, x, "flat"])
    assert (pair.x, pair.y, pair.degrees) == (x, y, degrees)
