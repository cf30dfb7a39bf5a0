"""The algorithms. Their ids, and the names of their parameters and outputs, are kept for good."""

from __future__ import annotations

import html
import re
import sys
import time
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputFile,
    QgsProcessingOutputHtml,
    QgsProcessingOutputVectorLayer,
    QgsProcessingUtils,
)
from qgis.PyQt.QtGui import QIcon

from .child import built_with
from .installer import Installer
from .job import NOT_INSTALLED, AlgorithmJob, chosen_python, home, lock_of, named_python, private_folder
from .loading import OutputLayer, load_on_completion
from .parameters import Choices, definition
from .protocol import JobCancelled, JobError

ICON = str(Path(__file__).with_name("icon.svg"))
_REPORT_TITLE = "CONFIDENTIAL: geosynth report"
_FLAG = re.compile(r"--([a-z]+(?:-[a-z]+)*)")

SYNTHETIC = OutputLayer(
    "public/synthetic.gpkg", "synthetic", "SYNTHETIC records (one replicate)", filter='"replicate" = 1'
)
STUDY_AREA = OutputLayer("public/synthetic.gpkg", "study_area", "Study area")
RISK = OutputLayer("confidential/risk.gpkg", "risk", "CONFIDENTIAL: real records by Type S risk")
INTENSITY = OutputLayer("confidential/intensity.tif", "", "CONFIDENTIAL: intensity")
COUNTS = OutputLayer("", "", "SYNTHETIC counts")


class _Algorithm(QgsProcessingAlgorithm):
    """A subclass gives its fields in `form`, and does its job in `work`. `about` is its help, as HTML."""

    title: str
    about: str

    def name(self) -> str:
        return type(self).__name__.lower()

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        fields = [field for field in self.form() if field["widget"] != "own column"]
        fields.sort(key=lambda field: bool(field.get("advanced")))
        entries = (
            f"<b>{html.escape(one['label'].split(': ')[0])}</b><br>{html.escape(one['help'])}"
            for one in fields
        )
        return "\n".join([self.about, *entries])

    def createInstance(self) -> _Algorithm:
        return type(self)()

    def icon(self) -> Any:
        return QIcon(ICON)

    def tags(self) -> list[str]:
        return ["synthetic", "privacy", "confidential", "disclosure", "geomask", "anonymise", "anonymize"]

    def initAlgorithm(self, configuration: Any = None) -> None:
        for field in self.form():
            self.addParameter(definition(field))

    def checkParameterValues(self, given: dict[str, Any], context: Any) -> tuple[bool, str]:
        """QGIS passes over a name that it does not know, which could be a misspelt EPSILON."""
        known = [field["name"] for field in self.form()]
        for name in given:
            if name not in known:
                return False, f"There is no parameter {name}. Choose from {', '.join(known)}."
        return super().checkParameterValues(given, context)

    def processAlgorithm(self, given: dict[str, Any], context: Any, feedback: Any) -> dict[str, str]:
        try:
            results = self.work(feedback)
        except JobCancelled:
            feedback.pushInfo("Cancelled. No unfinished output was written.")
            return {}
        except JobError as error:
            raise QgsProcessingException(self._explain(error)) from None
        feedback.setProgress(100)
        return dict(results)

    def _explain(self, error: JobError) -> str:
        """geosynth's own message, and what its flags are called here."""
        # Processing offers no output of an algorithm that fails. Its viewer is no public interface.
        viewer = getattr(sys.modules.get("processing.core.ProcessingResults"), "resultsList", None)
        if error.report is not None and viewer is not None:
            viewer.addResult(self._icon, _REPORT_TITLE, time.localtime(), error.report)
            return f"{error}\nThe report is in Processing > Results Viewer."
        if error.report is not None:
            return f"{error}\nThe report: {error.report}"
        flags = dict.fromkeys(_FLAG.findall(str(error)))
        definitions = {flag: self.parameterDefinition(flag.replace("-", "_").upper()) for flag in flags}
        hints = [f"--{flag} is '{one.description()}' here." for flag, one in definitions.items() if one]
        if not all(definitions.values()) and self.parameterDefinition("SETTINGS"):
            hints.append('Other options go in the settings file, written like crs = "EPSG:25830".')
        return "\n".join([str(error), *hints])


class _Command(_Algorithm):
    """`command` is geosynth's. The layers in `outputs` are returned, and those in `shown` are loaded."""

    command: str
    outputs: tuple[tuple[str, str, OutputLayer], ...]
    shown: tuple[OutputLayer, ...]
    has_report = True

    def form(self) -> list[dict[str, Any]]:
        return list(built_with()["forms"][self.command])

    def canExecute(self) -> tuple[bool, str]:
        return (True, "") if chosen_python() else (False, NOT_INSTALLED)

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm(configuration)
        if self.has_report:
            self.addOutput(QgsProcessingOutputHtml("REPORT", _REPORT_TITLE))
        for name, title, _ in self.outputs:
            self.addOutput(QgsProcessingOutputVectorLayer(name, title))

    def prepareAlgorithm(self, given: dict[str, Any], context: Any, feedback: Any) -> bool:
        self._job, self._icon = AlgorithmJob(self.command, Choices(self, given, context)), self.icon()
        self._results: dict[str, str] = {}
        return True

    def work(self, feedback: Any) -> dict[str, str]:
        out = self._job.out
        self._job.run(feedback)
        if self._job.is_dry:
            return {}
        if Path(QgsProcessingUtils.tempFolder()) in out.parents:
            feedback.pushWarning(f"Warning: QGIS removes {out} when it closes. Copy it elsewhere to keep it.")
        self._results = {"OUT": str(out), **{name: layer.source(out) for name, _, layer in self.outputs}}
        if self.has_report:
            self._results["REPORT"] = str(out / "confidential" / "report.html")
        return self._results

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, str]:
        if self._results:
            load_on_completion(self.shown, self._job.out, context)
        return self._results


class Synthesize(_Command):
    command, title = "run", "Synthesize records"
    outputs = (
        ("SYNTHETIC", "Synthetic records, all replicates", SYNTHETIC),
        ("RISK", RISK.title, RISK),
    )
    shown = (INTENSITY, RISK._replace(visible=False), STUDY_AREA, SYNTHETIC)
    about = (
        "Turns confidential records into synthetic ones that can be published as points, and reports how "
        "useful and how safe they are. Only the fields that you choose, here or in the settings "
        "file, are released.\n"
        "In the release folder, send <b>public</b> as it is. Keep <b>confidential</b>, which holds the "
        "report and shows real records. Read the report before you publish.\n"
        "If a person or household has several rows, give their id in one of the two id fields. The "
        "second releases whole households, crashes or patients, so that recipients can study them.\n"
        "Start with a dry run, which is under Advanced Parameters with all other options. Whatever you leave "
        "empty is taken from the settings file, if there is one."
    )


class Evaluate(_Command):
    command, title = "evaluate", "Evaluate masked or synthetic points"
    outputs = (("RISK", RISK.title, RISK),)
    shown = (RISK,)
    about = (
        "Reports how useful and how safe a masked or synthetic layer is, whichever tool made it. It "
        "needs the chosen fields under the same names. A field <b>replicate</b> splits it into sets.\n"
        "Audit all that you will publish, with no filter or selection. To test whether it tells who was "
        "in the file, give real records that the tool never saw.\n"
        "All that this writes is confidential.\n"
        "Whatever you leave empty is taken from the settings file, if there is one."
    )


class Tabulate(_Command):
    command, title, has_report = "tabulate", "Count synthetic points by polygon", False
    outputs = (("COUNTS", COUNTS.title, COUNTS),)
    shown = (COUNTS,)
    about = (
        "Counts a release's points in each polygon, and combines its replicates into one count with a 95% "
        "interval. It needs no confidential file.\n"
        "For rates, choose the zones' field of names, and a population that has the same field. That may "
        "be the zones themselves, or a table that is also split by what you count by."
    )


class Install(_Algorithm):
    title = "Install geosynth"
    about = (
        "Press <b>Run</b> to install geosynth for this QGIS profile. That takes a few minutes, and needs "
        "Python 3.11 or later on this computer.\n"
        "geosynth itself comes with the plug-in. The open-source packages that it needs are downloaded from "
        "the Python Package Index, or wherever your organisation has pointed pip. They take about 1.3 GB in "
        "the folder <b>geosynth</b> of your profile.\n"
        "Nothing is added to QGIS's own Python, and none of your data is read or sent. If you cancel, "
        "nothing is installed. To remove it later, delete that folder."
    )

    def form(self) -> list[dict[str, Any]]:
        fields = (
            ("PYTHON", "file", "Python to build on", "If empty, one is looked for. It is not changed."),
            ("PACKAGES", "folder", "Folder of packages", "Wheels to use in place of a download."),
        )
        return [
            {"name": name, "key": name, "widget": widget, "label": label, "help": text}
            for name, widget, label, text in fields
        ]

    def flags(self) -> Any:
        flag = QgsProcessingAlgorithm.Flag
        return (super().flags() | flag.FlagHideFromModeler) & ~flag.FlagSupportsBatch

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm(configuration)
        self.addOutput(QgsProcessingOutputFile("INSTALLED", "The Python that has geosynth"))

    def prepareAlgorithm(self, given: dict[str, Any], context: Any, feedback: Any) -> bool:
        self._chosen, self._home, self._named = Choices(self, given, context).options, home(), named_python()
        return True

    def work(self, feedback: Any) -> dict[str, str]:
        lock = lock_of(self._home)
        try:
            self._home.mkdir(exist_ok=True)
            if not lock.tryLock(0):
                raise JobError(
                    f"Another install is under way in {self._home}, or it is read-only. Try later."
                )
            with private_folder(feedback.pushWarning) as scratch:
                installer = Installer(self._home, scratch, feedback)
                python = installer.install(self._chosen.get("PYTHON"), self._chosen.get("PACKAGES"))
        except OSError as error:
            raise JobError(
                f"geosynth cannot be installed in {self._home}: {error.strerror}. Check that the disk has "
                "room, and that you may write and run programs there."
            ) from None
        finally:
            lock.unlock()
        feedback.pushInfo("geosynth is installed. Its algorithms are in the Processing Toolbox.")
        if self._named:
            feedback.pushWarning(
                f"Warning: {self._named} is used instead until you clear it under Settings > Options > "
                "Processing > Providers > geosynth."
            )
        return {"INSTALLED": str(python)}
