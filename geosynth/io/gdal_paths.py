"""How pyogrio reaches a local file. It takes ! and ; in a path for the syntax of archives."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import gettempdir
from urllib.parse import quote

import pyogrio
from pyogrio.util import vsi_path

from geosynth.io.write.disk import scratch_in


def for_reading(path: Path) -> str:
    """pyogrio passes on as it is any name in one of GDAL's virtual file systems, such as its read cache."""
    return f"/vsicached?file={quote(path.absolute().as_posix())}" if _is_misread(path) else str(path)


@contextmanager
def for_writing(path: Path) -> Iterator[Path]:
    """Yield a name under which to write the one file `path`, by way of a private folder if need be."""
    if not _is_misread(path):
        yield path
        return
    with scratch_in(Path(gettempdir())) as plain:
        link, draft = plain / "folder", plain / path.name
        try:
            link.symlink_to(path.parent.absolute(), target_is_directory=True)
        except OSError:  # Windows lets few users make links.
            link = plain
        yield link / path.name
        if draft.exists():
            shutil.copyfile(draft, path)


@contextmanager
def gdal_options(options: Mapping[str, str]) -> Iterator[None]:
    before = {name: pyogrio.get_gdal_config_option(name) for name in options}
    pyogrio.set_gdal_config_options(options)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(before)


def _is_misread(path: Path) -> bool:
    return bool(vsi_path(str(path)) != str(path))
