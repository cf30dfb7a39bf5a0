"""What the user states of the columns. It is public, and so costs nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from geosynth.errors import InputError
from geosynth.marks.columns import Column
from geosynth.marks.labels import label_keys
from geosynth.marks.schema import Categorical, Marks, Numeric, Time
from geosynth.methods.rules.constraints import ZERO
from geosynth.methods.rules.stated import stated_rules
from geosynth.methods.shared.specify import stated_bounds
from geosynth.settings import Settings


@dataclass(frozen=True)
class Stated:
    """By the marks' names: the labels of `--labels`, and the limits of `--bounds` and `--rule`."""

    labels: Mapping[str, Sequence[str]]
    limits: Mapping[str, tuple[float, float]]

    @classmethod
    def of(cls, columns: Sequence[Column], forms: Mapping[Column, str], settings: Settings) -> Self:
        marks = _unmeasured(columns, forms)
        labels = {}
        for name, texts in settings.labels.items():
            mark = marks.find(name)
            if not isinstance(mark, Categorical) or mark.period:
                raise InputError(f"--labels names '{mark.name}', which is not in --categorical.")
            if not texts or len({label_keys(text)[0] for text in texts}) < len(texts):
                raise InputError(
                    f"--labels must list each label of '{mark.name}' once, as in sex=female,male."
                )
            labels[mark.name] = texts
        limits = stated_bounds(marks, settings)
        for rule in stated_rules(settings.rule, marks, np.empty((0, len(columns)))):
            if ZERO in (rule.lower, rule.upper):
                name = marks.names[max(rule.lower, rule.upper)]
                low, high = limits.get(name, (-np.inf, np.inf))
                ends = (max(low, rule.margin), high) if rule.lower == ZERO else (low, min(high, -rule.margin))
                if ends[0] > ends[1]:
                    raise InputError(f"--rule and --bounds leave no value for '{name}'. Check them.")
                limits[name] = ends
        return cls(labels, limits)

    def bounds(self, name: str) -> tuple[float, float]:
        return self.limits.get(name, (-np.inf, np.inf))

    def is_bounded(self, name: str) -> bool:
        return bool(np.isfinite(self.bounds(name)).all())


def _unmeasured(columns: Sequence[Column], forms: Mapping[Column, str]) -> Marks:
    """Marks with nothing but their names and kinds, against which the options can be read."""
    labelled = [one for one in columns if one.kind not in ("numeric", "time")]
    return Marks(
        tuple(Categorical(one.name, (), period=one.period, column=one.typed) for one in labelled),
        tuple(
            Time(one.name, column=one.typed, form=forms[one])
            if one.kind == "time"
            else Numeric(one.name, column=one.typed)
            for one in columns[len(labelled) :]
        ),
    )
