"""The model file: a zip of `model.json` and NumPy arrays, with no pickle and no code.

The JSON is a tree of the dataclasses listed here, field by field. So renaming, adding or removing a
field of one of them changes the format: raise FORMAT_VERSION and add a migration. A test opens a stored
file of every version, and another fails when these fields drift.
"""

import json
import zipfile
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from geosynth import __version__, limits
from geosynth.errors import InputError, Note
from geosynth.job.fitted import Exact, Fitted
from geosynth.marks.schema import Categorical, Marks, Numeric
from geosynth.model.coding import Coding
from geosynth.model.convergence import Convergence
from geosynth.model.fields.basis import Nodes
from geosynth.model.fields.sampler import Draws, Effort
from geosynth.model.groups import Groups
from geosynth.model.intensity import MeshIntensity
from geosynth.model.knots.basis import Surfaces
from geosynth.model.knots.intensity import KnotIntensity
from geosynth.model.knots.marks import GaussianMark, PoissonMark
from geosynth.model.partial import Kept
from geosynth.model.pieces import Pieces
from geosynth.model.process import Process
from geosynth.model.region import Region
from geosynth.model.sites import Sites
from geosynth.model.specification import Ground, MarkSpecification, Specification
from geosynth.model.steps import Outline, Step
from geosynth.model.texture import Texture
from geosynth.space.layers import Places
from geosynth.space.projection import Projection

FORMAT = "geosynth model"
FORMAT_VERSION = 1

# From a version's tree to the next version's.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

STORED: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Fitted, Exact, Kept, Note, Projection, Places, Marks, Categorical, Numeric),
        *(Process, Specification, MarkSpecification, Effort, Outline, Groups, Step, Coding, Pieces),
        *(Region, Ground, Sites, Nodes, MeshIntensity, Draws, Texture, Convergence),
        *(KnotIntensity, GaussianMark, PoissonMark, Surfaces),
    )
}


def save(path: Path, content: Any) -> None:
    with zipfile.ZipFile(path, "w") as archive:

        def member(array: np.ndarray) -> str:
            name = f"arrays/{len(archive.filelist)}.npy"
            # A bare ZipInfo has no clock time, so equal models give equal files.
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
            return name

        tree = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
        archive.writestr(
            zipfile.ZipInfo("model.json"), json.dumps({**tree, "content": _pack(content, member)})
        )


def load(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"The model file does not exist: {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            limits.check(
                f"unpacked bytes in {path.name}", size, 2 * path.stat().st_size + 10**8, "Fit it again."
            )

            def member(name: str) -> np.ndarray:
                with archive.open(name) as file:
                    return np.lib.format.read_array(file, allow_pickle=False)

            return _unpack(_current(json.loads(archive.read("model.json")), path), member)
    except InputError:
        raise
    except (zipfile.BadZipFile, OSError, EOFError, KeyError, TypeError, ValueError, MemoryError):
        raise InputError(
            f"{path} is not a geosynth model, or is damaged. Make one with `geosynth fit`."
        ) from None


def _current(tree: dict[str, Any], path: Path) -> Any:
    if tree["format"] != FORMAT:
        raise ValueError("another format")
    if tree["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} was written by a newer geosynth ({tree['written_by']}). Upgrade to open it."
        )
    content = tree["content"]
    for version in range(tree["format_version"], FORMAT_VERSION):
        content = MIGRATIONS[version](content)
    return content


def _pack(value: Any, member: Callable[[np.ndarray], str]) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": member(value)}
    if isinstance(value, shapely.Geometry):
        return {"geometry": member(np.frombuffer(value.wkb, np.uint8))}
    if isinstance(value, tuple | list):
        return [_pack(item, member) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    kind = STORED[type(value).__name__]
    return {
        "type": kind.__name__,
        "fields": {f.name: _pack(getattr(value, f.name), member) for f in fields(kind)},
    }


def _unpack(node: Any, member: Callable[[str], np.ndarray]) -> Any:
    match node:
        case {"array": name}:
            return member(name)
        case {"geometry": name}:
            return shapely.from_wkb(member(name).tobytes())
        case {"float": text}:
            return float(text)
        case {"type": kind, "fields": dict(own)}:
            return STORED[kind](**{name: _unpack(value, member) for name, value in own.items()})
        case list():
            return tuple(_unpack(item, member) for item in node)
    return node
