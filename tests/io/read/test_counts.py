"""A table of places, with the number of records at each."""

from dataclasses import replace

import numpy as np
import pytest

from geosynth import limits
from geosynth.options import RUN, resolve
from geosynth.pipeline.plan import describe
from geosynth.pipeline.reading.released import align
from tests.cases import MARKS, UTM, as_table, assert_same, people, refusal, said, study

COUNTS = np.arange(120) % 4
PLACES = people(deaths=COUNTS)


def test_a_count_is_the_same_as_so_many_rows(tmp_path):
    as_table(PLACES).to_csv(tmp_path / "places.csv", index=False)
    found = study(tmp_path / "places.csv", crs=UTM, count="Deaths", **MARKS)
    rows = study(PLACES.loc[PLACES.index.repeat(COUNTS)], **MARKS)
    assert found.rejected.to_numpy().tolist() == [[row, "a count of zero"] for row in range(2, 122, 4)]
    assert_same(replace(found, rejected=found.rejected[:0]), rows)
    assert found.frame.index.equals(rows.frame.index) and "deaths" not in found.frame


def test_rows_and_records_are_both_told_and_empty_places_are_no_loss():
    found = study(people(deaths=[40] * 5 + [0] * 115), count="deaths")
    facts = describe(found)
    assert facts["Rows"].startswith("5 of 120 used") and facts["Records"].startswith("200,")
    assert [note.text[:28] for note in found.notes] == ["Most records share their row"]
    assert not study(people(deaths=[2] * 20 + [1] * 100), count="deaths").notes


def test_rare_labels_are_counted_in_records():
    found = study(
        people(deaths=[9] + [1] * 119, sex=["a"] + ["b"] * 119), count="deaths", categorical=["sex"]
    )
    assert found.marks.categorical[0].levels == ("a", "b")


def test_counts_that_cannot_be_read_are_listed():
    found = study(people(deaths=["<5", None, "-9", *["2"] * 117]), count="deaths", missing={"deaths": -9})
    assert found.rejected.to_numpy().tolist() == [[row, "no readable count"] for row in range(3)]
    assert len(found.records) == 234 and "3 rows" in said(found, warning=True)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (COUNTS + 0.5, {}, "whole numbers"),
        (COUNTS - 1, {}, "whole numbers"),
        (0 * COUNTS, {}, "counts no records"),
        (COUNTS * limits.ROWS, {}, "Too many records"),
        (COUNTS, {"numeric": ["deaths"]}, "cannot be a mark"),
    ],
)
def test_bad_counts_are_refused(counts, options, message):
    assert message in refusal(people(deaths=counts), count="deaths", **options)


def test_a_file_to_evaluate_has_counts_or_a_row_for_each_record():
    found, settings = study(PLACES, count="deaths", **MARKS), resolve({"count": "deaths"}, RUN)
    for released in PLACES, found.frame:
        (records,), notes = align(released, found, settings)
        np.testing.assert_array_equal(records.xy, found.records.xy)
        assert not any("Left out" in note.text for note in notes)
