"""Checks before the work: whether an output may be written to a destination, and whether it can be."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from geosynth.errors import InputError
from geosynth.io.write import disk
from geosynth.io.write.disk import explained
from geosynth.io.write.workspace import clear_abandoned, hidden_name

PUBLIC, CONFIDENTIAL = "public", "confidential"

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
        check_replaceable_folder(path, target, overwrite)
        _check_usable(path, target, LONGEST_IN_RELEASE)


def check_file(path: str | Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """As `check_destination`, for an output that is one file."""
    with explained(path):
        target = _prepare(path, inputs)
        check_replaceable_file(path, target, overwrite)
        _check_usable(path, target, 0)


def refused_folder(target: Path) -> Path:
    """Where a refused run leaves its evidence, if `target` holds a release that it must not harm."""
    return target.with_name(f"{target.name}-refused")


def check_replaceable_folder(path: str | Path, target: Path, overwrite: bool) -> None:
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


def check_replaceable_file(path: str | Path, target: Path, overwrite: bool) -> None:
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
