"""The fields that `geosynth.cli.plugin_forms` describes: as parameters of Processing, and what they hold.

A field has the parameter's `name`, geosynth's `key` for it, a `label`, `help` and a `widget`. It may be
`required` or `advanced`. Some widgets take `geometries`, `choices`, a `filter` of files, the layer that they
are a column `of`, or the value for being `ticked`. None has a default, so one that is left empty leaves the
settings file's value in force.
"""

from __future__ import annotations

import os
from typing import Any

from qgis import core

from .layers import InputLayer, whole_file
from .protocol import JobError

_GEOMETRIES = {
    "point": core.QgsProcessing.SourceType.TypeVectorPoint,
    "line": core.QgsProcessing.SourceType.TypeVectorLine,
    "polygon": core.QgsProcessing.SourceType.TypeVectorPolygon,
    "any": core.QgsProcessing.SourceType.TypeVector,
}


def definition(field: dict[str, Any]) -> Any:
    parameter = _parameter(field)
    parameter.setHelp(field["help"])
    if field["widget"] == "choice":
        parameter.setMetadata({"widget_wrapper": {"value_hints": field["choices"]}})
    if field.get("advanced"):
        parameter.setFlags(parameter.flags() | core.QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def _parameter(field: dict[str, Any]) -> Any:
    widget, named, optional = field["widget"], (field["name"], field["label"]), not field.get("required")
    geometries = [_GEOMETRIES[one] for one in field.get("geometries") or ["any"]]
    if widget == "layer":
        return core.QgsProcessingParameterFeatureSource(*named, geometries, optional=optional)
    if widget == "layers":
        return core.QgsProcessingParameterMultipleLayers(*named, geometries[0], optional=optional)
    if widget == "whole file":
        return core.QgsProcessingParameterVectorLayer(*named, geometries, optional=optional)
    if widget in ("column", "columns", "own column"):  # Of any type: geosynth reads numbers from text too.
        return core.QgsProcessingParameterField(
            *named, parentLayerParameterName=field["of"], allowMultiple=widget == "columns", optional=optional
        )
    if widget in ("whole", "number"):
        types = core.QgsProcessingParameterNumber.Type
        kind = types.Integer if widget == "whole" else types.Double
        return core.QgsProcessingParameterNumber(*named, kind, optional=optional, minValue=0)
    if widget == "switch":
        return core.QgsProcessingParameterBoolean(*named, False)
    if widget == "choices":
        return core.QgsProcessingParameterEnum(
            *named, field["choices"], allowMultiple=True, optional=optional, usesStaticStrings=True
        )
    if widget == "file":
        endings = field.get("filter", "All files (*)")  # By default, QGIS refuses a name with no ending.
        return core.QgsProcessingParameterFile(*named, optional=optional, fileFilter=endings)
    if widget in ("folder", "folders"):
        folder = core.QgsProcessingParameterFile.Behavior.Folder
        return core.QgsProcessingParameterFile(*named, folder, optional=optional)
    if widget == "new folder":
        return core.QgsProcessingParameterFolderDestination(*named)
    if widget == "new file":
        return core.QgsProcessingParameterFileDestination(*named, field["filter"])
    return core.QgsProcessingParameterString(*named, multiLine=widget == "lines", optional=optional)


class Choices:
    """What was filled in, by geosynth's keys. Make it on the main thread.

    Attributes
    ----------
    layers, columns : dict
        Each `InputLayer`, and the column that was chosen for it.
    options : dict
        All else. Numbers stay text, for geosynth to check: QGIS would turn one that is mistyped into zero.
    faults : list of str
        Why the job cannot start.
    """

    def __init__(self, algorithm: Any, given: dict[str, Any], context: Any) -> None:
        self._algorithm, self._given, self._context = algorithm, given, context
        self.layers: dict[str, InputLayer] = {}
        self.columns: dict[str, str] = {}
        self.options: dict[str, Any] = {}
        self.faults: list[str] = []
        for field in algorithm.form():
            try:
                self._take(field)
            except JobError as error:
                self.faults.append(str(error))

    def _take(self, field: dict[str, Any]) -> None:
        widget, key, name = field["widget"], field["key"], field["name"]
        if widget == "layer":
            self._take_layer(key, field, self._given.get(name))
        elif widget == "layers":
            several = self._given.get(name)
            for number, one in enumerate(several if isinstance(several, list) else [several], start=1):
                self._take_layer(f"{key}.{number}", field, one)
        else:
            value = self._value(field)
            if widget == "own column" and value:
                self.columns[key] = value
                if key not in self.layers:
                    raise JobError(f"'{field['label']}' needs its layer. Choose that too, or neither.")
            elif value or value is False:
                self.options[key] = value

    def _take_layer(self, key: str, field: dict[str, Any], value: Any) -> None:
        """QGIS would pass over an optional layer that it cannot open."""
        source = core.QgsProcessingParameterFeatureSource(field["name"], field["label"], optional=True)
        features = core.QgsProcessingParameters.parameterAsSource(source, value, self._context)
        if features is not None:
            self.layers[key] = InputLayer(features, source, value, self._context)
        elif core.QgsProcessingParameters.parameterAsString(source, value, self._context):
            raise JobError(f"QGIS cannot open the layer for '{field['label']}'. Choose it again.")

    def _value(self, field: dict[str, Any]) -> Any:
        algorithm, widget, asked = (
            self._algorithm,
            field["widget"],
            (self._given, field["name"], self._context),
        )
        if widget == "switch":
            return field.get("ticked", True) if algorithm.parameterAsBoolean(*asked) else None
        if widget == "whole file":
            return whole_file(algorithm.parameterAsVectorLayer(*asked), field["label"])
        if widget in ("new folder", "new file"):
            return os.path.abspath(algorithm.parameterAsFileOutput(*asked))
        if widget in ("columns", "choices"):
            read = (
                getattr(algorithm, "parameterAsStrings", None) or algorithm.parameterAsFields
            )  # before 3.32
            layer = self.layers.get(field["of"].lower())
            fields = [] if layer is None else layer.features.fields().names()
            # Commas separate names, as on the command line, unless one field has just that name.
            return [
                one for text in read(*asked) for one in ([text] if text in fields else text.split(",")) if one
            ]
        several = self._given.get(field["name"])
        if isinstance(several, list):  # from a script
            text = "\n".join(map(str, several))
        else:
            text = algorithm.parameterAsString(*asked)
        if not text.strip():
            return None
        if widget == "folders" and not os.path.exists(text):
            return text.replace(";", "\n")
        return os.path.abspath(text) if widget in ("file", "folder") else text
