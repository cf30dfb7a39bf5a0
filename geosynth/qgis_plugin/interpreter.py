"""The Python that has geosynth, and the environment that it is started in."""

from __future__ import annotations

import json
import os
from pathlib import Path

from .job_errors import JobError

WINDOWS = os.name == "nt"
# In the zip, beside this file: the `python` that wrote it, and geosynth's `version`.
BUILD_FILE = "build.json"
HOW_TO_CHOOSE = (
    "Under Settings > Options > Processing > Providers > geosynth, name a Python that has geosynth, or the "
    "folder of its virtual environment."
)

# QGIS points Python, GDAL, PROJ, Qt and the linker at its own versions, and a user's environment may hold
# passwords. So nothing is passed on but who and where the user is, and how to use the processor.
_KEPT = (
    *("HOME", "USER", "LOGNAME", "LANG", "TZ", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"),
    *("SYSTEMROOT", "SYSTEMDRIVE", "WINDIR", "COMSPEC", "PATHEXT", "NUMBER_OF_PROCESSORS"),
    *("USERNAME", "USERPROFILE", "HOMEDRIVE", "HOMEPATH", "APPDATA", "LOCALAPPDATA", "PROGRAMDATA"),
    "OMP_NUM_THREADS",
)
_KEPT_PREFIXES = ("LC_", "PROCESSOR_", "OPENBLAS_")
_TEMPORARY = ("TMPDIR", "TEMP", "TMP")
_IN_AN_ENVIRONMENT = ("bin/python", "Scripts/python.exe", "python.exe")


def built_with() -> dict[str, str]:
    return dict(json.loads(Path(__file__).with_name(BUILD_FILE).read_text(encoding="utf-8")))


def find_python(chosen: str) -> Path:
    """`chosen` is a Python or its environment's folder. Links are not followed, since they lead out of it."""
    # Windows's "Copy as path" adds the quotation marks.
    path = Path(os.path.abspath(os.path.expanduser(chosen.strip().strip('"'))))
    for candidate in (path, *(path / name for name in _IN_AN_ENVIRONMENT)):
        if os.path.isfile(candidate):
            return candidate
    raise JobError(f"There is no Python at {path}. {HOW_TO_CHOOSE}")


def clean_environment(python: Path, scratch: Path) -> dict[str, str]:
    """Temporary files go to `scratch`."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if name.upper() in _KEPT or name.upper().startswith(_KEPT_PREFIXES)
    }
    if WINDOWS:
        system = system_folder()
        # A conda environment keeps its libraries in Library/bin.
        programs = [python.parent, python.parent / "Library" / "bin", system, system / "Wbem"]
        programs.append(system / "WindowsPowerShell" / "v1.0")
    else:
        programs = [python.parent, *map(Path, ("/usr/bin", "/bin", "/usr/sbin", "/sbin"))]
    return {**kept, **dict.fromkeys(_TEMPORARY, str(scratch)), "PATH": os.pathsep.join(map(str, programs))}


def system_folder() -> Path:
    """Where Windows keeps its own programs."""
    return Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32")
