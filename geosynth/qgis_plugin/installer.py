"""Building a private environment from the wheel that the plug-in carries. This needs no QGIS.

Each try has a new folder under `home`. It counts only once a file there names it, which is written last. So
an install is whole or absent, and one that fails leaves an earlier one as it was.
"""

from __future__ import annotations

import glob
import json
import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable

from .child import Call, built_with, find_python
from .protocol import JobCancelled, JobError

OLDEST, NEWEST_TESTED = (3, 11), (3, 13)
_CURRENT = "installed.json"
_PREFIX = "env-"
# How the user's organisation has pip reach its packages. None of pip's settings that say where to install.
_FOR_PIP = (
    *("PIP_INDEX_URL", "PIP_EXTRA_INDEX_URL", "PIP_NO_INDEX", "PIP_FIND_LINKS", "PIP_CONFIG_FILE"),
    *("PIP_CERT", "PIP_CLIENT_CERT", "PIP_TRUSTED_HOST", "PIP_PROXY", "PIP_DEFAULT_TIMEOUT", "PIP_RETRIES"),
    *("PIP_CONSTRAINT", "PIP_CACHE_DIR", "PIP_NO_CACHE_DIR", "SSL_CERT_", "REQUESTS_CA_BUNDLE"),
    *("HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NO_PROXY"),
)
_PROBE = "import ensurepip, sqlite3, ssl, sys, venv; assert sys.maxsize > 2**32; print(*sys.version_info[:2])"
_TRIAL = "import geosynth.cli.commands, geosynth.cli.qgis_bridge, opendp.prelude"
# About so many are fetched. pip tells the true number only afterwards.
_PACKAGES = 58
_GET_PYTHON = "Install Python 3.13 from python.org, which needs no administrator on Windows, and try again."
# What pip printed, and what that means. The first that fits is given.
_FAILURES = (
    ("No space left|Errno 28|WinError 112|Disk quota", "The disk is full. Free 2 GB, and try again."),
    (
        "CERTIFICATE_VERIFY_FAILED",
        "The package index's certificate is not trusted, as happens behind some firewalls. Ask your IT staff "
        "to set up pip, or for a folder of packages to choose here.",
    ),
    (
        r"Retrying \(Retry|ConnectionError|ProxyError|timed out|from versions: none",
        "The packages that geosynth needs could not be fetched. Check the network and any proxy, or choose a "
        "folder that has them all. Failing that, they may not be made for this Python: choose another.",
    ),
    (
        "No matching distribution|ResolutionImpossible|requires a different Python",
        "Some packages are not made for this Python. Choose another to build on, such as the one that a "
        "folder of packages was fetched with.",
    ),
)


def installed_python(home: Path) -> Path | None:
    """None unless this very wheel is installed, and the Python that it was built on is still there."""
    with suppress(OSError, ValueError, KeyError, TypeError, JobError):
        current = json.loads((home / _CURRENT).read_text(encoding="utf-8"))
        if current["digest"] == built_with()["digest"]:
            return find_python(str(home / current["folder"]))
    return None


class Installer:
    """`feedback` is Processing's, and `scratch` an empty folder. Only one may work in `home` at a time."""

    def __init__(self, home: Path, scratch: Path, feedback: Any) -> None:
        self._home, self._scratch, self._feedback = home, scratch, feedback

    def install(self, base: str | None, packages: str | None) -> Path:
        """The new environment's Python. `base` is one to build it on, and `packages` a folder of wheels."""
        self._stage("Looking for Python", 1)
        python = self._suitable([find_python(base, _GET_PYTHON)] if base else candidates())
        self._remove_unused()
        try:
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=self._home))
            self._stage(f"Making an environment with {python}", 3)
            self._require(python, ["-m", "venv", str(folder)], "No environment could be made.")
            python = find_python(str(folder))
            self._add_packages(python, folder, packages)
            self._stage("Trying geosynth", 90)
            self._require(python, ["-c", _TRIAL], f"geosynth does not start in it. {_GET_PYTHON}")
            draft = folder / _CURRENT
            draft.write_text(json.dumps({"folder": folder.name, "digest": built_with()["digest"]}), "utf-8")
            os.replace(draft, self._home / _CURRENT)
        finally:
            self._remove_unused()
        return python

    def _suitable(self, pythons: list[Path]) -> Path:
        """The first of a version that is tested, or else the first of a later one."""
        later = []
        for python in pythons:
            with suppress(OSError, ValueError, IndexError):
                call = self._run(python, ["-c", _PROBE])
                version = tuple(map(int, call.printed[-1].split())) if call.status == 0 else ()
                if OLDEST <= version <= NEWEST_TESTED:
                    return python
                if version > NEWEST_TESTED:
                    later.append(python)
            self._feedback.pushInfo(f"Passed over: {python}")
        if later:
            return later[0]
        raise JobError(
            "No suitable Python was found. geosynth needs version 3.11 or later, for 64 bits, with its "
            f"module venv. {_GET_PYTHON} On Debian or Ubuntu, install python3-venv. If you have one, "
            "choose it as the Python to build on."
        )

    def _add_packages(self, python: Path, folder: Path, packages: str | None) -> None:
        # Given by its file, geosynth is never looked for in an index, where that name is someone else's.
        wheel = f"geosynth[privacy] @ {Path(__file__).with_name(built_with()['wheel']).absolute().as_uri()}"
        # Nothing is compiled, and no setting of the user's can send the packages elsewhere.
        pip = ["-m", "pip", "install", "--only-binary=:all:", "--no-user", f"--prefix={folder}", "--no-input"]
        pip += ["--disable-pip-version-check", "--progress-bar=off", "--no-warn-script-location"]
        source = ["--no-index", f"--find-links={Path(packages).as_uri()}"] if packages else []
        self._stage("Fetching packages", 8)

        def watch(printed: list[str]) -> None:
            last = next((line for line in printed[-3:] if line.startswith("Installing collected")), None)
            if last is None:
                fetched = sum(line.startswith(("Collecting", "Processing")) for line in printed)
                self._advance(8 + 37 * min(fetched / _PACKAGES, 1))
            else:
                unpacked = len(glob.glob(os.path.join(glob.escape(str(site)), "*.dist-info")))
                self._advance(45 + 45 * min(unpacked / (last.count(",") + 3), 1))

        site = next(folder.glob("[Ll]ib/**/site-packages"), folder)
        self._require(python, [*pip, *source, wheel], "pip could not install the packages.", watch)

    def _require(self, python: Path, arguments: list[str], failure: str, watch: Any = None) -> None:
        call = self._run(python, arguments, watch)
        if call.status != 0:
            printed = "\n".join(call.printed)
            cause = next((text for sign, text in _FAILURES if re.search(sign, printed)), failure)
            if watch is None:
                self._feedback.pushConsoleInfo(printed)
            raise JobError(f"{cause} Nothing was installed. The log has the details.")

    def _run(
        self, python: Path, arguments: list[str], watch: Callable[[list[str]], None] | None = None
    ) -> Call:
        """With `watch`, what it prints is logged as it comes."""
        call, shown = Call(python, ["-X", "utf8", "-u", *arguments], self._scratch, passed=_FOR_PIP), 0
        try:
            while call.is_running():
                if self._feedback.isCanceled():
                    raise JobCancelled
                call.next_event()
                if watch is not None:
                    for line in call.printed[shown:]:
                        self._feedback.pushConsoleInfo(line)
                    shown = len(call.printed)
                    watch(call.printed)
        finally:
            call.finish()
        return call

    def _stage(self, text: str, percent: float) -> None:
        self._feedback.setProgressText(text)
        self._advance(percent)

    def _advance(self, percent: float) -> None:
        if int(percent) > self._feedback.progress():
            self._feedback.setProgress(int(percent))

    def _remove_unused(self) -> None:
        """Older installs, and whatever a failure or a crash has left."""
        current = ""
        with suppress(OSError, ValueError, KeyError, TypeError):
            current = json.loads((self._home / _CURRENT).read_text(encoding="utf-8"))["folder"]
        for folder in self._home.glob(f"{_PREFIX}*"):
            if folder.name != current:
                shutil.rmtree(folder, ignore_errors=True)


def candidates() -> list[Path]:
    """Pythons where installers put them. QGIS's own come last, since an upgrade of QGIS takes them away."""
    programs = [
        os.environ.get("PROGRAMFILES", ""),
        os.path.join(os.environ.get("LOCALAPPDATA", ""), "Programs", "Python"),
    ]
    patterns = [
        *(os.path.join(glob.escape(folder), "Python3*") for folder in programs),
        "/Library/Frameworks/Python.framework/Versions/3.*/bin",
        *map(glob.escape, [*os.get_exec_path(), "/opt/homebrew/bin", "/usr/local/bin"]),
        *map(
            glob.escape, [sys.prefix, os.path.join(sys.prefix, "bin"), os.path.dirname(sys.executable or "")]
        ),
    ]
    found: dict[str, Path] = {}
    for pattern in filter(os.path.isabs, patterns):
        for file in sorted(glob.glob(os.path.join(pattern, "python*")), reverse=True):
            if re.fullmatch(r"python(3(\.\d+)?)?(\.exe)?", os.path.basename(file)):
                found.setdefault(os.path.realpath(file), Path(file))
    own = Path(sys.prefix)
    return sorted(found.values(), key=lambda python: own in python.parents)
