"""How geosynth is started and stopped, and what is said when that goes wrong."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

from bench import HOME, PYTHON, TOWN, in_memory, job_processes, private_folders, program
from geosynth_qgis import child, job
from qgis.core import QgsProcessingUtils, QgsSettings

POISONED = (
    *("PYTHONHOME", "PYTHONPATH", "PROJ_LIB", "PROJ_DATA", "GDAL_DATA", "GDAL_DRIVER_PATH", "QT_PLUGIN_PATH"),
    *("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "__PYVENV_LAUNCHER__", "PATH", "PGPASSWORD"),
)
ROOM_FOR_AN_EMPTY_GEOPACKAGE = 200_000
# A second QGIS, which holds a private folder and waits for a job until it is killed.
OTHER_QGIS = """
import sys
from pathlib import Path
from unittest import mock
sys.path += sys.argv[2:]
from geosynth_qgis import child, job
feedback = mock.Mock(isCanceled=lambda: False, setProgress=lambda _: print(flush=True))
with job.private_folder(print) as folder:
    (folder / "points.gpkg").write_text("confidential")
    request = {"command": "run", "sources": {}, "settings": None, "options": {"points": "points.gpkg"}}
    child.Geosynth(Path(sys.argv[1]), folder, feedback).ask("work", request)
"""


def check_nothing_of_qgis_reaches_geosynth(bench):
    bench.spy()
    (bench.folder / "json.py").write_text("raise SystemExit('shadowed')")
    os.chdir(bench.folder)
    try:
        with mock.patch.dict(os.environ, dict.fromkeys(POISONED, "/poisoned")):
            bench.synthesize(OUT="release")
    finally:
        os.chdir(HOME)
    seen = bench.seen
    assert "/poisoned" not in str(seen["environment"]) and "QT_QPA_PLATFORM" not in seen["environment"]
    assert seen["environment"]["HOME"] == str(HOME) and seen["environment"]["TMPDIR"] == seen["folder"]
    assert seen["arguments"] == ["-m", "geosynth.cli.qgis_bridge"]
    assert Path(seen["folder"]).name.startswith("geosynth-qgis-") and seen["request"]["out"] == str(bench.out)
    assert "geosynth" not in sys.modules


def check_the_setting_may_name_an_environment(bench):
    (bench.folder / "environment" / "bin").mkdir(parents=True)
    program(bench.folder / "environment" / "bin" / "python", f'touch "$0.used"; exec "{PYTHON}" "$@"')
    bench.use_python(bench.folder / "environment")
    assert "There is no column 'none'" in bench.refusal(CATEGORICAL=["none"])
    assert (bench.folder / "environment" / "bin" / "python.used").exists()


def check_a_python_that_is_gone_or_will_not_do(bench):
    QgsSettings().setValue("Processing/Configuration/GEOSYNTH_PYTHON", "/gone/python")
    gone = bench.refusal()
    bench.use_python(TOWN)
    no_program = bench.refusal()
    bench.use_python(sys.executable)
    without = bench.refusal()
    assert "There is no Python at /gone/python" in gone and "cannot be started" in no_program
    assert "does not have geosynth" in without and "No module named 'geosynth'" in bench.log.text
    assert all("Processing > Providers > geosynth" in message for message in (gone, no_program, without))


def check_another_version_of_geosynth(bench):
    bench.spy(version="9.9")
    assert bench.synthesize()["OUT"]
    (warning,) = bench.log.warnings
    assert "has geosynth 9.9" in warning and "geosynth qgis-plugin" in warning
    bench.spy(version="9.9", protocol=99)
    assert "has geosynth 9.9, which it cannot work with" in bench.refusal()


def check_an_error_is_given_in_geosynths_words_and_the_dialogs(bench):
    bench.spy(work="refuse")
    first, *hints = bench.refusal(POINTS=in_memory()).splitlines()
    assert first == "The spy refuses. Give --area, or --encoding."
    assert hints[0] == "--area is 'Study area' here." and "settings file" in hints[1]
    assert bench.seen["copies"]


def check_a_fault_in_geosynth_is_shown(bench):
    bench.spy(work="crash")
    assert "exit status 1" in bench.refusal(POINTS=in_memory())
    assert "ZeroDivisionError" in bench.log.text


def check_a_job_that_is_killed_is_cleared_up(bench):
    bench.spy(work="die")
    with mock.patch.object(child, "SECONDS_FOR_WORKERS", 0.2):
        assert "lack of memory" in bench.refusal(POINTS=in_memory())
    assert not bench.out.exists()


def check_a_job_that_ignores_cancel_is_killed_with_its_workers(bench):
    bench.spy(work="hang")
    bench.cancel_at(1)
    started = time.monotonic()
    with mock.patch.object(child, "SECONDS_TO_STOP", 0.2):
        assert bench.synthesize(POINTS=in_memory()) == {}
    assert time.monotonic() - started < 30 and not bench.out.exists() and "Cancelled" in bench.log.text


def check_cancel_while_copying(bench):
    bench.spy()
    bench.log.isCanceled = lambda: any(
        folder.joinpath("points.gpkg").exists() for folder in private_folders()
    )
    assert bench.synthesize(POINTS=in_memory()) == {}
    assert "Features read" not in bench.log.text


def check_a_copy_that_is_cut_short_is_refused(bench):
    bench.spy()
    points = in_memory()
    for _ in range(6):
        points.dataProvider().addFeatures(list(points.getFeatures()))
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (ROOM_FOR_AN_EMPTY_GEOPACKAGE, usual[1]))
    try:
        assert "is cut short" in bench.refusal(POINTS=points)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def check_a_crash_of_qgis_stops_its_job_and_its_copies_are_swept(bench):
    bench.spy(work="wait")
    command = [sys.executable, "-c", OTHER_QGIS, str(bench.folder / "spy's folder" / "python"), *sys.path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        job.sweep(bench.log.pushWarning)
        held = [folder / "points.gpkg" for folder in private_folders()]
        running = job_processes()
        other.kill()
    assert running and held and held[0].exists()
    deadline = time.monotonic() + 20
    while job_processes() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not job_processes()
    bench.spy()
    bench.synthesize()
    assert not held[0].exists()


def check_the_destination(bench):
    bench.spy()
    bench.out.mkdir()
    assert bench.synthesize()["OUT"] == str(bench.out) and not bench.log.warnings
    (bench.out / "public").mkdir()
    assert "--overwrite is 'Replace what an earlier run wrote" in bench.refusal()
    inside = bench.out / "public" / "town.gpkg"
    inside.write_bytes(Path(TOWN).read_bytes())
    assert "would destroy the input" in bench.refusal(POINTS=f"{inside}|subset=age > 50", OVERWRITE=True)
    temporary = bench.synthesize(OUT="TEMPORARY_OUTPUT")["OUT"]
    assert temporary.startswith(QgsProcessingUtils.tempFolder()) and "QGIS removes" in bench.log.warnings[0]
