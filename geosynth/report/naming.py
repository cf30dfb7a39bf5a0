"""Which group or label a user means by a name."""

from collections.abc import Collection

from geosynth.errors import InputError
from geosynth.io.names import fold, listed, matches


def meant(name: object, labels: Collection[str], others: Collection[str] = ()) -> list[str]:
    """What fits a name best: of the `labels`, which read as "sex = female", and of any `others`."""
    if str(name) in others or str(name) in labels:
        return [str(name)]
    for form in (str, fold):
        if found := [label for label in labels if form(label).endswith(f" = {form(name)}")]:
            return found
    return matches(name, dict.fromkeys([*labels, *others]))


def choose(name: object, what: str, labels: Collection[str], others: Collection[str] = ()) -> str:
    """The one that is `meant`. A label needs its column only if another column has it too."""
    found = meant(name, labels, others)
    if len(found) > 1:
        raise InputError(f"'{name}' could be any of {listed(found)}. Type the one that you mean in full.")
    if not found:
        known = listed(dict.fromkeys([*labels, *others])) or "none, since no mark has labels to compare"
        raise InputError(f"There is no {what} '{name}'. Choose from: {known}.")
    return found[0]
