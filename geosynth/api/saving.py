"""Where a job may write, and saving a result that is confidential throughout."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from geosynth import settings_file
from geosynth.api.signatures import FilePath
from geosynth.errors import InputError
from geosynth.io.read.source import File, locate
from geosynth.io.write.atomic import CONFIDENTIAL, PUBLIC, staged_directory
from geosynth.options import Settings, resolve
from geosynth.pipeline.storage.checkpoint import default_folder


def resumable_settings(options: Mapping[str, Any], known: Collection[str], out: Path) -> Settings:
    """The settings of a job that writes `out`. Its checkpoint lies beside that, unless one is named."""
    return resolve(options, known, Settings(checkpoint=default_folder(out)))


def input_files(points: Any, settings: Settings) -> list[Path]:
    """The files that a job reads, which its output must not replace."""
    located = (locate(source, "an input").data for source in settings_file.files(points, settings))
    return [one.path for one in located if isinstance(one, File)]


def check_not_public(out: FilePath) -> None:
    if (Path(out) / PUBLIC).exists():
        raise InputError(
            f"{out} holds a release, which an audit alone must not replace. Choose another --out."
        )


def save_confidential(
    write: Callable[[Path], None], out: FilePath, overwrite: bool, *, checked: bool = False
) -> None:
    """Let `write` fill `out`/confidential, which appears complete or not at all.

    `checked` says that `out` was found free before the work. If it is taken now, the files are kept.
    """
    if not checked:
        check_not_public(out)
    with staged_directory(Path(out), overwrite, checked=checked) as folder:
        write(folder / CONFIDENTIAL)
