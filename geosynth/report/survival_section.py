"""The report's evidence on which findings survive."""

from collections.abc import Iterator

from geosynth.audit.analyses.search import CLEAR, CLUSTERS, MAPS, POSSIBLE
from geosynth.audit.analyses.survival import KEPT
from geosynth.errors import counted
from geosynth.report import plots
from geosynth.report.blocks import Block, figure, map_figure, table
from geosynth.report.plots.fates import MOST_FINDINGS
from geosynth.report.story import Story
from geosynth.report.survival_text import SCALE, effect_shown
from geosynth.report.wording import ratio

OPEN_FINDINGS = 8


def survival(story: Story) -> Iterator[Block]:
    found = story.findings.survival
    if not found.analyses:
        return
    yield (
        "The analyses that a recipient would run were run on the real records, and each finding was measured "
        f"again on {counted(found.replicates, 'synthetic data set')}. {SCALE} It is overstated if they "
        "surely show half as much again. Even a fresh real sample weakens one now and then. A finding of the "
        "first synthetic data set is invented if the real records show under half of it, or stray if the "
        "other data sets lack it too. Records without any pattern have a clear finding up to about "
        f"{CLEAR:.0%} of the time, over all these tests together, and a possible one {POSSIBLE:.0%}. A "
        "number is high in its top quarter."
    )
    # The codebook of a private release tells nothing of the audit.
    told = "recipients_are_told" if story.guarantee is None else "support"
    analyses = found.by_analysis().rename(columns={"support": told})
    yield table("Clear findings by analysis", analyses)
    if found.table.empty:
        return
    height = 1.05 + 0.17 * min(len(found.table), MOST_FINDINGS)
    margins = (2.4, 0.3, 0.7, 0.3)
    description = "Real and synthetic size of each finding"
    yield [
        figure(
            plots.effects, story.findings, description=description, across=1, height=height, margins=margins
        )
    ]
    rows = found.without_places.assign(number=found.table.index + 1, effect_left=found.table.share)
    rows["status"] += rows.pop("clear").map({True: "", False: " (possible)"})
    columns = ["number", "status", "analysis", "subject", "where", "real", "synthetic", "effect_left", "p"]
    formats = {"real": ratio, "synthetic": ratio, "p": lambda p: "<0.001" if p < 0.001 else f"{p:.3f}"}
    formats["effect_left"] = effect_shown
    caption = "Findings, worst first: times the expected, and p over all tests"
    yield table(caption, rows[columns], formats, open_rows=OPEN_FINDINGS)
    yield from _maps(story)


def _maps(story: Story) -> Iterator[Block]:
    findings = story.findings.survival.table
    if len(labels := findings.subject[findings.analysis.isin([MAPS, CLUSTERS])]):
        label = labels.iloc[0]
        yield (
            "The first label in that table with a map or a cluster. Its relative risk is its share of the "
            "records nearby, over its share of all the records."
        )
        yield [
            map_figure(plots.relative_risk, story, label, synthetic, description=f"Relative risk of {label}")
            for synthetic in (False, True)
        ]
    if (findings.radius.notna() & (findings.status != KEPT)).any():
        yield [map_figure(plots.cluster_map, story, description="Map of the clusters that are not kept")]
