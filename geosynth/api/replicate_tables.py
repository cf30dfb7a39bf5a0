"""A release as a recipient gives it, whether frames or files, as a table for each replicate."""

import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

import pandas as pd

from geosynth.api.signatures import FilePath
from geosynth.audit.combining import CLUSTER_KEY, RULE_KEY, Rule
from geosynth.errors import GeosynthWarning, InputError
from geosynth.io.names import matches
from geosynth.io.read.formats import read_whole
from geosynth.report.codebook import IS_PRIVATE, kept_in, linked_in

Table: TypeAlias = pd.DataFrame | FilePath
# In a frame's `attrs`: what a partly synthetic release left real.
REAL_KEY = "geosynth_real"


def replicates_of(synthetic: Table | Iterable[Table]) -> list[pd.DataFrame]:
    if isinstance(synthetic, Iterable) and not isinstance(synthetic, pd.DataFrame | str):
        return [frame_of(one, "a replicate") for one in synthetic]
    whole = frame_of(synthetic, "the synthetic records")
    if "replicate" not in whole or whole["replicate"].isna().any():
        raise InputError(
            "The synthetic table needs a `replicate` for every row. If it is one replicate, pass [table]."
        )
    return [table for _, table in whole.groupby("replicate", observed=True)]


def frame_of(table: Table, what: str) -> pd.DataFrame:
    """What a file's metadata say of its analysis goes into the frame's `attrs`."""
    if isinstance(table, pd.DataFrame):
        return table
    if not isinstance(table, str | os.PathLike):
        raise InputError(f"Give {what} as a path or a data frame, not as a {type(table).__name__}.")
    frame, description = read_whole(table, what)
    if IS_PRIVATE in description:
        frame.attrs[RULE_KEY] = "private"
    if linked := linked_in(description):
        frame.attrs[CLUSTER_KEY] = linked
    if real := kept_in(description):
        frame.attrs[REAL_KEY] = list(real)
    return frame


def own_rule(replicates: Sequence[pd.DataFrame], asked: Rule) -> Rule:
    """A private release's rule takes the place of the usual one."""
    is_private = any(one.attrs.get(RULE_KEY) == "private" for one in replicates)
    return "private" if asked == "reiter" and is_private else asked


def own_id(replicates: Sequence[pd.DataFrame]) -> str | Literal[False]:
    """That of a release whose rows are linked."""
    name = next((one.attrs[CLUSTER_KEY] for one in replicates if CLUSTER_KEY in one.attrs), None)
    if name is None:
        return False
    if all(matches(name, one.columns) for one in replicates):
        return str(name)
    message = (
        f"These rows are linked, but their id '{name}' is gone, so intervals may be too narrow. Keep that "
        "column, or name it in `cluster`. If there is one row for each unit, pass cluster=False."
    )
    warnings.warn(message, GeosynthWarning, stacklevel=3)
    return False
