"""The page, the summaries and the plots."""

import base64
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from geosynth.audit.assess import assess
from geosynth.audit.context import Holdout
from geosynth.errors import InputError, Note
from geosynth.report import Report, charts, maps
from geosynth.report.page import render, render_comparison, summary_html
from geosynth.report.summary import summary_text
from tests.audit.simulated import (
    AREA,
    AWKWARD,
    SIDE,
    awkward,
    context_for,
    population,
    with_care_home,
    with_context,
)
from tests.tools import require

ODD = ("<script>document.title='run'</script>", r"$5 to $\bad{9", "_東京")
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@pytest.fixture(scope="module")
def report():
    """200 groups with odd labels, and a care home that breaks a ceiling."""
    rng, levels = np.random.default_rng(0), (3, 70)
    real, *made = (with_care_home(population(2500, rng, levels), rng) for _ in range(3))
    context = context_for(levels, ceilings={"type_s": 0.2, "membership": 0.6}, zones=([ODD[0]], [AREA]))
    context = replace(context, categorical={ODD[1]: ODD, "c1": context.categorical["c1"]})
    holdout = Holdout(*(population(300, rng, levels) for _ in range(2)), made)
    found = assess(real, made, context, holdouts=[holdout])
    figures = {"quantities": 9, "draws": 99, "rhat_median": 1.4, "rhat_max": 2, "ess_median": 5, "ess_min": 3}
    return Report(
        found,
        real,
        made[0],
        surface=(np.array([[4.0, np.nan], [1.0, 2.0]]), (0, SIDE, 0, SIDE)),
        facts={"Source": ODD[0]},
        convergence=pd.DataFrame([{"part": "locations", **figures, "poor": True}]),
        regressions={ODD[0]: found.estimates["Mean age"][:3]},
        notes=[Note(ODD[0], warning=True), Note("A notice.")],
        smoothing=pd.DataFrame([{"over_ceiling": 60, **found.headline()}] * 2),
    )


@pytest.fixture(scope="module")
def page(report):
    return render(report)


def plotted_text(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return "".join("".join(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images)


def test_the_page_is_confidential_self_contained_and_opens_with_the_verdict(report, page):
    assert report.audit.groups > 190
    assert page.index("CONFIDENTIAL") < page.index("ceilings are not met") < page.index("<img")
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert not re.search(r"https?:|url\(|@import", page)
    assert len(page) < 3e6
    for text in "did not converge", "A notice.", "Extra smoothing", "Records by zone", "more rows":
        assert text in page


def test_labels_stay_text(report, page):
    assert "<script" not in page + summary_html(report)
    assert "&lt;script&gt;" in page
    for label in ODD:
        assert label in plotted_text(page)


def test_the_table_of_guesses_has_one_baseline(page):
    assert "Overall shares" in page and "Exact baseline" not in page


def test_the_summary_follows_the_findings(report, monkeypatch):
    def words(found, **changes):
        return " ".join(summary_text(replace(report, audit=found, **changes)).split())

    found = report.audit
    assert "Type S [Ceiling 0.2 not met]" in words(found)
    assert "Over the ceiling: 60 records" in words(found)
    assert "Membership [Ceiling 0.6 met, but too few people to be sure]" in words(found)
    found = replace(found, membership=replace(found.membership, isolated=None, small_groups=None))
    assert "Membership [Ceiling 0.6 met]" in words(found)
    assert f"kept down to {found.supported_distance:g} m" in words(found)
    monkeypatch.setattr("geosynth.report.audit_notes", lambda audit: [])
    calm = {"notes": (), "convergence": None, "released": True}
    no_findings = replace(found.findings, table=found.findings.table[:0])
    unbroken = replace(found, breaches=(), findings=no_findings)
    dangers = "a place can give away a person's marks and marks can give away a person's place"
    assert f"not shown to be safe: {dangers}." in words(unbroken, **calm)
    lower = {f"{kind}_pooled": found.risk[f"{kind}_pooled"].clip(upper=0.2) for kind in ("type_s", "type_a")}
    allowed = replace(unbroken, risk=found.risk.assign(**lower))
    allowed = with_context(allowed, ceilings={**found.ceilings, "type_a": 1.0})
    unsure = replace(allowed, attribute_risk=found.attribute_risk.assign(leak=0.08, least_leak=0.0))
    assert words(unsure, **calm).startswith("There are too few records to rule out a risk: see Each mark.")
    met = replace(allowed, attribute_risk=found.attribute_risk.assign(leak=0.0))
    assert words(met, **calm).startswith("The risk ceilings are met. No check raised a warning, but Type S")
    assert words(replace(met, membership=None), **calm).startswith("The membership ceiling could not be")
    assert "Left real: age" in words(with_context(met, kept=("age",)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name",
    [
        name if name in ("no marks", "one record") else pytest.param(name, marks=pytest.mark.study)
        for name in AWKWARD
    ],
)
def test_awkward_inputs_render(name):
    real, replicates, context, holdout = awkward(name)
    found = assess(real, replicates, context, holdouts=[holdout])
    page = render(Report(found, real, replicates[0], (np.zeros((2, 2)), (0, SIDE, 0, SIDE))))
    assert "Who was in the file" in page
    assert not re.search(r"\b(nan|inf|None)\b", re.sub(r'src="[^"]*"', "", page))


def new_axes():
    return Figure().add_subplot()


def test_plots_draw_the_findings_on_the_given_axes(report):
    found, ax = report.audit, new_axes()
    assert charts.l_function(found, ax=ax) is ax
    whole = found.l_function.query("group == 'all'")
    assert np.array_equal(ax.lines[1].get_xydata(), whole[["h", "real"]])
    dots = charts.risk_scatter(found, ax=new_axes()).lines[0].get_xydata()
    assert np.array_equal(dots, found.risk[["type_a", "type_s"]], equal_nan=True)
    bar, points = maps.synthetic_map(report, f"{ODD[2]} | b0", ax=new_axes()).lines
    assert np.array_equal(
        points.get_xydata(), report.synthetic.xy[(report.synthetic.codes == (2, 0)).all(axis=1)]
    )
    assert (np.ptp(bar.get_xdata()), bar.axes.texts[0].get_text()) == (2000, "2 km")
    image = maps.surface_map(AREA, report.surface, ax=new_axes()).images[0]
    assert (image.origin, image.get_array()[0, 0], tuple(image.get_extent())) == (
        "upper",
        4,
        report.surface[1],
    )
    with pytest.raises(InputError, match="Did you mean 'age'"):
        charts.mark_distribution(found, "agee", ax=new_axes())


def test_the_comparison_falls_back_to_a_risk_that_every_candidate_has(report):
    table = pd.DataFrame([report.audit.headline()] * 3, index=ODD)
    assert "Membership" in charts.risk_utility(table, new_axes()).get_ylabel()
    table.loc[ODD[0], "membership"] = np.nan
    ax = charts.risk_utility(table, new_axes())
    assert ax.lines[0].get_ydata() == [report.audit.closest.nearer]
    page = render_comparison(table)
    assert "CONFIDENTIAL" in page
    assert "<script" not in page
    assert ODD[2] in plotted_text(page)


@pytest.mark.slow
def test_only_a_plot_without_axes_touches_pyplot():
    script = """
import sys, matplotlib, pandas
from geosynth.report import charts, page
table = pandas.DataFrame({"l_error": [0.1], "nearer": [0.5]}, index=["a"])
before = dict(dict.items(matplotlib.rcParams))
page.render_comparison(table)
assert "matplotlib.pyplot" not in sys.modules and before == dict(dict.items(matplotlib.rcParams))
matplotlib.use("agg")
assert charts.risk_utility(table).figure.number == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_job_without_a_plot_or_a_formula_loads_neither_library():
    script = "import sys, geosynth, geosynth.cli.commands; geosynth.run, geosynth.fit; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert {"matplotlib", "statsmodels", "patsy"} & set(loaded.stdout.split()) == set()


PROBE = """<iframe src="report.html" style="width: 1000px" onload="
const page = this.contentDocument, root = page.documentElement;
document.body.textContent = JSON.stringify({
  title: page.title, overflow: root.scrollWidth - root.clientWidth,
  board: page.querySelector('.appendix').offsetTop, height: root.scrollHeight,
  images: [...page.images].map(image => image.naturalWidth)})"></iframe>"""


@pytest.mark.slow
def test_chromium_shows_and_prints_the_page(page, tmp_path):
    require(BROWSER is not None, "Chromium")
    require(shutil.which("pdftotext") is not None, "pdftotext")
    (tmp_path / "report.html").write_text(page, encoding="utf-8")
    (tmp_path / "probe.html").write_text(PROBE)

    def run(*command):
        return subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()

    browser = BROWSER, "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"
    browser += (f"--user-data-dir={tmp_path / 'profile'}",)
    dom = run(*browser, "--allow-file-access-from-files", "--dump-dom", (tmp_path / "probe.html").as_uri())
    seen = json.loads(re.search(r"\{.*\}", dom)[0])
    assert seen["title"].startswith("CONFIDENTIAL")
    assert seen["overflow"] == 0
    assert seen["board"] < 1600 and seen["height"] - seen["board"] < 14_000
    assert len(seen["images"]) == page.count("<img") > 15
    assert min(seen["images"]) > 0

    pdf = tmp_path / "report.pdf"
    run(*browser, "--no-pdf-header-footer", f"--print-to-pdf={pdf}", (tmp_path / "report.html").as_uri())
    sheets = run("pdftotext", str(pdf), "-").split("\f")[:-1]
    assert 4 <= len(sheets) <= 16
    assert "ceilings are not met" in sheets[0]
    assert all("CONFIDENTIAL" in sheet for sheet in sheets)
