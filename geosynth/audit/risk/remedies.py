"""What the steward could do about the membership figure, and what each step would buy."""

import pandas as pd

from geosynth.audit.risk.closeness import LABELS, PLACE
from geosynth.audit.risk.membership import Membership
from geosynth.errors import counted

_WITHOUT = {PLACE: "Release no marks", LABELS: "Release no numeric marks"}
# If the AUC's interval is wider than this, its chance swings would pass for the effect of a remedy.
WIDEST_INTERVAL = 0.15


def can_compare_remedies(test: Membership) -> bool:
    return test.overall.high - test.overall.low <= WIDEST_INTERVAL


def remedies(test: Membership) -> pd.DataFrame:
    """remedy, right_picks, members_named: the test on the release as it is, and on parts of it."""
    rows = [("Release as it is", test.auc, test.overall.caught)]
    for row in test.by_replicates[:-1][::-1].itertuples():
        rows.append((f"Release {counted(row.replicates, 'replicate')}", row.auc, row.caught))
    rows += [(_WITHOUT[row.attack], row.overall, row.caught) for row in test.attacks[1:].itertuples()]
    return pd.DataFrame(rows, columns=["remedy", "right_picks", "members_named"])


def with_fewer_replicates(test: Membership) -> str:
    """A sentence to follow the test's result, with a space before it. Empty if there is no telling."""
    if not can_compare_remedies(test):
        return ""
    fewer = test.by_replicates[:-1].itertuples()
    figures = [f"{row.auc:.0%} with {counted(row.replicates, 'replicate')}" for row in fewer]
    return f" Fewer replicates would give {', '.join(figures)}." if figures else ""
