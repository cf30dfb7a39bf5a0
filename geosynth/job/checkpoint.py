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
    """A folder of finished regions. Without a folder it keeps nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None, key: str = "") -> None:
        self._folder, self._key = None if folder is None else Path(folder), key

    def of(self, inputs: Any) -> "Checkpoint":
        """The regions of one fit, named by a hash of all that goes into it."""
        return (
            self
            if self._folder is None
            else Checkpoint(self._folder, joblib.hash((__version__, inputs), "sha1"))
        )

    def recall(self, number: int) -> Any:
        if self._folder is not None:
            with suppress(InputError):  # a missing or damaged region is fitted again
                return storage.load(self._folder / f"{self._key}-{number}{_REGION}")
        return None

    def keep(self, number: int, result: Any) -> None:
        if self._folder is not None:
            with staged_file(self._made(self._folder) / f"{self._key}-{number}{_REGION}", True) as path:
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
