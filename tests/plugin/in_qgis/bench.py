"""What the checks share: simulated layers, a log, and ways to run the algorithms."""

import json
import os
import shlex
from contextlib import suppress
from pathlib import Path

import processing
from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsFeatureRequest,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProject,
    QgsVectorLayer,
)

HOME = Path.home()
TOWN, AREA, QUICK = (str(HOME / name) for name in ("town.gpkg", "area.gpkg", "quick.toml"))
RECORDS = 120
PYTHON = os.environ["GEOSYNTH_TEST_PYTHON"]
SPY = Path(__file__).parents[1] / "spy.py"


class Log(QgsProcessingFeedback):
    def __init__(self):
        super().__init__()
        self.lines, self.warnings, self.percents = [], [], []
        self.progressChanged.connect(self.percents.append)

    def pushInfo(self, text):
        self.lines.append(text)

    pushConsoleInfo = setProgressText = pushInfo

    def pushWarning(self, text):
        self.lines.append(text)
        self.warnings.append(text)

    def reportError(self, text, fatalError=False):
        self.lines.append(text)

    @property
    def text(self):
        return "\n".join(self.lines)


class Bench:
    """A check's own folder. The algorithms run the real geosynth until `spy` is called."""

    def __init__(self, folder):
        self.folder, self.out, self.log = folder, folder / "release", Log()
        self.use_python(PYTHON)

    def use_python(self, path):
        ProcessingConfig.setSettingValue("GEOSYNTH_PYTHON", str(path))

    def spy(self, **orders):
        folder = self.folder / "spy's folder"
        folder.mkdir(exist_ok=True)
        (folder / "orders.json").write_text(json.dumps(orders))
        command = " ".join(shlex.quote(str(word)) for word in (PYTHON, SPY, folder))
        self.use_python(program(folder / "python", f'exec {command} "$@"'))

    @property
    def seen(self):
        return json.loads((self.folder / "spy's folder" / "seen.json").read_text())

    def copy_of(self, name):
        return QgsVectorLayer(self.seen["copies"][name])

    def settings(self, text):
        (self.folder / "settings.toml").write_text(text, encoding="utf-8")
        return str(self.folder / "settings.toml")

    def parameters(self, **changed):
        usual = {
            "POINTS": TOWN,
            "AREA": AREA,
            "CATEGORICAL": ["sex"],
            "NUMERIC": ["age"],
            "OUT": str(self.out),
        }
        return {**usual, **changed}

    def synthesize(self, context=None, **changed):
        return processing.run("geosynth:synthesize", self.parameters(**changed), None, self.log, context)

    def evaluate(self, **changed):
        given = self.parameters(**changed)
        given.setdefault("REAL", given.pop("POINTS"))
        return processing.run("geosynth:evaluate", given, feedback=self.log)

    def refusal(self, run=None, **changed):
        """The message of a run that must fail."""
        try:
            (run or self.synthesize)(**changed)
        except QgsProcessingException as error:
            return str(error)
        raise AssertionError("It did not fail.")

    def cancel_at(self, percent):
        log = self.log
        log.progressChanged.connect(lambda reached: log.cancel() if reached >= percent else None)

    def assert_nothing_is_left(self):
        assert not private_folders(), private_folders()
        assert not list(self.folder.rglob(".geosynth-*"))
        assert not job_processes(), job_processes()


def program(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o700)
    return path


def private_folders():
    return list((HOME / "temporary").glob("geosynth-qgis-*"))


def job_processes():
    """The processes that work in a private folder, as Linux lists them."""
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        with suppress(OSError):
            if os.readlink(link).startswith(str(HOME / "temporary" / "geosynth-qgis-")):
                found.append(link.parent.name)
    return found


def added(layer):
    assert layer.isValid()
    QgsProject.instance().addMapLayer(layer)
    return layer


def town():
    return added(QgsVectorLayer(TOWN, "town"))


def in_memory(file=TOWN):
    stored = QgsVectorLayer(file)
    return added(stored.materialize(QgsFeatureRequest()))


def column(layer, name):
    return [feature[name] for feature in layer.getFeatures()]


def places(features):
    return [feature.geometry().asWkt() for feature in features]
