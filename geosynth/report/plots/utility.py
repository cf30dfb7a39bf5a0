"""Plots that set the synthetic data beside the real."""

import re

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from geosynth import times
from geosynth.audit.context import rounded
from geosynth.audit.findings import Findings
from geosynth.audit.groups import ALL
from geosynth.audit.time_axes import HOURS, MONTH, MONTHS, WEEK, WEEKDAYS, YEAR
from geosynth.audit.utility.distributions import DATE, HOUR, MONTH_OF_YEAR, WEEKDAY
from geosynth.errors import InputError
from geosynth.report.plots.style import (
    GUIDE,
    REAL,
    SYNTHETIC,
    as_percent,
    axes,
    check_name,
    label_rows,
    legend_below,
    literal,
    shown,
    titled,
)

MOST_TERMS = 24
MOST_LEVELS = 12
LONGEST_TERM = 76  # characters
TITLE = 28  # characters that fit over a small plot


def l_function(findings: Findings, group: str = ALL, ax: Axes | None = None) -> Axes:
    """The real L function, and the replicates' mean and 95% band. Above zero means clustered."""
    table = findings.l_function
    check_name(group, table.group, "group")
    name = "All records" if group == ALL else group
    labels = name.split(" | ")
    if len(labels) == 1 and len(name) > TITLE:
        return _band(table[table.group == group], name.replace(" = ", " =\n", 1).split("\n", 1), axes(ax))
    half = (len(labels) + 1) // 2 if len(name) > TITLE else len(labels)
    lines = [" | ".join(part) for part in (labels[:half], labels[half:]) if part]
    return _band(table[table.group == group], lines, axes(ax))


def cross_l(findings: Findings, pair: int = 0, ax: Axes | None = None) -> Axes:
    """The L function from one large group to another; `pair` counts from 0."""
    pairs = list(findings.cross_l.groupby(["group", "other"], sort=False))
    if not 0 <= pair < len(pairs):
        raise InputError(f"This audit has {len(pairs)} pairs of groups, numbered from 0.")
    (group, other), table = pairs[pair]
    return _band(table, [group, f"to {other}"], axes(ax))


def _band(table: pd.DataFrame, title: list[str], ax: Axes) -> Axes:
    ax.fill_between(table.h, table.low, table.high, color=SYNTHETIC, alpha=0.22, lw=0)
    ax.plot(table.h, table.synthetic, color=SYNTHETIC, label="Synthetic")
    ax.plot(table.h, table.real, "--", color=REAL, label="Real")
    ax.axhline(0, color=GUIDE, lw=0.6)
    ax.set_xlim(left=0)
    ax.locator_params(nbins=4)
    ax.legend(loc="best", frameon=False)
    titled(ax, "", "Distance (m)", "L (m)")
    ax.set_title("\n".join(literal(line, TITLE) for line in title), loc="left", y=1)
    return ax


def intervals(table: pd.DataFrame, title: str = "", ax: Axes | None = None) -> Axes:
    """Real and pooled intervals from a table of `regress` or `Findings.estimates`; the first 24 rows."""
    part = table[:MOST_TERMS]
    ax, rows = axes(ax, (6.5, 1.4 + 0.22 * len(part))), np.arange(len(part))
    sides = [("Synthetic", SYNTHETIC, "o", 0.16, ["estimate", "low", "high"])]
    if "real" in part:
        sides.insert(0, ("Real", REAL, "s", -0.16, ["real", "real_low", "real_high"]))
    for label, colour, marker, shift, columns in sides:
        middle, low, high = part[columns].to_numpy(float).T
        ax.hlines(rows + shift, low, high, color=colour, lw=1.1)
        ax.plot(middle, rows + shift, marker, color=colour, ms=3, label=label)
    label_rows(ax, map(_short_term, part.index), LONGEST_TERM)
    ax.locator_params(axis="x", nbins=5)
    legend_below(ax)
    return titled(ax, title + f" ({len(part)} of {len(table):,})" * (len(part) < len(table)))


def _short_term(term: object) -> str:
    """An interaction by its labels alone, since with the columns' names it would not fit."""
    labels = re.findall(r"\[(?:T\.)?([^\]]*)\]", str(term))
    return ", ".join(labels) if len(labels) == str(term).count(":") + 1 > 2 else str(term)


def mark_distribution(findings: Findings, mark: str, ax: Axes | None = None) -> Axes:
    """A number's distribution function, the shares of a mark's commonest labels, or a time's series."""
    if (findings.marks.series["mark"] == mark).any():
        return series(findings, mark, ax=ax)
    levels, quantiles = findings.marks.levels, findings.marks.quantiles
    check_name(mark, [*levels["mark"], *quantiles["mark"]], "mark")
    ax, own = axes(ax), levels[levels["mark"] == mark]
    if len(own):
        part = own.nlargest(MOST_LEVELS, "real").sort_index()
        rows = np.arange(len(part))
        ax.barh(rows - 0.19, part.real, 0.36, color=REAL, label="Real")
        ax.barh(rows + 0.19, part.synthetic, 0.36, color=SYNTHETIC, label="Synthetic")
        label_rows(ax, part.label, most=24)
        as_percent(ax.xaxis)
        ax.locator_params(axis="x", nbins=4)
        legend_below(ax)
        return titled(ax, mark + f" ({len(part)} of {len(own):,} labels)" * (len(part) < len(own)))
    own = quantiles[quantiles["mark"] == mark]
    ax.plot(own.synthetic, own.level, color=SYNTHETIC, label="Synthetic")
    ax.plot(own.real, own.level, "--", color=REAL, label="Real")
    ax.locator_params(nbins=4)
    ax.legend(loc="lower right", frameon=False)
    return titled(ax, mark, "Value", "Share at or below")


def counts(findings: Findings, ax: Axes | None = None) -> Axes:
    """Each cell's or zone's mean synthetic count against its real one, on square-root axes."""
    ax, table = axes(ax, (4.5, 4.5)), findings.counts.table
    top = 1.05 * max(table.real.max(), table.synthetic.max(), 1)
    table = table.iloc[np.union1d(shown(len(table)), np.argsort(-table.real.to_numpy())[:500])]
    ax.plot([0, top], [0, top], color=GUIDE, lw=0.8)
    ax.plot(table.real, table.synthetic, "o", ms=3, mew=0, color=SYNTHETIC, alpha=0.5, rasterized=True)
    root = (lambda count: np.sqrt(np.maximum(count, 0)), np.square)
    ax.set_xscale("function", functions=root)
    ax.set_yscale("function", functions=root)
    ticks = sorted({round(rounded(top * part**2, 1)) for part in (0, 0.2, 0.4, 0.6, 0.85)})
    ax.set(xticks=ticks, yticks=ticks)
    ax.set(xlim=(0, top), ylim=(0, top))
    return titled(ax, f"Records by {'zone' if 'zone' in table else 'cell'}", "Real", "Synthetic, mean")


# Plots of a time: as a series, and by month, weekday and hour.

TICKS = {
    MONTH_OF_YEAR: dict(list(enumerate(MONTHS))[::2]),
    WEEKDAY: dict(enumerate(WEEKDAYS)),
    HOUR: {hour: f"{hour:02}:00" for hour in range(0, HOURS, 6)},
}
# Each step of a series is shown as a rate for this many days, so that a short first or last one is no dip.
RATES = {
    YEAR: ("year", times.DAYS_PER_YEAR),
    MONTH: ("month", times.DAYS_PER_YEAR / 12),
    WEEK: ("week", WEEK),
}


def series(findings: Findings, mark: str, by: str | None = None, ax: Axes | None = None) -> Axes:
    """Real and mean synthetic counts by "date", "month", "weekday" or "hour"; by default the first it has."""
    table = findings.marks.series
    check_name(mark, table["mark"], "mark")
    table = table[table["mark"] == mark]
    by = by or table.by.iloc[0]
    check_name(by, table.by, "series")
    ax, own = axes(ax, (7, 3)), table[table.by == by]
    step = own.days.max() if by == DATE else 1
    unit, days = next((rate for least, rate in RATES.items() if step >= least), ("day", 1))
    at = times.to_stamps((own["at"] + own.days / 2).to_numpy()) if by == DATE else own["at"]
    scale = days / own.days.replace(0, np.nan)
    ax.plot(at, own.synthetic * scale, color=SYNTHETIC, label="Synthetic, mean")
    ax.plot(at, own.real * scale, "--" if len(own) <= HOURS else "-", color=REAL, lw=0.9, label="Real")
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.locator_params(axis="y", nbins=4)
    if by == DATE:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        ax.legend(loc="upper right", ncols=2, frameon=False)
    else:
        ax.set_xticks(list(TICKS[by]), list(TICKS[by].values()))
        ax.legend(loc="upper center", ncols=2, frameon=False, columnspacing=0.8, handlelength=1.2)
    title = mark if by == DATE else f"{mark} by {by}"
    return titled(ax, title, y="Records" if by == HOUR else f"Records a {unit}")
