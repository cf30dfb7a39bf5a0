"""The zip that QGIS installs: `geosynth.qgis_plugin`, its dialogs and geosynth's wheel, for any machine."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

from geosynth import __version__, qgis_plugin
from geosynth.cli.own_wheel import WHEEL_NAME, own_wheel, zipped
from geosynth.cli.plugin_forms import forms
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
about=Adds geosynth to the Processing Toolbox. It runs apart from QGIS, in an environment that the plug-in \
offers to install. That needs Python 3.11 or later, and a download. Tested in QGIS 3.22 and 3.44 on Linux.
version={__version__}
author=The geosynth maintainers
category=Analysis
icon=icon.svg
hasProcessingProvider=yes
qgisMinimumVersion=3.22
qgisMaximumVersion=3.99
"""


def write_plugin(out: Path, overwrite: bool) -> None:
    with staged_file(out, overwrite) as staged:
        staged.write_bytes(zipped({f"{FOLDER}/{name}": content for name, content in _files().items()}))
    _share(out)


def _files() -> dict[str, bytes]:
    wheel, source = own_wheel(), Path(qgis_plugin.__file__).parent
    digest = hashlib.sha256(wheel).hexdigest()
    build = {"version": __version__, "wheel": WHEEL_NAME, "digest": digest, "forms": forms()}
    return {
        **{file.name: file.read_bytes() for file in source.iterdir() if file.suffix in _PACKED},
        "metadata.txt": _METADATA.encode(),
        BUILD_FILE: json.dumps(build, indent=1).encode(),
        WHEEL_NAME: wheel,
    }


def _share(file: Path) -> None:
    """A staged file is private. This one holds no secret, and is often made for other users to install."""
    umask = os.umask(0o077)
    os.umask(umask)
    with suppress(OSError):
        file.chmod(_ORDINARY_FILE & ~umask)
