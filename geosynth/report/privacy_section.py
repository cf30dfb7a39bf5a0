"""The ledger of a differentially private release."""

from collections.abc import Iterator
from dataclasses import asdict

import pandas as pd

from geosynth.guarantee import FOR_THE_WHOLE, FROM_THE_TABLE
from geosynth.report.blocks import Block, table
from geosynth.report.story import Story

OPEN_QUERIES = 40


def privacy(story: Story) -> Iterator[Block]:
    if (guarantee := story.guarantee) is None:
        return
    ledger = pd.DataFrame(map(asdict, guarantee.ledger))
    yield (
        f"The model saw the records only through these {len(ledger)} queries, which add up to an epsilon of "
        f"{ledger.epsilon.sum():.4g} and a delta of {ledger.delta.sum():.2g}. One person moves a query's "
        "counts by at most its sensitivity, and each count got Laplace noise of that scale. A label is "
        "released only if its noisy count passes the threshold."
    )
    if not guarantee.strict:
        yield f"{FROM_THE_TABLE} {FOR_THE_WHOLE}"
    formats = {
        "epsilon": "{:.4f}".format,
        "delta": "{:.2g}".format,
        "threshold": lambda n: f"{n:,}" if n else "",
    }
    yield table("The ledger", ledger, formats, open_rows=OPEN_QUERIES)
    yield (
        "This report reads the real records without noise, and is outside the guarantee. So is any choice "
        "that rests on it, such as to run again until the map looks good. Each fit that is published spends "
        "its epsilon anew; more replicates of one fit spend nothing."
    )
