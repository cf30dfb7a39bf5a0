"""The board's page never says yes against the evidence, quotes true counts, and fits one sheet."""

import hashlib
import re
import subprocess
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geosynth
from geosynth.audit.assess import assess, breaches
from geosynth.audit.context import Holdout
from geosynth.audit.utility.analyses import Verdict
from geosynth.errors import Note
from geosynth.guarantee import Guarantee
from geosynth.options import RUN, resolve
from geosynth.pipeline.reading.study import prepare
from geosynth.report import Report, audit_notes
from geosynth.report.board import board_of
from geosynth.report.left_out import left_out_text
from geosynth.report.lineage import NOT_TOGETHER, Lineage, Spent
from geosynth.report.page import render
from geosynth.report.sections import SECTIONS
from tests import town, townships
from tests.audit.simulated import context_for, population, with_care_home, with_context
from tests.io.write.qgis import check_release
from tests.report.test_page import BROWSER
from tests.tools import require

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")


@pytest.fixture(scope="module")
def sound():
    """Fresh samples of the population, with nothing left to chance that could raise a concern."""
    rng, levels = np.random.default_rng(0), (2,)
    real, members, outsiders, *made = (population(4000, rng, levels) for _ in range(6))
    found = assess(real, made, context_for(levels), holdouts=[Holdout(members, outsiders, made)])
    found = replace(
        found,
        membership=replace(found.membership, isolated=None, small_groups=None),
        findings=replace(found.findings, table=found.findings.table.query("status == 'kept'")),
        totals=found.totals.assign(off=False),
        attribute_risk=found.attribute_risk.assign(leak=0.01),
    )
    return Report(found, real, made[0])


def changed(report, **changes):
    return replace(report, audit=replace(report.audit, **changes))


def with_auc(report, part="overall", **figures):
    test = report.audit.membership
    return changed(report, membership=replace(test, **{part: replace(test.overall, **figures)}))


def statuses(board):
    return {risk.name: risk.status for risk in board.risks}


def test_a_sound_release_is_supported_in_three_sentences(sound):
    board = board_of(sound)
    assert board.decision[0] == "The evidence supports release." and board.concerns == []
    assert all(len(re.findall(r"\.( |$)", sentence)) == 1 for sentence in board.decision)
    assert statuses(board) == dict.fromkeys(["Singling out", "Linkability", "Inference"], "Under the limit")
    assert "meant for anyone" in board.released and "No earlier release" in board.released


FAULTS = {
    "Singling out": lambda one: changed(one, uniques=replace(one.audit.uniques, records=9, flagged=True)),
    "Linkability": lambda one: with_auc(one, auc=0.8, low=0.77, high=0.83),
    "Inference": lambda one: changed(
        one, attribute_risk=one.audit.attribute_risk.assign(leak=0.3, least_leak=0.2)
    ),
}


@pytest.mark.parametrize("risk", FAULTS)
@pytest.mark.parametrize("guarantee", [None, Guarantee(1.0, 0.0, 0, ())], ids=["default", "private"])
def test_a_failed_check_says_no_under_its_own_head_and_has_a_remedy(sound, risk, guarantee):
    board = board_of(replace(FAULTS[risk](sound), guarantee=guarantee))
    assert (board.decision[0], board.tone) == ("The evidence does not support release.", "bad")
    assert [name for name, status in statuses(board).items() if status == "Too high"] == [risk]
    assert board.concerns[0].topic == risk.lower()
    assert ("--max-" in board.concerns[0].action) == (guarantee is None and risk != "Singling out")


def test_a_risk_to_those_in_two_releases_is_not_called_usual(sound):
    high = board_of(with_auc(sound, "published", auc=0.67, low=0.63, high=0.71))
    unsure = board_of(with_auc(sound, "published", auc=0.63, low=0.59, high=0.67))
    assert high.tone == "bad" and unsure.decision[0] == "The evidence is not enough to support release."


def test_a_doubt_is_called_usual_only_if_its_own_figure_is_under_the_limit(sound):
    for auc in 0.6, 0.75:
        (concern,) = board_of(with_auc(sound, "isolated", auc=auc, low=0.55, high=0.9)).concerns
        assert f"{auc:.0%}, but it could be 90%" in concern.text and ("usual" in concern.action) == (
            auc == 0.6
        )


def test_a_status_that_rests_on_a_few_people_says_so_beside_the_figure_for_all(sound):
    isolated = board_of(with_auc(sound, "isolated", auc=0.9, low=0.8, high=0.95)).risks[1]
    assert isolated.status == "Too high" and "For isolated people it is 90%" in isolated.result
    rng = np.random.default_rng(1)
    real, *made = (with_care_home(population(1500, rng, (2,)), rng) for _ in range(3))
    board = board_of(Report(assess(real, made, context_for((2,), ceilings={"type_s": 0.2})), real, made[0]))
    assert (
        board.risks[2].status == "Too high" and "records, the home and the details" in board.risks[2].result
    )
    assert "Inference is over the board's ceiling." in [one.text for one in board.concerns]


def test_an_earlier_release_that_the_audit_could_not_see_is_a_concern_of_its_own(sound):
    notes, lineage = [Note(f"{NOT_TOGETHER} why.", warning=True)], Lineage({"a": Spent()})
    board = board_of(replace(sound, notes=notes, lineage=lineage))
    assert board.concerns[0].topic == "an unaudited release" and "as far as" in board.released


def test_a_risk_that_was_not_measured_or_not_ruled_out_is_not_enough(sound):
    for report in changed(sound, membership=None), with_auc(sound, auc=0.6, low=0.5, high=0.7):
        board = board_of(report)
        assert board.decision[:2] == (
            "The evidence is not enough to support release.",
            "The tests could not rule out linkability.",
        )
        assert statuses(board)["Linkability"] in ("Not measured", "Not ruled out")


def test_any_warning_at_all_makes_the_yes_conditional(sound):
    board = board_of(replace(sound, notes=[Note("Something new went wrong.", warning=True)]))
    assert "if the board accepts" in board.decision[0] and "Something new" in board.concerns[0].text
    layers = board_of(replace(sound, notes=[Note("A layer.", True, "a layer is not public")]))
    assert layers.tone == "bad" and set(statuses(layers).values()) == {"Cannot be judged"}


@pytest.fixture(scope="module")
def wrong(tmp_path_factory):
    """A release that has lost half of 2020 in a zone, and the owners of another. Some rows have no place."""
    real, folder = townships.deaths(), tmp_path_factory.mktemp("audit") / "out"
    made = pd.concat(
        [townships.deaths(seed).assign(replicate=seed) for seed in range(1, 5)], ignore_index=True
    )
    within = [made.within(townships.ZONES.geometry[zone]) for zone in (townships.SMALL, townships.GROWING)]
    made.loc[within[0], "tenure"] = np.where(made.index[within[0]] % 5, "renter", "owner")
    made = made[~(within[1] & (made.died.dt.year == 2020))]
    made.loc[(made.died.dt.year == 2020) & (made.index % 3 == 0), "died"] -= pd.DateOffset(years=1)
    lost = real[real.died.dt.year == 2018][:120].assign(geometry=None)
    zones = townships.ZONES, "name"
    audit = geosynth.evaluate(
        pd.concat([real, lost.set_crs(real.crs, allow_override=True)]),
        made,
        townships.AREA,
        categorical=["tenure"],
        time=["died"],
        zones=zones,
        workers=1,
    )
    audit.save(folder)
    return audit, real, made, folder


def test_the_counts_that_are_quoted_are_the_files_own(wrong):
    audit, real, made, _ = wrong
    board = board_of(audit._report)
    counts = [(side.died.dt.year == 2020).sum() for side in (made, real)]
    assert f"The furthest off is 2020: {counts[0] / 4:,.0f}, against a real {counts[1]:,}." in " ".join(
        board.unreliable
    )
    assert any(text.startswith("Counts by zone, wrong for ") for text in board.unreliable)
    assert board.decision[2].startswith("Some of its totals and counts by zone are wrong")
    assert {"wrong counts", "lost patterns", "rows without a place"} <= {one.topic for one in board.concerns}
    assert not re.search("Knox|case-control|Type [SA]|AUC|mark", str(board))


def test_counts_too_small_to_be_found_wrong_are_not_called_trustworthy(sound):
    def trusted(real):
        cells = sound.audit.counts.cells.assign(real=real, synthetic=real, off=False)
        return " ".join(board_of(changed(sound, counts=replace(sound.audit.counts, cells=cells))).reliable)

    assert "in squares" in trusted(30) and "in squares" not in trusted(3)


def test_the_layers_show_where_it_is_wrong(wrong):
    _, real, made, folder = wrong
    squares, zones, findings = (
        gpd.read_file(folder / "confidential/differences.gpkg", layer=name)
        for name in ("squares", "zones", "findings")
    )
    for layer in squares, zones:
        assert layer.real.tolist() == townships.count(real, layer)[0].tolist()
    by_replicate = townships.count(made, zones)
    scaled = by_replicate * len(real) / by_replicate.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(zones.synthetic, scaled.mean(axis=0))
    assert zones.loc[zones.standard_errors.idxmin(), ["zone", "off"]].tolist() == [
        f"zone {townships.GROWING}",
        True,
    ]
    assert squares.geometry[squares.standard_errors.idxmin()].intersects(
        townships.ZONES.geometry[townships.GROWING]
    )
    lost = findings[findings.local & (findings.status == "lost") & findings.subject.str.contains("owner")]
    assert lost.intersects(townships.ZONES.geometry[townships.SMALL]).any()


def test_qgis_opens_those_layers_styled(wrong, tmp_path):
    seen = {layer["title"]: layer for layer in check_release(wrong[-1], tmp_path / "map.png")["layers"]}
    assert seen["CONFIDENTIAL: findings not kept"]["legend"] == ["lost or invented", "changed"]
    assert len(seen["CONFIDENTIAL: error by zone"]["legend"]) == 7


def left_out(real):
    settings = resolve({"area": town.AREA, "categorical": ["tenure"], "time": ["died"]}, RUN)
    return prepare(real, settings).left_out


def test_who_is_left_out_is_counted_by_label_and_year_without_naming_a_rare_label():
    rng, real = np.random.default_rng(0), town.town(4000)
    real["died"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(730, size=4000), "D")
    assert left_out(real) is None
    real = real.sort_values(["tenure", "died"], ignore_index=True)
    lost = real.index % np.where(real.tenure == "owner", 17, 7) == 0
    real.loc[lost, "geometry"] = None
    real.loc[0, "tenure"] = "Quentin's barge"
    real.loc[1:3, "geometry"] = real.geometry[1:4].translate(90_000)
    table = left_out(real)
    assert table.iloc[0][["rows", "no_place", "outside"]].tolist() == [4000, lost.sum(), 3]
    rows = table.set_index("label")
    assert rows.no_place["renter"] == (lost & (real.tenure == "renter")).sum()
    assert rows.no_place["2021"] == (lost & (real.died.dt.year == 2021)).sum()
    assert rows.uneven[["renter", "2021"]].tolist() == [True, False] and "Quentin" not in table.to_string()
    assert re.search(r"from 5\.\d% to 14%, by 'tenure'", left_out_text(table))


def test_a_small_and_even_loss_is_shown_and_is_no_concern():
    real = town.town(2000).assign(died=pd.Timestamp("2020-01-01")).sort_values("tenure", ignore_index=True)
    real.loc[::50, "geometry"] = None
    assert left_out(real).no_place[0] == 40 and left_out_text(left_out(real)) == ""


def test_the_board_signs_for_the_very_file_that_is_published(tmp_path):
    options = {"replicates": 2, "draws": 4, "workers": 1, "membership": False, "finest_scale": 500}
    geosynth.run(town.town(200), town.AREA, out=tmp_path / "out", title="<i>A", recipients="<b>us", **options)
    page = (tmp_path / "out/confidential/report.html").read_text(encoding="utf-8")
    sheet = page.partition("Appendix: the evidence")[0]
    assert hashlib.sha256((tmp_path / "out/public/synthetic.gpkg").read_bytes()).hexdigest() in sheet
    assert "meant for &lt;b&gt;us" in sheet and "For the board: &lt;i&gt;A" in sheet
    for words in "164.514(b)(1)", "GDPR", "neither a determination nor an assessment", "Signature":
        assert words in sheet


def at_its_longest(report, private):
    """Every sentence that the page can have, with long words of the user's in each."""
    long, test = "Long words of a user " * 9, FAULTS["Linkability"]
    membership = assess(
        report.real,
        [report.synthetic],
        report.context,
        holdouts=[Holdout(report.real, report.synthetic, [report.synthetic])],
    ).membership
    membership = replace(membership, published=membership.overall, newcomers=membership.overall)
    report = changed(
        report, membership=replace(membership, earlier_alone=replace(membership.overall, auc=0.0))
    )
    for fault in test, FAULTS["Inference"], FAULTS["Singling out"]:
        report = fault(report)
    totals = report.audit.totals
    earlier = pd.DataFrame(
        [["a", "2020", 230.0, 191.0, 228]], columns=["release", "period", "published", "synthetic", "real"]
    )
    report = changed(
        report,
        totals=totals.assign(
            label=totals.label.where(totals.is_period, long), mark=totals.mark.where(totals.mark == "", long)
        ),
        earlier=earlier,
        people=9,
    )
    return replace(
        report,
        audit=with_context(report.audit, kept=None if private else (long[:18],) * 30),
        title=long,
        recipients=long,
        checksum="0" * 64,
        columns=[long[:18]] * 30,
        guarantee=Guarantee(1.0, 1e-9, 3, ()) if private else None,
        lineage=Lineage({"a": Spent(1, 1e-9)}),
        notes=[
            Note(long, True, "a map layer seems to be drawn from the records, which would void the guarantee")
        ],
        verdicts={long: Verdict(pd.DataFrame(columns=["status", "clear"]))},
        smoothing=None if private else pd.DataFrame({"smoothed": [0, 1]}),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("paper", "private"), [("letter", True), ("letter", False), ("A4", False)])
def test_the_longest_page_prints_on_one_sheet(wrong, paper, private, tmp_path, monkeypatch):
    require(BROWSER is not None, "Chromium")
    for title in SECTIONS:
        monkeypatch.setitem(SECTIONS, title, lambda report: [])
    page = render(at_its_longest(wrong[0]._report, private)).replace("@page {", f"@page {{ size: {paper};")
    (tmp_path / "report.html").write_text(page, encoding="utf-8")
    browser = BROWSER, "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"
    printing = (
        f"--user-data-dir={tmp_path}/profile",
        "--no-pdf-header-footer",
        f"--print-to-pdf={tmp_path}/a.pdf",
    )
    subprocess.run([*browser, *printing, (tmp_path / "report.html").as_uri()], check=True, timeout=300)
    text = subprocess.run(["pdftotext", tmp_path / "a.pdf", "-"], capture_output=True, text=True, check=True)
    first, second, *_ = text.stdout.split("\f")
    assert "more, on" in first and "Signature" in first and "0" * 64 in first and "Appendix" in second


def with_ceilings(report, **ceilings):
    audit = with_context(report.audit, ceilings=ceilings)
    return replace(
        report, audit=replace(audit, breaches=tuple(breaches(audit.risk, audit.membership, ceilings)))
    )


def with_type_s(report, pooled, count, records):
    risk = report.audit.risk.copy()
    risk.loc[risk.index[:records], ["type_s_pooled", "type_s_count", "type_s_baseline"]] = pooled, count, 0.02
    return changed(report, risk=risk)


def test_a_lax_ceiling_does_not_silence_the_warning_level(sound):
    report = with_ceilings(with_type_s(sound, 0.7, 600, 60), type_s=0.9)
    assert (
        not report.audit.breaches and board_of(report).decision[0] == "The evidence does not support release."
    )
    assert any("Consider a lower ceiling" in text for text in report.warnings)


def test_a_high_average_that_no_one_record_proves_is_not_passed(sound):
    assert statuses(board_of(with_type_s(sound, 1.0, 1, 4000)))["Inference"] == "Not ruled out"


def test_naming_many_of_those_published_before_is_too_high(sound):
    report = with_auc(sound, "published", caught=0.2, caught_low=0.15)
    board = board_of(with_auc(report, "earlier_alone", auc=0.58))
    assert statuses(board)["Linkability"] == "Too high"
    assert "names 20% of people in an earlier release" in board.risks[1].result


@pytest.mark.parametrize("part", ["isolated", "small_groups", "large_units", "published", "earlier_alone"])
def test_a_ceiling_is_not_met_while_some_people_are_surely_over_it(sound, part):
    assert with_ceilings(with_auc(sound, part, auc=0.6, low=0.56, high=0.64), membership=0.55).audit.breaches


def test_a_subset_that_may_be_over_the_ceiling_is_named(sound):
    report = with_ceilings(with_auc(sound, "isolated", auc=0.59, low=0.54, high=0.64), membership=0.55)
    assert not report.audit.breaches
    assert any("reaches 0.640 for isolated people" in note.text for note in audit_notes(report.audit))
