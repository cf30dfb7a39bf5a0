"""The sections on the counts that readers quote: where they are wrong, who is not in them, how they moved."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from geosynth.audit.utility.counts import WHOLE
from geosynth.report import Report, charts, maps
from geosynth.report.figures import figure
from geosynth.report.sections.blocks import Block, map_figure
from geosynth.report.wording import OPEN_ROWS, distance, percent, table

_FORMATS = {"synthetic": "{:,.1f}".format, "published": "{:,.1f}".format, "standard_errors": "{:+.1f}".format}


def differences(report: Report) -> Iterator[Block]:
    audit, counts = report.audit, report.audit.counts
    yield (
        "The mean synthetic count minus the real one, in standard errors. Even a fresh real sample is out "
        "by 2 in up to one place in twenty. A count is called off if it is further out than chance would "
        "take any of its kind. These maps, and the findings that are not kept, are layers in "
        "differences.gpkg. Hot spots are the busiest tenth of the occupied squares of "
        f"{distance(counts.cell)}, and {percent(counts.hot_spots)} of them stay so."
    )
    draw = partial(map_figure, maps.differences, report)
    yield [
        draw(False, description="Map of synthetic minus real, by square"),
        figure(charts.counts, audit, description="Synthetic against real counts")
        if report.context.zones is None
        else draw(True, description="Map of synthetic minus real, by zone"),
    ]
    named = {"difference": "standard_errors"}
    totals = audit.totals.iloc[np.argsort(-audit.totals.difference.abs().to_numpy(), kind="stable")]
    shown = totals.drop(columns="is_period").rename(columns=named)
    yield table("Records by label and by period, furthest first", shown, _FORMATS, _open_rows(totals))
    if len(zones := counts.worst_first):
        shown = zones.drop(columns="period") if (zones.period == WHOLE).all() else zones
        yield table(
            "Records by zone, furthest first", shown.rename(columns=named), _FORMATS, _open_rows(zones)
        )


def _open_rows(counts: pd.DataFrame) -> int:
    """Those that are off are shown, and else only the furthest. The rest are folded away."""
    return int(np.clip(counts.off.sum(), 1, OPEN_ROWS))


def left_out(report: Report) -> Iterator[Block]:
    if (rows := report.left_out) is None:
        return
    yield (
        "A row without a usable place is in no count of the release, and in no real figure of this report. A "
        "mark is uneven if its labels lose shares that differ by more than chance. Rows outside the area may "
        "be rightly left out, so the share ignores them."
    )
    uneven_first = rows.iloc[np.lexsort([~rows.uneven, rows.mark != ""])]
    yield table("Rows left out, by label and by period", uneven_first, {"share": percent})


def earlier(report: Report) -> Iterator[Block]:
    if not report.lineage.earlier:
        return
    yield (
        "For the membership test, each earlier release was made again from the same half of the people, and "
        "the intruder was given them all. It is taken to hold the present records that fall within its "
        "dates, or as many of those as it has rows. Each mark, Type S and Type A give the worse of this "
        "release alone and all together. Copies are looked for in this release alone."
    )
    if (rows := report.audit.earlier) is not None and len(rows):
        yield table("What was published, what is drawn now, and what the file holds", rows, _FORMATS)
