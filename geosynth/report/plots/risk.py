"""Plots of disclosure risk."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from geosynth.audit.findings import Findings
from geosynth.audit.verdict import NOTABLE_AUC
from geosynth.errors import InputError, counted
from geosynth.report.plots.style import (
    ALARM,
    GUIDE,
    REAL,
    SYNTHETIC,
    axes,
    check_name,
    label_rows,
    legend_below,
    literal,
    shown,
    titled,
)
from geosynth.report.wording import HEADLINE

MARKERS = "osD^vP*X"


def risk_scatter(findings: Findings, ax: Axes | None = None) -> Axes:
    """The paper's figure: each real record's median Type S risk against its median Type A risk."""
    ax, risk = axes(ax, (4.5, 4.5)), findings.risk
    highest = np.argsort(-risk[["type_s", "type_a"]].max(axis=1).fillna(0).to_numpy())[:2000]
    part, over = risk.iloc[np.union1d(shown(len(risk)), highest)], risk[risk.over_ceiling]
    dots: dict[str, Any] = {"marker": "o", "ls": "", "mew": 0, "rasterized": True}
    ax.plot(part.type_a, part.type_s, ms=3, color=SYNTHETIC, alpha=0.4, **dots)
    if len(over):
        over = over.iloc[shown(len(over))]
        ax.plot(over.type_a, over.type_s, ms=4, color=ALARM, **dots)
    for kind, line in ("type_s", ax.axhline), ("type_a", ax.axvline):
        if kind in findings.ceilings:
            line(findings.ceilings[kind], color=ALARM, lw=0.8, ls=":")
    right, top = max(ax.get_xlim()[1], 0.05), max(ax.get_ylim()[1], 0.05)
    ax.set(xlim=(-0.03 * right, right), ylim=(-0.03 * top, top))
    ax.locator_params(nbins=5)
    return titled(ax, "Median risk" + "; orange: over a ceiling" * bool(len(over)), "Type A", "Type S")


def membership(findings: Findings, ax: Axes | None = None) -> Axes:
    """The test's AUC: by who is tested, with intervals; for fewer replicates; and for less knowledge."""
    if (test := findings.membership) is None:
        raise InputError("Membership was not measured, as there was no hold-out.")
    ax = axes(ax, (7, 4))
    parts = {"Everyone": test.overall, "Isolated people": test.isolated, "Smallest groups": test.small_groups}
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
    ax.axvline(NOTABLE_AUC, color=ALARM, lw=0.8, ls="--", label="Warning level")
    if "membership" in findings.ceilings:
        ax.axvline(findings.ceilings["membership"], color=ALARM, lw=1, ls=":", label="Ceiling")
    label_rows(ax, list(aucs), most=60)
    legend_below(ax)
    return titled(ax, "How often the intruder is right (AUC)")


def closest_records(findings: Findings, ax: Axes | None = None) -> Axes:
    """Distances to the closest real record. A synthetic curve left of the reference is too near."""
    if (closest := findings.closest) is None:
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
        A row per candidate, indexed by name, with the columns of `Findings.headline`.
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
