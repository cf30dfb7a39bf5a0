"""The folder for a job's copies of layers. Only the user can open it, and it goes when the job ends."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Callable, Iterator

from qgis.core import QgsProcessingUtils
from qgis.PyQt.QtCore import QLockFile

from .job_errors import JobError

_PREFIX = "geosynth-qgis-"
# The seconds between tries. On Windows, a virus scanner may hold a new file for a while.
_PAUSES = (0, 0.2, 0.8, 2)


@contextmanager
def private_folder(warn: Callable[[str], None]) -> Iterator[Path]:
    sweep(warn)
    try:
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=_parent()))
    except OSError as error:
        raise JobError(
            f"No folder can be made in {_parent()}: {error.strerror}. Choose another temporary folder under "
            "Settings > Options > Processing > General."
        ) from None
    lock = _lock(folder)
    try:
        lock.tryLock(0)
        yield folder
    finally:
        lock.unlock()
        _remove(folder, warn)


def sweep(warn: Callable[[str], None]) -> None:
    """Remove the folders of jobs whose QGIS crashed. A job that is alive holds the lock in its own."""
    for parent in {_parent(), Path(tempfile.gettempdir())}:
        for folder in parent.glob(f"{_PREFIX}*"):
            with suppress(OSError):
                lock = _lock(folder)
                # An empty folder may be about to be locked.
                if _is_ours(folder) and any(folder.iterdir()) and lock.tryLock(0):
                    lock.unlock()
                    _remove(folder, warn)


def _parent() -> Path:
    """Where Processing keeps its temporary files, which the user may have set to an encrypted disk."""
    return Path(QgsProcessingUtils.tempFolder()).parent


def _lock(folder: Path) -> Any:
    lock = QLockFile(str(folder / "lock"))
    lock.setStaleLockTime(0)  # However old, it holds for as long as its process lives.
    return lock


def _is_ours(folder: Path) -> bool:
    return not folder.is_symlink() and (not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid())


def _remove(folder: Path, warn: Callable[[str], None]) -> None:
    for pause in _PAUSES:
        time.sleep(pause)
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
    warn(
        f"{folder} could not be removed, and may hold confidential data. Delete it once nothing has it open."
    )
