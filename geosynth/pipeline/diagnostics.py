"""Whether a fit's chains have mixed, as a table and as warnings."""

from dataclasses import asdict

import pandas as pd

from geosynth.errors import Note
from geosynth.model.method import Process


def convergence_table(process: Process) -> pd.DataFrame:
    """A row per part of the model. Over several regions, medians are medians and the worst is the worst."""
    rows = pd.DataFrame(
        {"part": part, **asdict(one), "poor": one.poor} for part, one in process.convergence()
    )
    parts = rows.groupby("part", sort=False)
    how = {"quantities": "sum", "draws": "min", "rhat_max": "max", "ess_min": "min", "poor": "mean"}
    table = parts.agg({name: how.get(name, "median") for name in rows.columns[1:]})
    # Among many regions a few look poor by chance, so it takes half of them, or one that is plainly stuck.
    stuck = (parts.rhat_median.max() > 1.1) | (table.rhat_max > 1.5)
    return table.assign(poor=(table.poor >= 0.5) | stuck).reset_index()


def convergence_notes(process: Process) -> list[Note]:
    poor, length = convergence_table(process).query("poor"), process.specification.length
    return [
        Note(
            f"The sampler has not settled for the {row.part} (R-hat up to {row.rhat_max:.2f}, effective "
            f"sample size down to {row.ess_min:.0f}), so pooled intervals may be too narrow. "
            f"Run it for longer with --draws {4 * length.draws * length.thin}.",
            warning=True,
        )
        for row in poor.itertuples()
    ]
