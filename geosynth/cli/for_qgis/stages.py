"""One progress bar for a whole job, from the bars of its stages."""

from collections.abc import Callable

# Roughly the percentage of a job that each stage takes, by the first word of its title.
SHARES = {
    "run": {"Fitting": 55, "Refitting": 10, "Drawing": 5, "Auditing": 15, "Mapping": 5, "Writing": 5},
    "evaluate": {"Auditing": 85},
}
# A fit has several bars. The first fills this much of its share, and each later one as much of what is left.
_FILLED_BY_A_BAR = {"Fitting": 0.6, "Refitting": 0.6}


class Stages:
    """Stages may come in any order, side by side or several times. The percentage never falls."""

    def __init__(self, command: str, show: Callable[[str, int], None]) -> None:
        self._shares, self._show = SHARES[command], show
        self._bars_finished = dict.fromkeys(self._shares, 0)
        self._filled = dict.fromkeys(self._shares, 0.0)
        self._shown = ("", 0)

    def advance(self, title: str, done: int, total: int) -> None:
        stage = title.split()[0]
        if stage in self._shares:
            step = _FILLED_BY_A_BAR.get(stage, 1.0)
            left = (1 - step) ** self._bars_finished[stage]
            self._bars_finished[stage] += done == total
            filled = 1 - left + left * step * done / max(total, 1)
            self._filled[stage] = max(self._filled[stage], filled)
        percent = int(sum(share * self._filled[name] for name, share in self._shares.items()))
        if (title, percent) != self._shown:
            self._shown = title, percent
            self._show(title, percent)
