"""The files of Stata, SPSS and SAS."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.cases import UTM, as_table, people, refusal, said, study

TABLE = as_table(people()).assign(
    sex=[2, 1, 2, 9] * 30,
    age=[99, *range(20, 79)] * 2,
    seen=pd.Timestamp("2024-03-15 23:30").as_unit("ns"),
)
LABELS = {"sex": {1: "Männlich", 2: "Féminin", 9: "Refused"}, "age": {99: "Not known"}}
OPTIONS = {
    "crs": UTM,
    "categorical": ["sex", "code"],
    "numeric": ["age", "price"],
    "period": {"seen": "month"},
}


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("ending", ["dta", "sav", "zsav"])
def test_value_labels_are_the_labels_of_a_category_and_not_of_a_number(ending, zipped, tmp_path):
    path = tmp_path / "export" / f"points.{ending}"
    path.parent.mkdir()
    write = pyreadstat.write_dta if ending == "dta" else pyreadstat.write_sav
    write(TABLE, path, variable_value_labels=LABELS, **({"compress": True} if ending == "zsav" else {}))
    found = study(shutil.make_archive(tmp_path / "a", "zip", path.parent) if zipped else path, **OPTIONS)
    np.testing.assert_array_equal(found.records.xy, TABLE[["x", "y"]])
    assert found.marks.categorical[0].levels == ("Männlich", "Féminin", "Refused")
    assert found.frame.sex.tolist() == TABLE.sex.map(LABELS["sex"]).tolist()
    for name in "code", "age", "price":
        assert found.frame[name].tolist() == TABLE[name].tolist()
    assert found.frame.age.dtype == "int64" and set(found.frame.seen) == {"2024-03"}
    assert "'age' has 2 values" in said(found, warning=True)


@pytest.mark.parametrize("code", ["9", "refused"])
def test_a_code_for_unknown_can_be_named_either_way(code, tmp_path):
    pyreadstat.write_sav(TABLE, tmp_path / "a.sav", variable_value_labels=LABELS)
    found = study(tmp_path / "a.sav", missing={"sex": code}, **OPTIONS)
    assert found.marks.categorical[0].levels == ("Männlich", "Féminin", None)


def test_declared_gaps_scales_and_codes_without_a_label(tmp_path):
    declared = {"missing_ranges": {"age": [99]}, "variable_measure": {"sex": "ordinal"}}
    pyreadstat.write_sav(
        TABLE, tmp_path / "a.sav", variable_value_labels={"sex": {1: "low", 9: "high"}}, **declared
    )
    found = study(tmp_path / "a.sav", **OPTIONS)
    assert found.frame.sex.dtype == pd.CategoricalDtype(["low", "2", "high"], ordered=True)
    assert found.frame.age.isna().tolist() == (TABLE.age == 99).tolist()
    gaps = TABLE.assign(age=TABLE.age.astype(object).where(TABLE.age < 99, "a"))
    pyreadstat.write_dta(gaps, tmp_path / "a.dta", missing_user_values={"age": ["a"]})
    assert study(tmp_path / "a.dta", **OPTIONS).frame.age.equals(found.frame.age)


@pytest.mark.parametrize("ending", ["xpt", "por"])
def test_transport_files(ending, tmp_path):
    write = pyreadstat.write_xport if ending == "xpt" else pyreadstat.write_por
    write(TABLE, tmp_path / f"points.{ending}")
    found = study(tmp_path / f"points.{ending}", **OPTIONS)
    np.testing.assert_allclose(found.records.xy, TABLE[["x", "y"]], rtol=1e-12)
    assert found.marks.categorical[0].levels == (1, 2, 9) and set(found.frame.seen) == {"2024-03"}


def test_old_stata_files_do_not_state_their_encoding(tmp_path):
    table = TABLE[["x", "y"]].assign(town="東京".encode("cp932").decode("latin-1"))
    table.to_stata(tmp_path / "a.dta", write_index=False, version=114)
    assert "--encoding" in refusal(tmp_path / "a.dta", crs=UTM, categorical=["town"])
    assert set(study(tmp_path / "a.dta", crs=UTM, categorical=["town"], encoding="cp932").frame.town) == {
        "東京"
    }


def test_sas_labels_come_from_the_catalogue_beside_the_data(tmp_path, monkeypatch):
    """Only SAS writes these two formats, so a transport file and a mock stand in for them."""

    def read_sas7bdat(stream, **options):
        frame, about = pyreadstat.read_xport(stream, **options)
        about.variable_to_label = {"sex": "SEXFMT"}
        return frame, about

    monkeypatch.setattr(pyreadstat, "read_sas7bdat", read_sas7bdat)
    catalogue = SimpleNamespace(value_labels={"SEXFMT": {1.0: "male", 2.0: "female"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda stream: (None, catalogue))
    pyreadstat.write_xport(TABLE, tmp_path / "points.sas7bdat")
    assert "formats.sas7bcat" in said(study(tmp_path / "points.sas7bdat", **OPTIONS))
    (tmp_path / "FORMATS.sas7bcat").touch()
    assert study(tmp_path / "points.sas7bdat", **OPTIONS).marks.categorical[0].levels == (
        "male",
        "female",
        "9",
    )
