"""One run of an algorithm: from its parameters to a finished folder."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Callable, Iterator

from qgis.core import QgsApplication, QgsProcessingUtils, QgsSettings
from qgis.PyQt.QtCore import QLockFile

from . import protocol
from .child import Geosynth, find_python
from .installer import installed_python
from .layers import copy_layer
from .parameters import Choices
from .protocol import JobError

# The setting that names another Python than the one that the plug-in installs.
PYTHON_SETTING = "GEOSYNTH_PYTHON"
NOT_INSTALLED = (
    "This version of geosynth is not installed yet. Run 'Install geosynth' in the Processing Toolbox, or "
    "`qgis_process run geosynth:install`."
)


def home() -> Path:
    """Where the plug-in installs geosynth: in the user's profile, outside its own folder."""
    return Path(os.path.abspath(QgsApplication.qgisSettingsDirPath()), "geosynth")


def named_python() -> str:
    return str(QgsSettings().value(f"Processing/Configuration/{PYTHON_SETTING}") or "").strip()


def chosen_python() -> str:
    """Empty if geosynth has yet to be installed."""
    return named_python() or str(installed_python(home()) or "")


class AlgorithmJob:
    """Make it on the main thread, and run it on any."""

    def __init__(self, command: str, chosen: Choices) -> None:
        options = dict(chosen.options)
        self.out, self.is_dry = Path(options.pop("out")), "dry_run" in options
        self._layers, self._faults, self._python = chosen.layers, chosen.faults, chosen_python()
        self._request = {
            "command": command,
            "out": str(self.out),
            "folder": os.getcwd(),
            **{name: options.pop(name, None) for name in ("overwrite", "settings", "trust_settings")},
            "options": options,
            "columns": chosen.columns,
            "layers": {
                name: {"fields": one.features.fields().names(), "file": one.file, "is_part": one.is_part}
                for name, one in chosen.layers.items()
            },
        }

    def run(self, feedback: Any) -> None:
        if self._faults or not self._python:
            raise JobError(" ".join(self._faults) or NOT_INSTALLED)
        python, request = find_python(self._python), self._request
        with private_folder(feedback.pushWarning) as folder:
            geosynth = Geosynth(python, folder, feedback)
            feedback.setProgressText("Reading")
            needed = geosynth.ask(protocol.PLAN, request)["fields"]
            sources = {name: self._source(name, needed[name], folder, feedback) for name in self._layers}
            geosynth.ask(
                protocol.WORK, {**request, "sources": sources, "checkpoint": str(folder / "regions")}
            )

    def _source(self, name: str, fields: list[str], folder: Path, feedback: Any) -> dict[str, str | None]:
        layer, copy = self._layers[name], folder / f"{name}.gpkg"
        if not layer.needs_copy(fields):
            return {"copy": None, "original": layer.original(fields)}
        copy_layer(layer, fields, copy, feedback)
        return {"copy": str(copy), "original": layer.original(fields)}


# The folder for a job's copies of layers. Only the user can open it, and it goes when the job ends.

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
    lock = lock_of(folder)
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
                lock = lock_of(folder)
                # An empty folder may be about to be locked.
                if _is_ours(folder) and any(folder.iterdir()) and lock.tryLock(0):
                    lock.unlock()
                    _remove(folder, warn)


def _parent() -> Path:
    """Where Processing keeps its temporary files, which the user may have set to an encrypted disk."""
    return Path(QgsProcessingUtils.tempFolder()).parent


def lock_of(folder: Path) -> Any:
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
