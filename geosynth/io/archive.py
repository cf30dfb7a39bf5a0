"""Dataclasses in a zip of JSON and NumPy arrays, with no pickle and no code.

The JSON is a tree of named records. A table says which class each name stands for, and only those classes
are ever built. So the names in a file owe nothing to the names in the code.
"""

import json
import math
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import shapely

from geosynth.io.read.locations import check_nesting
from geosynth.records import Array

_TREE = "model.json"
_MOST_UNPACKED_BYTES = 10**8  # beyond twice the size of the file


class Stored:
    """A row of the table: a class, and the `fields` of its record, in the order in which they are written.

    A field is held by the attribute of the same name, unless a keyword names another.
    """

    def __init__(self, kind: type, fields: str, **attributes: str) -> None:
        self.kind = kind
        self.attributes = {field: attributes.get(field, field) for field in fields.split()}

    def take_apart(self, value: Any) -> dict[str, Any]:
        return {field: getattr(value, attribute) for field, attribute in self.attributes.items()}

    def put_together(self, record: dict[str, Any]) -> Any:
        return build(self.kind, {self.attributes[field]: value for field, value in record.items()})


def write_archive(path: Path, header: Mapping[str, Any], content: Any, table: Mapping[str, Stored]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        tree = {**header, "content": _pack(content, table, archive)}
        # A bare ZipInfo has no clock time, so equal contents give equal files.
        archive.writestr(zipfile.ZipInfo(_TREE), json.dumps(tree))


def read_archive(path: Path, content_of: Callable[[Any], Any], table: Mapping[str, Stored]) -> Any:
    """`content_of` is given the whole tree, header and all, and returns its content in the table's terms."""
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        # Nothing is compressed, so this also bounds the memory that a file can ask for.
        if size > 2 * path.stat().st_size + _MOST_UNPACKED_BYTES or archive.testzip() is not None:
            raise zipfile.BadZipFile
        return _unpack(content_of(json.loads(archive.read(_TREE))), table, archive)


def build(kind: type, values: dict[str, Any]) -> Any:
    """An instance, from a value of the declared type for every field."""
    declared = _field_types(kind)
    if set(values) != set(declared) or not all(_is_a(values[name], declared[name]) for name in declared):
        raise TypeError("not the fields of that class")
    return kind(**values)


def _pack(value: Any, table: Mapping[str, Stored], archive: zipfile.ZipFile) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": _write_array(archive, value)}
    if isinstance(value, shapely.Geometry):
        return {"geometry": _write_array(archive, np.frombuffer(value.wkb, np.uint8))}
    if isinstance(value, tuple | list):
        return [_pack(item, table, archive) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    names = {stored.kind: name for name, stored in table.items()}
    name = next(names[kind] for kind in type(value).__mro__ if kind in names)
    record = table[name].take_apart(value)
    return {"type": name, "fields": {field: _pack(own, table, archive) for field, own in record.items()}}


def _unpack(node: Any, table: Mapping[str, Stored], archive: zipfile.ZipFile) -> Any:
    match node:
        case {"array": name}:
            return _read_array(archive, name)
        case {"geometry": name}:
            return _geometry(_read_array(archive, name))
        case {"float": text}:
            return float(text)
        case {"type": name, "fields": dict(record)}:
            record = {field: _unpack(own, table, archive) for field, own in record.items()}
            return table[name].put_together(record)
        case list():
            return tuple(_unpack(item, table, archive) for item in node)
    return node


def _write_array(archive: zipfile.ZipFile, array: Array) -> str:
    name = f"arrays/{len(archive.filelist)}.npy"
    with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as file:
        np.lib.format.write_array(file, array, allow_pickle=False)
    return name


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """An array of numbers, whose header must account for just the bytes that follow it."""
    with archive.open(name) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        stated = file.tell() + math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biufc" or stated != archive.getinfo(name).file_size:
            raise ValueError("not an array of numbers")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _geometry(wkb: np.ndarray) -> shapely.Geometry:
    if wkb.ndim != 1 or wkb.dtype != np.uint8:
        raise ValueError("not a row of bytes")
    check_nesting(wkb.tobytes(), "the model")
    return shapely.from_wkb(wkb.tobytes())


@cache
def _field_types(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


def _is_a(value: Any, declared: Any) -> bool:
    # NumPy's NDArray is an alias of an alias in some versions.
    origin, parts = np.ndarray if declared == Array else get_origin(declared), get_args(declared)
    if origin in (Union, UnionType):
        return any(_is_a(value, part) for part in parts)
    if origin is tuple and isinstance(value, tuple):
        parts = parts[:1] * len(value) if parts[-1] is ... else parts
        return len(value) == len(parts) and all(map(_is_a, value, parts))
    return declared is Any or isinstance(value, origin or (int | float if declared is float else declared))
