"""Outputs that appear whole or not at all, and that are never lost once they are whole.

An output is written in a workspace beside its destination, and then renamed. If it cannot take its place, it
is kept, and the error says where.
"""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from geosynth.errors import InputError
from geosynth.io.write import disk
from geosynth.io.write.destination import (
    CONFIDENTIAL,
    PUBLIC,
    check_destination,
    check_file,
    check_replaceable_file,
    check_replaceable_folder,
)
from geosynth.io.write.disk import explained
from geosynth.io.write.workspace import Workspace, workspace

# How much of the destination's name goes into the names that we make from it.
_STEM_LETTERS = 16
_SUFFIX_LETTERS = 10
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


@contextmanager
def staged_directory(path: str | Path, overwrite: bool, *, checked: bool = False) -> Iterator[Path]:
    """Yield a folder, as an absolute path, that becomes `path` if the block succeeds.

    It holds an empty, private `confidential` folder. `checked` says that `check_destination` ran before the
    work that is now saved. That work is then written and kept, even if `path` has been taken since.
    """
    if not checked:
        check_destination(path, overwrite)
    with workspace(Path(path).resolve()) as work:
        yield begin_directory(work)
        deliver_directory(work, overwrite)


@contextmanager
def staged_file(path: str | Path, overwrite: bool, *, checked: bool = False) -> Iterator[Path]:
    """Yield a private file to write, which becomes `path` if the block succeeds. See `staged_directory`."""
    if not checked:
        check_file(path, overwrite)
    target = Path(path).resolve()
    with workspace(target) as work:
        work.new.mkdir(mode=disk.PRIVATE_FOLDER)
        file = work.new / f"output{target.suffix[:_SUFFIX_LETTERS]}"
        file.touch(mode=disk.PRIVATE_FILE)
        yield file
        seal(file, private=True)
        with _kept_on_failure(work, file):
            disk.retry(partial(_replace_file, file, target, overwrite), disk.PATIENT)


def begin_directory(work: Workspace) -> Path:
    """The folder to fill. Only `confidential` is made private: the rest gets what its parent hands down."""
    work.new.mkdir()
    (work.new / CONFIDENTIAL).mkdir(mode=disk.PRIVATE_FOLDER)
    return work.new


def deliver_directory(work: Workspace, overwrite: bool) -> None:
    """Swap the filled folder for whatever is at the destination."""
    for entry in work.new.rglob("*"):
        seal(entry, private=entry.is_relative_to(work.new / CONFIDENTIAL))
    with _kept_on_failure(work, work.new):
        disk.retry(partial(_vacate, work, overwrite), disk.PATIENT)
        disk.retry(partial(work.new.rename, work.target), disk.PATIENT)
        work.mark_delivered()


def seal(entry: Path, *, private: bool) -> None:
    """Make a finished file safe from a power cut, and private. It is worth having even if that is refused."""
    if entry.is_file():
        try:
            disk.retry(partial(_sync, entry), disk.BRIEF)
        except OSError as error:
            # Any other error means that the contents never reached the disk.
            if not disk.in_use(error) and error.errno not in _CANNOT_SYNC:
                raise
    if private:
        # This only adds to the privacy that it was made with.
        with suppress(OSError):
            entry.chmod(disk.PRIVATE_FOLDER if entry.is_dir() else disk.PRIVATE_FILE)


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _replace_file(file: Path, target: Path, overwrite: bool) -> None:
    # A long job leaves time for something to appear there.
    check_replaceable_file(target, target, overwrite)
    file.replace(target)


def _vacate(work: Workspace, overwrite: bool) -> None:
    target = work.target
    check_replaceable_folder(target, target, overwrite)
    if (target / PUBLIC).exists() and not (work.new / PUBLIC).exists():
        raise InputError(f"{target} holds a release, which an audit alone must not replace.")
    if target.exists():
        with suppress(OSError):
            shutil.copymode(target, work.new)
        target.rename(work.old)


@contextmanager
def _kept_on_failure(work: Workspace, output: Path) -> Iterator[None]:
    """From here on `output` is never removed. If the block cannot deliver it, the error says where it is."""
    work.mark_finished()
    try:
        with explained(work.target):
            yield
    except InputError as error:
        work.roll_back()
        kept = _set_aside(output, work.target, "kept")
        text = f"{error} There is no need to run the job again: its finished output is kept at {kept}"
        if work.holds_earlier_release():
            text += f"\nThe earlier release is now at {_set_aside(work.old, work.target, 'earlier')}"
        work.announced = True
        raise InputError(text) from None


def _set_aside(path: Path, target: Path, label: str) -> Path:
    """Move `path` out of hiding, to a free name beside `target`, if that is allowed. Return where it is."""
    suffix = path.suffix if path.is_file() else ""
    visible = target.parent / f"{target.stem[:_STEM_LETTERS]}-{label}-{disk.random_letters()}{suffix}"
    try:
        disk.retry(partial(path.rename, visible), disk.BRIEF)
    except OSError:
        return path
    return visible
