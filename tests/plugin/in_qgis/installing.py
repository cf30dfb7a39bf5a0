"""A fresh profile, in which geosynth has yet to be installed."""

import os
import shutil
from pathlib import Path
from unittest import SkipTest

import processing
import qgis.utils
from bench import HOME, program
from geosynth_qgis import job
from qgis.core import QgsApplication
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtWidgets import QApplication, QDialog, QPushButton


def offer():
    """The message bar's item, once the plug-in has started afresh."""
    plugin = qgis.utils.plugins["geosynth_qgis"]
    plugin.unload()
    plugin.initGui()
    return qgis.utils.iface.messageBar().currentItem()


def press_install(answer):
    """`answer` is given the dialog that opens."""

    def once_open():
        (dialog,) = (one for one in QApplication.allWidgets() if isinstance(one, QDialog) and one.isVisible())
        answer(dialog)

    button = offer().findChild(QPushButton)
    QTimer.singleShot(0, once_open)
    button.click()


def check_a_fresh_profile_offers_to_install_and_does_nothing_unasked(bench):
    assert offer() is None
    bench.use_python("")
    titles = []
    press_install(lambda dialog: (titles.append(dialog.windowTitle()), dialog.reject()))
    assert "Install geosynth" in titles[0].replace("Geosynth", "geosynth") and not job.home().exists()
    assert qgis.utils.iface.messageBar().currentItem() is not None and HOME in job.home().parents
    can, why = QgsApplication.processingRegistry().algorithmById("geosynth:synthesize").canExecute()
    assert not can and why == bench.refusal() and "Run 'Install geosynth'" in why


def check_an_install_fails_plainly_and_one_at_a_time(bench):
    def install(**given):
        return processing.run("geosynth:install", given, feedback=bench.log)

    old = str(program(bench.folder / "python", "echo 3 9"))
    assert "No suitable Python was found" in bench.refusal(install, PYTHON=old)
    lock = job.lock_of(job.home())
    assert lock.tryLock(0)
    busy = bench.refusal(install, PYTHON=old)
    lock.unlock()
    job.home().rmdir()
    assert "Another install is under way" in busy


def check_the_install_button_leads_to_a_private_release(bench):
    if os.environ.get("GEOSYNTH_TEST_INSTALL") != "1":
        raise SkipTest("It downloads geosynth's dependencies. Set GEOSYNTH_TEST_INSTALL=1.")
    bench.use_python("")
    results = {}

    def run(dialog):
        dialog.algorithmFinished.connect(
            lambda _, found: (results.update(found), QTimer.singleShot(0, dialog.accept))
        )
        dialog.runButton().click()

    try:
        press_install(run)
        assert (
            job.home() in Path(results["INSTALLED"]).parents and job.chosen_python() == results["INSTALLED"]
        )
        assert qgis.utils.iface.messageBar().currentItem() is None and offer() is None
        bench.synthesize(EPSILON=5, REPLICATES=2, BOUNDS="age=0:110", NO_MEMBERSHIP=True, WORKERS=1)
        assert "differentially private" in (bench.out / "public" / "README.md").read_text(encoding="utf-8")
    finally:
        shutil.rmtree(job.home(), ignore_errors=True)
