"""Starts QGIS, loads the plug-in as QGIS does, and runs each check that is named on stdin."""

import faulthandler
import importlib
import json
import os
import sys
import traceback
from pathlib import Path
from unittest import SkipTest, mock

import qgis.utils
from qgis.core import QgsApplication, QgsLayerTreeModel, QgsProject
from qgis.gui import QgisInterface, QgsLayerTreeView, QgsMapCanvas, QgsMessageBar
from qgis.PyQt.QtWidgets import QMainWindow

PLUGIN = "geosynth_qgis"
LONGEST_CHECK = 900


def desktop():
    """As much of the main window as the dialog asks for."""
    window, canvas, legend = QMainWindow(), QgsMapCanvas(), QgsLayerTreeView()
    legend.setModel(QgsLayerTreeModel(QgsProject.instance().layerTreeRoot(), legend))
    iface = mock.Mock(spec=QgisInterface, mainWindow=lambda: window, mapCanvas=lambda: canvas)
    iface.layerTreeView.return_value = legend
    iface.messageBar.return_value = QgsMessageBar(window)
    for absent in iface.activeLayer, iface.browserModel:
        absent.return_value = None
    return iface


def start():
    application = QgsApplication([], True)
    application.initQgis()
    qgis.utils.plugin_paths = [str(Path.home() / "profiles" / "default" / "python" / "plugins")]
    sys.path += [*qgis.utils.plugin_paths, os.path.join(application.pkgDataPath(), "python", "plugins")]
    qgis.utils.iface = desktop()
    from processing.core.Processing import Processing

    Processing.initialize()
    qgis.utils.updateAvailablePlugins()
    assert qgis.utils.loadPlugin(PLUGIN) and qgis.utils.startPlugin(PLUGIN)
    return application


def attempt(module, name, folder):
    from bench import Bench

    bench = Bench(Path(folder))
    try:
        getattr(importlib.import_module(module), name)(bench)
        bench.assert_nothing_is_left()
    except SkipTest as reason:
        return "skipped", str(reason)
    except Exception:
        return "failed", "\n".join([*bench.log.lines, traceback.format_exc()])
    finally:
        QgsProject.instance().clear()
    return "passed", ""


if __name__ == "__main__":
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    faulthandler.enable()
    running = start()
    for line in sys.stdin:
        faulthandler.dump_traceback_later(LONGEST_CHECK, exit=True)
        outcome = attempt(*json.loads(line))
        faulthandler.cancel_dump_traceback_later()
        print(json.dumps(outcome), file=answers, flush=True)
    os._exit(0)  # QGIS can crash as Python takes it apart.
