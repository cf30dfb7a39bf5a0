"""Finished regions on disk, so that an interrupted job resumes. They are confidential."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import joblib

from geosynth import __version__
from geosynth.errors import InputError
from geosynth.io.write.atomic import staged_file
from geosynth.job import seeds, storage

_REGION = ".region"
_SEED = "seed.txt"


class Checkpoint:
    """A folder of regions, each named by a hash of all that went into it. Without a folder it keeps nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = None if folder is None else Path(folder)

    def key(self, inputs: Any) -> str:
        return "" if self._folder is None else str(joblib.hash((__version__, inputs), "sha1"))

    def recall(self, key: str) -> Any:
        if self._folder is not None and (path := self._folder / f"{key}{_REGION}").exists():
            with suppress(InputError):  # a damaged file is fitted again
                return storage.load(path)
        return None

    def keep(self, key: str, result: Any) -> None:
        if self._folder is not None:
            with staged_file(self._made(self._folder) / f"{key}{_REGION}", True) as path:
                storage.save(path, result)

    def seed(self) -> int:
        """Fresh entropy, unless an interrupted job had already drawn some."""
        if self._folder is None:
            return seeds.fresh()
        with suppress(OSError, ValueError):
            return int((self._folder / _SEED).read_text())
        seed = seeds.fresh()
        with staged_file(self._made(self._folder) / _SEED, True) as path:
            path.write_text(str(seed))
        return seed

    def clear(self) -> None:
        """Remove what was kept, and nothing else."""
        if self._folder is not None and self._folder.is_dir():
            for path in [*self._folder.glob(f"*{_REGION}"), self._folder / _SEED]:
                path.unlink(missing_ok=True)
            with suppress(OSError):
                self._folder.rmdir()

    @staticmethod
    def _made(folder: Path) -> Path:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot write {folder}: {error.strerror}. Choose another --checkpoint."
            ) from None
        return folder
