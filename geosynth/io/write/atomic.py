"""Outputs that appear whole or not at all, and that are never lost once they are whole.

The destination is checked before the work begins. The output is written in a hidden workspace beside it, and
then renamed. If it cannot take its place, it is kept, and the error says where.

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

import errno
import glob
import hashlib
import os
import shutil
import signal
import sqlite3
import stat
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from filelock import FileLock

from geosynth.errors import InputError
from geosynth.io.write import disk
from geosynth.io.write.disk import explained, not_removed, scratch_in, warn

PUBLIC, CONFIDENTIAL = "public", "confidential"

# Whether an output may be written to a destination, and whether it can be.

# What Finder, Explorer and Dolphin leave in a folder that was merely looked at, in lower case.
_DESKTOP_FILES = (".ds_store", ".localized", "icon\r", "thumbs.db", "desktop.ini", ".directory")
_APPLE_DOUBLE = "._"

# Windows refuses a path of this length, unless long paths are switched on.
WINDOWS_PATH_LIMIT = 260
# The most that a job adds to the path of the destination's parent, and of the destination itself.
LONGEST_IN_WORKSPACE = 78
LONGEST_IN_RELEASE = 40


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
    with explained(path):
        target = _prepare(path, inputs)
        _check_replaceable_folder(path, target, overwrite)
        _check_usable(path, target, LONGEST_IN_RELEASE)


def check_file(path: str | Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """As `check_destination`, for an output that is one file."""
    with explained(path):
        target = _prepare(path, inputs)
        _check_replaceable_file(path, target, overwrite)
        _check_usable(path, target, 0)


def _check_replaceable_folder(path: str | Path, target: Path, overwrite: bool) -> None:
    """Raise `InputError` if something at `target`, which the user calls `path`, has to stay."""
    if not target.exists():
        return
    if not target.is_dir():
        raise InputError(f"{path} is a file. Name a folder with --out.")
    entries = [entry for entry in target.iterdir() if not _is_desktop_file(entry)]
    if any(entry.name not in (PUBLIC, CONFIDENTIAL) or not entry.is_dir() for entry in entries):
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


def _check_replaceable_file(path: str | Path, target: Path, overwrite: bool) -> None:
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Name a file with --out.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} already exists. Add --overwrite, or choose another --out.")


def try_writing(target: Path, longest: int, flag: str) -> None:
    """Make, fill and rename something where `target` will be. `longest` is the length of the longest path.

    Only a trial tells: permission bits say nothing of read-only disks, full ones or access lists.
    """
    ancestor = next((folder for folder in target.parents if folder.exists()), target)
    trial = disk.new_folder(ancestor, hidden_name(target, ""), private=False)
    try:
        if disk.WINDOWS and longest >= WINDOWS_PATH_LIMIT and not _allows_long_paths(trial):
            raise InputError(
                f"The job would need paths of {longest} characters, and Windows allows "
                f"{WINDOWS_PATH_LIMIT - 1}. Choose a shorter {flag}, or switch on long paths in Windows."
            )
        (trial / "draft").write_bytes(b"trial")
        disk.retry(partial((trial / "draft").rename, trial / "trial"), disk.BRIEF)
    finally:
        disk.remove(trial)


def _prepare(path: str | Path, inputs: Sequence[Path]) -> Path:
    target = Path(path).resolve()
    clear_abandoned(target)
    _clear_older_workspaces(target)
    for source in inputs:
        # `samefile` sees through letter case and links, which comparing paths would not.
        real = Path(source).resolve()
        if target.exists() and real.exists() and any(map(target.samefile, (real, *real.parents))):
            raise InputError(f"Writing {path} would destroy the input {source}. Choose another --out.")
    return target


def _check_usable(path: str | Path, target: Path, longest_inside: int) -> None:
    longest = max(len(str(target.parent)) + LONGEST_IN_WORKSPACE, len(str(target)) + longest_inside)
    try_writing(target, longest, "--out")
    if not target.exists():
        return
    if (disk.WINDOWS or target.is_dir()) and not os.access(target, os.W_OK):
        raise InputError(f"{path} is read-only. Make it writable, or choose another --out.")
    # The deepest first, so that the message names the open file and not the folder around it.
    for entry in sorted([target, *target.rglob("*")], reverse=True):
        if _is_held(entry):
            raise InputError(
                f"Cannot replace {path}: {entry} is open in another program, or you may not move it. "
                "Close it (in QGIS or Excel, for example), or choose another --out."
            )


def _is_held(entry: Path) -> bool:
    """Renaming a thing to its own name moves nothing, yet Windows refuses it as it would the real move."""
    try:
        disk.retry(partial(entry.rename, entry), disk.BRIEF)
    except OSError as error:
        return disk.in_use(error)
    return False


def _allows_long_paths(folder: Path) -> bool:
    try:
        (folder / ("x" * max(WINDOWS_PATH_LIMIT - len(str(folder)), 1))).touch()
    except OSError:
        return False
    return True


def _is_desktop_file(entry: Path) -> bool:
    return entry.is_file() and (entry.name.lower() in _DESKTOP_FILES or entry.name.startswith(_APPLE_DOUBLE))


# The workspace.

_PREFIX = ".geosynth-"
_TAG_LETTERS = 8
# A workspace exists for a moment before it is locked.
_SECONDS_TO_LOCK = 60
_OTHERS = stat.S_IRWXG | stat.S_IRWXO
# Old versions of filelock raise the second on a disk without locks. Its `Timeout` is an OSError.
_NOT_LOCKED = (OSError, NotImplementedError)


def refused_folder(target: Path) -> Path:
    """Where a refused run leaves its evidence, if `target` holds a release that it must not harm."""
    return target.with_name(f"{target.name}-refused")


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


# Filling a workspace, and delivering what is in it.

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
    _check_replaceable_file(target, target, overwrite)
    file.replace(target)


def _vacate(work: Workspace, overwrite: bool) -> None:
    target = work.target
    _check_replaceable_folder(target, target, overwrite)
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
