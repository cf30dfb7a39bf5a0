"""Steps on a disk that other programs share, and the message when one fails.

Windows refuses to rename or remove a file that any program has open, or a folder that holds such a file. A
virus scanner, a search indexer or a backup opens every new file for a while, so a refusal is tried again.
"""

import errno
import io
import os
import secrets
import shutil
import sqlite3
import stat
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from time import sleep

import numpy as np

from geosynth.errors import GeosynthWarning, InputError, enough_memory
from geosynth.io.write import disk
from geosynth.records import Array

WINDOWS = os.name == "nt"

# From Python 3.12.4, a folder made with exactly this mode is private on Windows too. What is then made inside
# inherits that, and keeps it wherever it is moved.
PRIVATE_FOLDER = 0o700
PRIVATE_FILE = 0o600

# The seconds between tries: about 3 in all for a step that can be done without, and 30 for one that cannot.
BRIEF = (0.1, 0.2, 0.4, 0.8, 1.5)
PATIENT = (*BRIEF, 3, 4, 5, 5, 5, 5)

RANDOM_LETTERS = 6
_NAMES_TRIED = 5
_IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY)


def in_use(error: OSError) -> bool:
    """Whether another program may be the cause. Windows reports that as it reports a lack of rights."""
    return error.errno in _IN_USE


def retry(step: Callable[[], object], pauses: Sequence[float]) -> None:
    """Take a step, and again after each pause while something is in use. The last refusal is raised."""
    for pause in pauses:
        try:
            step()
            return
        except OSError as error:
            if not in_use(error):
                raise
        sleep(pause)
    step()


def random_letters() -> str:
    return secrets.token_hex(RANDOM_LETTERS // 2)


def new_folder(parent: Path, prefix: str, *, private: bool) -> Path:
    """Make a folder with a fresh name.

    `tempfile.mkdtemp` will not do. It is always private, and on Windows it takes a lack of rights for a name
    in use, and tries up to two thousand million more.
    """
    for _ in range(_NAMES_TRIED):
        folder = parent / f"{prefix}{random_letters()}"
        with suppress(FileExistsError):
            folder.mkdir(mode=PRIVATE_FOLDER if private else 0o777)
            return folder
    raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(folder))


def remove(*paths: Path) -> bool:
    """Remove files and folders as far as that is allowed, and tell whether all are gone. It never raises."""
    left = [path for path in paths if not _removed(path)]
    for pause in BRIEF:
        if not left:
            break
        for path in left:
            _make_writable(path)
        sleep(pause)
        left = [path for path in left if not _removed(path)]
    return not left


def _removed(path: Path) -> bool:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()
    return not os.path.lexists(path)


def _make_writable(path: Path) -> None:
    """Windows removes no read-only file, and other systems nothing from a read-only folder."""
    with suppress(OSError):
        if path.is_symlink():
            return
        if WINDOWS or path.is_dir():
            path.chmod(path.stat().st_mode | stat.S_IRWXU)
        if path.is_dir():
            for entry in path.iterdir():
                _make_writable(entry)


@contextmanager
def scratch_in(parent: Path, *, quiet: bool = False) -> Iterator[Path]:
    """Yield a private folder that goes when the block ends. If it cannot, the job still goes on."""
    folder = disk.new_folder(parent, "geosynth-", private=True)
    try:
        yield folder
    finally:
        if not disk.remove(folder) and not quiet:
            warn(not_removed(folder))


def not_removed(path: Path) -> str:
    return f"{path} could not be removed, and may hold confidential data. Delete it once nothing has it open."


def warn(text: str) -> None:
    warnings.warn(text, GeosynthWarning, stacklevel=2)


def save_arrays(path: Path, arrays: Sequence[Array]) -> None:
    """As `np.save` of each in turn. Given a real file, NumPy misses an error in the last bytes."""
    with path.open("wb") as file:
        for array in arrays:
            buffer = io.BytesIO()
            np.save(buffer, array)
            file.write(buffer.getbuffer())


# A failed write as a message. A library's own words are never passed on, since they may quote a record.

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
# GDAL and SQLite give no error number, only the words of the system or their own.
_NO_ROOM_WORDS = ("no space left", "disk is full", "disk full", "not enough space", "quota exceeded")
_GDAL_PACKAGES = ("pyogrio", "rasterio")
# These are about what is written, not about the disk.
_CONTENT_ERRORS = ("CRSError", "GeometryError")


class ShortWrite(OSError):
    """A file does not hold all that it was given. On a full disk, GDAL may leave such and raise nothing."""


@contextmanager
def explained(path: str | Path, remedy: str = "choose another --out") -> Iterator[None]:
    """Turn a failure to write `path` into an `InputError`. `remedy` says how to write elsewhere."""
    try:
        with enough_memory():
            yield
    except Exception as error:
        if not _from_writing(error):
            raise
        cause, cure = _cause_and_cure(error)
        raise InputError(f"Cannot write {path}: {cause}. {cure}, or {remedy}.") from None


def disk_is_full(error: BaseException) -> bool:
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return True
    if any(words in str(error).lower() for words in _NO_ROOM_WORDS):
        return True
    return error.__cause__ is not None and disk_is_full(error.__cause__)


def _from_writing(error: Exception) -> bool:
    kind = type(error)
    from_gdal = kind.__module__.startswith(_GDAL_PACKAGES) and kind.__name__ not in _CONTENT_ERRORS
    if from_gdal or isinstance(error, OSError | sqlite3.Error):
        return True
    return not isinstance(error, InputError) and disk_is_full(error)


def _cause_and_cure(error: Exception) -> tuple[str, str]:
    if disk_is_full(error):
        return "the disk is full", "Free some space"
    if isinstance(error, OSError) and error.strerror:
        cause = error.strerror.rstrip(".")
        if in_use(error):
            return cause, "Close any program that has it open and check that you may write there"
        return cause, "Check the path and the disk"
    cause = f"a file could not be completed ({type(error).__name__}), most likely because the disk is full"
    return cause, "Free some space"
