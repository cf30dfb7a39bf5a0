"""The warnings and notices about streets and about distances to sources."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from geosynth.audit.combinations import ALL
from geosynth.audit.findings import Findings
from geosynth.audit.utility.by_distance import DISTANCE_RECORDS, LABEL, MEAN
from geosynth.audit.utility.network_k import NETWORK_CENTRES
from geosynth.audit.utility.on_streets import STREET_RECORDS, STREET_REPLICATES, StreetComparison
from geosynth.errors import Note, counted


def geography_notes(found: Findings) -> Iterator[Note]:
    if found.streets is not None:
        yield from (Note(text, warning=True) for text in _streets(found.streets))
    if found.by_distance is not None:
        yield from (Note(text, warning=True) for text in _sources(found.by_distance))
    yield from map(Note, _shortcuts(found))


def _streets(streets: StreetComparison) -> Iterator[str]:
    for to, rows in streets.gaps[streets.gaps.unlike].groupby("to", sort=False):
        # The whole file comes first, and then the groups by size.
        row, groups = rows.iloc[0], rows.group[1:]
        among = "" if row.group == ALL else f"in the group '{row.group}', "
        also = f" The same goes for {counted(len(groups), 'group' if row.group == ALL else 'other group')}."
        yield (
            f"The synthetic points do not sit on the streets as the real ones do: {among}"
            f"{row.synthetic:.0%} are within {row.within:,.0f} m of a {to}, against {row.real:.0%} of the "
            f"real ones.{also if len(groups) else ''}"
        )
    if streets.k.unlike:
        yield (
            "The synthetic points do not keep the real clustering along the streets, even at the longest "
            "distance checked."
        )


def _sources(table: pd.DataFrame) -> Iterator[str]:
    for source, rows in table[table.unlike].groupby("source", sort=False):
        row = rows.loc[rows.near.idxmin()]
        real, synthetic = figures_text(row)
        others = f" The report shows {counted(len(rows) - 1, 'more difference')}." * (len(rows) > 1)
        yield (
            f"The release does not keep the pattern by distance to '{source}': at {band_text(row)}, the "
            f"{quantity_text(row)} is {synthetic}, against {real} in the real records.{others}"
        )


def band_text(row: Any) -> str:
    """For a row of `compare_by_distance`, as are the next two."""
    if np.isinf(row.far):
        return f"over {row.near:,.0f} m" if row.near else "any distance"
    return f"{row.near:,.0f} to {row.far:,.0f} m"


def quantity_text(row: Any) -> str:
    return {MEAN: f"mean of '{row.subject}'", LABEL: f"share of '{row.subject}'"}.get(
        row.quantity, row.quantity
    )


def figures_text(row: Any) -> list[str]:
    form = "{:,.5g}" if row.quantity == MEAN else "{:.1%}"
    return [form.format(value) for value in (row.real, row.synthetic)]


def _shortcuts(found: Findings) -> Iterator[str]:
    if found.streets is not None and found.people > NETWORK_CENTRES:
        yield (
            f"Distances to streets are measured on up to {STREET_RECORDS:,} records of each data set, and K "
            f"along them counts the neighbours of {NETWORK_CENTRES:,} of those."
        )
    if found.streets is not None and found.replicates > STREET_REPLICATES:
        yield f"The measures on streets use the first {STREET_REPLICATES} replicates."
    if found.by_distance is not None and found.people > DISTANCE_RECORDS:
        yield (
            f"Distances to sources are measured on {DISTANCE_RECORDS:,} random records, so an effect that "
            "rests on few records may have been missed."
        )
