"""The plug-in as QGIS sees it: a provider of algorithms for the Processing Toolbox."""

from __future__ import annotations

from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsApplication, QgsMessageLog, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from .algorithms import ICON, Evaluate, Synthesize
from .interpreter import built_with
from .private_folder import sweep
from .python_setting import add_setting, remove_setting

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
        add_setting(_NAME)
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        remove_setting()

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
