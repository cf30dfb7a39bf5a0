"""Copying a layer's features, with only the fields that a job needs, to a GeoPackage."""

from __future__ import annotations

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
    QgsVectorFileWriter,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QMetaType, QTime, QVariant

from .input_layer import InputLayer
from .job_errors import JobCancelled, JobError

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
