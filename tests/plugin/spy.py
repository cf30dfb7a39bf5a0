"""Stands in for the plug-in's Python. It is the real bridge, but notes what it is given in place of the work.

Usage: spy.py FOLDER ARGUMENT...   `orders.json` in FOLDER says how to behave; `seen.json` is written there.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from geosynth.cli import qgis_bridge
from geosynth.errors import InputError
from geosynth.io.write.workspace import workspace
from geosynth.progress import reporter
from geosynth.qgis_plugin import protocol

FOLDER = Path(sys.argv[1])
ORDERS = json.loads((FOLDER / "orders.json").read_text())
LONGEST_WAIT = 60


def note(request):
    kept = {}
    for name, source in request["sources"].items():
        if source["copy"]:
            kept[name] = shutil.copy(source["copy"], FOLDER / f"{name}-{os.getpid()}.gpkg")
    seen = {
        "request": request,
        "given": qgis_bridge.flags_of(request, {name: name for name in request["sources"]}),
        "copies": {name: str(path) for name, path in kept.items()},
        "arguments": sys.argv[2:],
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "mode": os.stat(".").st_mode & 0o777,
    }
    (FOLDER / "seen.json").write_text(json.dumps(seen))


def hang(request):
    """Deaf to a cancel, with a worker, and with confidential files beside the destination."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with workspace(Path(request["out"])) as work, reporter("Fitting") as report:
        (work.scratch / "draft").write_text("confidential")
        subprocess.Popen([sys.executable, "-c", f"import time; time.sleep({LONGEST_WAIT})"])
        report(1, 2)
        if ORDERS["work"] == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(LONGEST_WAIT)


def wait():
    with reporter("Fitting") as report:
        report(1, 2)
        for _ in range(10 * LONGEST_WAIT):
            time.sleep(0.1)


def work(request):
    note(request)
    order = ORDERS.get("work")
    if order in ("hang", "die"):
        hang(request)
    elif order == "wait":
        wait()
    elif order == "refuse":
        raise InputError("The spy refuses. Give --area, or --encoding.")
    elif order == "crash":
        raise ZeroDivisionError("the spy's own fault")
    return {}


qgis_bridge.STEPS[protocol.WORK] = work
qgis_bridge.__version__ = ORDERS.get("version", qgis_bridge.__version__)
protocol.VERSION = ORDERS.get("protocol", protocol.VERSION)
sys.exit(qgis_bridge.serve())
