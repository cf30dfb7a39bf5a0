"""The two algorithms, with their parameters and the layers that they load.

Their ids, and the names of their parameters and outputs, are kept for good.
"""

from __future__ import annotations

import re
import time
from pathlib import Path
from typing import Any, NamedTuple

from processing.core.ProcessingResults import resultsList
from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingOutputHtml,
    QgsProcessingOutputVectorLayer,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterNumber,
    QgsProcessingUtils,
)
from qgis.PyQt.QtGui import QIcon

from .job import AlgorithmJob
from .protocol import JobCancelled, JobError

ICON = str(Path(__file__).with_name("icon.svg"))
_REPORT_TITLE = "CONFIDENTIAL: geosynth report"
_FLAG = re.compile(r"--([a-z]+(?:-[a-z]+)*)")


class OutputLayer(NamedTuple):
    """`file` is relative to the job's folder, and `layer` is empty for a raster."""

    file: str
    layer: str
    title: str
    visible: bool = True
    filter: str = ""

    def source(self, out: Path) -> str:
        return (out / self.file).as_posix() + (f"|layername={self.layer}" if self.layer else "")


SYNTHETIC = OutputLayer(
    "public/synthetic.gpkg", "synthetic", "SYNTHETIC records (one replicate)", filter='"replicate" = 1'
)
STUDY_AREA = OutputLayer("public/synthetic.gpkg", "study_area", "Study area")
RISK = OutputLayer("confidential/risk.gpkg", "risk", "CONFIDENTIAL: real records by Type S risk")
INTENSITY = OutputLayer("confidential/intensity.tif", "", "CONFIDENTIAL: intensity")


class _Algorithm(QgsProcessingAlgorithm):
    """`command` is geosynth's. The layers in `outputs` are returned, and those in `shown` are loaded.

    A subclass lists its parameters in `definitions`.
    """

    command: str
    outputs: tuple[tuple[str, str, OutputLayer], ...]
    shown: tuple[OutputLayer, ...]

    def createInstance(self) -> _Algorithm:
        return type(self)()

    def icon(self) -> Any:
        return QIcon(ICON)

    def tags(self) -> list[str]:
        return ["synthetic", "privacy", "confidential", "disclosure", "geomask", "anonymise", "anonymize"]

    def initAlgorithm(self, configuration: Any = None) -> None:
        for definition in self.definitions():
            self.addParameter(definition)
        self.addOutput(QgsProcessingOutputHtml("REPORT", _REPORT_TITLE))
        for name, title, _ in self.outputs:
            self.addOutput(QgsProcessingOutputVectorLayer(name, title))

    def checkParameterValues(self, given: dict[str, Any], context: Any) -> tuple[bool, str]:
        """QGIS passes over a name that it does not know, which could be a misspelt EPSILON."""
        known = [definition.name() for definition in self.parameterDefinitions()]
        for name in given:
            if name not in known:
                return False, (
                    f"There is no parameter {name}. Choose from {', '.join(known)}, or put the option in the "
                    "settings file."
                )
        return super().checkParameterValues(given, context)

    def prepareAlgorithm(self, given: dict[str, Any], context: Any, feedback: Any) -> bool:
        self._job, self._icon = AlgorithmJob(self, given, context), self.icon()
        self._results: dict[str, str] = {}
        return True

    def processAlgorithm(self, given: dict[str, Any], context: Any, feedback: Any) -> dict[str, str]:
        out = self._job.out
        try:
            self._job.run(feedback)
        except JobCancelled:
            feedback.pushInfo("Cancelled. No unfinished output was written.")
            return {}
        except JobError as error:
            raise QgsProcessingException(self._explain(error)) from None
        feedback.setProgress(100)
        if Path(QgsProcessingUtils.tempFolder()) in out.parents:
            feedback.pushWarning(f"Warning: QGIS removes {out} when it closes. Copy it elsewhere to keep it.")
        self._results = {"OUT": str(out), "REPORT": str(out / "confidential" / "report.html")}
        self._results.update({name: layer.source(out) for name, _, layer in self.outputs})
        return self._results

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, str]:
        if self._results:
            _load_on_completion(list(self.shown), self._job.out, context)
        return self._results

    def _explain(self, error: JobError) -> str:
        """geosynth's own message, and what its flags are called here."""
        if error.report is not None:
            # Processing offers no output of an algorithm that fails.
            resultsList.addResult(self._icon, _REPORT_TITLE, time.localtime(), error.report)
            return f"{error}\nThe report is in Processing > Results Viewer."
        flags = dict.fromkeys(_FLAG.findall(str(error)))
        definitions = {flag: self.parameterDefinition(flag.replace("-", "_").upper()) for flag in flags}
        hints = [f"--{flag} is '{one.description()}' here." for flag, one in definitions.items() if one]
        if not all(definitions.values()):
            hints.append("Other options go in the settings file, written like min_count = 5.")
        return "\n".join([str(error), *hints])


class Synthesize(_Algorithm):
    command = "run"
    outputs = (
        ("SYNTHETIC", "Synthetic records, all replicates", SYNTHETIC),
        ("RISK", RISK.title, RISK),
    )
    shown = (INTENSITY, RISK._replace(visible=False), STUDY_AREA, SYNTHETIC)

    def name(self) -> str:
        return "synthesize"

    def displayName(self) -> str:
        return "Synthesize records"

    def shortHelpString(self) -> str:
        return (
            "Turns confidential records into synthetic ones that can be published as points, and reports how "
            "useful and how safe they are. Only the fields that you choose, here or in the settings "
            "file, are released.\n"
            "In the release folder, send <b>public</b> as it is. Keep <b>confidential</b>, which holds the "
            "report and shows real records. Read the report before you publish.\n"
            "If a person or household has several rows, give their id in one of the two id fields. The "
            "second releases whole households, crashes or patients, so that recipients can study them.\n"
            "With a ceiling, the release is smoothed until its risk is under it, or else refused. With an "
            "epsilon, it is differentially private. These are under Advanced Parameters, as are addresses "
            "and streets.\n"
            "Whatever you leave empty is taken from the settings file, if there is one."
        )

    def definitions(self) -> list[Any]:
        return [
            _layer("POINTS", "Confidential records", [_POINTS], optional=False),
            *_area_and_marks("POINTS"),
            _advanced(_layer("ADDRESSES", "Addresses, to place records on", [_POINTS, _POLYGONS])),
            _advanced(_layer("STREETS", "Streets, to place records along", [_LINES])),
            *_ceilings(),
            _advanced(_number("EPSILON", "Epsilon, for differential privacy")),
            *_files("Release folder"),
        ]


class Evaluate(_Algorithm):
    command = "evaluate"
    outputs = (("RISK", RISK.title, RISK),)
    shown = (RISK,)

    def name(self) -> str:
        return "evaluate"

    def displayName(self) -> str:
        return "Evaluate masked or synthetic points"

    def shortHelpString(self) -> str:
        return (
            "Reports how useful and how safe a masked or synthetic layer is, whichever tool made it. It "
            "needs the chosen fields under the same names. A field <b>replicate</b> splits it into sets.\n"
            "Audit all that you will publish, with no filter or selection. To test whether it tells who was "
            "in the file, give real records that the tool never saw.\n"
            "All that this writes is confidential.\n"
            "Whatever you leave empty is taken from the settings file, if there is one."
        )

    def definitions(self) -> list[Any]:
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


# The parameters. Each is named as its argument or option is on the command line, in capitals. None has a
# default, so one that is left empty leaves the settings file's value in force.

_POINTS = QgsProcessing.SourceType.TypeVectorPoint
_LINES = QgsProcessing.SourceType.TypeVectorLine
_POLYGONS = QgsProcessing.SourceType.TypeVectorPolygon


def _area_and_marks(records: str) -> list[Any]:
    return [
        _layer("AREA", "Study area", [_POLYGONS]),
        _fields("CATEGORICAL", "Categorical fields", records),
        _fields("NUMERIC", "Numeric fields", records),
        _fields("TIME", "Date or time fields, the main one first", records),
        _fields("PERSON", "Person or household id, never released", records, several=False),
        _fields(
            "LINKED", "Id of households or crashes to release whole, under fresh ids", records, several=False
        ),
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


# Adding a job's layers to the project. Their styles come with their files.


class _Finisher(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, visible: bool) -> None:
        super().__init__()
        self._visible = visible

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.reload()  # If QGIS has an earlier release's file open, it would go on showing that.
        layer.loadDefaultStyle()  # Processing opens layers without it.
        entry = context.project().layerTreeRoot().findLayer(layer.id())
        if entry is not None:
            entry.setItemVisibilityChecked(self._visible)


# QGIS calls a finisher after its algorithm has gone, and Python must not have freed it by then.
_finishers: list[_Finisher] = []


def _load_on_completion(layers: list[OutputLayer], out: Path, context: Any) -> None:
    """`layers` are listed from the bottom of the map up."""
    project = context.project()
    if project is None:
        return
    for height, layer in enumerate(layers):
        details = QgsProcessingContext.LayerDetails(layer.title, project)
        details.forceName = True  # Or else QGIS may call a confidential layer by its file's name.
        details.layerSortKey = height  # Before QGIS 3.32, they are stacked in the order of their sources.
        _finishers.append(_Finisher(layer.visible))
        details.setPostProcessor(_finishers[-1])
        # A filter that is set later makes QGIS open the file for writing, which changes its bytes.
        subset = f"|subset={layer.filter}" if layer.filter else ""
        context.addLayerToLoadOnCompletion(layer.source(out) + subset, details)
