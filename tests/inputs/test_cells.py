import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth.errors import InputError
from geosynth.io.read.coordinates import find_pairs
from geosynth.io.read.dates import parse_periods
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


def test_cells_that_are_not_dates():
    assert periods(["2024-02-01", "2024-02-02", "2024-02-30", ""]) == ["2024-02", "2024-02", None, None]
    for cells in ([2023, 2024], ["soon", "later"], [45321, 45322]):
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
