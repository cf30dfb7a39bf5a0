"""The zip that QGIS installs: the files of `geosynth.qgis_plugin`, and the path of this interpreter."""

import json
import os
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

from geosynth import __version__, qgis_plugin
from geosynth.io.write.atomic import staged_file
from geosynth.qgis_plugin.protocol import BUILD_FILE

# QGIS imports the plug-in by this name. As `geosynth`, it would hide one that QGIS's own Python has.
FOLDER = "geosynth_qgis"
_PACKED = (".py", ".svg")
_ORDINARY_FILE = 0o666
_METADATA = f"""\
[general]
name=geosynth
description=Publishable synthetic point data from confidential geocoded records
about=Adds two algorithms to the Processing Toolbox. They run an installed geosynth as a separate process.
version={__version__}
author=The geosynth maintainers
category=Analysis
icon=icon.svg
hasProcessingProvider=yes
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
"""


def write_plugin(out: Path, overwrite: bool) -> None:
    # The path stays unresolved: a virtual environment's Python is a link to one that lacks geosynth.
    build = {"python": sys.executable, "version": __version__}
    files = sorted(file for file in Path(qgis_plugin.__file__).parent.iterdir() if file.suffix in _PACKED)
    with staged_file(out, overwrite) as staged, zipfile.ZipFile(staged, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"{FOLDER}/metadata.txt", _METADATA)
        archive.writestr(f"{FOLDER}/{BUILD_FILE}", json.dumps(build))
        for file in files:
            archive.writestr(f"{FOLDER}/{file.name}", file.read_bytes())
    _share(out)


def _share(file: Path) -> None:
    """A staged file is private. This one holds no secret, and is often made for other users to install."""
    umask = os.umask(0o077)
    os.umask(umask)
    with suppress(OSError):
        file.chmod(_ORDINARY_FILE & ~umask)
