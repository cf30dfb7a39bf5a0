"""Finished regions on disk, so that an interrupted job resumes. They are confidential."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import joblib

from geosynth import __version__, randomness
from geosynth.errors import InputError
from geosynth.io.write import disk
from geosynth.io.write.atomic import seal
from geosynth.io.write.destination import try_writing
from geosynth.io.write.disk import explained, not_removed, warn
from geosynth.io.write.workspace import CHECKPOINT_DRAFTS, hidden_name, regions_folder
from geosynth.pipeline.storage import model_file

_REGION = ".region"
_SEED = "seed.txt"
# Files are written here and then moved. It is private even in a folder of the user's that is not.
_DRAFTS = ".geosynth-drafts"
_KEY_LETTERS = 16
_LONGEST_INSIDE = 40
_REMEDY = "choose another --checkpoint"


def default_folder(out: Path) -> Path:
    target = out.resolve()
    return target.parent / hidden_name(target, "regions")


class Checkpoint:
    """A folder of finished regions. Without a folder it keeps nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None, key: str = "") -> None:
        self._folder, self._key = None if folder is None else Path(folder), key

    @classmethod
    def of_job(cls, folder: str | os.PathLike[str] | None, out: Path) -> "Checkpoint":
        """The checkpoint of a job that writes `out`, found to be usable before any work is done."""
        checkpoint, target = cls(folder), out.resolve()
        if folder is not None and Path(folder).resolve().is_relative_to(target):
            raise InputError(
                f"--checkpoint lies inside {out}, which is replaced whole. Name a folder outside it."
            )
        checkpoint.check()
        # Only the code that fitted a region can resume with it, so those under the former name just go.
        if folder is None or Path(folder).resolve() != regions_folder(target):
            cls(regions_folder(target)).clear()
        return checkpoint

    def of(self, inputs: Any) -> "Checkpoint":
        """The regions of one fit, named by a hash of all that goes into it."""
        if self._folder is None:
            return self
        return Checkpoint(self._folder, joblib.hash((__version__, inputs), "sha1")[:_KEY_LETTERS])

    def check(self) -> None:
        """Raise `InputError` unless regions can be kept. The folder is not made until there is one."""
        if self._folder is not None:
            with explained(self._folder, _REMEDY):
                folder = self._folder.resolve()
                try_writing(folder / _SEED, len(str(folder)) + _LONGEST_INSIDE, "--checkpoint")

    def recall(self, number: int) -> Any:
        if self._folder is not None:
            with suppress(InputError, OSError):  # a missing or damaged region is fitted again
                return model_file.load(self._folder / f"{self._key}-{number}{_REGION}")
        return None

    def keep(self, number: int, result: Any) -> None:
        self._write(f"{self._key}-{number}{_REGION}", lambda path: model_file.save(path, result))

    def seed(self) -> int:
        """Fresh entropy, unless an interrupted job had already drawn some."""
        if self._folder is None:
            return randomness.fresh()
        with suppress(OSError, ValueError):
            return int((self._folder / _SEED).read_text())
        seed = randomness.fresh()
        self.check()
        self._write(_SEED, lambda path: path.write_text(str(seed)))
        return seed

    def clear(self) -> None:
        """Remove what was kept, and nothing else. The job is done by now, so this never fails it."""
        if self._folder is None or not os.path.isdir(self._folder):
            return
        patterns = [f"*{_REGION}", _SEED, _DRAFTS, *CHECKPOINT_DRAFTS]
        ours = [path for pattern in patterns for path in self._folder.glob(pattern)]
        if not disk.remove(*ours):
            for path in filter(os.path.lexists, ours):
                warn(not_removed(path))
        with suppress(OSError):
            self._folder.rmdir()

    def _write(self, name: str, write: Callable[[Path], object]) -> None:
        """A file that is in use is only warned of: the job needs it for nothing but a restart."""
        if self._folder is None:
            return
        draft = self._folder / _DRAFTS / disk.random_letters()
        with explained(self._folder, _REMEDY):
            self._folder.mkdir(mode=disk.PRIVATE_FOLDER, parents=True, exist_ok=True)
            draft.parent.mkdir(mode=disk.PRIVATE_FOLDER, exist_ok=True)
            try:
                draft.touch(mode=disk.PRIVATE_FILE)
                write(draft)
                seal(draft, private=True)
                disk.retry(partial(draft.replace, self._folder / name), disk.BRIEF)
            except OSError as error:
                if not disk.in_use(error):
                    raise
                warn(
                    f"Another program holds files in {self._folder}. The job goes on, but would repeat some "
                    "work if it were interrupted."
                )
            finally:
                with suppress(OSError):
                    draft.unlink()
