"""Outputs that appear whole or not at all.

Work is done in a hidden, owner-only sibling of the destination, which holds `new` (the output so far), `lock`
(held while the run lives) and, during the swap, `old` (the earlier release).
"""

import glob
import os
import shutil
import signal
import sqlite3
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from geosynth.errors import InputError

_RELEASE_FOLDERS = ("public", "confidential")


def check_destination(path: str | Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """Raise `InputError` unless a release can be written at `path`, and clear up after any killed run.

    Parameters
    ----------
    path : path
        Absent, an empty folder, or (with `overwrite`) an earlier release.
    overwrite : bool
    inputs : sequence of paths
        The files that the job reads. None may lie in what would be replaced.
    """
    with _explained(path):
        target = _prepare(path, inputs)
        if not target.exists():
            return
        if not target.is_dir():
            raise InputError(f"{path} is a file. Name a folder with --out.")
        entries = list(target.iterdir())
        if any(entry.name not in _RELEASE_FOLDERS or not entry.is_dir() for entry in entries):
            raise InputError(
                f"{path} holds files that are not part of a release, so it is never replaced. "
                "Name a new or empty folder with --out."
            )
        if entries and not overwrite:
            raise InputError(f"{path} already holds a release. Add --overwrite, or choose another --out.")
        if os.path.ismount(target) or Path.cwd().is_relative_to(target):
            raise InputError(
                f"{path} is a mount point or holds the working directory, so it cannot be swapped for the "
                "finished release. Name a new folder with --out, such as --out release."
            )


def check_file(path: str | Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """As `check_destination`, for an output that is one file."""
    with _explained(path):
        target = _prepare(path, inputs)
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is not an ordinary file. Name a file with --out.")
        if target.exists() and not overwrite:
            raise InputError(f"{path} already exists. Add --overwrite, or choose another --out.")


@contextmanager
def staged_directory(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder, as an absolute path, that becomes `path` if the block succeeds.

    Its `confidential` subfolder is then made readable by the owner only.
    """
    check_destination(path, overwrite)
    target = Path(path).resolve()
    with workspace(target) as work:
        new = work / "new"
        new.mkdir()
        yield new
        check_destination(path, overwrite)  # A long job leaves time for something to appear there.
        with _explained(path):
            for entry in new.rglob("*"):
                _seal(entry, private=entry.is_relative_to(new / "confidential"))
            if target.exists():
                shutil.copymode(target, new)
                target.rename(work / "old")
            new.rename(target)


@contextmanager
def staged_file(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write, which becomes `path` if the block succeeds, readable by the owner only."""
    check_file(path, overwrite)
    target = Path(path).resolve()
    with workspace(target) as work:
        new = work / f"new{target.suffix}"
        yield new
        check_file(path, overwrite)
        with _explained(path):
            _seal(new, private=True)
            new.replace(target)


def _prepare(path: str | Path, inputs: Sequence[Path]) -> Path:
    target = Path(path).resolve()
    for work in target.parent.glob(glob.escape(_prefix(target)) + "*"):
        if _abandoned(work):
            _discard(work, target)
    for source in inputs:
        # `samefile` sees through letter case and links, which comparing paths would not.
        real = Path(source).resolve()
        if target.exists() and real.exists() and any(map(target.samefile, (real, *real.parents))):
            raise InputError(f"Writing {path} would destroy the input {source}. Choose another --out.")
    # Only a trial tells: permission bits say nothing of read-only disks or access lists.
    ancestor = next((folder for folder in target.parents if folder.exists()), target)
    os.rmdir(tempfile.mkdtemp(prefix=_prefix(target), dir=ancestor))
    return target


def _prefix(target: Path) -> str:
    return f".{target.name}.geosynth-partial-"


@contextmanager
def workspace(target: Path) -> Iterator[Path]:
    """Yield a private scratch folder beside `target`, which goes when the block ends or at the next run."""
    with _exit_on_sigterm():
        with _explained(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            work = Path(tempfile.mkdtemp(prefix=_prefix(target), dir=target.parent))
        try:
            with _lock(work) as lock:
                with suppress(sqlite3.OperationalError):  # Some network disks have no locks.
                    lock.execute("BEGIN EXCLUSIVE")
                yield work
        finally:
            _discard(work, target)


def _lock(work: Path) -> closing[sqlite3.Connection]:
    """SQLite is the standard library's one portable file lock, and it dies with its process."""
    return closing(sqlite3.connect(work / "lock", timeout=0, isolation_level=None))


def _abandoned(work: Path) -> bool:
    try:
        with _lock(work) as lock:
            lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error:
        return False
    return True


def _discard(work: Path, target: Path) -> None:
    """Remove a workspace, first putting the earlier release back if the swap stopped half way."""
    if (work / "old").exists() and (work / "new").exists():
        if target.exists():
            return  # Something else took its place, and this is the only copy.
        (work / "old").rename(target)
    shutil.rmtree(work, ignore_errors=True)


def _seal(entry: Path, private: bool) -> None:
    if entry.is_file():
        # Otherwise a power cut could keep the rename and lose the contents.
        with entry.open("rb+") as file:
            os.fsync(file.fileno())
    if private:
        entry.chmod(0o700 if entry.is_dir() else 0o600)


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """By default SIGTERM skips `finally` blocks. A handler that the caller has set is left alone."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def _explained(path: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. "
            "Close any program that has it open, or choose another --out."
        ) from None
