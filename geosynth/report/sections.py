"""The evidence that follows the summary, a section at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from geosynth.audit.groups import ALL
from geosynth.audit.utility.distributions import DATE
from geosynth.audit.utility.streets import LEEWAY, ON_STREET
from geosynth.audit.verdict import band_text, figures_text, quantity_text
from geosynth.report import plots
from geosynth.report.blocks import Block, Figure, figure, map_figure, table
from geosynth.report.kept_findings import survival
from geosynth.report.plots.maps import INTENSITY, REAL_RECORDS, SYNTHETIC_RECORDS
from geosynth.report.plots.utility import MOST_LEVELS, MOST_TERMS
from geosynth.report.risk_sections import copies, each_mark, local_risk, presence, privacy
from geosynth.report.story import Story
from geosynth.report.wording import CHOOSING_EPSILON, HEADLINE, distance, number, percent

# The report's sections on the streets and on the distances to sources.

PLOTTED_STREET_GROUPS = 3
PLOTTED_BY_DISTANCE = 6

_small = partial(figure, across=3, height=2.3, margins=(0.68, 0.12, 0.55, 0.4))


def streets(story: Story) -> Iterator[Block]:
    found = story.findings
    if found.streets is None:
        return
    gaps = found.streets.gaps
    yield (
        "The share of records within each distance of the nearest street and junction. The gap is the "
        f"largest difference between the two curves that a shift of {distance(LEEWAY)} does not close. K "
        "counts the pairs within each distance along the streets, among the records within "
        f"{distance(ON_STREET)} of one. Its band holds 95% of the synthetic data sets."
    )
    worst_first = gaps.sort_values(["unlike", "gap"], ascending=False, kind="stable")

    def curves(rows: pd.DataFrame) -> list[Figure]:
        return [
            _small(plots.street_distances, found, to, group, description=f"Distance to a {to}: {group}")
            for to, group in zip(rows.to, rows.group, strict=True)
        ]

    k = _small(plots.network_k, found, description="K along the streets")
    yield [*curves(gaps[gaps.group == ALL]), k]
    if len(groups := worst_first[worst_first.group != ALL][:PLOTTED_STREET_GROUPS]):
        yield curves(groups)
    status = np.select([worst_first.unlike, worst_first.notable], ["Unlike", "May be chance"], "Alike")
    shown = worst_first.drop(columns=["notable", "unlike"]).assign(status=status)
    formats = {"within": distance, **dict.fromkeys(("gap", "real", "synthetic"), percent)}
    yield table("Distance to streets and junctions, largest gap first", shown, formats)


def sources(story: Story) -> Iterator[Block]:
    found = story.findings
    if found.by_distance is None:
        return
    yield (
        "The density of records, the shares of labels and the means of numbers, in bands of distance from "
        "each source. Bars are the real 95% intervals. A ring marks a synthetic figure that differs much, "
        "and by more than chance."
    )
    for source, own in found.by_distance.groupby("source", sort=False):
        draw = partial(_small, plots.by_distance, found, source)
        subjects = _telling(own)[:PLOTTED_BY_DISTANCE]
        yield [draw(of, description=f"{of or 'Records'} by distance to {source}") for of in subjects]
    if len(unlike := found.by_distance[found.by_distance.unlike]):
        rows = [
            (row.source, quantity_text(row), band_text(row), row.records, *figures_text(row))
            for row in unlike.itertuples()
        ]
        columns = ["source", "quantity", "distance", "records", "real", "synthetic"]
        yield table("Where the synthetic records differ", pd.DataFrame(rows, columns=columns))


def _telling(rows: pd.DataFrame) -> list[str]:
    """One source's subjects: the records, then what the release gets wrong, then what really varies most."""
    typical = rows.groupby("subject").real.transform("median")
    change = (rows.real - typical).abs() / rows.std_error.where(rows.std_error > 0)
    ranked = rows.assign(is_mark=rows.subject != "", change=change)
    ranked = ranked.sort_values(["is_mark", "unlike", "change"], ascending=[True, False, False])
    return list(ranked.subject.unique())


# The evidence that follows the summary, a section at a time.

MAPS = "Maps"
PLOTTED_GROUPS = 5
PLOTTED_MARKS = 12
PLOTTED_ESTIMATES = 4
OPEN_HEADLINES = 40  # rounds or candidates shown before the rest are folded away


def maps(story: Story) -> Iterator[Block]:
    yield (
        "The real records and one synthetic data set, and then the busiest part of each. They should share a "
        "pattern, not points."
    )
    whole = partial(map_figure, plots.overview, story)
    part = partial(map_figure, plots.close_up, story, square=True)
    layers = {REAL_RECORDS: "the real records", SYNTHETIC_RECORDS: "one synthetic data set"}
    yield [whole(layer, description=f"Map of {what}") for layer, what in layers.items()]
    yield [part(layer, description=f"Close-up of {what}") for layer, what in layers.items()]
    if story.surface is not None:
        yield [
            whole(INTENSITY, description="Map of the fitted intensity"),
            part(INTENSITY, description="Close-up of the fitted intensity"),
        ]


def clustering(story: Story) -> Iterator[Block]:
    found = story.findings
    edge = "corrected for edge effects" if story.context.edge_correction else "without edge correction"
    yield (
        f"The L function, {edge}, is above zero where records cluster. The band holds 95% of the "
        "synthetic data sets. Clustering counts as kept where the synthetic root of K is within 10% of the "
        "real one, or the real curve lies in the band. For small groups this is mostly noise."
    )
    small = partial(figure, across=3, height=2.2, margins=(0.62, 0.12, 0.45, 0.4))
    groups = found.patterns.group[: PLOTTED_GROUPS + 1]
    yield [small(plots.l_function, found, group, description=f"L function of {group}") for group in groups]
    patterns = found.patterns.rename(columns={"l_error": "mean_error"})
    by = "label and pair of labels" if found.wide else "group, largest first"
    yield table(f"Clustering by {by}", patterns, {"mean_error": percent, "supported": _kept})
    if pairs := len(found.cross_l) // int((found.l_function.group == ALL).sum()):
        yield "Across groups, L shows whether the largest groups lie near each other as they really do."
        yield [small(plots.cross_l, found, pair, description="L across two groups") for pair in range(pairs)]


def _kept(value: float) -> str:
    return "not kept" if np.isnan(value) else distance(value)


def counts(story: Story) -> Iterator[Block]:
    found = story.findings
    yield (
        f"Hot spots are the busiest tenth of the occupied cells of {distance(found.counts.cell)}, and "
        f"{percent(found.counts.hot_spots)} of them stay so. A classifier that tries to tell synthetic "
        f"from real by place and marks has a propensity error (pMSE) of {number(found.propensity.pmse)}, "
        f"which is {found.propensity.ratio:.1f} times that of a fresh real sample."
    )
    yield [figure(plots.counts, found, description="Synthetic against real counts")]
    if "zone" in (zones := found.counts.table):
        formats = dict.fromkeys(("synthetic", "low", "high"), "{:,.1f}".format)
        worst = _worst_first(zones).astype({"zone": str})
        yield table("Records by zone, largest difference first", worst, formats)


def _worst_first(frame: pd.DataFrame) -> pd.DataFrame:
    difference = (frame.real - frame.synthetic).abs().fillna(0).to_numpy()
    return frame.iloc[np.argsort(-difference, kind="stable")]


def marks(story: Story) -> Iterator[Block]:
    found, context = story.findings, story.context
    draw = partial(figure, plots.mark_distribution, found)
    labelled = [name for name in context.categorical if name not in context.periods]
    numbers = [name for name in context.numeric if name not in context.times]
    if max(len(numbers), len(labelled)) > PLOTTED_MARKS:
        yield f"The first {PLOTTED_MARKS} marks of each kind are plotted."
    if labelled:
        heights = 0.9 + 0.2 * found.marks.levels["mark"].value_counts().clip(upper=MOST_LEVELS)
        bars = partial(draw, margins=(1.6, 0.2, 0.5, 0.3))
        names = labelled[:PLOTTED_MARKS]
        yield [bars(name, description=f"Shares of {name}", height=heights[name]) for name in names]
    if numbers:
        curves = partial(draw, across=3, height=2.1)
        yield [curves(name, description=f"Distribution of {name}") for name in numbers[:PLOTTED_MARKS]]
    if context.numeric:
        caption = "Numeric marks: KS distance (0 is best) and correlation of local means (1 is best)"
        yield table(caption, found.marks.numeric, {"real_missing": percent, "synthetic_missing": percent})
    if len(pairs := found.marks.correlations):
        yield table("Association between marks, largest difference first", _worst_first(pairs))


def times(story: Story) -> Iterator[Block]:
    found = story.findings
    for mark, own in found.marks.series.groupby("mark", sort=False):
        draw, cycles = partial(figure, plots.series, found, mark, height=2.1), own.by[own.by != DATE].unique()
        if (own.by == DATE).any():
            yield [draw(DATE, description=f"Records by {mark}", across=1)]
        if len(cycles):
            yield [draw(by, description=f"Records by the {by} of {mark}", across=3) for by in cycles]


def estimates(story: Story) -> Iterator[Block]:
    found = story.findings
    tables = {**story.regressions, **found.estimates}
    if not tables:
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
    for title, own in list(tables.items())[: len(story.regressions) + PLOTTED_ESTIMATES]:
        wide = partial(figure, across=1, height=0.85 + 0.15 * min(len(own), MOST_TERMS))
        yield [
            wide(plots.intervals, own, title, description=f"Intervals: {title}", margins=(2.4, 0.3, 0.5, 0.3))
        ]


def glossary(frame: pd.DataFrame) -> str:
    return " ".join(f"{title}: {meaning}." for name, (title, meaning) in HEADLINE.items() if name in frame)


def smoothing(story: Story) -> Iterator[Block]:
    if (rounds := story.smoothing) is not None and len(rounds):
        if "round" not in rounds:
            rounds = rounds.rename_axis("round").reset_index()
        yield table("Risk and utility after each round of smoothing", rounds, open_rows=OPEN_HEADLINES)
        yield glossary(rounds)


def convergence(story: Story) -> Iterator[Block]:
    if story.convergence is not None and len(story.convergence):
        yield (
            "The model is fitted several times over, and the fits should agree. They do where R-hat is "
            "near 1. ESS is the effective number of independent draws."
        )
        worst_first = story.convergence.sort_values("poor", ascending=False, kind="stable")
        formats = dict.fromkeys(("ess_median", "ess_min"), "{:,.0f}".format)
        yield table("Mixing of the chains", worst_first, formats)


def comparison(candidates: pd.DataFrame) -> Iterator[Block]:
    if "epsilon" in candidates:
        yield CHOOSING_EPSILON
    if "membership" in candidates and candidates.membership.isna().any():
        yield "Membership needs a hold-out, which not every candidate has, so the plot shows another risk."
    elif "calibrated" in candidates and candidates.calibrated.nunique() > 1:
        yield "Candidates that could not be run again have a weaker membership test, which flatters them."
    height = max(3.6, 0.9 + 0.17 * len(candidates))
    wide = partial(figure, across=1, height=height, margins=(0.7, 2.3, 0.45, 0.3))
    yield [wide(plots.risk_utility, candidates, description="Risk against utility")]
    named = candidates.rename_axis("candidate").reset_index()
    yield table("The candidates' figures", named, open_rows=OPEN_HEADLINES)
    yield glossary(candidates)


SECTIONS = {
    "The guarantee": privacy,
    MAPS: maps,
    "Findings": survival,
    "Clustering": clustering,
    "Streets": streets,
    "Distance to a source": sources,
    "Counts": counts,
    "Marks": marks,
    "Times": times,
    "Estimates": estimates,
    "Who was in the file": presence,
    "Guessing one mark": each_mark,
    "All marks at once, and the place (Type S and Type A)": local_risk,
    "Copies": copies,
    "Extra smoothing": smoothing,
    "Convergence": convergence,
}
