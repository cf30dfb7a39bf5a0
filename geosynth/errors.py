"""What the user is told. No message may hold a record's coordinates or values."""

from dataclasses import dataclass


class InputError(ValueError):
    """Bad input or settings. The message names the cause and the remedy."""


class CeilingError(RuntimeError):
    """The risk ceilings could not be met, so nothing was released."""


class GeosynthWarning(UserWarning):
    """The job went on, but the steward should look at something."""


@dataclass(frozen=True)
class Note:
    """A sentence for the screen and the report: a notice, or a warning that needs a look."""

    text: str
    warning: bool = False


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
