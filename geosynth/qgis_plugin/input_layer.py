"""A layer as the user chose it in QGIS, and whether a file holds just the same."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFields,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingParameters,
    QgsProviderRegistry,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QUrl, QUrlQuery

# geosynth reads a GeoPackage exactly as QGIS shows it. Other formats leave room for guesses, such as an
# encoding, so they are copied. Saved settings can still name these.
_READ_IN_PLACE = ".gpkg"
_NAMED_IN_SETTINGS = (".gpkg", ".gdb", ".shp", ".fgb", ".geojson", ".parquet")
_WITH_LAYERS = (".gpkg", ".gdb")
# Any other part of a source, such as a filter or an option for opening it, changes what is read.
_PLAIN_PARTS = {"path", "layerName", "layerId"}
_TEXT_TABLE = "delimitedtext"


class InputLayer:
    """Make it on the main thread. It never shows the layer's name or source, which may hold a password.

    Attributes
    ----------
    features : QgsProcessingFeatureSource
        With any selection, filter and unsaved edits.
    title : str
        The parameter's label in the dialog.
    file : str or None
        The file that the layer is stored in.
    is_part : bool
        Whether a selection, a filter or a limit applies.
    """

    def __init__(self, features: Any, definition: Any, value: Any, context: Any) -> None:
        self.features, self.title = features, definition.description()
        self.file = self._whole_file = self._whole_table = None
        self._stored_fields: set[str] = set()
        self.is_part = False
        if isinstance(value, QgsProcessingFeatureSourceDefinition):
            expression = getattr(value, "filterExpression", "")  # from QGIS 3.32
            self.is_part = bool(value.selectedFeaturesOnly or value.featureLimit >= 0 or expression)
            value = value.source
        layer = QgsProcessingParameters.parameterAsVectorLayer(definition, value, context)
        if layer is None:
            return
        self.is_part = self.is_part or bool(layer.subsetString())
        self.file = _file_of(layer)
        if self.file and not self.is_part and _is_as_stored(layer):
            self._whole_file, self._stored_fields = _as_file(layer, self.file), _stored_fields(layer)
        if layer.providerType() == _TEXT_TABLE and not self.is_part:
            self._whole_table = _without_geometry(layer.source())

    def count(self) -> int:
        """How many rows there should be, or -1. QGIS hides a table's rows with unreadable coordinates."""
        if self._whole_table is None:
            return int(self.features.featureCount())
        return int(QgsVectorLayer(self._whole_table, "", _TEXT_TABLE).featureCount())

    def original(self, fields: list[str]) -> str | None:
        """FILE or FILE#LAYER, if that has the same features, with these fields."""
        return self._whole_file if self._stored_fields.issuperset(fields) else None

    def needs_copy(self, fields: list[str]) -> bool:
        return self.original(fields) is None or Path(self.file or "").suffix.lower() != _READ_IN_PLACE


def _file_of(layer: Any) -> str | None:
    path = _parts(layer).get("path")
    return os.path.abspath(path) if path and os.path.exists(path) else None


def _parts(layer: Any) -> dict[str, Any]:
    parts = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    return {name: value for name, value in parts.items() if value}


def _is_as_stored(layer: Any) -> bool:
    return bool(
        layer.providerType() == "ogr"
        and _PLAIN_PARTS.issuperset(_parts(layer))
        and not layer.isEditable()
        and layer.crs() == layer.dataProvider().crs()
    )


def _as_file(layer: Any, file: str) -> str | None:
    suffix, parts = Path(file).suffix.lower(), _parts(layer)
    if suffix not in _WITH_LAYERS:
        return file if suffix in _NAMED_IN_SETTINGS else None
    name = parts.get("layerName")
    if not name:
        stored = QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(file)
        name = next((one.name() for one in stored if one.layerNumber() == parts.get("layerId", 0)), None)
    # To geosynth, a colon would start the name of a column.
    return f"{file}#{name}" if name and ":" not in name else None


def _without_geometry(source: str) -> str:
    url = QUrl.fromEncoded(source.encode())
    query = QUrlQuery(url)
    for name in "geomType", "xField", "yField", "wktField":
        query.removeAllQueryItems(name)
    query.addQueryItem("geomType", "none")
    url.setQuery(query)
    return bytes(url.toEncoded()).decode()


def _stored_fields(layer: Any) -> set[str]:
    """Not virtual or joined fields, nor the feature id, which only QGIS shows as a field."""
    fields, ids = layer.fields(), layer.primaryKeyAttributes()
    return {
        field.name()
        for index, field in enumerate(fields)
        if fields.fieldOrigin(index) == QgsFields.FieldOrigin.OriginProvider and index not in ids
    }
