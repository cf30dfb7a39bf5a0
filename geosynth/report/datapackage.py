"""`datapackage.json`: the codebook for catalogues and programs, as a Frictionless Data Package."""

import hashlib
import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa

from geosynth import __version__
from geosynth.io.names import free_name
from geosynth.io.write.point_layers import REPLICATE, Written
from geosynth.io.write.tables import plain_type, write_text
from geosynth.report.codebook import Codebook

NAME = "datapackage.json"
# The standard leaves room for keys of one's own. Ours, which `--earlier` reads, are under this one.
OURS, FORMAT_VERSION = "geosynth", 1

_MEDIA_TYPES = {
    "gpkg": "application/geopackage+sqlite3",
    "parquet": "application/vnd.apache.parquet",
    "csv": "text/csv",
}
_TYPES = {
    "boolean": pa.types.is_boolean,
    "integer": pa.types.is_integer,
    "number": pa.types.is_floating,
    "date": pa.types.is_date,
    "datetime": pa.types.is_timestamp,
}
# As in our CSV files. The standard's own form has a T before the time, and a zone after it.
_DATE_TIME = "%Y-%m-%d %H:%M:%S.%f"


def write_datapackage(folder: Path, codebook: Codebook, written: Written, replicates: int) -> dict[str, str]:
    """Describe the files of points that are in `folder`, and return the SHA-256 of each."""
    about, fields = codebook.about, _fields(codebook, written)
    files = [file for ending in _MEDIA_TYPES if (file := folder / f"synthetic.{ending}").exists()]
    sizes = {"replicates": replicates, "rows": written.rows}
    checksums = {file.name: _sha256(file) for file in files}
    people = {"publisher": about.publisher, "maintainer": about.contact}
    package = {
        "name": "-".join(["synthetic", *re.findall("[a-z0-9]+", about.title.lower())]),
        "title": about.heading,
        "description": f"{codebook.abstract()} Read README.md before you count or test anything.",
        "keywords": ["synthetic data"],
        "licenses": [_licence(about.licence)] * bool(about.licence),
        "contributors": [{"title": text, "role": role} for role, text in people.items() if text],
        "resources": [_resource(file, checksums[file.name], fields, written) for file in files],
        "crs": codebook.crs_code or codebook.crs,
        OURS: {"format_version": FORMAT_VERSION, "version": __version__, **sizes, **asdict(codebook.lineage)},
    }
    given = {key: value for key, value in package.items() if value}
    write_text(folder / NAME, json.dumps(given, indent=1, ensure_ascii=False) + "\n")
    return checksums


def _sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _licence(text: str) -> dict[str, str]:
    """The standard wants a name such as CC-BY-4.0, or else the place where the terms are."""
    if re.fullmatch(r"[-\w.]+", text, re.ASCII):
        return {"name": text}
    return {"path": text} if re.fullmatch(r"https?://\S+", text) else {"title": text, "path": "README.md"}


def _fields(codebook: Codebook, written: Written) -> list[dict[str, str]]:
    original = {new: old for old, new in written.renamed.items()}
    described, fields = {"replicate": REPLICATE, **codebook.descriptions()}, []
    for name, stored in written.types.items():
        kind = next((word for word, test in _TYPES.items() if test(plain_type(stored))), "string")
        unit = codebook.about.units.get(original.get(name, name))
        fields.append({"name": name, "type": kind, "description": described[original.get(name, name)]})
        fields[-1] |= {"unit": unit} if unit else {}
    return fields


def _resource(file: Path, checksum: str, fields: list[dict[str, str]], written: Written) -> dict[str, Any]:
    ending = file.suffix[1:]
    if ending == "csv":
        fields = [one | {"format": _DATE_TIME} if one["type"] == "datetime" else one for one in fields]
        fields += [{"name": axis, "type": "number"} for axis in written.coordinates or ()]
    if ending == "parquet":
        fields = [*fields, {"name": free_name("geometry", written.types), "type": "any"}]
    return {
        "name": f"synthetic-{ending}",
        "path": file.name,
        "format": ending,
        "mediatype": _MEDIA_TYPES[ending],
        "hash": f"sha256:{checksum}",
        "schema": {"fields": fields},
    }
