"""The report's sections on the streets and on the distances to sources."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from geosynth.audit.combinations import ALL
from geosynth.audit.geography_notes import band_text, figures_text, quantity_text
from geosynth.audit.utility.network_k import ON_STREET
from geosynth.audit.utility.on_streets import LEEWAY
from geosynth.report import plots
from geosynth.report.blocks import Block, Figure, figure, table
from geosynth.report.story import Story
from geosynth.report.wording import distance, percent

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
