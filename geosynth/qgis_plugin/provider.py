"""The plug-in as QGIS sees it: a provider of algorithms for the Processing Toolbox."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from qgis.core import Qgis, QgsApplication, QgsMessageLog, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QPushButton

from .algorithms import ICON, Evaluate, Install, Synthesize, Tabulate
from .child import built_with
from .job import PYTHON_SETTING, chosen_python, sweep

_NAME = "geosynth"


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return _NAME

    def name(self) -> str:
        return _NAME

    def versionInfo(self) -> str:
        return str(built_with()["version"])

    def icon(self) -> Any:
        return QIcon(ICON)

    def loadAlgorithms(self) -> None:
        for algorithm in Synthesize, Evaluate, Tabulate, Install:
            self.addAlgorithm(algorithm())


class Plugin:
    """The desktop calls `initGui`, and `qgis_process` calls `initProcessing`."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._provider: Provider | None = None
        self._settings: dict[str, Any] = {}
        self._offer: Any = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)
            sweep(lambda text: QgsMessageLog.logMessage(text, _NAME))

    def initGui(self) -> None:
        self.initProcessing()
        # Processing's page of options is no public interface. Without it, a saved setting still holds.
        with suppress(ImportError, AttributeError, TypeError):
            self._add_setting()
        if not chosen_python():
            self._offer_to_install()

    def unload(self) -> None:
        self._withdraw_offer()
        self._settings.pop(PYTHON_SETTING, None)
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider(_NAME)
            self._provider = None

    def _add_setting(self) -> None:
        from processing.core.ProcessingConfig import ProcessingConfig, Setting

        label = "Python that has geosynth (if empty, the one that the plug-in installs)"
        setting = Setting(_NAME, PYTHON_SETTING, label, "", valuetype=Setting.FILE)
        ProcessingConfig.settingIcons[_NAME] = QIcon(ICON)
        ProcessingConfig.addSetting(setting)
        setting.read()
        self._settings = ProcessingConfig.settings

    def _offer_to_install(self) -> None:
        bar = self._iface.messageBar()
        text = f"Version {built_with()['version']} has yet to be installed, in an environment of its own."
        self._offer, button = bar.createMessage(_NAME, text), QPushButton("Install…")
        button.clicked.connect(self._ask)
        self._offer.layout().addWidget(button)
        bar.pushWidget(self._offer, Qgis.MessageLevel.Info, 0)

    def _ask(self) -> None:
        """The dialog says what will be done, and does nothing until it is told to."""
        from qgis import processing

        processing.execAlgorithmDialog(f"{_NAME}:install")
        if chosen_python():
            self._withdraw_offer()

    def _withdraw_offer(self) -> None:
        if self._offer is not None:
            with suppress(RuntimeError):  # The user has closed it.
                self._iface.messageBar().popWidget(self._offer)
            self._offer = None
