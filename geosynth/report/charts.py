"""The charts. Each takes `ax=None` and returns its Matplotlib axes; only a call without axes uses pyplot."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from geosynth import times
from geosynth.audit.findings.compare import INVENTED, LOST
from geosynth.audit.groups import ALL
from geosynth.audit.result import AuditResult
from geosynth.audit.risk.membership import WARNING_AUC
from geosynth.audit.statistics import NORMAL_95, rounded
from geosynth.audit.time_axes import HOURS, MONTH, MONTHS, WEEK, WEEKDAYS, YEAR
from geosynth.audit.utility.geography import LABEL, MEAN, RECORDS, STREET, StreetComparison
from geosynth.audit.utility.marks import DATE, HOUR, MONTH_OF_YEAR, WEEKDAY
from geosynth.audit.utility.units import SHARES
from geosynth.errors import InputError, counted
from geosynth.report.figures import (
    ALARM,
    GUIDE,
    REAL,
    SYNTHETIC,
    as_percent,
    axes,
    label_rows,
    legend_below,
    literal,
    log_axis,
    shown,
    titled,
)
from geosynth.report.wording import HEADLINE, check_name, distance, of_units

MOST_TERMS = 24
MOST_LEVELS = 12
LONGEST_TERM = 76  # characters
TITLE = 28  # characters that fit over a small plot
MOST_FINDINGS = 15
# A ratio of zero has no place on a logarithmic axis.
LEAST_SHOWN = 0.01


def _curves_with_band(ax: Axes, h: pd.Series | pd.Index, table: pd.DataFrame) -> None:
    ax.fill_between(h, table.low, table.high, color=SYNTHETIC, alpha=0.22, lw=0)
    ax.plot(h, table.synthetic, color=SYNTHETIC, label="Synthetic")
    ax.plot(h, table.real, "--", color=REAL, label="Real")


# Findings, clustering, counts, marks and estimates.


def effects(audit: AuditResult, ax: Axes | None = None) -> Axes:
    """The size of each finding in the real records and in the replicates, worst first."""
    table = audit.findings.table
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


def l_function(audit: AuditResult, group: str = ALL, ax: Axes | None = None) -> Axes:
    """The real L function, and the replicates' mean and 95% band. Above zero means clustered."""
    table = audit.l_function
    check_name(group, table.group, "group")
    return _l_chart(table[table.group == group], ["All records" if group == ALL else group], axes(ax))


def cross_l(audit: AuditResult, pair: int = 0, ax: Axes | None = None) -> Axes:
    """The L function from one large group to another; `pair` counts from 0."""
    pairs = list(audit.cross_l.groupby(["group", "other"], sort=False))
    if not 0 <= pair < len(pairs):
        raise InputError(f"This audit has {len(pairs)} pairs of groups, numbered from 0.")
    (group, other), table = pairs[pair]
    return _l_chart(table, [group, f"to {other}"], axes(ax))


def _l_chart(table: pd.DataFrame, title: list[str], ax: Axes) -> Axes:
    _curves_with_band(ax, table.h, table)
    ax.axhline(0, color=GUIDE, lw=0.6)
    ax.set_xlim(left=0)
    ax.locator_params(nbins=4)
    ax.legend(loc="best", frameon=False)
    return titled(ax, title, "Distance (m)", "L (m)", TITLE)


def counts(audit: AuditResult, ax: Axes | None = None) -> Axes:
    """Each cell's or zone's mean synthetic count against its real one, on square-root axes."""
    ax, table = axes(ax, (4.5, 4.5)), audit.counts.table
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


def unit_figures(rows: pd.DataFrame, title: str, ax: Axes | None = None) -> Axes:
    """Some rows of a `UnitComparison`, with the real 95% intervals. A ring marks those that are unlike."""
    ax, at = axes(ax), np.arange(len(rows))
    ax.errorbar(rows.real, at, xerr=NORMAL_95 * rows.std_error, fmt="s", color=REAL, ms=3, lw=1, label="Real")
    ax.plot(rows.synthetic, at, "o", color=SYNTHETIC, ms=3.5, label="Synthetic", zorder=3)
    ax.plot(rows.synthetic[rows.unlike], at[rows.unlike], "o", mfc="none", color=ALARM, ms=8)
    label_rows(ax, rows.subject, most=24)
    ax.locator_params(axis="x", nbins=4)
    if rows.quantity.isin(SHARES).all():
        as_percent(ax.xaxis)
    legend_below(ax)
    return titled(ax, title)


def mark_distribution(audit: AuditResult, mark: str, ax: Axes | None = None) -> Axes:
    """A number's distribution function, the shares of a mark's commonest labels, or a time's series."""
    if (audit.marks.series["mark"] == mark).any():
        return series(audit, mark, ax=ax)
    levels, quantiles = audit.marks.levels, audit.marks.quantiles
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


def intervals(table: pd.DataFrame, title: str = "", ax: Axes | None = None) -> Axes:
    """Real and pooled intervals from a table of `regress` or `AuditResult.estimates`; the first 24 rows."""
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


# A time: as a series, and by month, weekday and hour.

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


def series(audit: AuditResult, mark: str, by: str | None = None, ax: Axes | None = None) -> Axes:
    """Real and mean synthetic counts by "date", "month", "weekday" or "hour"; by default the first it has."""
    table = audit.marks.series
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


# Streets, and the distances to sources.


def _streets(audit: AuditResult) -> StreetComparison:
    if audit.streets is None:
        raise InputError("This audit has no streets. Give `streets` to run or evaluate.")
    return audit.streets


def street_distances(audit: AuditResult, to: str = STREET, group: str = ALL, ax: Axes | None = None) -> Axes:
    """The share of records within each distance of a "street" or a "junction"."""
    table = _streets(audit).shares
    if not (table.to == to).any():
        raise InputError(f"There are no distances to a {to!r}. Choose from: {', '.join(table.to.unique())}.")
    check_name(group, table.group, "large group")
    ax, own = axes(ax), table[(table.to == to) & (table.group == group)]
    ax.plot(own.within, own.synthetic, color=SYNTHETIC, label="Synthetic")
    ax.plot(own.within, own.real, "--", color=REAL, label="Real")
    ax.set_ylim(-0.02, 1.02)
    log_axis(ax, "x")
    as_percent(ax.yaxis)
    ax.legend(loc="lower right", frameon=False, handlelength=1.2, borderaxespad=0)
    title = "All records" if group == ALL else group
    return titled(ax, title, f"Distance to a {to} (m)", "Share within it", TITLE)


def network_k(audit: AuditResult, ax: Axes | None = None) -> Axes:
    """K along the network: the real curve, and the replicates' mean and 95% band."""
    ax, table = axes(ax), _streets(audit).k.table.set_index("h")
    table = table.where(table > 0)  # A logarithmic axis has no place for a radius without pairs.
    _curves_with_band(ax, table.index, table)
    if table.notna().any(axis=None):
        log_axis(ax, "x")
        log_axis(ax, "y")
    ax.legend(loc="lower right", frameon=False, handlelength=1.2, borderaxespad=0)
    return titled(ax, "K along the streets", "Shortest path (m)", "K (m)")


def by_distance(audit: AuditResult, source: str, subject: str = "", ax: Axes | None = None) -> Axes:
    """By band: the records' density, or else the share of a label such as "sex = male" or a number's mean."""
    ax, own = axes(ax), _by_distance_rows(audit, source, subject)
    bands, quantity = np.arange(len(own)), own.quantity.iloc[0]
    low, high = (own.real + sign * NORMAL_95 * own.std_error for sign in (-1, 1))
    if quantity != MEAN:
        low, high = low.clip(lower=0), high.clip(upper=1)
    scale = audit.records / own.km2.where(own.km2 > 0) if quantity == RECORDS else 1
    real, made, low, high = (scale * column for column in (own.real, own.synthetic, low, high))
    ax.vlines(bands, low, high, color=REAL, lw=0.8)
    ax.plot(bands, real, "s--", color=REAL, ms=3, label="Real")
    ax.plot(bands, made, "o-", color=SYNTHETIC, ms=3, label="Synthetic")
    ax.plot(bands[own.unlike], made[own.unlike], "o", color=ALARM, mfc="none", ms=8, clip_on=False)
    if quantity == RECORDS:
        ax.set_ylim(bottom=0)
    elif quantity == LABEL:
        as_percent(ax.yaxis)
    edges = [distance(far).replace(" ", "\n") for far in own.far[:-1]]
    ax.set_xticks(bands, [*edges, "more" if edges else "any"])
    ax.legend(loc="best", frameon=False)
    unit = {RECORDS: "Records per km²", LABEL: "Share", MEAN: "Mean"}[quantity]
    return titled(ax, [subject or "Records", f"from {source}"], "Distance, up to", unit, TITLE)


def _by_distance_rows(audit: AuditResult, source: str, subject: str) -> pd.DataFrame:
    if (table := audit.by_distance) is None:
        raise InputError("This audit has no sources. Give `distance_to` to run or evaluate.")
    check_name(source, table.source, "source")
    if not (table.subject == subject).any():
        known = ", ".join(filter(None, table.subject.unique())) or "none"
        raise InputError(f"There is no label or number {subject!r} by distance. Choose from: {known}.")
    return table[(table.source == source) & (table.subject == subject)]


# Disclosure risk.

MARKERS = "osD^vP*X"


def risk_scatter(audit: AuditResult, ax: Axes | None = None) -> Axes:
    """The paper's figure: each real record's median Type S risk against its median Type A risk."""
    ax, risk = axes(ax, (4.5, 4.5)), audit.risk
    highest = np.argsort(-risk[["type_s", "type_a"]].max(axis=1).fillna(0).to_numpy())[:2000]
    part, over = risk.iloc[np.union1d(shown(len(risk)), highest)], risk[risk.over_ceiling]
    dots: dict[str, Any] = {"marker": "o", "ls": "", "mew": 0, "rasterized": True}
    ax.plot(part.type_a, part.type_s, ms=3, color=SYNTHETIC, alpha=0.4, **dots)
    if len(over):
        over = over.iloc[shown(len(over))]
        ax.plot(over.type_a, over.type_s, ms=4, color=ALARM, **dots)
    for kind, line in ("type_s", ax.axhline), ("type_a", ax.axvline):
        if kind in audit.ceilings:
            line(audit.ceilings[kind], color=ALARM, lw=0.8, ls=":")
    right, top = max(ax.get_xlim()[1], 0.05), max(ax.get_ylim()[1], 0.05)
    ax.set(xlim=(-0.03 * right, right), ylim=(-0.03 * top, top))
    ax.locator_params(nbins=5)
    return titled(ax, "Median risk" + "; orange: over a ceiling" * bool(len(over)), "Type A", "Type S")


def membership(audit: AuditResult, ax: Axes | None = None) -> Axes:
    """The test's AUC: by who is tested, with intervals; for fewer replicates; and for less knowledge."""
    if (test := audit.membership) is None:
        raise InputError("Membership was not measured, as there was no hold-out.")
    ax = axes(ax, (7, 4))
    parts = {
        "Everyone": test.overall,
        of_units("Isolated people", audit.context.linked): test.isolated,
        "Smallest groups": test.small_groups,
        "Largest units": test.large_units,
    }
    measured = {name: part for name, part in parts.items() if part}
    for row, part in enumerate(measured.values()):
        ax.hlines(row, part.low, part.high, color=SYNTHETIC, lw=1.2)
    fewer = {
        f"With {counted(row.replicates, 'replicate')}": row.auc
        for row in test.by_replicates[:-1].itertuples()
    }
    less = {f"Knowing only {row.attack}": row.overall for row in test.attacks[1:].itertuples()}
    aucs = {name: part.auc for name, part in measured.items()} | fewer | less
    ax.plot(list(aucs.values()), np.arange(len(aucs)), "o", color=SYNTHETIC, ms=4)
    ax.axvline(0.5, color=GUIDE, lw=0.8, label="A guess")
    ax.axvline(WARNING_AUC, color=ALARM, lw=0.8, ls="--", label="Warning level")
    if "membership" in audit.ceilings:
        ax.axvline(audit.ceilings["membership"], color=ALARM, lw=1, ls=":", label="Ceiling")
    label_rows(ax, list(aucs), most=60)
    legend_below(ax)
    return titled(ax, "How often the intruder is right (AUC)")


def closest_records(audit: AuditResult, ax: Axes | None = None) -> Axes:
    """Distances to the closest real record. A synthetic curve left of the reference is too near."""
    if (closest := audit.closest) is None:
        raise InputError("Closest records were not measured, as no group has records to compare.")
    ax, table = axes(ax), closest.quantiles
    ax.plot(table.synthetic, table.level, color=SYNTHETIC, label="Synthetic")
    ax.plot(table.reference, table.level, "--", color=REAL, label=closest.reference.capitalize())
    ax.set_xscale("symlog", linthresh=10, linscale=0.5)
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.set_xlim(left=-0.5)
    ax.legend(loc="best", frameon=False)
    return titled(ax, "Closest real record of the same group", "Distance (m)", "Share at or below")


def risk_utility(
    table: pd.DataFrame, ax: Axes | None = None, *, risk: str | None = None, error: str = "l_error"
) -> Axes:
    """Candidates by risk and by error, so that the best lie at the lower left.

    Parameters
    ----------
    table : DataFrame
        A row per candidate, indexed by name, with the columns of `AuditResult.headline`.
    risk, error : str
        The columns to plot. The risk is by default "membership" if every candidate has it, else "nearer".
    """
    complete = (
        name for name in ("membership", "nearer", "uniques") if name in table and table[name].notna().all()
    )
    risk = risk or next(complete, "type_s")
    for column in risk, error:
        check_name(column, table.columns, "figure")
    ax = axes(ax, (7, 4))
    # A legend rather than labels at the points, which overlap when candidates are alike.
    points = [
        ax.plot(x, y, MARKERS[row % len(MARKERS)], ms=7, alpha=0.85)[0]
        for row, (x, y) in enumerate(zip(table[error], table[risk], strict=True))
    ]
    names = [literal(name, 30) for name in table.index]
    ax.legend(points, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    guess = risk in ("membership", "nearer")
    if guess:
        ax.axhline(0.5, color=GUIDE, lw=0.8)
    ax.set_xlim(0, 1.1 * np.nanmax([*table[error], 1e-3]))
    x, y = (HEADLINE.get(column, (column,))[0] for column in (error, risk))
    return titled(ax, "Risk and utility: lower left is best", x, f"Risk: {y}" + " (0.5 is chance)" * guess)
