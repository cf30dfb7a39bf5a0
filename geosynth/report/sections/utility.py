"""The sections on how true the release is."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from geosynth.audit.findings.compare import CLEAR, CLUSTERS, KEPT, MAPS, POSSIBLE
from geosynth.audit.groups import ALL
from geosynth.audit.utility.geography import LEEWAY, ON_STREET
from geosynth.audit.utility.marks import DATE
from geosynth.audit.utility.units import BY_LABEL, BY_PLACE, LIKENESS, OF_SIZE
from geosynth.errors import counted
from geosynth.report import Report, charts, maps
from geosynth.report.charts import MOST_FINDINGS, MOST_LEVELS, MOST_TERMS
from geosynth.report.figures import Figure, figure
from geosynth.report.maps import INTENSITY, REAL_RECORDS, SYNTHETIC_RECORDS
from geosynth.report.sections.blocks import Block, map_figure
from geosynth.report.units import unit_figures, unit_quantity
from geosynth.report.utility import (
    SCALE,
    band_text,
    classifier_text,
    effect_shown,
    figures_text,
    quantity_text,
)
from geosynth.report.wording import AGREEMENT, distance, number, percent, points, ratio, table

# The rows of a table that are shown before the rest are folded away.
OPEN_FINDINGS = 5
# How many of each get a chart.
PLOTTED_GROUPS = 5
PLOTTED_MARKS = 12
PLOTTED_ESTIMATES = 4
PLOTTED_STREET_GROUPS = 3
PLOTTED_BY_DISTANCE = 6

_small = partial(figure, across=3, height=2.3, margins=(0.68, 0.12, 0.55, 0.4))


def point_maps(report: Report) -> Iterator[Block]:
    yield (
        "The real records and one synthetic data set, and then the busiest part of each. They should share a "
        "pattern, not points."
    )
    whole = partial(map_figure, maps.overview, report)
    part = partial(map_figure, maps.close_up, report, square=True)
    layers = {REAL_RECORDS: "the real records", SYNTHETIC_RECORDS: "one synthetic data set"}
    yield [whole(layer, description=f"Map of {what}") for layer, what in layers.items()]
    yield [part(layer, description=f"Close-up of {what}") for layer, what in layers.items()]
    if report.surface is not None:
        yield [
            whole(INTENSITY, description="Map of the fitted intensity"),
            part(INTENSITY, description="Close-up of the fitted intensity"),
        ]


# The last two are drawn only if they hold a notable difference.
_UNIT_CHARTS = {
    OF_SIZE: "Units by their number of rows",
    LIKENESS: "Likeness within units",
    BY_LABEL: "Mean size, by a label in the unit",
    BY_PLACE: "Mean size, by part of the map",
}


def units(report: Report) -> Iterator[Block]:
    if (found := report.audit.units) is None:
        return
    yield (
        f"A unit is the rows with one value of '{report.context.linked}'. The largest real one has "
        f"{counted(found.largest, 'row')}, and the largest synthetic one {found.largest_synthetic:,}. "
        "Likeness is 1 if a unit's rows always share a mark, 0 if they are no more alike than rows of "
        "different units, and negative if they are less so. Bars are the real 95% intervals. A ring marks a "
        "synthetic figure that differs much, and by more than chance. Findings, clustering and distances go "
        "by one row of each unit."
    )
    worst_first = found.table.sort_values(["unlike", "notable"], ascending=False, kind="stable")
    parts = {
        title: rows[:MOST_LEVELS].sort_index()
        for quantity, title in _UNIT_CHARTS.items()
        if len(rows := worst_first[worst_first.quantity == quantity])
        and (quantity in (OF_SIZE, LIKENESS) or rows.notable.any())
    }
    draw = partial(figure, charts.unit_figures, margins=(1.0, 0.2, 0.5, 0.3))
    for pair in [*parts][:2], [*parts][2:]:
        if pair:
            height = 0.95 + 0.13 * max(len(parts[title]) for title in pair)
            yield [draw(parts[title], title, description=title, height=height) for title in pair]
    status = np.select([worst_first.unlike, worst_first.notable], ["Unlike", "May be chance"], "Alike")
    rows = [(unit_quantity(row), row.units, *unit_figures(row)) for row in worst_first.itertuples()]
    shown = pd.DataFrame(rows, columns=["quantity", "real_units", "real", "synthetic"]).assign(status=status)
    yield table(
        "Sizes, likeness and the gaps between dates, worst first",
        shown,
        open_rows=int(np.clip(found.table.notable.sum(), 1, OPEN_FINDINGS)),
    )


def findings(report: Report) -> Iterator[Block]:
    compared = report.audit.findings
    if not compared.analyses:
        return
    yield (
        "The analyses that a recipient would run were run on the real records, and each finding was measured "
        f"again on {counted(compared.replicates, 'synthetic data set')}. {SCALE} It is overstated if they "
        "surely show half as much again. Even a fresh real sample weakens one now and then. A finding of the "
        "first synthetic data set is invented if the real records show under half of it, or stray if the "
        "other data sets lack it too. Records without any pattern have a clear finding up to about "
        f"{CLEAR:.0%} of the time, over all these tests together, and a possible one {POSSIBLE:.0%}. A "
        "number is high in its top quarter, and upper in its top half. A three-way pattern's size is one "
        "odds ratio over another."
    )
    # The codebook of a private release tells nothing of the audit.
    told = "recipients_are_told" if report.guarantee is None else "support"
    analyses = compared.by_analysis.rename(columns={"support": told})
    yield table("Clear findings by analysis", analyses)
    if compared.table.empty:
        return
    height = 1.05 + 0.17 * min(len(compared.table), MOST_FINDINGS)
    wide = partial(figure, across=1, height=height, margins=(2.4, 0.3, 0.7, 0.3))
    yield [wide(charts.effects, report.audit, description="Real and synthetic size of each finding")]
    rows = compared.without_places.assign(number=compared.table.index + 1, effect_left=compared.table.share)
    rows["status"] += rows.pop("clear").map({True: "", False: " (possible)"})
    columns = ["number", "status", "analysis", "subject", "where", "real", "synthetic", "effect_left", "p"]
    formats = {"real": ratio, "synthetic": ratio, "p": lambda p: "<0.001" if p < 0.001 else f"{p:.3f}"}
    formats["effect_left"] = effect_shown
    caption = "Findings, worst first: times the expected, and p over all tests"
    yield table(caption, rows[columns], formats, open_rows=OPEN_FINDINGS)
    yield from _maps_of_findings(report)


def _maps_of_findings(report: Report) -> Iterator[Block]:
    rows = report.audit.findings.table
    if len(labels := rows.subject[rows.analysis.isin([MAPS, CLUSTERS])]):
        label = labels.iloc[0]
        yield (
            "The first label in that table with a map or a cluster. Its relative risk is its share of the "
            "records nearby, over its share of all the records."
        )
        yield [
            map_figure(maps.relative_risk, report, label, synthetic, description=f"Relative risk of {label}")
            for synthetic in (False, True)
        ]
    if (rows.radius.notna() & (rows.status != KEPT)).any():
        yield [map_figure(maps.cluster_map, report, description="Map of the clusters that are not kept")]


def clustering(report: Report) -> Iterator[Block]:
    audit = report.audit
    edge = "corrected for edge effects" if report.context.edge_correction else "without edge correction"
    yield (
        f"The L function, {edge}, is above zero where records cluster. The band holds 95% of the "
        "synthetic data sets. Clustering counts as kept where the synthetic root of K is within 10% of the "
        "real one, or the real curve lies in the band. For small groups this is mostly noise."
    )
    small = partial(figure, across=3, height=2.2, margins=(0.62, 0.12, 0.45, 0.4))
    groups = audit.patterns.group[: PLOTTED_GROUPS + 1]
    yield [small(charts.l_function, audit, group, description=f"L function of {group}") for group in groups]
    patterns = audit.patterns.rename(columns={"l_error": "mean_error"})
    by = "label and pair of labels" if audit.wide else "group, largest first"
    yield table(f"Clustering by {by}", patterns, {"mean_error": percent, "supported": _kept})
    if pairs := len(audit.cross_l) // int((audit.l_function.group == ALL).sum()):
        yield "Across groups, L shows whether the largest groups lie near each other as they really do."
        yield [small(charts.cross_l, audit, pair, description="L across two groups") for pair in range(pairs)]


def _kept(value: float) -> str:
    return "not kept" if np.isnan(value) else distance(value)


def streets(report: Report) -> Iterator[Block]:
    audit = report.audit
    if audit.streets is None:
        return
    gaps = audit.streets.gaps
    yield (
        "The share of records within each distance of the nearest street and junction. The gap is the "
        f"largest difference between the two curves that a shift of {distance(LEEWAY)} does not close. K "
        "counts the pairs within each distance along the streets, among the records within "
        f"{distance(ON_STREET)} of one. Its band holds 95% of the synthetic data sets."
    )
    worst_first = gaps.sort_values(["unlike", "gap"], ascending=False, kind="stable")

    def curves(rows: pd.DataFrame) -> list[Figure]:
        return [
            _small(charts.street_distances, audit, to, group, description=f"Distance to a {to}: {group}")
            for to, group in zip(rows.to, rows.group, strict=True)
        ]

    k = _small(charts.network_k, audit, description="K along the streets")
    yield [*curves(gaps[gaps.group == ALL]), k]
    if len(groups := worst_first[worst_first.group != ALL][:PLOTTED_STREET_GROUPS]):
        yield curves(groups)
    status = np.select([worst_first.unlike, worst_first.notable], ["Unlike", "May be chance"], "Alike")
    shown = worst_first.drop(columns=["notable", "unlike"]).assign(status=status)
    formats = {"within": distance, **dict.fromkeys(("gap", "real", "synthetic"), percent)}
    yield table("Distance to streets and junctions, largest gap first", shown, formats)


def sources(report: Report) -> Iterator[Block]:
    audit = report.audit
    if audit.by_distance is None:
        return
    yield (
        "The density of records, the shares of labels and the means of numbers, in bands of distance from "
        "each source. Bars are the real 95% intervals. A ring marks a synthetic figure that differs much, "
        "and by more than chance."
    )
    for source, own in audit.by_distance.groupby("source", sort=False):
        draw = partial(_small, charts.by_distance, audit, source)
        subjects = _most_telling(own)[:PLOTTED_BY_DISTANCE]
        yield [draw(of, description=f"{of or 'Records'} by distance to {source}") for of in subjects]
    if len(unlike := audit.by_distance[audit.by_distance.unlike]):
        rows = [
            (row.source, quantity_text(row), band_text(row), row.records, *figures_text(row))
            for row in unlike.itertuples()
        ]
        columns = ["source", "quantity", "distance", "records", "real", "synthetic"]
        yield table("Where the synthetic records differ", pd.DataFrame(rows, columns=columns))


def _most_telling(rows: pd.DataFrame) -> list[str]:
    """One source's subjects: the records, then what the release gets wrong, then what really varies most."""
    typical = rows.groupby("subject").real.transform("median")
    change = (rows.real - typical).abs() / rows.std_error.where(rows.std_error > 0)
    ranked = rows.assign(is_mark=rows.subject != "", change=change)
    ranked = ranked.sort_values(["is_mark", "unlike", "change"], ascending=[True, False, False])
    return list(ranked.subject.unique())


def _worst_first(frame: pd.DataFrame) -> pd.DataFrame:
    difference = (frame.real - frame.synthetic).abs().fillna(0).to_numpy()
    return frame.iloc[np.argsort(-difference, kind="stable")]


def marks(report: Report) -> Iterator[Block]:
    audit, context = report.audit, report.context
    draw = partial(figure, charts.mark_distribution, audit)
    labelled = [name for name in context.categorical if not context.is_time(name)]
    numbers = [name for name in context.numeric if not context.is_time(name)]
    if max(len(numbers), len(labelled)) > PLOTTED_MARKS:
        yield f"The first {PLOTTED_MARKS} marks of each kind are plotted."
    if labelled:
        heights = 0.9 + 0.2 * audit.marks.levels["mark"].value_counts().clip(upper=MOST_LEVELS)
        bars = partial(draw, margins=(1.6, 0.2, 0.5, 0.3))
        names = labelled[:PLOTTED_MARKS]
        yield [bars(name, description=f"Shares of {name}", height=heights[name]) for name in names]
    if numbers:
        curves = partial(draw, across=3, height=2.1)
        yield [curves(name, description=f"Distribution of {name}") for name in numbers[:PLOTTED_MARKS]]
    if context.numeric:
        caption = "Numeric marks: KS distance (0 is best) and correlation of local means (1 is best)"
        yield table(caption, audit.marks.numeric, {"real_missing": percent, "synthetic_missing": percent})
    if len(pairs := audit.marks.correlations):
        yield table("Association between marks, largest difference first", _worst_first(pairs))


def classifier(report: Report) -> Iterator[Block]:
    found = report.audit.classifier
    if found.clues.empty and not found.copied:  # The summary has said all that there is.
        return
    yield (
        f"Boosted trees saw {found.propensity.records:,} real rows and as many of the first synthetic data "
        "set: the marks, their rounding and sums, and the place coarsely. Each row was scored by trees that "
        f"had not seen it. {classifier_text(found)} The 95% interval runs from {found.low:.0%} to "
        f"{found.high:.0%}. The propensity error (pMSE) is {number(found.propensity.pmse)}, or "
        f"{found.propensity.ratio:.1f} times that of a fresh real sample. This tests likeness, not safety."
    )
    if len(found.clues):
        rows = found.clues.rename(
            columns={"alone": "right_picks_by_it_alone", "fall": "points_lost_without_it"}
        )
        formats = {"right_picks_by_it_alone": percent, "points_lost_without_it": points}
        yield table("What gives the synthetic rows away", rows, formats)


def times(report: Report) -> Iterator[Block]:
    audit = report.audit
    for mark, own in audit.marks.series.groupby("mark", sort=False):
        draw = partial(figure, charts.series, audit, mark, height=2.1)
        if (own.by == DATE).any():
            yield [draw(DATE, description=f"Records by {mark}", across=1)]
        if len(cycles := own.by[own.by != DATE].unique()):
            yield [draw(by, description=f"Records by the {by} of {mark}", across=3) for by in cycles]


def estimates(report: Report) -> Iterator[Block]:
    if not (tables := report.estimates):
        return
    yield (
        "Each quantity is estimated on every synthetic data set, and the results are combined into one 95% "
        "interval. Overlap with the real interval runs from 0 to 1; a fresh real sample scores about 0.7."
    )
    rows = [
        (title, len(own), own.overlap.mean(), own.overlap.min(), int((own.overlap == 0).sum()))
        for title, own in tables.items()
        if "overlap" in own
    ]
    columns = ["analysis", "quantities", "mean_overlap", "least", "intervals_apart"]
    yield table("Overlap of the intervals", pd.DataFrame(rows, columns=columns))
    for title, own in [*report.regressions.items(), *[*report.audit.estimates.items()][:PLOTTED_ESTIMATES]]:
        height = 0.85 + 0.15 * min(len(own), MOST_TERMS)
        wide = partial(figure, across=1, height=height, margins=(2.4, 0.3, 0.5, 0.3))
        yield [wide(charts.intervals, own, title, description=f"Intervals: {title}")]


def named_analyses(report: Report) -> Iterator[Block]:
    if report.verdicts:
        yield (
            "Each analysis of --keep was fitted to the real records and to every synthetic data set. It held "
            f"if {AGREEMENT}, and the real records show a clear effect in it. The intercept is not judged."
        )
    for text, verdict in report.verdicts.items():
        if len(verdict.table):
            rows = verdict.table.rename(columns={"estimate": "synthetic"}).reset_index()
            columns = ["term", "real", "real_low", "real_high", "synthetic", "low", "high", "clear", "status"]
            yield table(f"{text}: {verdict.word}", rows[columns])
