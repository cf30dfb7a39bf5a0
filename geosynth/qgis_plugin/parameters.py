"""The algorithms' parameters. Each is named as its argument or option is on the command line, in capitals.

None has a default, so one that is left empty leaves the settings file's value in force.
"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterNumber,
)

_POINTS = QgsProcessing.SourceType.TypeVectorPoint
_LINES = QgsProcessing.SourceType.TypeVectorLine
_POLYGONS = QgsProcessing.SourceType.TypeVectorPolygon


def of_synthesize() -> list[Any]:
    return [
        _layer("POINTS", "Confidential records", [_POINTS], optional=False),
        *_area_and_marks("POINTS"),
        _advanced(_layer("ADDRESSES", "Addresses, to place records on", [_POINTS, _POLYGONS])),
        _advanced(_layer("STREETS", "Streets, to place records along", [_LINES])),
        *_ceilings(),
        _advanced(_number("EPSILON", "Epsilon, for differential privacy")),
        *_files("Release folder"),
    ]


def of_evaluate() -> list[Any]:
    return [
        _layer("REAL", "Confidential records", [_POINTS], optional=False),
        _layer("SYNTHETIC", "Masked or synthetic points", [_POINTS], optional=False),
        *_area_and_marks("REAL"),
        _layer("HOLDOUT", "Real records that the tool never saw", [_POINTS]),
        _advanced(_layer("ADDRESSES", "Addresses", [_POINTS, _POLYGONS])),
        _advanced(_layer("STREETS", "Streets", [_LINES])),
        *_ceilings(),
        *_files("Audit folder"),
    ]


def _area_and_marks(records: str) -> list[Any]:
    return [
        _layer("AREA", "Study area", [_POLYGONS]),
        _fields("CATEGORICAL", "Categorical fields", records),
        _fields("NUMERIC", "Numeric fields", records),
        _fields("TIME", "Date or time fields, the main one first", records),
        _fields("PERSON", "Person or household id, never released", records, several=False),
    ]


def _ceilings() -> list[Any]:
    return [
        _advanced(_number("MAX_TYPE_S", "Ceiling on Type S risk, from 0 to 1")),
        _advanced(_number("MAX_TYPE_A", "Ceiling on Type A risk, from 0 to 1")),
        _advanced(_number("MAX_MEMBERSHIP", "Ceiling on the membership test, from 0.5 to 1")),
    ]


def _files(folder: str) -> list[Any]:
    return [
        QgsProcessingParameterFile(
            "SETTINGS", "Settings file, for all other options", optional=True, fileFilter="Settings (*.toml)"
        ),
        _advanced(QgsProcessingParameterBoolean("TRUST_SETTINGS", "Let its formulas run any Python", False)),
        QgsProcessingParameterBoolean("OVERWRITE", "Replace what an earlier run wrote in the folder", False),
        QgsProcessingParameterFolderDestination("OUT", folder),
    ]


def _layer(name: str, label: str, kinds: list[Any], optional: bool = True) -> Any:
    return QgsProcessingParameterFeatureSource(name, label, kinds, optional=optional)


def _fields(name: str, label: str, layer: str, several: bool = True) -> Any:
    """Fields of any type are offered, since geosynth reads numbers and dates from text too."""
    return QgsProcessingParameterField(
        name, label, parentLayerParameterName=layer, allowMultiple=several, optional=True
    )


def _number(name: str, label: str) -> Any:
    decimal = QgsProcessingParameterNumber.Type.Double
    return QgsProcessingParameterNumber(name, label, decimal, optional=True, minValue=0)


def _advanced(parameter: Any) -> Any:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter
