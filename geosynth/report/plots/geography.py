"""Plots of how the records sit on the streets."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from geosynth.audit.findings import Findings
from geosynth.audit.groups import ALL
from geosynth.audit.utility.sources import LABEL, MEAN, RECORDS
from geosynth.audit.utility.streets import STREET, StreetComparison
from geosynth.errors import InputError
from geosynth.report.plots.style import (
    ALARM,
    REAL,
    SYNTHETIC,
    as_percent,
    axes,
    check_name,
    literal,
    log_axis,
    titled,
)
from geosynth.report.plots.utility import TITLE
from geosynth.report.wording import distance


def _streets(findings: Findings) -> StreetComparison:
    if findings.streets is None:
        raise InputError("This audit has no streets. Give `streets` to run or evaluate.")
    return findings.streets


def street_distances(findings: Findings, to: str = STREET, group: str = ALL, ax: Axes | None = None) -> Axes:
    """The share of records within each distance of a "street" or a "junction"."""
    table = _streets(findings).shares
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
    titled(ax, "", f"Distance to a {to} (m)", "Share within it")
    ax.set_title("All records" if group == ALL else literal(group, TITLE), loc="left", y=1)
    return ax


def network_k(findings: Findings, ax: Axes | None = None) -> Axes:
    """K along the network: the real curve, and the replicates' mean and 95% band."""
    ax, table = axes(ax), _streets(findings).k.table.set_index("h")
    table = table.where(table > 0)  # A logarithmic axis has no place for a radius without pairs.
    ax.fill_between(table.index, table.low, table.high, color=SYNTHETIC, alpha=0.22, lw=0)
    ax.plot(table.index, table.synthetic, color=SYNTHETIC, label="Synthetic")
    ax.plot(table.index, table.real, "--", color=REAL, label="Real")
    if table.notna().any(axis=None):
        log_axis(ax, "x")
        log_axis(ax, "y")
    ax.legend(loc="lower right", frameon=False, handlelength=1.2, borderaxespad=0)
    return titled(ax, "K along the streets", "Shortest path (m)", "K (m)")


# Plots of how the records change with the distance to a source.

# Standard errors in half of a 95% interval.
HALF_INTERVAL = 1.96


def by_distance(findings: Findings, source: str, subject: str = "", ax: Axes | None = None) -> Axes:
    """By band: the records' density, or else the share of a label such as "sex = male" or a number's mean."""
    ax, own = axes(ax), _rows(findings, source, subject)
    bands, quantity = np.arange(len(own)), own.quantity.iloc[0]
    low, high = (own.real + sign * HALF_INTERVAL * own.std_error for sign in (-1, 1))
    if quantity != MEAN:
        low, high = low.clip(lower=0), high.clip(upper=1)
    scale = findings.records / own.km2.where(own.km2 > 0) if quantity == RECORDS else 1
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
    titled(ax, "", "Distance, up to", {RECORDS: "Records per km²", LABEL: "Share", MEAN: "Mean"}[quantity])
    lines = subject or "Records", f"from {source}"
    ax.set_title("\n".join(literal(line, TITLE) for line in lines), loc="left", y=1)
    return ax


def _rows(findings: Findings, source: str, subject: str) -> pd.DataFrame:
    if (table := findings.by_distance) is None:
        raise InputError("This audit has no sources. Give `distance_to` to run or evaluate.")
    check_name(source, table.source, "source")
    if not (table.subject == subject).any():
        known = ", ".join(filter(None, table.subject.unique())) or "none"
        raise InputError(f"There is no label or number {subject!r} by distance. Choose from: {known}.")
    return table[(table.source == source) & (table.subject == subject)]
