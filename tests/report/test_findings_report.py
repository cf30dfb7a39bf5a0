"""What stewards and recipients are told of findings, and how times, long labels and maps are drawn."""

import base64
import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.textpath import TextPath

from geosynth import times
from geosynth.audit.assess import assess
from geosynth.io.write.point_layers import Written
from geosynth.marks.schema import Categorical, Marks, Time
from geosynth.report import Report, charts, maps
from geosynth.report.codebook import Assurance, Codebook
from geosynth.report.figures import figure
from geosynth.report.maps import busiest_part
from geosynth.report.page import render, summary_html
from geosynth.report.summary import summarise, summary_text
from tests.audit import planted
from tests.audit.planted import CONTEXT, SPOT, sample, when
from tests.audit.simulated import SIDE

MARKS = Marks((Categorical("c1", ("b0", "b1", "b2")),), (Time("day"), Time("when", step=60)))
CODEBOOK = Codebook(MARKS, [], [], 3000, False, "a CRS", [], [])


@pytest.fixture(scope="module")
def report():
    """The release keeps the hours, loses a cluster and invents a weekend."""
    rng = np.random.default_rng(0)
    real = sample(3000, rng, planted.midnight, planted.hot_spot)
    made = [sample(3000, rng, planted.midnight, planted.weekend) for _ in range(3)]
    surface = np.arange(2500.0).reshape(50, 50), (0, SIDE, 0, SIDE)
    return Report(assess(real, made, CONTEXT), real, made[0], surface)


def new_axes():
    return Figure().add_subplot()


def with_table(report, table):
    found = replace(report.audit, findings=replace(report.audit.findings, table=table))
    return replace(report, audit=found)


def readme(codebook, assurance):
    return codebook.markdown(Written({}, (), ()), 3, assurance)


def test_the_first_screen_says_what_was_lost_and_invented(report):
    summary = summarise(report)
    assert summary.tone == "warn"
    assert "loses findings of the real records and shows findings that are not real" in summary.verdict
    for text in " ".join(summary_text(report).split()), summary_html(report):
        assert re.search(r"Lost: [^\n]*clusters of a label, c1 = b2", text)
        assert re.search(r"Invented: [^\n]*weekdays, c1 = b2", text)
        assert "does not show that a cluster of cases survives" in text
    assert sum("The release loses" in text or "do not, in" in text for text in summary.warnings) == 2


def test_a_lost_finding_that_may_be_chance_changes_the_verdict_without_a_warning(report):
    table = report.audit.findings.table
    summary = summarise(with_table(report, table[table.status == "lost"][:1].assign(clear=False)))
    assert (summary.tone, summary.warnings) == ("warn", [])
    assert "loses 1 possible finding of the real records. No other check" in summary.verdict
    summary = summarise(with_table(report, table[:0]))
    assert (
        summary.tone == "plain" and "nothing shows that such a finding would survive" in summary.findings[-1]
    )


def test_the_metrics_hold_the_findings_but_no_place(report):
    metrics = json.loads(json.dumps(report.audit.metrics(), allow_nan=False))
    rows = pd.DataFrame(metrics["utility"]["findings"])
    assert list(rows) == ["analysis", "subject", "where", "status", "clear", "p", "real", "synthetic"]
    real = rows[rows.clear & ~rows.status.isin(["invented", "stray"])]
    assert metrics["headline"]["findings_kept"] == pytest.approx((real.status == "kept").mean(), abs=1e-5)
    assert sum(row["lost"] for row in metrics["utility"]["analyses"]) == (real.status == "lost").sum() > 0


def test_recipients_learn_the_kinds_of_analysis_and_no_finding(report):
    table = report.audit.findings.table
    hours = table[(table.analysis == "Hours") & (table.status == "kept")]
    lost = table[table.status == "lost"]
    text, without = (
        readme(CODEBOOK, Assurance.of(with_table(report, rows).audit))
        for rows in (pd.concat([hours, lost[lost.analysis != "Hours"]]), hours)
    )
    assert "**Supported:** hours." in text
    assert re.search(r"\*\*Not shown to be supported:\*\* [^\n]*clusters of a label", text)
    # Nor can they tell a lost cluster from no cluster.
    assert text == without
    assert "A date." in text and "A date and time, on the source's own clock and without a zone." in text


def test_without_an_audit_the_readme_says_so_and_differs_in_that_section_alone(report):
    def other_sections(text):
        return [part for part in text.split("\n## ") if not part.startswith("Which analyses")]

    codebook = replace(CODEBOOK, share_left_out=0.07, converged=False)
    unchecked, checked = readme(codebook, None), readme(codebook, Assurance.of(report.audit))
    assert "were not checked" in unchecked and "were not checked" not in checked
    assert other_sections(unchecked) == other_sections(checked)
    assert "From 5 to 10% of the real rows were left out" in unchecked and "did not converge" in unchecked


@pytest.mark.slow
def test_times_are_never_shown_as_counts_of_days(report):
    page = render(report)
    images = re.findall(r'base64,([^"]+)"', page)
    plotted = " ".join(" ".join(ElementTree.fromstring(base64.b64decode(one)).itertext()) for one in images)
    words = re.sub(r'src="[^"]*"', "", page) + plotted
    assert not re.search(r"\b1[89],?\d\d\d\b", words)
    assert "Mean when" not in words and re.search(r"when within \d+ days", words)
    for text in "when by weekday", "when by hour", "2021", "Close-up: real", "Clusters not kept", "Jan":
        assert text in plotted


def test_the_series_are_the_records_counts(report):
    stamps = pd.Series(times.to_stamps(when(report.real)))
    by_hour = charts.series(report.audit, "when", "hour", ax=new_axes()).lines[1].get_ydata()
    assert np.array_equal(by_hour, stamps.dt.hour.value_counts().sort_index())
    days = pd.date_range(stamps.min().normalize(), stamps.max()).day_of_week.value_counts().sort_index()
    by_weekday = charts.series(report.audit, "when", "weekday", ax=new_axes()).lines[1].get_ydata()
    np.testing.assert_allclose(by_weekday, stamps.dt.day_of_week.value_counts().sort_index() / days)
    assert charts.mark_distribution(report.audit, "when", ax=new_axes()).get_ylabel() == "Records a week"


def test_the_relative_risk_map_is_high_at_the_real_cluster_alone(report):
    real, synthetic = (maps.relative_risk(report, "c1 = b2", made, ax=new_axes()) for made in (False, True))
    column, row = (SPOT / SIDE * len(real.images[0].get_array())).astype(int)
    assert real.images[0].get_array()[row, column] > 1.7 > synthetic.images[0].get_array()[row, column]


def test_the_close_up_is_of_the_busiest_part(report):
    xy = report.real.xy.copy()
    xy[:700] = np.random.default_rng(1).uniform((8800, 700), (9000, 900), (700, 2))
    crowded = replace(report, real=replace(report.real, xy=xy))
    west, south, east, north = busiest_part(crowded)
    assert west < 8900 < east < west + 400 and south < 800 < north
    inside = (xy >= (west, south)).all(axis=1) & (xy <= (east, north)).all(axis=1)
    assert np.array_equal(maps.close_up(crowded, "Real", ax=new_axes()).lines[0].get_xydata(), xy[inside])
    image = maps.close_up(crowded, "Fitted intensity", ax=new_axes()).images[0]
    left, _, _, top = image.get_extent()
    assert image.get_array()[0, 0] == report.surface[0][round((SIDE - top) / 200), round(left / 200)]
    assert west - 200 < left <= west


@pytest.mark.parametrize("label", ["white | female | less than high school | cancer or immune", "W" * 70])
def test_a_long_label_is_drawn_whole(report, label):
    table = report.audit.estimates["Mean age"][:1].set_axis(pd.Index([label], name="term"))
    drawn = figure(charts.intervals, table, description="", across=1, margins=(2.4, 0.3, 0.5, 0.3))
    svg = ElementTree.fromstring(base64.b64decode(drawn.source.partition(",")[2]))
    (text,) = (node for node in svg.iter() if node.text == label)
    size = float(re.search(r"([\d.]+)px", text.get("style"))[1])
    # The label ends at x, so its width must fit to the left of that.
    assert TextPath((0, 0), label, size=size).get_extents().width < float(text.get("x"))
