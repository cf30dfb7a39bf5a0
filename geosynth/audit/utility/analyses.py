"""Whether an analysis that the steward named comes out in the replicates as in the real records."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from geosynth.audit.statistics import NORMAL_95

HELD, NOT_HELD, UNTOLD = "held", "did not hold", "not shown to hold"
AGREES, DIFFERS, UNSURE = "agrees", "differs", "too little to tell"
# In a large file the real interval is narrow, and an estimate this share away from the real one will do.
NEAR = 0.1
# A clear effect must keep this share of its size, and any standard error too.
HALF = 0.5
# The chance that the replicates' own scatter makes any coefficient differ, and that any is clear by luck.
FALSE_ALARM, FALSE_EFFECT = 0.01, 0.05


@dataclass(frozen=True)
class Verdict:
    """`table` is that of `regress`, with `clear` and `status` for each coefficient but the intercept.

    It is empty if the analysis could not be fitted.
    """

    table: pd.DataFrame

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Verdict":
        """From a table of `regress` with the real records."""
        table = table[table.real.notna() | table.estimate.notna()]
        judged = table[~table.index.str.fullmatch(r"(.*: )?Intercept")]
        tries, real = 2 * max(len(judged), 1), judged.real
        error, gap = (judged.real_high - real) / NORMAL_95, (judged.estimate - real).abs()
        clear = real.abs() > -ndtri(FALSE_EFFECT / tries) * error
        near = gap <= np.maximum(NORMAL_95 * error, NEAR * real.abs())
        near &= ~clear | (judged.estimate / real >= HALF)
        # A replicate of a true model varies twice over: with its posterior draw, and with its records.
        scatter = np.maximum(error, judged.std_error) * np.sqrt(2 / judged.replicates.clip(lower=1))
        differs = ~near & (gap > -ndtri(FALSE_ALARM / tries) * scatter)
        differs |= clear & (judged.estimate.isna() | (judged.std_error < HALF * error))
        agrees = near & (judged.std_error >= HALF * error) & (judged.replicates == table.replicates.max())
        status = pd.Series(np.select([differs, agrees], [DIFFERS, AGREES], UNSURE), judged.index, object)
        return cls(table.assign(clear=clear, status=status))

    def having(self, status: str) -> pd.DataFrame:
        return self.table[self.table.status == status] if len(self.table) else self.table

    @property
    def word(self) -> str:
        """Agreement shows nothing where the real records have no clear effect to lose."""
        if len(self.having(DIFFERS)):
            return NOT_HELD
        return HELD if len(self.table) and self.table.clear.any() and self.having(UNSURE).empty else UNTOLD
