"""A layer as the user chose it in QGIS: whether a file holds just the same, and otherwise its copy."""

from __future__ import annotations

import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from qgis.core import (
    Qgis,
    QgsCoordinateTransformContext,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsFields,
    QgsProcessingFeatureSource,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingParameters,
    QgsProviderRegistry,
    QgsVectorFileWriter,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QMetaType, QTime, QUrl, QUrlQuery, QVariant

from .protocol import JobCancelled, JobError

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


def whole_file(layer: Any, title: str) -> str:
    """The file behind a layer of a release. Only the file has all replicates, and says how they combine."""
    file = _file_of(layer)
    filtered = layer.subsetString() and not re.fullmatch(
        r'"?replicate"? *= *\d+', layer.subsetString().strip()
    )
    if file is None or filtered or layer.isModified():
        raise JobError(
            f"'{title}' is read whole from the release's file. Choose a layer of that file with no unsaved "
            "edits, and no filter but on the replicate."
        )
    return _as_file(layer, file) or file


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


# Copying a layer's features, with only the fields that a job needs, to a GeoPackage.

# QGIS 3.38 changed how a field's type is named.
if Qgis.QGIS_VERSION_INT >= 33800:
    _TEXT, _WHOLE, _BOOLEAN = QMetaType.Type.QString, QMetaType.Type.LongLong, QMetaType.Type.Bool
else:
    _TEXT, _WHOLE, _BOOLEAN = QVariant.String, QVariant.LongLong, QVariant.Bool
_LAYER = "copy"
# As text, a time stays on its own clock. A GeoPackage's own type could move it to UTC.
_TIME_FORMATS = {QDateTime: "yyyy-MM-dd HH:mm:ss", QDate: "yyyy-MM-dd", QTime: "HH:mm:ss"}
# Processing could be set to skip invalid geometries. geosynth mends them, or lists them as left out.
_EVERY_FEATURE = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks


def copy_layer(layer: InputLayer, names: list[str], path: Path, feedback: Any) -> None:
    """Each feature keeps its id, so that `rejected.csv` names the rows as QGIS does."""
    _check_distinct(names, layer.title)
    source = layer.features
    indexes = [source.fields().names().index(name) for name in names]
    fields = QgsFields()
    fields.append(QgsField(_free_name("fid", names), _WHOLE))
    for index in indexes:
        fields.append(_plain(source.fields().at(index)))
    request = QgsFeatureRequest().setSubsetOfAttributes(indexes)
    writer, copied = _writer(path, fields, source), 0
    try:
        if writer.hasError() != QgsVectorFileWriter.WriterError.NoError:
            raise JobError(f"'{layer.title}' cannot be copied to {path.parent}. {writer.errorMessage()}")
        for feature in source.getFeatures(request, _EVERY_FEATURE):
            if feedback.isCanceled():
                raise JobCancelled
            copy = QgsFeature(fields)
            copy.setGeometry(feature.geometry())
            copy.setAttributes([feature.id(), *(_as_written(feature[index]) for index in indexes)])
            if not writer.addFeature(copy):  # The writer's own message can quote a value.
                raise JobError(
                    f"Feature {feature.id()} of '{layer.title}' cannot be copied to {path.parent}. Check "
                    "that the disk has room, that the ids are unique, and that values fit their fields."
                )
            copied += 1
    finally:
        del writer  # This closes the file.
    if _rows_in(path) != copied:  # The writer does not say if the disk fills up as it closes the file.
        raise JobError(f"The copy of '{layer.title}' in {path.parent} is cut short. Free some disk space.")
    _tell_count(copied, layer, feedback)


def _writer(path: Path, fields: Any, source: Any) -> Any:
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName, options.fileEncoding = "GPKG", "UTF-8"
    options.layerName = _LAYER
    geometry = _free_name("geom", fields.names())
    options.layerOptions = [f"FID={fields.at(0).name()}", f"GEOMETRY_NAME={geometry}", "SPATIAL_INDEX=NO"]
    return QgsVectorFileWriter.create(
        str(path), fields, source.wkbType(), source.sourceCrs(), QgsCoordinateTransformContext(), options
    )


def _rows_in(path: Path) -> int | None:
    try:
        with closing(sqlite3.connect(str(path))) as database:
            return int(database.execute(f'SELECT count(*) FROM "{_LAYER}"').fetchone()[0])
    except sqlite3.Error:
        return None


def _plain(field: Any) -> Any:
    """A field without the width and the constraints that a value could break."""
    return QgsField(field.name(), field.type() if field.isNumeric() or field.type() == _BOOLEAN else _TEXT)


def _as_written(value: Any) -> Any:
    form = _TIME_FORMATS.get(type(value))
    return value if form is None else value.toString(form) or None


def _free_name(name: str, taken: list[str]) -> str:
    while name in map(str.lower, taken):
        name += "_"
    return name


def _check_distinct(names: list[str], title: str) -> None:
    lower = [name.lower() for name in names]
    alike = [f"'{name}'" for name in names if lower.count(name.lower()) > 1]
    if alike:
        raise JobError(f"The fields {' and '.join(alike)} of '{title}' differ only in case. Rename one.")


def _tell_count(copied: int, layer: InputLayer, feedback: Any) -> None:
    """A database that is lost half way just gives no more features. But its count may be an estimate."""
    feedback.pushInfo(f"Features read from '{layer.title}': {copied:,}")
    expected = layer.count()
    if copied < expected:
        feedback.pushWarning(
            f"Warning: '{layer.title}' has {expected:,} rows, but QGIS gave only {copied:,}. Check that it "
            "can read the coordinates of all rows, or that the connection to the database holds."
        )
