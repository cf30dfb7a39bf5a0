"""What the report says of the rows that were left out for lack of a place."""

import pandas as pd

from geosynth.report.wording import clipped, percent

# Above this share the loss is a concern even if it is even.
LARGE_SHARE = 0.05
# Only a label with so many rows has a share that is steady enough to quote.
STEADY = 50


def left_out_text(table: pd.DataFrame | None) -> str:
    """For a `left_out_table`. Empty unless the loss is large or uneven."""
    if table is None or not (table.share[0] > LARGE_SHARE or table.uneven.any()):
        return ""
    text = f"{percent(table.share[0])} of the rows have no usable place, and are left out"
    steady = table[table.uneven & (table.rows - table.outside >= STEADY)]
    if steady.empty:
        return f"{text}."
    mark = steady.groupby("mark").share.agg(lambda shares: shares.max() - shares.min()).idxmax()
    shares = steady.share[steady.mark == mark]
    return f"{text}: from {percent(shares.min())} to {percent(shares.max())}, by '{clipped(mark)}'."
