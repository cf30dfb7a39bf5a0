"""The two algorithms. Their ids, and the names of their parameters and outputs, are kept for good."""

from __future__ import annotations

import re
import time
from pathlib import Path
from typing import Any

from processing.core.ProcessingResults import resultsList
from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputHtml,
    QgsProcessingOutputVectorLayer,
    QgsProcessingUtils,
)
from qgis.PyQt.QtGui import QIcon

from . import loading, parameters
from .job import AlgorithmJob
from .job_errors import JobCancelled, JobError

ICON = str(Path(__file__).with_name("icon.svg"))
_REPORT_TITLE = "CONFIDENTIAL: geosynth report"
_FLAG = re.compile(r"--([a-z]+(?:-[a-z]+)*)")


class _Algorithm(QgsProcessingAlgorithm):
    """`command` is geosynth's. The layers in `outputs` are returned, and those in `shown` are loaded."""

    command: str
    outputs: tuple[tuple[str, str, loading.OutputLayer], ...]
    shown: tuple[loading.OutputLayer, ...]

    def createInstance(self) -> _Algorithm:
        return type(self)()

    def icon(self) -> Any:
        return QIcon(ICON)

    def tags(self) -> list[str]:
        return ["synthetic", "privacy", "confidential", "disclosure", "geomask", "anonymise", "anonymize"]

    def declare(self, definitions: list[Any]) -> None:
        for definition in definitions:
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
            loading.load_on_completion(list(self.shown), self._job.out, context)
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
        ("SYNTHETIC", "Synthetic records, all replicates", loading.SYNTHETIC),
        ("RISK", loading.RISK.title, loading.RISK),
    )
    shown = (loading.INTENSITY, loading.RISK._replace(visible=False), loading.STUDY_AREA, loading.SYNTHETIC)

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
            "With a ceiling, the release is smoothed until its risk is under it, or else refused. With an "
            "epsilon, it is differentially private. These are under Advanced Parameters, as are addresses "
            "and streets.\n"
            "Whatever you leave empty is taken from the settings file, if there is one."
        )

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.declare(parameters.of_synthesize())


class Evaluate(_Algorithm):
    command = "evaluate"
    outputs = (("RISK", loading.RISK.title, loading.RISK),)
    shown = (loading.RISK,)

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

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.declare(parameters.of_evaluate())
