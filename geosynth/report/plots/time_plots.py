"""Plots of a time: as a series, and by month, weekday and hour."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from geosynth import times
from geosynth.audit.findings import Findings
from geosynth.audit.time_axes import HOURS, MONTH, MONTHS, WEEK, WEEKDAYS, YEAR
from geosynth.audit.utility.time_counts import DATE, HOUR, MONTH_OF_YEAR, WEEKDAY
from geosynth.report.plots.style import REAL, SYNTHETIC, axes, check_name, titled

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
