"""Checks by real QGIS and GDAL, which live under the system's Python.

`python -m tests.io.write.qgis RELEASE MAP.png` checks a whole release and draws its project.
"""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from functools import cache
from pathlib import Path

from tests.tools import require

SYSTEM_PYTHON = os.environ.get("GEOSYNTH_QGIS_PYTHON", "/usr/bin/python3")


def _run(*command, **variables):
    # This environment's paths to Python, PROJ and GDAL belong to other versions than the system's.
    clean = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "PROJ", "GDAL"))
    }
    return subprocess.run(
        list(map(str, command)),
        env=clean | variables,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )


@cache
def _installed(package):
    script = f"import importlib.util, sys; sys.exit(importlib.util.find_spec({package!r}) is None)"
    return bool(shutil.which(SYSTEM_PYTHON)) and _run(SYSTEM_PYTHON, "-c", script).returncode == 0


def probe(picture, *sources):
    """Open one project, or some layers (`FILE.tif`, `FILE.gpkg|layername=NAME`; top first), in QGIS.

    Draws the visible layers to `picture`, and returns the title, CRS, drawn extent, errors and layers.
    """
    require(_installed("qgis"), "QGIS")
    with tempfile.TemporaryDirectory() as home:
        report = Path(home) / "report.json"
        script = Path(__file__).with_name("qgis_probe.py")
        variables = {"QT_QPA_PLATFORM": "offscreen", "HOME": home, "XDG_RUNTIME_DIR": home}
        # -I keeps this folder, and so this file, from hiding the real `qgis`.
        done = _run(
            SYSTEM_PYTHON, "-I", script, report, picture, *sources, GDAL_PAM_ENABLED="NO", **variables
        )
        assert report.exists(), done.stderr
        return json.loads(report.read_text(encoding="utf-8"))


def _with_zones(path, folder):
    """A copy whose times end in Z. Ours are local, the one way in which they leave the standard."""
    with closing(sqlite3.connect(copy := Path(shutil.copy(path, folder)))) as database, database:
        for table in "synthetic", "risk":
            for _, name, kind, *_ in database.execute(f"PRAGMA table_info({table})").fetchall():
                if kind == "DATETIME":
                    for function in (
                        "IsEmpty",
                        "MinX",
                        "MaxX",
                        "MinY",
                        "MaxY",
                    ):  # the index's triggers name them
                        database.create_function(f"ST_{function}", 1, lambda _: 0)
                    database.execute(f'UPDATE {table} SET "{name}" = "{name}" || \'Z\'')
    return copy


def validate(path):
    """Assert that GDAL's validator passes a .gpkg or .tif and GDAL lists it unwarned; return the listing."""
    require(_installed("osgeo_utils") and bool(shutil.which("ogrinfo")), "GDAL")
    if path.suffix == ".gpkg":
        validator = ["osgeo_utils.samples.validate_gpkg", "--extra", "--warning-as-error"]
        lister = ["ogrinfo", "-ro", "-al", "-fields=YES", "-geom=NO", "-where", "rowid < 50"]
    else:
        validator = ["osgeo_utils.samples.validate_cloud_optimized_geotiff", "--full-check=yes"]
        lister = ["gdalinfo"]
    with tempfile.TemporaryDirectory() as folder:
        copy = _with_zones(path, Path(folder)) if path.suffix == ".gpkg" else path
        checked = _run(SYSTEM_PYTHON, "-I", "-m", *validator, copy)
    assert checked.returncode == 0 and "warning" not in checked.stdout.lower(), (
        checked.stdout + checked.stderr
    )
    listed = _run(*lister, path)
    assert listed.returncode == 0 and not listed.stderr, listed.stderr
    return listed.stdout


def check_release(release, picture):
    """Validate every GeoPackage and raster of a release, then open its project; return what QGIS saw."""
    for path in [*release.glob("*/*.gpkg"), *release.glob("*/*.tif")]:
        validate(path)
    seen = probe(picture, release / "confidential" / "release.qgs")
    assert seen["layers"] and not seen["errors"], seen
    assert all(layer["valid"] and layer["crs_valid"] for layer in seen["layers"]), seen
    return seen


if __name__ == "__main__":
    print(json.dumps(check_release(Path(sys.argv[1]), Path(sys.argv[2])), indent=1))
