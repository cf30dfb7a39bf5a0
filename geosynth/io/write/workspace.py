"""The hidden folder beside a destination in which an output is written, and what of it may be removed.

    .geosynth-TAG-RANDOM/    TAG stands for the destination's name, and is short however long that is
        lock                 held while the job lives
        scratch/             private files that are no part of the output
        new/                 the output
        finished             a marker: `new` is complete, and must never be removed
        old/                 the earlier release, once the swap has begun
        delivered            a marker: `new` has taken its place, and only now may `old` be removed

On Windows the workspace itself is not private: `public/` would inherit that, and keep it at the destination.
Whatever is confidential lies in a private folder inside it.
"""

import glob
import hashlib
import os
import signal
import sqlite3
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from geosynth.io.write import disk
from geosynth.io.write.disk import explained, not_removed, scratch_in, warn

_PREFIX = ".geosynth-"
_TAG_LETTERS = 8
# A workspace exists for a moment before it is locked.
_SECONDS_TO_LOCK = 60
_OTHERS = stat.S_IRWXG | stat.S_IRWXO
# Old versions of filelock raise the second on a disk without locks. Its `Timeout` is an OSError.
_NOT_LOCKED = (OSError, NotImplementedError)


def hidden_name(target: Path, ending: str) -> str:
    """A short name for something of ours that lies beside `target` and belongs to it."""
    tag = hashlib.sha256(os.fsencode(os.path.normcase(target.name))).hexdigest()[:_TAG_LETTERS]
    return f"{_PREFIX}{tag}-{ending}"


class Workspace:
    """The parts of a workspace, and what of it may be removed."""

    def __init__(self, folder: Path, target: Path) -> None:
        self.folder, self.target = folder, target
        self.lock, self.scratch = folder / "lock", folder / "scratch"
        self.new, self.old = folder / "new", folder / "old"
        self.announced = False  # whether the user has been told of what is kept here
        self._marked: set[str] = set()

    def mark_finished(self) -> None:
        self._mark("finished")

    def mark_delivered(self) -> None:
        self._mark("delivered")

    def holds_finished_output(self) -> bool:
        return self._is("finished") and _has_entries(self.new)

    def holds_earlier_release(self) -> bool:
        return not self._is("delivered") and _has_entries(self.old)

    def roll_back(self) -> None:
        """Put the earlier release back if the swap stopped half way, and if that is allowed."""
        if self.old.exists() and not self._is("delivered") and not self.target.exists():
            with suppress(OSError):
                disk.retry(lambda: self.old.rename(self.target), disk.PATIENT)

    def tidy(self) -> list[str]:
        """Remove all but the lock, a finished output and an earlier release. Say what is left."""
        if not self.announced:
            self.roll_back()
        kept, litter = [], [self.scratch]
        if self.holds_finished_output():
            kept.append(f"A finished output for {self.target} is kept in {self.new}. Move it or delete it.")
        else:
            litter.append(self.new)
        if self.holds_earlier_release():
            kept.append(f"The earlier release from {self.target} is in {self.old}. Move it or delete it.")
        else:
            litter.append(self.old)
        news = [] if self.announced else kept
        if not disk.remove(*litter):
            news += [not_removed(path) for path in litter if os.path.lexists(path)]
        return news

    def remove_if_empty(self) -> None:
        """The markers stay for as long as anything that they describe."""
        if not any(map(os.path.lexists, (self.scratch, self.new, self.old))):
            disk.remove(self.folder)

    def _mark(self, state: str) -> None:
        self._marked.add(state)
        with suppress(OSError):
            disk.retry((self.folder / state).touch, disk.BRIEF)

    def _is(self, state: str) -> bool:
        return state in self._marked or (self.folder / state).exists()


@contextmanager
def workspace(target: Path) -> Iterator[Workspace]:
    """Yield a workspace for `target`, an absolute path. It goes when the block ends, or at the next run.

    A failure to write inside the block becomes an `InputError`.
    """
    with _exit_on_sigterm(), explained(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            target.stat()  # A name that the disk does not allow shows only now that its parent exists.
        work = Workspace(disk.new_folder(target.parent, hidden_name(target, ""), private=False), target)
        with ExitStack() as held:
            try:
                # Windows ignores this, as it should. The group bit of a shared folder is kept.
                with suppress(OSError):
                    work.folder.chmod(work.folder.stat().st_mode & ~_OTHERS)
                with suppress(*_NOT_LOCKED):  # Some network disks have no locks.
                    held.enter_context(FileLock(work.lock, timeout=0))
                work.scratch.mkdir(mode=disk.PRIVATE_FOLDER)
                yield work
            finally:
                _close(work, held)


@contextmanager
def scratch_for(output: Path) -> Iterator[Path]:
    """Yield a private folder for the drafts of `output`: in its workspace if it has one, or else beside it.

    So a draft that cannot be removed never becomes part of a release.
    """
    works = (Workspace(folder, output) for folder in output.parents if folder.name.startswith(_PREFIX))
    own = next((work.scratch for work in works if work.scratch.is_dir()), None)
    # A workspace tries again at its end, and only then is a draft that stays worth a warning.
    with scratch_in(own or output.parent, quiet=own is not None) as folder:
        yield folder


def clear_abandoned(target: Path) -> None:
    """Clear up after runs to `target` that were killed, or that could not clear up themselves."""
    _clear_older_workspaces(target)
    for folder in target.parent.glob(hidden_name(target, "?" * disk.RANDOM_LETTERS)):
        work = Workspace(folder, target)
        with ExitStack() as held:
            try:
                if folder.is_symlink() or _just_made(work):
                    continue
                held.enter_context(FileLock(work.lock, timeout=0))
            except _NOT_LOCKED:
                continue  # Its job is alive, or is someone else's.
            _close(work, held)


def _close(work: Workspace, held: ExitStack) -> None:
    news = work.tidy()
    held.close()  # Windows removes no folder with an open lock in it.
    work.remove_if_empty()
    for text in news:
        warn(text)


def _just_made(work: Workspace) -> bool:
    bare = all(entry == work.lock for entry in work.folder.iterdir())
    return bare and time.time() - work.folder.stat().st_mtime < _SECONDS_TO_LOCK


def _has_entries(folder: Path) -> bool:
    try:
        return any(folder.iterdir())
    except FileNotFoundError:
        return False
    except OSError:
        return True  # What cannot be seen is kept.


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


# An older version names its hidden folders after the destination, and locks them through SQLite. What its
# interrupted jobs leave is confidential, so it is cleared up too.

_PARTIAL = ".geosynth-partial-"
# The workspaces of a checkpoint's files, which lay inside the checkpoint.
CHECKPOINT_DRAFTS = (f".*.region{_PARTIAL}*", f".seed.txt{_PARTIAL}*")


def regions_folder(target: Path) -> Path:
    return target.parent / f".{target.name}.geosynth-regions"


def _clear_older_workspaces(target: Path) -> None:
    """Remove such workspaces, first putting the earlier release back if the swap stopped half way."""
    for folder in target.parent.glob(glob.escape(f".{target.name}{_PARTIAL}") + "*"):
        if folder.is_symlink() or not _abandoned(folder):
            continue
        work = Workspace(folder, target)
        if work.old.exists() and work.new.exists():
            work.roll_back()
            if work.old.exists():
                warn(f"The earlier release from {target} is in {work.old}. Move it or delete it.")
                continue
        if not disk.remove(folder):
            warn(not_removed(folder))


def _abandoned(folder: Path) -> bool:
    """A live job holds an SQLite lock."""
    try:
        with closing(sqlite3.connect(folder / "lock", timeout=0, isolation_level=None)) as lock:
            lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error:
        return False
    return True
