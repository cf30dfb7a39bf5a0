"""The sections on the fits themselves: their rounds of smoothing, their mixing, and candidates compared."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from geosynth.report import Report, charts
from geosynth.report.figures import figure
from geosynth.report.sections.blocks import Block
from geosynth.report.wording import CHOOSING_EPSILON, HEADLINE, table

# The rounds or candidates that are shown before the rest are folded away.
OPEN_HEADLINES = 40


def _glossary(frame: pd.DataFrame) -> str:
    return " ".join(f"{title}: {meaning}." for name, (title, meaning) in HEADLINE.items() if name in frame)


def smoothing(report: Report) -> Iterator[Block]:
    if (rounds := report.smoothing) is not None and len(rounds):
        if "round" not in rounds:
            rounds = rounds.rename_axis("round").reset_index()
        yield table("Risk and utility after each round of smoothing", rounds, open_rows=OPEN_HEADLINES)
        yield _glossary(rounds)


def convergence(report: Report) -> Iterator[Block]:
    if report.convergence is not None and len(report.convergence):
        yield (
            "The model is fitted several times over, and the fits should agree. They do where R-hat is "
            "near 1. ESS is the effective number of independent draws."
        )
        worst_first = report.convergence.sort_values("poor", ascending=False, kind="stable")
        formats = dict.fromkeys(("ess_median", "ess_min"), "{:,.0f}".format)
        yield table("Mixing of the chains", worst_first, formats)


def comparison(candidates: pd.DataFrame) -> Iterator[Block]:
    if "epsilon" in candidates:
        yield CHOOSING_EPSILON
    if "membership" in candidates and candidates.membership.isna().any():
        yield "Membership needs a hold-out, which not every candidate has, so the plot shows another risk."
    elif "calibrated" in candidates and candidates.calibrated.nunique() > 1:
        yield "Candidates that could not be run again have a weaker membership test, which flatters them."
    height = max(3.6, 0.9 + 0.17 * len(candidates))
    wide = partial(figure, across=1, height=height, margins=(0.7, 2.3, 0.45, 0.3))
    yield [wide(charts.risk_utility, candidates, description="Risk against utility")]
    named = candidates.rename_axis("candidate").reset_index()
    yield table("The candidates' figures", named, open_rows=OPEN_HEADLINES)
    yield _glossary(candidates)
