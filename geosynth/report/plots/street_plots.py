"""Plots of how the records sit on the streets."""

from matplotlib.axes import Axes

from geosynth.audit.combinations import ALL
from geosynth.audit.findings import Findings
from geosynth.audit.utility.on_streets import STREET, StreetComparison
from geosynth.errors import InputError
from geosynth.report.plots.style import (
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
