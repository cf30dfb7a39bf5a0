"""Plots of which findings survive."""

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle as Ring
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from geosynth import randomness
from geosynth.audit.analyses.relative_risk import KernelMap
from geosynth.audit.analyses.subjects import Subjects
from geosynth.audit.analyses.survival import ANALYSED_RECORDS, INVENTED, KEPT, LOST
from geosynth.audit.findings import Findings
from geosynth.audit.subsets import share, some_records
from geosynth.errors import InputError
from geosynth.report.plots.maps import colour_bar, dots, outlined
from geosynth.report.plots.style import (
    ALARM,
    FAINT,
    GUIDE,
    REAL,
    SYNTHETIC,
    axes,
    check_name,
    label_rows,
    legend_below,
    titled,
)
from geosynth.report.story import Story

MOST_FINDINGS = 15
# A ratio of zero has no place on a logarithmic axis.
LEAST_SHOWN = 0.01
PIXELS = 300
# The colours of a relative-risk map run from one over this to this.
RISK_RANGE = 3
# A cluster is drawn at least this share of the map wide, so that it can be seen.
LEAST_RING = 0.012


def effects(findings: Findings, ax: Axes | None = None) -> Axes:
    """The size of each finding in the real records and in the replicates, worst first."""
    table = findings.survival.table
    if table.empty:
        raise InputError("Neither the real records nor the release has a finding to plot.")
    part = table[:MOST_FINDINGS]
    ax, rows = axes(ax, (9, 1.6 + 0.25 * len(part))), np.arange(len(part))
    colours = [ALARM if status in (LOST, INVENTED) else GUIDE for status in part.status]
    real, synthetic = part.real.clip(lower=LEAST_SHOWN), part.synthetic.clip(lower=LEAST_SHOWN)
    ax.hlines(rows, real, synthetic, colors=colours, lw=1.4)
    ax.plot(real, rows, "s", color=REAL, ms=4, label="Real")
    ax.plot(synthetic, rows, "o", color=SYNTHETIC, ms=4, label="Synthetic")
    ax.axvline(1, color=GUIDE, lw=0.8)
    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    steps = (1, 2, 5) if decades < 2.5 else (1,)
    ax.xaxis.set_major_locator(MaxNLocator(5) if decades < 0.8 else LogLocator(subs=steps))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter("{x:,g}")
    names = [f"{row.Index + 1}. {row.analysis}: {row.subject} ({row.status})" for row in part.itertuples()]
    label_rows(ax, names, most=76)
    legend_below(ax)
    some = f" ({len(part)} of {len(table):,})" * (len(part) < len(table))
    return titled(ax, f"Times the expected; 1 is no effect{some}")


def relative_risk(story: Story, label: str, synthetic: bool = False, ax: Axes | None = None) -> Axes:
    """A label's relative-risk map, from the real records or from one replicate, smoothed alike."""
    labels = {one.name: one for one in Subjects.of(story.real, story.context).labels}
    check_name(label, labels, "label")
    rng, area = randomness.fixed(), story.context.area
    real = some_records(story.real, ANALYSED_RECORDS, rng)
    surface = KernelMap(real.xy, rng)
    records = some_records(story.synthetic, ANALYSED_RECORDS, rng) if synthetic else real
    cell, cases = surface.cells(records.xy), labels[label].holds(records)
    risk = share(surface.smoothed(cell, cases), surface.smoothed(cell) * cases.mean())
    west, south, east, north = area.bounds
    x, y = np.meshgrid(np.linspace(west, east, PIXELS), np.linspace(south, north, PIXELS))
    image, inside = np.full(x.shape, np.nan), shapely.contains_xy(area, x, y)
    image[inside] = risk[surface.cells(np.column_stack([x[inside], y[inside]]))].clip(min=1 / RISK_RANGE)
    ax, scale = axes(ax, (6, 6)), LogNorm(1 / RISK_RANGE, RISK_RANGE)
    drawn = ax.imshow(image, "RdBu_r", scale, extent=(west, east, south, north), origin="lower")
    colour_bar(ax, drawn, "Relative risk", "both", ticks=(0.5, 1, 2))
    outlined(ax, area)
    return titled(ax, f"{'Synthetic' if synthetic else 'Real'}: {label}")


def cluster_map(story: Story, ax: Axes | None = None) -> Axes:
    """The worst of the clusters that are not kept, numbered as in the table, over the real records."""
    ax, table = axes(ax, (6, 6)), story.findings.survival.table
    dots(ax, story.real.xy, FAINT)
    for row in table[table.radius.notna() & (table.status != KEPT)][:MOST_FINDINGS].itertuples():
        colour = ALARM if row.status in (LOST, INVENTED) else SYNTHETIC
        radius = max(row.radius, LEAST_RING * story.context.extent)
        ax.add_artist(Ring((row.x, row.y), radius, fill=False, color=colour, lw=1.1, zorder=3))
        beside = row.x + 0.75 * radius, row.y + 0.75 * radius
        ax.annotate(str(row.Index + 1), beside, color=colour, weight="bold")
    outlined(ax, story.context.area)
    return titled(ax, "Clusters not kept; orange: lost or invented")
