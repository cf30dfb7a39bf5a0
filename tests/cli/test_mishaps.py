"""Whole commands on a mocked Windows, without a console, and short of memory."""

import errno
import os
import re
import sys
from pathlib import Path

import pytest

import geosynth
from geosynth.cli import main
from geosynth.io.write import destination, disk, point_layers
from geosynth.model.default import DefaultMethod
from geosynth.pipeline import outputs, saving
from geosynth.pipeline.storage.checkpoint import Checkpoint, default_folder
from tests.town import AREA, fit, town
from tests.windows import Windows

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

MODEL = Path(__file__).parents[1] / "promises" / "default-v1.geosynth"
TINY = {"categorical": ["sex"], "finest_scale": 120, "draws": 4, "workers": 1, "seed": 1}
COMMANDS = ["run", "fit", "sample", "evaluate", "compare"]


@pytest.fixture
def windows(monkeypatch):
    return Windows(monkeypatch)


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """Runs the smallest job of each kind."""
    folder = tmp_path_factory.mktemp("inputs")
    real, other, area = folder / "real.gpkg", folder / "other.gpkg", folder / "area.gpkg"
    for frame, path in (town(80), real), (town(80, seed=1), other), (AREA, area):
        frame.to_file(path)
    fitted = [real, "--area", area, "--finest-scale", 1000, "--draws", 4]
    words = {
        "run": [*fitted, "--replicates", 2, "--no-membership"],
        "fit": fitted,
        "sample": [MODEL, "--replicates", 2],
        "evaluate": [real, other, "--area", area],
        "compare": [
            real,
            "--area",
            area,
            "--scales",
            1000,
            "--draws",
            4,
            "--replicates",
            2,
            "--no-membership",
        ],
    }

    def run(name, out, *more):
        return main([str(word) for word in (name, *words[name], "--workers", 1, "--out", out, *more)])

    return run


@pytest.fixture
def no_work(monkeypatch):
    def fail(*_, **__):
        pytest.fail("the work began")

    for name in (
        "geosynth.pipeline.plan.Plan.announced",
        "geosynth.pipeline.evaluation.prepare",
        "geosynth.pipeline.release.on_disk",
    ):
        monkeypatch.setattr(name, fail)


def earlier_output(name, out):
    file = out if name == "fit" else out / "confidential" / "file"
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("earlier")
    return file


@pytest.mark.parametrize("name", COMMANDS)
def test_an_open_destination_is_refused_before_the_work(command, name, tmp_path, windows, no_work, capsys):
    windows.hold(earlier_output(name, tmp_path / "out"))
    assert command(name, tmp_path / "out", "--overwrite") == 2
    assert "is open in another program" in capsys.readouterr().err


@pytest.mark.parametrize("name", COMMANDS)
def test_a_destination_taken_during_the_work_does_not_cost_it(command, name, tmp_path, monkeypatch, capsys):
    check = destination._check_usable

    def check_and_then_take_it(*arguments):
        check(*arguments)
        earlier_output(name, tmp_path / "out")

    monkeypatch.setattr(destination, "_check_usable", check_and_then_take_it)
    monkeypatch.setattr(outputs, "render", lambda *_: "")  # The plots are slow.
    assert command(name, tmp_path / "out") == 2
    kept = Path(re.search("kept at (.+)", capsys.readouterr().err)[1])
    last = {"fit": "", "compare": "confidential/comparison.html"}.get(name, "confidential/release.qgs")
    assert (kept / last).stat().st_size > 0
    assert sorted(os.listdir(tmp_path)) == ["out", kept.name]


@pytest.mark.parametrize("name", ["run", "fit"])
def test_a_bad_checkpoint_is_refused_before_the_work(command, name, tmp_path, windows, no_work, capsys):
    (tmp_path / "shut").mkdir()
    windows.refuse_mkdir = lambda path: path.parent.name == "shut"
    for folder, cause in ("shut", "another --checkpoint"), ("out/regions", "lies inside"):
        assert command(name, tmp_path / "out", "--checkpoint", tmp_path / folder) == 2
        assert cause in capsys.readouterr().err


def test_python_finds_a_bad_checkpoint_before_the_first_region(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(DefaultMethod, "fit_region", lambda *_: pytest.fail("the work began"))
    with pytest.raises(geosynth.InputError, match="another --checkpoint"):
        fit(town(600), region_size=500, checkpoint=tmp_path / "file")


@pytest.mark.slow
def test_a_run_keeps_its_paths_short_and_its_secrets_private(tmp_path, windows, monkeypatch):
    out, seen, remove = tmp_path / ("long name " * 12).strip(), {}, disk.remove

    def look_and_remove(*paths):
        files = [path for path in tmp_path.glob(".*/**/*") if path.is_file() and path.stat().st_size]
        seen.update({path.relative_to(tmp_path): windows.is_private(path.parent) for path in files})
        return remove(*paths)

    monkeypatch.setattr(disk, "remove", look_and_remove)
    monkeypatch.setattr(outputs, "render", lambda *_: "")
    geosynth.run(town(540), AREA, out=out, **TINY, region_size=500, replicates=2, membership=False)
    assert {".region", ".npy", ".arrow", ".tif", ".gpkg"} <= {path.suffix for path in seen}
    gdals_own = len(".ovr.tmp")
    assert max(len(f"/{path}") for path in seen) + gdals_own <= destination.LONGEST_IN_WORKSPACE
    assert max(len(str(path)) for path in out.rglob("*")) <= len(str(out)) + destination.LONGEST_IN_RELEASE
    shared = {path.name for path, private in seen.items() if not private}
    assert shared - {"trial", "lock"} == set(os.listdir(out / "public"))
    assert [windows.is_private(out / name) for name in ("", "public", "confidential")] == [False, False, True]
    assert os.listdir(tmp_path) == [out.name]


def test_a_draft_that_a_scanner_holds_stays_out_of_the_release(
    command, tmp_path, windows, monkeypatch, capsys
):
    park = point_layers.park

    def park_and_hold(*arguments, **options):
        parked = park(*arguments, **options)
        windows.hold(parked.files[0])
        return parked

    monkeypatch.setattr(point_layers, "park", park_and_hold)
    assert command("sample", tmp_path / "out") == 0
    assert sorted(os.listdir(tmp_path / "out/public")) == [
        "README.md",
        "datapackage.json",
        "map.qgs",
        "synthetic.gpkg",
    ]
    assert "could not be removed" in capsys.readouterr().err


def test_a_checkpoint_in_use_only_warns(tmp_path, windows):
    checkpoint = Checkpoint(tmp_path / "regions").of("inputs")
    checkpoint.keep(0, "first")
    windows.hold(next(tmp_path.rglob("*.region")))
    with pytest.warns(geosynth.GeosynthWarning, match="The job goes on"):
        checkpoint.keep(0, "second")
    assert checkpoint.recall(0) == "first"
    with pytest.warns(geosynth.GeosynthWarning, match="could not be removed"):
        checkpoint.clear()


def test_a_checkpoint_of_the_former_name_is_removed(tmp_path):
    former, out = tmp_path / ".out.geosynth-regions", tmp_path / "out"
    Checkpoint(former).seed()
    Checkpoint(former, "a" * 40).keep(3, "fitted")
    (former / ".b-4.region.geosynth-partial-x").mkdir()
    Checkpoint.of_job(default_folder(out), out)
    assert not os.listdir(tmp_path)


class FullConsole:
    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("stream", [None, FullConsole()], ids=["none", "full"])
def test_a_command_needs_no_console(command, tmp_path, monkeypatch, stream):
    for name in "stdout", "stderr":
        monkeypatch.setattr(sys, name, stream)
    assert [command("sample", tmp_path / "out") for _ in range(2)] == [0, 2]
    assert (tmp_path / "out/public/synthetic.gpkg").exists()


def test_running_out_of_memory_gets_a_message(command, tmp_path, monkeypatch, capsys):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(DefaultMethod, "fit_region", exhaust)
    with pytest.raises(geosynth.InputError, match=r"out of memory.*--workers"):
        fit(town(80))
    monkeypatch.setattr(saving, "input_files", exhaust)
    assert command("evaluate", tmp_path / "out") == 2
    assert "out of memory" in capsys.readouterr().err
