"""The paper's Type S and Type A risk of every real record, and which records are over a ceiling.

Of the synthetic records close to a real one, Type S is the share that are similar to it. Of those similar to
it, Type A is the share that are close. `Neighbours` counts them in one replicate, and `RiskTally` over all.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import betainc, betaincinv

from geosynth.audit.risk.neighbours import ENOUGH_HITS, Counts
from geosynth.audit.statistics import column_quantiles, share
from geosynth.records import Array

TYPE_S_A = ("type_s", "type_a")
FALSE_ALARM = 0.05  # the chance that any record at all is called over a ceiling that it is under
WARNING_TYPE_S_A = 0.5  # the report warns of a record that would break this ceiling


class RiskTally:
    """Gathers the counts of one replicate after another."""

    def __init__(self, records: int, replicates: int) -> None:
        self._ratios = np.empty((2, replicates, records), np.float32)
        self._totals = np.zeros((3, records))
        self._sampled = np.zeros(records, bool)
        self._released = 0
        self._units: Array | None = None

    def add(self, index: int, counts: Counts) -> None:
        self._ratios[:, index] = share(counts.both, counts.close), share(counts.both, counts.similar)
        self._totals += counts.close, counts.similar, counts.both
        self._sampled |= counts.sampled
        self._released += counts.records
        if counts.units is not None:
            self._units = counts.units if self._units is None else self._units + counts.units

    def table(self) -> pd.DataFrame:
        """One row per real record, in order. For `type_s`, and likewise `type_a`:

        - `type_s`, `type_s_low`, `type_s_high`: the paper's median, and the 2.5% and 97.5% quantiles,
          over the replicates with a denominator. NaN if none has one.
        - `type_s_replicates`: how many those are.
        - `type_s_pooled`, `type_s_count`: the ratio on all replicates together, and its denominator.
        - `type_s_baseline`: the ratio if place and marks were unrelated. For Type S it is the share of
          all synthetic records that are similar, and for Type A the share that are close.
        - `type_s_units`, with `--linked`: the synthetic units that the denominator's rows belong to.

        `sampled` marks the records with a count so large that it was estimated.
        """
        close, similar, both = self._totals
        columns: dict[str, Array] = {}
        for kind, ratios, count, other in zip(
            TYPE_S_A, self._ratios, (close, similar), (similar, close), strict=True
        ):
            median, low, high = column_quantiles(ratios, [0.5, 0.025, 0.975]).round(7)
            columns |= {
                kind: median,
                f"{kind}_low": low,
                f"{kind}_high": high,
                f"{kind}_replicates": (~np.isnan(ratios)).sum(axis=0, dtype=np.int32),
                f"{kind}_pooled": share(both, count),
                f"{kind}_count": np.rint(count).astype(np.int64),
                f"{kind}_baseline": np.minimum(other / max(self._released, 1), 1),
            }
        for kind, units in zip(TYPE_S_A, () if self._units is None else self._units, strict=False):
            columns[f"{kind}_units"] = np.rint(units).astype(np.int64)
        return pd.DataFrame({**columns, "sampled": self._sampled}, copy=False)


def trials_of(risk: pd.DataFrame, kind: str) -> Array:
    """The independent synthetic records that each pooled ratio rests on. A unit's rows count as one."""
    return risk[f"{kind}_units" if f"{kind}_units" in risk else f"{kind}_count"].to_numpy()


def allowed(risk: pd.DataFrame, kind: str, ceiling: float) -> Array:
    """The most that each record's pooled risk may be.

    It is the ceiling, except where the baseline is already over half of it. No smoothing takes a risk
    below its baseline, so there the release may add half the ceiling to the baseline.
    """
    return np.clip(risk[f"{kind}_baseline"].to_numpy() + ceiling / 2, ceiling, 1)


def over_ceiling(risk: pd.DataFrame, ceilings: Mapping[str, float]) -> Array:
    """Which records have a pooled Type S or Type A risk above what is `allowed`, by more than chance.

    The test is binomial and one-sided, at 5% shared among all the records. One synthetic neighbour that
    happens to be similar is a ratio of 1, but no evidence; sixty in every replicate are.
    """
    over = np.zeros(len(risk), bool)
    for kind in set(TYPE_S_A) & set(ceilings):
        limit, pooled = allowed(risk, kind, ceilings[kind]), risk[f"{kind}_pooled"].to_numpy()
        rows = np.flatnonzero(pooled > limit)
        over[rows] |= betainc(*_hits_and_misses(risk.iloc[rows], kind), limit[rows]) < FALSE_ALARM / len(risk)
    return over


def _hits_and_misses(risk: pd.DataFrame, kind: str) -> tuple[Array, Array]:
    """The parameters of the beta distribution that gives a pooled ratio's lower limit."""
    trials = trials_of(risk, kind)
    # An estimated count carries only the evidence of the sample behind it.
    evidence = risk[f"{kind}_replicates"].to_numpy() * ENOUGH_HITS / 2
    trials = np.where(risk["sampled"], np.minimum(trials, evidence), trials)
    hits = risk[f"{kind}_pooled"].to_numpy() * trials
    return hits, trials - hits + 1


def worse_of(alone: pd.DataFrame, together: pd.DataFrame, ceilings: Mapping[str, float]) -> pd.DataFrame:
    """Each record's figures from whichever of two tables proves the higher risk.

    Earlier releases add evidence, but can also dilute a risk. An intruder is free to ignore them. Each
    table has its own baseline, so being over a ceiling or the warning level counts before the figure does.
    """
    worse = together.assign(sampled=True)
    for kind in TYPE_S_A:
        own, joint = (
            np.nan_to_num(betaincinv(*_hits_and_misses(table, kind), FALSE_ALARM / len(table)))
            + 2 * over_ceiling(table, {kind: WARNING_TYPE_S_A})
            + 4 * over_ceiling(table, {kind: ceilings.get(kind, 1)})
            for table in (alone, together)
        )
        columns = [name for name in alone if name.startswith(kind)]
        worse.loc[own > joint, columns] = alone.loc[own > joint, columns]
        # An exact count keeps all its evidence.
        worse["sampled"] &= np.where(own > joint, alone.sampled, together.sampled)
    return worse
