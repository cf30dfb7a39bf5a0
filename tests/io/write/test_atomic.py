import os
import signal
import subprocess
import sys

import pytest

from geosynth.errors import GeosynthWarning, InputError
from geosynth.io.write.atomic import staged_directory, staged_file
from geosynth.io.write.destination import check_destination, check_file

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, links and permissions")

# Stops while writing or between the swap's two renames, says so, and waits.
CHILD = """
import pathlib, sys
from geosynth.io.write.atomic import staged_directory
def pause():
    print("ready", flush=True)
    sys.stdin.read()
rename = pathlib.Path.rename
def slow_rename(source, target):
    rename(source, target)
    if target.name == "old" and sys.argv[2] == "swapping":
        pause()
pathlib.Path.rename = slow_rename
with staged_directory(sys.argv[1], True) as folder:
    (folder / "public").mkdir()
    (folder / "public" / "file").write_text("child")
    if sys.argv[2] == "writing":
        pause()
"""


def fill(folder, text):
    for name in ("public", "confidential"):
        (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / name / "file").write_text(text)


def holds(release, text):
    return (release / "public/file").read_text() == text and os.listdir(release.parent) == [release.name]


def child(release, moment):
    command = [sys.executable, "-c", CHILD, release, moment]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert process.stdout.readline() == "ready\n"
    return process


@pytest.fixture
def release(tmp_path):
    fill(tmp_path / "out [1]", "earlier")
    return tmp_path / "out [1]"


@pytest.mark.parametrize("exists", [False, True])
def test_nothing_shows_until_the_end(tmp_path, exists):
    out = tmp_path / "deep" / "out"
    if exists:
        out.mkdir(parents=True)
    with staged_directory(out, False) as folder:
        fill(folder, "new")
        assert not (out / "public").exists()
    assert holds(out, "new")


def test_a_release_is_replaced_whole_and_only_on_request(release):
    (release / "public/stale").touch()
    with pytest.raises(InputError, match="--overwrite"):
        check_destination(release, False)
    with staged_directory(release, True) as folder:
        fill(folder, "new")
    assert holds(release, "new") and not (release / "public/stale").exists()


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_leaves_the_earlier_release(release, failure):
    with pytest.raises(failure), staged_directory(release, True) as folder:
        fill(folder, "new")
        raise failure
    assert holds(release, "earlier")


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_run_stopped_in_the_swap_loses_neither_release(release, name):
    with child(release, "swapping") as process:
        process.send_signal(getattr(signal, name))
        assert process.wait() != 0
    with pytest.warns(GeosynthWarning, match="is kept in"):
        check_destination(release, True)
    assert (release / "public/file").read_text() == "earlier"
    assert [file.read_text() for file in release.parent.glob(".*/new/public/file")] == ["child"]


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_stopped_run_is_cleared_up(release, name):
    with child(release, "writing") as process:
        process.send_signal(getattr(signal, name))
        assert process.wait() != 0
    if name == "SIGKILL":
        assert any(entry.startswith(".") for entry in os.listdir(release.parent))
        with pytest.raises(InputError, match="already holds"):
            check_destination(release, False)
    assert holds(release, "earlier")


def test_a_live_run_is_not_cleared_up(release):
    with child(release, "writing") as process:
        check_destination(release, True)
    assert process.returncode == 0 and holds(release, "child")


def test_the_slower_of_two_runs_does_not_replace_the_other(tmp_path):
    with pytest.raises(InputError, match="--overwrite"), staged_directory(tmp_path / "out", False) as slow:
        with staged_directory(tmp_path / "out", False) as quick:
            fill(quick, "quick")
        fill(slow, "slow")
    assert (tmp_path / "out/public/file").read_text() == "quick"
    assert [file.read_text() for file in tmp_path.glob("out-kept-*/public/file")] == ["slow"]


def test_destinations_that_are_refused(release, monkeypatch):
    file = release / "public/file"
    for path, inputs, cause in [
        (release.parent, [], "never replaced"),
        (file, [], "is a file"),
        (file / "below", [], "Cannot write"),
        (release, [release / "confidential/../public/file"], "destroy the input"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_destination(path, True, inputs)
    monkeypatch.chdir(release)
    with pytest.raises(InputError, match="working directory"):
        check_destination(".", True)
    assert holds(release, "earlier")


@posix
def test_a_link_is_followed(release, tmp_path_factory):
    link = tmp_path_factory.mktemp("links") / "link"
    link.symlink_to(release)
    with staged_directory(link, True) as folder:
        fill(folder, "new")
    assert link.is_symlink() and holds(release, "new")


@posix
def test_only_the_confidential_part_is_private(tmp_path):
    before = os.umask(0o027)
    try:
        with staged_directory(tmp_path / "out", False) as folder:
            fill(folder, "new")
            assert folder.parent.stat().st_mode & 0o777 == 0o700
        with staged_file(tmp_path / "out/model", False) as file:
            file.touch()
    finally:
        os.umask(before)
    names = ["", "public", "public/file", "confidential", "confidential/file", "model"]
    modes = [(tmp_path / "out" / name).stat().st_mode & 0o777 for name in names]
    assert modes == [0o750, 0o750, 0o640, 0o700, 0o600, 0o600]


def test_a_single_file(tmp_path):
    model = tmp_path / "model.npz"
    model.write_text("earlier")
    with pytest.raises(InputError, match="--overwrite"):
        check_file(model, False)
    with pytest.raises(InputError, match="destroy the input"):
        check_file(model, True, [model])
    with pytest.raises(RuntimeError), staged_file(model, True) as file:
        file.write_text("half")
        raise RuntimeError
    assert model.read_text() == "earlier"
    with staged_file(model, True) as file:
        file.write_text(file.suffix)
    assert model.read_text() == ".npz" and os.listdir(tmp_path) == ["model.npz"]
