"""A private release as its users meet it: the options, the files, the report and `compare`."""

import json
import sys

import geopandas as gpd
import numpy as np
import pytest
from scipy.stats import t

import geosynth
from geosynth import InputError
from geosynth.cli import main
from tests import town

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
POINTS = town.town(1500)
QUICK = {"workers": 1, "draws": 4, "replicates": 3}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("private")
    POINTS.to_file(folder / "points.gpkg")
    town.AREA.to_file(folder / "area.gpkg")
    flags = "--categorical sex --numeric age --labels sex=female,male --epsilon 2 --replicates 3 --draws 4"
    files = [folder / "points.gpkg", "--area", folder / "area.gpkg", "--out", folder / "out"]
    assert main(["run", *map(str, files), *flags.split(), "--workers=1", "--formulas", "age ~ sex"]) == 0
    return folder / "out"


def test_the_release_states_its_guarantee_and_nothing_of_the_audit(release):
    readme = " ".join((release / "public" / "README.md").read_text(encoding="utf-8").split())
    for words in (
        "epsilon = 2 and delta = 0, for adding or removing one record",
        "Releases add up",
        "(1 + 1 / m) b",
    ):
        assert words in readme
    assert "No check against the real records is reported" in readme


def test_the_ledger_adds_up_and_the_audit_stays_confidential(release):
    metrics = json.loads((release / "confidential" / "metrics.json").read_text(encoding="utf-8"))
    ledger = metrics["guarantee"]["ledger"]
    assert 1.98 < sum(entry["epsilon"] for entry in ledger) <= 2
    assert [entry["epsilon"] * entry["scale"] for entry in ledger] == pytest.approx([1] * len(ledger))
    assert metrics["risk"]["membership"]["calibrated"]
    page = (release / "confidential" / "report.html").read_text(encoding="utf-8")
    assert "age by zone" in page
    assert "This is not differential privacy" not in page and "Recipients are told" not in page


def test_the_saved_model_can_be_audited_and_sampled_again(release, tmp_path):
    model = release / "confidential" / "model.geosynth"
    made = gpd.read_file(release / "public" / "synthetic.gpkg", layer="synthetic")
    audit = geosynth.evaluate(POINTS, made, model=model, membership=False, workers=1)
    assert audit.metrics["guarantee"]["epsilon"] == 2 and "as it was read" not in audit._repr_html_()
    assert all(set(table.rule) == {"private"} for table in audit.estimates.values())
    (settings := tmp_path / "settings.toml").write_text("epsilon = 1\nreplicates = 2")
    assert main(["sample", str(model), "--settings", str(settings), "--out", str(tmp_path / "out")]) == 2
    assert not (tmp_path / "out").exists()


def test_compare_sets_epsilons_beside_the_default_and_warns(tmp_path):
    comparison = geosynth.compare(POINTS[:600], town.AREA, epsilons=[0.05, 20], membership=False, **QUICK)
    table = comparison.table
    assert table.epsilon.fillna(0).tolist() == [0, 0.05, 20]
    assert table.count_error.iloc[1] > table.count_error.iloc[2]
    comparison.save(tmp_path)
    page = (tmp_path / "confidential" / "comparison.html").read_text(encoding="utf-8")
    assert all("outside the guarantee" in text for text in (repr(comparison), comparison._repr_html_(), page))


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"area": None}, "must not be drawn around the records"),
        ({"area": POINTS.union_all().convex_hull}, "runs through real records"),
        ({"synthesize": ["location"]}, "releases real values"),
        ({"max_membership": 0.55}, "a ceiling looks at the records"),
        ({"max_type_s": 0.3}, "a ceiling looks at the records"),
        ({"method": "paper"}, "fitted to the records themselves"),
        ({"min_count": 20}, "--labels"),
        ({"region_size": 500}, "one region"),
        ({"epsilon": 0}, "--epsilon"),
        ({"delta": 0.1}, "--delta must lie"),
        ({"person_cap": 3}, "--person"),
        ({"labels": {"age": [1, 2]}}, "not in --categorical"),
        ({"labels": {"sex": ["male", "MALE"]}}, "each label of 'sex' once"),
        ({"epsilon": None, "labels": {"sex": ["male"]}}, "applies to a private release"),
    ],
)
def test_what_cannot_hold_the_guarantee_is_refused_with_its_reason(given, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        geosynth.run(POINTS, out=tmp_path / "out", **{"area": town.AREA, "epsilon": 1, **town.MARKS, **given})
    assert not (tmp_path / "out").exists()


def test_without_opendp_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendp.prelude", None)
    with pytest.raises(InputError, match=r'pip install "\.\[privacy\]"'):
        geosynth.fit(POINTS, town.AREA, epsilon=1)


def test_too_few_records_for_the_epsilon_draw_a_warning():
    with pytest.warns(geosynth.GeosynthWarning, match="mostly noise"):
        model = geosynth.fit(POINTS[:40], town.AREA, **town.MARKS, epsilon=0.5, workers=1, draws=4)
    assert set(model.sample(1).sex) == {"Other"}


def test_the_private_rule_keeps_the_noise_that_all_replicates_share():
    estimates, variances = np.array([[1.0, 1.0], [3, 1.1], [5, 1.2]]), np.full((3, 2), 0.5)
    pooled = geosynth.combine(estimates, variances, rule="private")
    assert (pooled.std_error**2).tolist() == pytest.approx([4 * 4 / 3, 0.5 + 0.01 / 3])
    assert pooled.high[0] == pytest.approx(3 + t.ppf(0.975, 2) * (16 / 3) ** 0.5)
    assert geosynth.combine(estimates[:1], variances[:1], rule="private").high.isna().all()
