"""Plots of how the records change with the distance to a source."""

import numpy as np
from matplotlib.axes import Axes

from geosynth.audit.findings import Findings
from geosynth.audit.utility.by_distance import MEAN, RECORDS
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

# Standard errors in half of a 95% interval.
HALF_INTERVAL = 1.96


def by_distance(findings: Findings, source: str, of: str = "", ax: Axes | None = None) -> Axes:
    """By band: the share of the records, or else `of` a label, as in "sex = male", or a number's mean."""
    if (table := findings.by_distance) is None:
        raise InputError("This audit has no sources. Give `distance_to` to run or evaluate.")
    check_name(source, table.source, "source")
    if not (table.subject == of).any():
        known = ", ".join(filter(None, table.subject.unique())) or "none"
        raise InputError(f"There is no label or number {of!r} by distance. Choose from: {known}.")
    ax, own = axes(ax), table[(table.source == source) & (table.subject == of)]
    bands, quantity = np.arange(len(own)), own.quantity.iloc[0]
    low, high = (own.real + sign * HALF_INTERVAL * own.std_error for sign in (-1, 1))
    if quantity != MEAN:
        low, high = low.clip(lower=0), high.clip(upper=1)
    ax.vlines(bands, low, high, color=REAL, lw=0.8)
    ax.plot(bands, own.real, "s--", color=REAL, ms=3, label="Real")
    ax.plot(bands, own.synthetic, "o-", color=SYNTHETIC, ms=3, label="Synthetic")
    ax.plot(bands[own.unlike], own.synthetic[own.unlike], "o", color=ALARM, mfc="none", ms=8)
    if quantity == RECORDS:
        log_axis(ax, "y")
    if quantity != MEAN:
        as_percent(ax.yaxis)
    ax.set_xticks(bands, [*(f"{far:,.0f}" for far in own.far[:-1]), "more" if len(own) > 1 else "any"])
    ax.legend(loc="best", frameon=False)
    titled(ax, "", "Band, up to (m)", "Mean" if quantity == MEAN else "Share")
    lines = of or "Records", f"by distance to {source}"
    ax.set_title("\n".join(literal(line, TITLE) for line in lines), loc="left", y=1)
    return ax
