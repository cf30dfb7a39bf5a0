"""One run of an algorithm: from its parameters to a finished folder."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterNumber,
)

from . import protocol
from .child import Geosynth
from .copying import copy_layer
from .input_layer import InputLayer
from .interpreter import find_python
from .job_errors import JobError
from .private_folder import private_folder
from .python_setting import chosen_python


class AlgorithmJob:
    """Make it on the main thread, and run it on any. Layers and options go by geosynth's names."""

    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any) -> None:
        self.out = Path(os.path.abspath(algorithm.parameterAsFileOutput(parameters, "OUT", context)))
        self._layers: dict[str, InputLayer] = {}
        self._options: dict[str, Any] = {}
        self._unreadable: list[str] = []
        self._command, self._python = algorithm.command, chosen_python()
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
