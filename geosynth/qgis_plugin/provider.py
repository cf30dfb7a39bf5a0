"""The plug-in as QGIS sees it: a provider of algorithms for the Processing Toolbox."""

from __future__ import annotations

from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsMessageLog, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from .algorithms import ICON, Evaluate, Synthesize
from .child import built_with
from .job import PYTHON_SETTING, sweep

_NAME = "geosynth"


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return _NAME

    def name(self) -> str:
        return _NAME

    def versionInfo(self) -> str:
        return built_with()["version"]

    def icon(self) -> Any:
        return QIcon(ICON)

    def load(self) -> bool:
        ProcessingConfig.settingIcons[_NAME] = self.icon()
        # It is empty by default. QGIS saves every setting, and a saved path would outlast a newer plug-in's.
        label = "Python that has geosynth (if empty, the one that wrote the plug-in)"
        ours = built_with()["python"]
        setting = Setting(_NAME, PYTHON_SETTING, label, "", valuetype=Setting.FILE, placeholder=ours)
        ProcessingConfig.addSetting(setting)
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        if PYTHON_SETTING in ProcessingConfig.settings:
            ProcessingConfig.removeSetting(PYTHON_SETTING)

    def loadAlgorithms(self) -> None:
        self.addAlgorithm(Synthesize())
        self.addAlgorithm(Evaluate())


class Plugin:
    """The desktop calls `initGui`, and `qgis_process` calls `initProcessing`."""

    def __init__(self) -> None:
        self._provider: Provider | None = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)
            sweep(lambda text: QgsMessageLog.logMessage(text, _NAME))

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider(_NAME)
            self._provider = None
