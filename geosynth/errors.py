"""What the user is told. No message may hold a record's coordinates or values."""

import errno
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

LESS_MEMORY = "Close other programs, lower --workers or --region-size, or use a machine with more memory."
_PAGING_FILE_TOO_SMALL = 1455  # a Windows error code

# NumPy's "overflow" or "invalid value" in our code names no cause and no remedy. A user's filters win.
warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"geosynth\.", append=True)


class InputError(ValueError):
    """Bad input or settings, or a machine that cannot do the job. The message names cause and remedy.

    Examples
    --------
    >>> import geosynth
    >>> try:
    ...     geosynth.fit(geosynth.example("deaths"), categoricl=["sex"])
    ... except geosynth.InputError as error:
    ...     print(error)
    There is no option 'categoricl' here. Did you mean 'categorical'?
    """


class CeilingError(RuntimeError):
    """The risk ceilings could not be met, so nothing was released. The message says where the evidence is.

    Examples
    --------
    A release that keeps the real locations cannot hide who was in the file:

    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(100), geosynth.example("county")
    >>> only_sex = {"categorical": ["sex"], "synthesize": ["sex"], "replicates": 1, "draws": 4}
    >>> try:
    ...     geosynth.run(deaths, county, **only_sex, max_membership=0.6, out="release")
    ... except geosynth.CeilingError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    The ceilings cannot be met, so nothing was released. ...report.html
    """


class GeosynthWarning(UserWarning):
    """The job went on, but the steward should look at something.

    Examples
    --------
    To stop a script at the first one, such as that many records have no place:

    >>> import warnings
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> deaths.loc[:99, "geometry"] = None
    >>> with warnings.catch_warnings(action="error", category=geosynth.GeosynthWarning):
    ...     geosynth.fit(deaths, county)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    geosynth.errors.GeosynthWarning: ...
    """


def show_only_our_warnings() -> None:
    """For a process that is ours. A library's warning names no cause or remedy, and might quote a record."""
    warnings.simplefilter("ignore")
    warnings.simplefilter("default", GeosynthWarning)


@dataclass(frozen=True)
class Note:
    """A sentence for the screen and the report: a notice, or a warning that needs a look.

    `danger` is what the report's headline says of a warning that makes a release unsafe.
    """

    text: str
    warning: bool = False
    danger: str = ""


def heeded(check: Callable[[], list[Note] | None], waived: str, danger: str = "") -> list[Note]:
    """The notes of a check. If a sentence says why it is `waived`, its refusal becomes a warning."""
    try:
        return check() or []
    except InputError as error:
        if not waived:
            raise
        return [Note(f"{error} {waived}", warning=True, danger=danger)]


@contextmanager
def enough_memory() -> Iterator[None]:
    """Turn running out of memory into an `InputError`. It also serves as a decorator."""
    message = f"The job ran out of memory. {LESS_MEMORY}"
    try:
        yield
    except MemoryError:
        raise InputError(message) from None
    except OSError as error:
        if error.errno == errno.ENOMEM or getattr(error, "winerror", None) == _PAGING_FILE_TOO_SMALL:
            raise InputError(message) from None
        raise


def not_drawn(what: str, error: Exception, way_on: str) -> Note:
    """For a plot or a raster that failed. The error's words may quote a record, so only its kind is told."""
    return Note(
        f"{what} could not be drawn ({type(error).__name__}), and nothing else is affected. {way_on}", True
    )


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
