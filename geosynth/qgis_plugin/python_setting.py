"""The setting that names another Python than the one that wrote the plug-in."""

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsSettings

from .interpreter import built_with

NAME = "GEOSYNTH_PYTHON"


def add_setting(group: str) -> None:
    """It is empty by default. QGIS saves every setting, and a saved path would outlast a newer plug-in's."""
    label = "Python that has geosynth (if empty, the one that wrote the plug-in)"
    ours = built_with()["python"]
    ProcessingConfig.addSetting(Setting(group, NAME, label, "", valuetype=Setting.FILE, placeholder=ours))
    ProcessingConfig.readSettings()


def remove_setting() -> None:
    if NAME in ProcessingConfig.settings:
        ProcessingConfig.removeSetting(NAME)


def chosen_python() -> str:
    return (
        str(QgsSettings().value(f"Processing/Configuration/{NAME}") or "").strip() or built_with()["python"]
    )
