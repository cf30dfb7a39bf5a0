"""One run of an algorithm: from its parameters to a finished folder."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Callable, Iterator

from qgis.core import (
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterNumber,
    QgsProcessingUtils,
    QgsSettings,
)
from qgis.PyQt.QtCore import QLockFile

from . import protocol
from .child import Geosynth, built_with, find_python
from .layers import InputLayer, copy_layer
from .protocol import JobError

# The setting that names another Python than the one that wrote the plug-in.
PYTHON_SETTING = "GEOSYNTH_PYTHON"


class AlgorithmJob:
    """Make it on the main thread, and run it on any. Layers and options go by geosynth's names."""

    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any) -> None:
        self.out = Path(os.path.abspath(algorithm.parameterAsFileOutput(parameters, "OUT", context)))
        self._layers: dict[str, InputLayer] = {}
        self._options: dict[str, Any] = {}
        self._unreadable: list[str] = []
        self._command, self._python = algorithm.command, _chosen_python()
        self._overwrite = algorithm.parameterAsBoolean(parameters, "OVERWRITE", context)
        self._settings = algorithm.parameterAsFile(parameters, "SETTINGS", context)
        self._trusted = algorithm.parameterAsBoolean(parameters, "TRUST_SETTINGS", context)
        for definition in algorithm.parameterDefinitions():
            name = definition.name()
            if isinstance(definition, QgsProcessingParameterFeatureSource):
                features = algorithm.parameterAsSource(parameters, name, context)
                if features is not None:
                    self._layers[name.lower()] = InputLayer(features, definition, parameters[name], context)
                elif algorithm.parameterAsString(parameters, name, context):
                    self._unreadable.append(definition.description())
            elif isinstance(definition, (QgsProcessingParameterField, QgsProcessingParameterNumber)):
                value = self._option(algorithm, definition, parameters, context)
                if value:
                    self._options[name.lower()] = value

    def run(self, feedback: Any) -> None:
        if self._unreadable:
            raise JobError(f"QGIS cannot open the layer for '{self._unreadable[0]}'. Choose it again.")
        python, request = find_python(self._python), self._request()
        with private_folder(feedback.pushWarning) as folder:
            geosynth = Geosynth(python, folder, feedback)
            feedback.setProgressText("Reading")
            needed = geosynth.ask(protocol.PLAN, request)["fields"]
            sources = {name: self._source(name, needed[name], folder, feedback) for name in self._layers}
            geosynth.ask(
                protocol.WORK, {**request, "sources": sources, "checkpoint": str(folder / "regions")}
            )

    def _option(self, algorithm: Any, definition: Any, parameters: dict[str, Any], context: Any) -> Any:
        """Numbers stay text, for geosynth to check. QGIS would turn one that is mistyped into zero."""
        if not isinstance(definition, QgsProcessingParameterField) or not definition.allowMultiple():
            return algorithm.parameterAsString(parameters, definition.name(), context)
        read = getattr(algorithm, "parameterAsStrings", None) or algorithm.parameterAsFields  # before 3.32
        layer = self._layers.get(definition.parentLayerParameterName().lower())
        fields = [] if layer is None else layer.features.fields().names()
        # Commas separate names, as on the command line, unless one field has just that name.
        given = read(parameters, definition.name(), context)
        return [name for text in given for name in ([text] if text in fields else text.split(",")) if name]

    def _request(self) -> dict[str, Any]:
        return {
            "command": self._command,
            "out": str(self.out),
            "overwrite": self._overwrite,
            "settings": os.path.abspath(self._settings) if self._settings else None,
            "trust_settings": self._trusted,
            "options": self._options,
            "layers": {
                name: {
                    "fields": layer.features.fields().names(),
                    "file": layer.file,
                    "is_part": layer.is_part,
                }
                for name, layer in self._layers.items()
            },
        }

    def _source(self, name: str, fields: list[str], folder: Path, feedback: Any) -> dict[str, str | None]:
        layer, copy = self._layers[name], folder / f"{name}.gpkg"
        if not layer.needs_copy(fields):
            return {"copy": None, "original": layer.original(fields)}
        copy_layer(layer, fields, copy, feedback)
        return {"copy": str(copy), "original": layer.original(fields)}


def _chosen_python() -> str:
    chosen = QgsSettings().value(f"Processing/Configuration/{PYTHON_SETTING}")
    return str(chosen or "").strip() or built_with()["python"]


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
