"""A finished output is never lost to what Windows and its virus scanners do, nor is the earlier one."""

import errno
import os
import re
import shutil
import sqlite3
import stat
from contextlib import closing
from pathlib import Path

import pytest

from geosynth.errors import GeosynthWarning, InputError
from geosynth.io.write.atomic import staged_directory, staged_file
from geosynth.io.write.destination import check_destination, check_file
from tests.io.write.test_atomic import fill, holds, posix
from tests.windows import Windows


@pytest.fixture
def windows(monkeypatch):
    return Windows(monkeypatch)


@pytest.fixture
def release(tmp_path):
    fill(tmp_path / "out", "earlier")
    return tmp_path / "out"


def text(folder):
    return (folder / "public/file").read_text()


def kept(error):
    return Path(re.search(r"kept at (.+)", str(error.value))[1])


@pytest.mark.parametrize("held", ["new", "earlier"])
def test_a_scanner_is_waited_for(release, windows, held):
    with staged_directory(release, True) as folder:
        fill(folder, "new")
        windows.hold((folder if held == "new" else release) / "public/file", refusals=8)
    assert holds(release, "new")


@pytest.mark.parametrize("held", ["new", "earlier"])
def test_a_release_that_cannot_take_its_place_is_kept(release, windows, held):
    with (
        pytest.raises(InputError, match="Access is denied") as error,
        staged_directory(release, True) as folder,
    ):
        fill(folder, "new")
        windows.hold((folder if held == "new" else release) / "confidential/file")
    assert (text(kept(error)), text(release)) == ("new", "earlier")
    assert kept(error).name.startswith("out-kept-") == (held == "earlier")
    assert windows.is_private(kept(error) / "confidential") and not windows.is_private(kept(error) / "public")


def test_a_hidden_kept_release_outlives_later_runs_until_it_is_moved(release, windows, tmp_path_factory):
    with pytest.raises(InputError) as error, staged_directory(release, True) as folder:
        fill(folder, "new")
        windows.hold(folder / "public/file")
    windows.close_all()
    with pytest.warns(GeosynthWarning, match="is kept in"), staged_directory(release, True) as folder:
        fill(folder, "newer")
    assert text(kept(error)) == "new"
    shutil.move(kept(error), tmp_path_factory.mktemp("elsewhere"))
    check_destination(release, True)
    assert holds(release, "newer")


@pytest.mark.parametrize("taken", [False, True], ids=["place free", "place taken"])
def test_a_refused_roll_back_loses_neither_release(release, windows, taken):
    with pytest.raises(InputError) as error, staged_directory(release, True) as folder:
        fill(folder, "new")
        windows.refuse_rename = lambda source, target: source != release
    earlier = Path(re.search(r"earlier release is now at (.+)", str(error.value))[1])
    assert (text(kept(error)), text(earlier)) == ("new", "earlier")
    windows.close_all()
    kept(error).rename(release if taken else release.with_name("mine"))
    if taken:
        with pytest.warns(GeosynthWarning, match="earlier release"):
            check_destination(release, True)
    else:
        check_destination(release, True)
    assert text(earlier if taken else release) == "earlier"


@pytest.mark.parametrize("newcomer", ["notes.txt", "public/file"])
def test_an_audit_is_kept_if_something_has_come_to_its_place(tmp_path, newcomer):
    file = tmp_path / "out" / newcomer
    with pytest.raises(InputError) as error, staged_directory(tmp_path / "out", True) as folder:
        (folder / "confidential/report").write_text("audit")
        file.parent.mkdir(parents=True)
        file.touch()
    assert file.exists() and (kept(error) / "confidential/report").read_text() == "audit"


def test_a_file_is_retried_and_then_kept(tmp_path, windows):
    model = tmp_path / "model.geosynth"
    with staged_file(model, False) as file:
        file.write_text("first")
        windows.hold(file, refusals=8)
    assert os.listdir(tmp_path) == [model.name]
    with pytest.raises(InputError) as error, staged_file(model, True) as file:
        file.write_text("second")
        assert windows.is_private(file.parent)
        windows.hold(model)
    assert (model.read_text(), kept(error).read_text()) == ("first", "second")
    assert kept(error).match("model-kept-*.geosynth")


def test_a_refused_chmod_does_not_cost_the_release(release, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    with staged_directory(release, True) as folder:
        fill(folder, "new")
        monkeypatch.setattr(os, "chmod", refuse)
    assert holds(release, "new")


def test_what_cannot_be_removed_is_named_and_goes_at_the_next_run(release, windows):
    def hold_it_once_it_is_replaced(source, target):
        if target == release and source.name == "new":
            windows.hold(source.with_name("old") / "confidential/file")

    with (
        pytest.warns(GeosynthWarning, match="could not be removed"),
        staged_directory(release, True) as folder,
    ):
        fill(folder, "new")
        windows.refuse_rename = hold_it_once_it_is_replaced
    windows.close_all()
    check_destination(release, True)
    assert holds(release, "new")


def test_an_open_release_is_found_without_moving_it(release, windows):
    file = release / "public/file"
    windows.hold(file, refusals=2)
    check_destination(release, True)
    windows.hold(file)
    for check, path in (check_destination, release), (check_file, file):
        with pytest.raises(InputError, match=f"{re.escape(str(file))} is open in another program"):
            check(path, True)
    assert all(source == target for source, target in windows.renames if file.is_relative_to(source))
    assert holds(release, "earlier")


def test_an_unwritable_folder_is_tried_once(tmp_path, windows):
    windows.refuse_mkdir = lambda path: True
    with pytest.raises(InputError, match="Access is denied"):
        check_destination(tmp_path / "out", False)
    assert windows.refused_mkdirs == 1


def test_a_folder_that_allows_no_rename_is_found_first(tmp_path, windows):
    windows.refuse_rename = lambda source, target: True
    with pytest.raises(InputError, match="Access is denied"):
        check_destination(tmp_path / "out", False)
    assert not os.listdir(tmp_path)


@posix
def test_a_path_that_windows_would_refuse_is_found_first(tmp_path, windows, monkeypatch):
    out, touch = tmp_path / ("x" * (240 - len(str(tmp_path)))), Path.touch

    def touch_short(path, **options):
        if len(str(path)) >= 260:
            raise FileNotFoundError(errno.ENOENT, "The system cannot find the path specified")
        touch(path, **options)

    check_destination(out, False)  # Long paths are switched on.
    monkeypatch.setattr(Path, "touch", touch_short)
    with pytest.raises(InputError, match="shorter --out"):
        check_destination(out, False)


@pytest.mark.parametrize("name", [".DS_Store", "Thumbs.db", "desktop.ini", "Desktop.ini", "._public"])
def test_a_file_managers_litter_does_not_count(release, tmp_path_factory, name):
    empty = tmp_path_factory.mktemp("empty")
    for out, overwrite in (release, True), (empty, False):
        (out / name).touch(mode=stat.S_IREAD)
        with staged_directory(out, overwrite) as folder:
            fill(folder, "new")
        assert sorted(os.listdir(out)) == ["confidential", "public"]


def test_workspaces_of_the_former_name_go_once_their_job_is_dead(release):
    swapping, alive = (release.with_name(f".out.geosynth-partial-{name}") for name in ("a", "b"))
    for work in swapping, alive:
        fill(work / "new", "unfinished")
    release.rename(swapping / "old")
    with closing(sqlite3.connect(alive / "lock", isolation_level=None)) as lock:
        lock.execute("BEGIN EXCLUSIVE")
        check_destination(release, True)
        assert alive.exists()
    check_destination(release, True)
    assert holds(release, "earlier")
