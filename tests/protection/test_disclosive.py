"""Marks that would release who a record is about, or where."""

import numpy as np
import pytest
import shapely

from tests.cases import SOUTH, WEST, layer, people, refusal, said, scatter, study


def repeated(homes, rows, name, label, jitter=0.0, **columns):
    """`rows` records at each of some homes. Each of `columns` is made from the generator and the homes."""
    rng = np.random.default_rng(homes)
    home = np.repeat(np.arange(homes), rows)
    xy = scatter(homes)[home] + rng.normal(0, jitter, (len(home), 2))
    values = {own: make(rng, home) for own, make in columns.items()}
    return layer(shapely.points(xy), **{name: [label(one) for one in home]}, **values)


def own_age(rng, home):
    return rng.integers(20, 90, home.max() + 1)[home]


def any_age(rng, home):
    return rng.integers(70, 100, len(home))


def word(number):
    return "".join(chr(97 + digit) for digit in divmod(number, 26)).title() + "ton"


def serial(number):
    return 830_353 + 7919 * number


@pytest.mark.parametrize(
    ("homes", "rows", "name", "label", "more"),
    [
        (80, 6, "ref", "SIM{}".format, {}),
        (80, 6, "kennung", word, {"jitter": 8}),
        (60, 6, "unit", word, {"age": any_age}),
        (12, 40, "patient", word, {}),
        (12, 40, "nr", serial, {}),
        (30, 60, "who", word, {"age": own_age}),
        (80, 6, "hospital_number", serial, {}),
        (40, 10, "ref", word, {"age": lambda rng, home: 0 * home + 65}),
        (30, 25, "address", word, {}),
        (40, 8, "offender_id", serial, {"jitter": 300}),
        (40, 8, "PersonNo", int, {"jitter": 300}),
    ],
)
@pytest.mark.parametrize("min_count", [1, 5])
def test_an_id_with_several_rows_is_refused(homes, rows, name, label, more, min_count):
    points = repeated(homes, rows, name, label, **more)
    message = refusal(points, categorical=[name], numeric=["age"] * ("age" in more), min_count=min_count)
    assert f"'{name}' looks like an identifier" in message
    assert label is int or str(label(0)) not in message


def test_a_few_names_are_refused_if_any_is_too_common_to_be_pooled():
    assert "identifier" in refusal(
        repeated(12, [12, 10, 8, *[2] * 9], "patient", word), categorical=["patient"]
    )


def test_an_id_that_most_rows_lack_is_refused():
    points = repeated(200, 6, "ref", lambda home: word(home) if home < 40 else "none")
    assert "identifier" in refusal(points, categorical=["ref"])


@pytest.mark.parametrize(
    ("name", "label", "jitter"), [("ref", serial, 0), ("patient", int, 0), ("mrn", serial, 300)]
)
def test_an_id_is_refused_as_a_number_too(name, label, jitter):
    assert "remove it from --numeric" in refusal(repeated(80, 6, name, label, jitter), numeric=[name])


@pytest.mark.parametrize(
    ("homes", "rows", "name", "label", "more"),
    [
        (8, 50, "heim", word, {}),
        (30, 25, "home", word, {}),
        (40, 10, "care_home", serial, {}),
        (40, 10, "pflegeheim", word, {"age": any_age}),
        (60, 7, "village", word, {}),
    ],
)
def test_care_homes_and_villages_pass_with_a_warning(homes, rows, name, label, more):
    found = study(repeated(homes, rows, name, label, **more), categorical=[name], numeric=list(more))
    assert len(found.marks.categorical[0].levels) == homes
    assert f"Each label of '{name}'" in said(found, warning=True)


@pytest.mark.parametrize(
    ("name", "label", "warned"),
    [
        ("dorf", word, False),
        ("tract_id", serial, False),
        ("patient_type", word, False),
        ("ref", serial, True),
    ],
)
def test_many_labels_that_are_spread_out_pass(name, label, warned):
    found = study(repeated(60, 7, name, label, jitter=100), categorical=[name])
    assert (f"'{name}'" in said(found, warning=True)) == warned


def test_an_id_of_people_who_moved_is_refused():
    assert "identifier" in refusal(repeated(120, 3, "ref", lambda home: word(home // 2)), categorical=["ref"])


def test_a_persons_own_measures_are_no_ids():
    points = repeated(
        80, 6, "income", lambda home: 20_000 + 700 * home, age=own_age, sex=lambda rng, home: home % 2
    )
    assert "Each label" not in said(study(points, categorical=["sex"], numeric=["income", "age"]))


POINTS = people(300)
EAST, NORTH = POINTS.geometry.x - WEST, POINTS.geometry.y - SOUTH
NOISE = np.random.default_rng(0).normal(size=(2, 300))


def other_crs(crs, decimals):
    return POINTS.to_crs(crs).get_coordinates().round(decimals).to_numpy().T


@pytest.mark.parametrize(
    "columns",
    [
        dict(zip("ab", other_crs(3035, 0), strict=True)),
        dict(zip("ab", other_crs(4326, 3), strict=True)),
        dict(zip("ab", other_crs(3857, -2), strict=True)),
        {"a": other_crs(4326, 6)[1]},
        {"a": EAST.where(np.arange(300) % 8 > 0, 0) + WEST * (np.arange(300) % 8 > 0), "b": NORTH},
        {"easting": EAST + 150 * NOISE[0]},
        {"work_lon": -3.7 + NOISE[0] / 10, "work_lat": 40 + NOISE[1] / 10},
        {"x": 440_000 + 900 * NOISE[0], "y": 4_470_000 + 900 * NOISE[1]},
    ],
    ids=[
        "another CRS",
        "rounded degrees",
        "hundreds of metres",
        "one alone",
        "zeros",
        "masked",
        "work",
        "bare",
    ],
)
def test_coordinates_are_refused_as_marks(columns):
    message = refusal(POINTS.assign(**columns), numeric=["age", *columns])
    assert f"look like coordinates: {', '.join(map(repr, columns))}." in message


def test_coordinates_are_refused_as_labels():
    coarse = POINTS.assign(a=EAST.round(-2), b=NORTH.round(-2))
    assert "look like coordinates" in refusal(coarse, categorical=["a", "b"])
    sites = repeated(8, 50, "site", lambda home: f"(40.41{home}7, -3.70{home}3)")
    assert "real locations" in refusal(sites, categorical=["site"])


@pytest.mark.parametrize(
    "columns",
    [
        {"price": EAST + 200 * NOISE[0], "height": NORTH + 200 * NOISE[1]},
        {"distance": np.hypot(EAST - 1500, NORTH - 1500)},
        {"x": NOISE[0], "y": NOISE[1]},
        {"flat": NOISE[0], "district": EAST // 1000},
    ],
)
def test_marks_that_merely_vary_over_the_map_pass(columns):
    assert study(POINTS.assign(**columns), numeric=list(columns)).marks.names == tuple(columns)


def test_a_mark_that_differs_between_two_towns_passes():
    second = np.arange(300) % 2
    xy = POINTS.get_coordinates().to_numpy() + 200_000 * np.outer(second, [1, 0])
    points = layer(shapely.points(xy), height=2000 * second + 5 * NOISE[0])
    assert study(points, area=points.union_all().envelope.buffer(900), numeric=["height"]).rejected.empty
