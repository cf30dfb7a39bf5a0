"""geosynth's wheel, packed again from what is installed, so that it needs no source, tool or network."""

import base64
import hashlib
import re
import zipfile
from collections.abc import Mapping
from importlib import metadata
from io import BytesIO
from pathlib import Path

import geosynth
from geosynth.errors import InputError

WHEEL_NAME = f"geosynth-{geosynth.__version__}-py3-none-any.whl"
_INFO = f"geosynth-{geosynth.__version__}.dist-info"
# Whatever else lies in the package's folder of a checkout may be anything, and stays there.
_SOURCE = (".py", ".typed", ".html", ".svg")
_TAGS = b"Wheel-Version: 1.0\nGenerator: geosynth\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
_ORDINARY_FILE = 0o100644 << 16


def own_wheel() -> bytes:
    files = _installed() | {f"{_INFO}/WHEEL": _TAGS}
    # The metadata of an editable install are those of the day when it was made.
    version = f"Version: {geosynth.__version__}".encode()
    files[f"{_INFO}/METADATA"] = re.sub(rb"(?m)^Version: \S+", version, files[f"{_INFO}/METADATA"], count=1)
    rows = [f"{name},sha256={_digest(content)},{len(content)}\n" for name, content in sorted(files.items())]
    return zipped(files | {f"{_INFO}/RECORD": "".join([*rows, f"{_INFO}/RECORD,,\n"]).encode()})


def zipped(files: Mapping[str, bytes]) -> bytes:
    """An archive with no date, owner or system, which so depends on its files alone."""
    with zipfile.ZipFile(packed := BytesIO(), "w") as archive:
        for name, content in sorted(files.items()):
            entry = zipfile.ZipInfo(name)
            entry.create_system, entry.external_attr = 3, _ORDINARY_FILE
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _installed() -> dict[str, bytes]:
    """The code that is running, with the data and metadata that were installed for it."""
    package = Path(geosynth.__file__).parent
    files = {
        file.relative_to(package.parent).as_posix(): file.read_bytes()
        for file in package.rglob("*")
        if file.suffix in _SOURCE and not file.name.startswith(".")
    }
    distribution = next(iter(metadata.distributions(name="geosynth")), None)
    for file in (distribution and distribution.files) or ():
        top, _, name = file.as_posix().partition("/")
        if top == "geosynth" and name.startswith("data/"):
            files[file.as_posix()] = file.read_binary()
        elif top.endswith(".dist-info") and name.startswith(("METADATA", "entry_points.txt", "licenses/")):
            files[f"{_INFO}/{name}"] = file.read_binary()
    if f"{_INFO}/METADATA" not in files:
        raise InputError(
            "The plug-in is packed from an installed geosynth. Run `pip install .` in its folder."
        )
    return files


def _digest(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
