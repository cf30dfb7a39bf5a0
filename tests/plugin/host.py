"""A real, headless QGIS with the plug-in installed from its zip. It runs the checks in `in_qgis/`."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import geopandas as gpd
import shapely

from geosynth.cli import main
from tests.io.write.qgis import SYSTEM_PYTHON
from tests.tools import require
from tests.town import AREA, members, town

IN_QGIS = Path(__file__).with_name("in_qgis")
RECORDS = 120
QUICK = "finest_scale = 2000\nreplicates = 2\ndraws = 4\nmembership = false\nworkers = 1\n"


def environment(home):
    """For a QGIS whose user has the folder `home`."""
    # This environment's paths to Python, PROJ and GDAL belong to other versions than QGIS's.
    foreign = ("PYTHON", "PROJ", "GDAL")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    prefix = Path(SYSTEM_PYTHON).parents[1]
    if (prefix / "conda-meta").exists():  # what activating it would set
        kept["PROJ_DATA"] = str(prefix / "share" / "proj")
        kept["PYTHONPATH"] = str(prefix / "share" / "qgis" / "python")
        kept["QGIS_PREFIX_PATH"] = str(prefix)
    return kept | {
        **dict.fromkeys(("HOME", "XDG_RUNTIME_DIR", "QGIS_CUSTOM_CONFIG_PATH"), str(home)),
        "PATH": f"{prefix / 'bin'}{os.pathsep}{os.defpath}",
        "TMPDIR": str(home / "temporary"),
        "QT_QPA_PLATFORM": "offscreen",
        "PYTHONDONTWRITEBYTECODE": "1",
        "GEOSYNTH_TEST_PYTHON": sys.executable,
    }


def has_qgis(home):
    command = [SYSTEM_PYTHON, "-c", "import importlib.util as found; exit(not found.find_spec('qgis'))"]
    return shutil.which(SYSTEM_PYTHON) and not subprocess.call(command, env=environment(home), cwd=home)


def furnish(home):
    """Fill a user's folder with the plug-in and simulated records."""
    assert main(["qgis-plugin", "--out", str(home / "geosynth.zip")]) == 0
    with zipfile.ZipFile(home / "geosynth.zip") as archive:
        archive.extractall(home / "profiles" / "default" / "python" / "plugins")
    town(RECORDS).assign(name="Never Released").to_file(home / "town.gpkg", layer="people")
    members(RECORDS).to_file(home / "members.gpkg")
    AREA.to_file(home / "area.gpkg")
    west, south, east, north = AREA.total_bounds
    middle = (west + east) / 2
    halves = [shapely.box(west, south, middle, north), shapely.box(middle, south, east, north)]
    wards = {"ward": ["west", "east"], "people": [1000, 3000]}
    gpd.GeoDataFrame(wards, geometry=halves, crs=AREA.crs).to_file(home / "zones.gpkg")
    (home / "quick.toml").write_text(QUICK)
    (home / "temporary").mkdir()


class Host:
    """One QGIS process for many checks, since it takes seconds to start."""

    def __init__(self, home):
        require(has_qgis(home), "QGIS")
        furnish(home)
        self._home, self._process = home, None

    def check(self, module, name, folder):
        """Whether the check passed, failed or was skipped, and why."""
        if self._process is None or self._process.poll() is not None:
            self._start()
        print(json.dumps([module, name, str(folder)]), file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        return json.loads(answer) if answer else ("failed", (self._home / "qgis.log").read_text())

    def close(self):
        if self._process is not None:
            self._process.communicate(timeout=60)

    def _start(self):
        with (self._home / "qgis.log").open("w") as log:
            self._process = subprocess.Popen(
                [SYSTEM_PYTHON, IN_QGIS / "serve_checks.py"],
                env=environment(self._home),
                cwd=self._home,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
