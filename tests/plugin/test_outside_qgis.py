"""What needs no QGIS: the zip, progress, saved settings, and Windows in a mock."""

import configparser
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest import mock

import pytest

import geosynth
from geosynth import options, progress, qgis_plugin, settings_file
from geosynth.cli import main
from geosynth.cli.qgis_bridge import SHARES, Stages, flags_of, report_of_refusal
from geosynth.qgis_plugin import child
from geosynth.settings_file import TemporaryCopy


def write_zip(path, *flags):
    return main(["qgis-plugin", "--out", str(path), *flags])


def test_the_zip_holds_the_whole_plugin_and_names_this_python(tmp_path, monkeypatch):
    link = tmp_path / "python"
    link.symlink_to(sys.executable)
    monkeypatch.setattr(sys, "executable", str(link))
    assert write_zip(tmp_path / "geosynth.zip") == 0
    with zipfile.ZipFile(tmp_path / "geosynth.zip") as archive:
        packed = {name.removeprefix("geosynth_qgis/"): archive.read(name) for name in archive.namelist()}
    metadata = configparser.ConfigParser()
    metadata.read_string(packed.pop("metadata.txt").decode())
    assert metadata["general"]["version"] == geosynth.__version__ and metadata["general"]["icon"] in packed
    assert json.loads(packed.pop("build.json"))["python"] == str(link)
    files = [file for file in Path(qgis_plugin.__file__).parent.iterdir() if file.is_file()]
    assert packed == {file.name: file.read_bytes() for file in files}
    (tmp_path / "ordinary").touch()
    assert (tmp_path / "geosynth.zip").stat().st_mode == (tmp_path / "ordinary").stat().st_mode


def test_the_zip_replaces_a_file_only_when_told_to_and_only_whole(tmp_path, capsys):
    earlier = tmp_path / "geosynth.zip"
    earlier.write_text("earlier")
    assert write_zip(earlier) == 2 and "--overwrite" in capsys.readouterr().err
    with mock.patch.object(Path, "read_bytes", side_effect=KeyboardInterrupt):
        assert write_zip(earlier, "--overwrite") == 130
    assert earlier.read_text() == "earlier" and list(tmp_path.iterdir()) == [earlier]
    assert write_zip(earlier, "--overwrite") == 0 and zipfile.is_zipfile(earlier)
    assert main(["qgis-plugin"]) == 2


def test_a_listener_hears_of_bars_that_are_not_shown():
    heard = []
    with progress.listening(lambda *step: heard.append(step)):
        assert list(progress.bar("ab", 2, "Drawing")) == ["a", "b"]
        with progress.reporter("Auditing") as report:
            report(3, 7)
    list(progress.bar("c", 1, "Unheard"))
    assert heard == [*(("Drawing", done, 2) for done in range(3)), ("Auditing", 0, 1), ("Auditing", 3, 7)]


@pytest.mark.parametrize("order", [1, -1])
def test_the_percentage_rises_whatever_the_order_of_the_stages(order):
    shown = []
    stages = Stages("run", lambda title, percent: shown.append(percent))
    for title in [*SHARES["run"], "Fitting by region", "A new stage"][::order] * 8:
        for done in range(4):
            stages.advance(title, done, 3)
    assert shown == sorted(shown) and 90 < shown[-1] < 100


def test_a_stage_that_starts_twice_has_not_advanced():
    shown = []
    stages = Stages("evaluate", lambda title, percent: shown.append(percent))
    for done, total in (0, 1), (0, 5), (1, 5), (5, 5):
        stages.advance("Auditing", done, total)
    assert shown == [0, 17, 85]


def test_saved_settings_name_no_temporary_copy():
    area = TemporaryCopy("/private/area.gpkg", "/maps/county.shp")
    settings = options.resolve({"area": area}, options.RUN)
    saved = settings_file.parse(
        settings_file.dump(TemporaryCopy("/private/points.gpkg"), settings, ["area"]), ""
    )
    assert saved == {"points": settings_file.IN_MEMORY, "area": "/maps/county.shp"}
    with pytest.raises(geosynth.InputError, match="layer in QGIS"):
        settings_file.require_files(saved)


def test_only_the_report_that_a_refusal_names_is_offered(tmp_path):
    request = {"command": "run", "out": str(tmp_path / "release")}
    beside = str(tmp_path / "release-refused" / "confidential" / "report.html")
    assert report_of_refusal(request, geosynth.CeilingError(f"Not met. See {beside}")) == beside
    assert report_of_refusal(request, geosynth.CeilingError("Not met. The disk is full.")) is None


def test_on_windows_no_console_opens_and_the_whole_tree_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(child, "WINDOWS", True)
    monkeypatch.setenv("SYSTEMROOT", "/Windows")
    monkeypatch.setenv("OSGEO4W_ROOT", "/QGIS")
    process = mock.MagicMock(pid=77, poll=lambda: None)
    python = Path("/venv/Scripts/python.exe")
    with (
        mock.patch.object(subprocess, "Popen", return_value=process) as start,
        mock.patch.object(subprocess, "run") as run,
    ):
        child._Call(python, tmp_path, {}).finish()
    given = start.call_args.kwargs
    assert given["creationflags"] == 0x08000000 and not {"start_new_session", "shell"} & set(given)
    assert given["env"]["SYSTEMROOT"] == "/Windows" and "OSGEO4W_ROOT" not in given["env"]
    assert given["env"]["PATH"].split(os.pathsep)[0] == str(python.parent)
    assert run.call_args.args[0] == [str(Path("/Windows/System32/taskkill.exe")), "/F", "/T", "/PID", "77"]


def test_a_settings_file_runs_python_only_if_the_dialog_trusts_it(tmp_path):
    (file := tmp_path / "settings.toml").write_text('formulas = ["age ~ I(print(1))"]')
    request = {"command": "run", "settings": str(file), "options": {}}
    with pytest.raises(geosynth.InputError, match="--trust-settings"):
        flags_of(request, {"points": "points.gpkg"})
    assert flags_of(request | {"trust_settings": True}, {"points": "points.gpkg"})["formulas"]
