"""What needs no QGIS: the zip, progress, saved settings, and Windows in a mock."""

import configparser
import email
import hashlib
import io
import json
import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path
from unittest import mock

import pytest

import geosynth
from geosynth import option_kinds as kinds
from geosynth import options, progress, qgis_plugin, settings_file
from geosynth.cli import main
from geosynth.cli.flags import as_typed
from geosynth.cli.own_wheel import own_wheel
from geosynth.cli.plugin_forms import forms
from geosynth.cli.qgis_bridge import SHARES, Stages, flags_of, report_of_refusal
from geosynth.qgis_plugin import child, installer
from geosynth.settings_file import TemporaryCopy

ROOT = Path(__file__).parents[2]


def write_zip(path, *flags):
    return main(["qgis-plugin", "--out", str(path), *flags])


def unpacked(archive, folder=""):
    with zipfile.ZipFile(archive) as opened:
        return {name.removeprefix(folder): opened.read(name) for name in opened.namelist()}


def test_the_zip_holds_the_whole_plugin_and_nothing_of_this_machine(tmp_path):
    assert write_zip(tmp_path / "geosynth.zip") == write_zip(tmp_path / "again.zip") == 0
    assert (tmp_path / "geosynth.zip").read_bytes() == (tmp_path / "again.zip").read_bytes()
    packed = unpacked(tmp_path / "geosynth.zip", "geosynth_qgis/")
    build = json.loads(packed["build.json"])
    contents = [*packed.values(), *unpacked(io.BytesIO(packed[build["wheel"]])).values()]
    for path in sys.prefix, ROOT / "geosynth", tmp_path:
        assert not any(os.fsencode(path) in content for content in contents)
    assert hashlib.sha256(packed.pop(build["wheel"])).hexdigest() == build["digest"]
    metadata = configparser.ConfigParser()
    metadata.read_string(packed.pop("metadata.txt").decode())
    assert metadata["general"]["version"] == geosynth.__version__ and metadata["general"]["icon"] in packed
    del packed["build.json"]
    files = [file for file in Path(qgis_plugin.__file__).parent.iterdir() if file.is_file()]
    assert packed == {file.name: file.read_bytes() for file in files}
    (tmp_path / "ordinary").touch()
    assert (tmp_path / "geosynth.zip").stat().st_mode == (tmp_path / "ordinary").stat().st_mode


def test_the_wheel_has_the_package_its_data_and_its_requirements():
    packed, project = unpacked(io.BytesIO(own_wheel())), tomllib.loads((ROOT / "pyproject.toml").read_text())
    data = project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"].values()
    source = [one for one in (ROOT / "geosynth").rglob("[!.]*") if one.is_file() and one.suffix != ".pyc"]
    expected = {*data, *(one.relative_to(ROOT).as_posix() for one in source)}
    assert {name for name in packed if name.startswith("geosynth/")} == expected
    info = f"geosynth-{geosynth.__version__}.dist-info"
    assert {row.split(",")[0] for row in packed[f"{info}/RECORD"].decode().splitlines()} == set(packed)
    metadata = email.message_from_bytes(packed[f"{info}/METADATA"])
    assert metadata["Version"] == geosynth.__version__ and "privacy" in metadata.get_all("Provides-Extra")
    assert set(project["project"]["dependencies"]) < set(metadata.get_all("Requires-Dist"))
    assert metadata["Requires-Python"] == ">={}.{}".format(*installer.OLDEST)


def test_no_zip_is_made_of_a_geosynth_that_is_not_installed(tmp_path, capsys):
    with mock.patch("importlib.metadata.distributions", return_value=[]):
        assert write_zip(tmp_path / "geosynth.zip") == 2
    assert "pip install ." in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_new_option_reaches_the_dialog_from_its_declaration_alone(monkeypatch):
    new = options.Option("lanes", "model", ("run",), kinds.WHOLE, "How many there are. See `area`.", 2)
    monkeypatch.setitem(options.OPTIONS, "lanes", new)
    (field,) = (field for field in forms()["run"] if field["name"] == "LANES")
    assert (field["label"], field["widget"], field["advanced"]) == (
        "Lanes: how many there are",
        "whole",
        True,
    )
    assert field["help"] == "How many there are. See AREA. Default: 2."


def test_the_dialog_lacks_only_the_options_of_files_and_clusters():
    for command in "run", "evaluate":
        lacking = set(options.of_command(command)) - {field["key"] for field in forms()[command]}
        assert lacking - {"scheduler"} == {"x", "y", "geometry", "crs", "layer", "encoding"}


@pytest.mark.parametrize(
    "option",
    [one for one in options.OPTIONS.values() if one.example and one.kind.shape != "one"],
    ids=lambda option: option.name,
)
def test_an_options_example_means_the_same_when_it_is_typed_in_the_dialog(option):
    example = option.example[:1] if option.kind.is_list else option.example
    assert option.read(as_typed(option, option.typed_example)) == option.read(example)


@pytest.mark.parametrize("module", ["geosynth.cli.for_qgis.bridge", "geosynth.cli.qgis_bridge"])
def test_a_plugin_of_an_earlier_version_is_still_answered(module, tmp_path):
    request = {"protocol": 1, "step": "plan", "command": "run", "out": "release", "overwrite": False}
    layers = {"points": {"fields": ["name", "sex"], "file": None, "is_part": False}}
    request |= {"settings": None, "options": {"categorical": ["sex"]}, "layers": layers}
    call = child.Call(Path(sys.executable), ["-m", module], tmp_path, json.dumps(request))
    while call.is_running():
        call.next_event()
    call.finish()
    assert call.events["hello"]["protocol"] == 1 and call.events["result"]["fields"] == {"points": ["sex"]}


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


def percentages(titles):
    """Where the job stands at the end of each bar."""
    shown, ends = [], []
    stages = Stages("run", lambda title, percent: shown.append(percent))
    for title in titles:
        for done in range(4):
            stages.advance(title, done, 3)
        ends.append(shown[-1])
    assert shown == sorted(shown)
    return ends


@pytest.mark.parametrize("order", [1, -1])
def test_the_percentage_rises_whatever_the_order_of_the_stages(order):
    assert 90 < percentages([*SHARES["run"], "Fitting by region", "A new stage"][::order] * 8)[-1] < 100


@pytest.mark.parametrize("refit", [[], ["Refitting on half", "Drawing"]], ids=["aside", "in turn"])
@pytest.mark.parametrize("rounds", [1, 2])
def test_every_long_stage_of_a_run_moves_the_percentage_up_to_the_end(refit, rounds):
    titles = ["Fitting", "Drawing", *refit, "Auditing"] * rounds + ["Mapping", "Writing"]
    ends = percentages(titles)
    assert ends[-1] == 99 and ends[-2] > 85
    moves = zip(titles, [0, *ends], ends, strict=False)
    assert all(after > before for title, before, after in moves if title in ("Fitting", "Auditing"))


def test_a_stage_that_starts_twice_has_not_advanced():
    shown = []
    stages = Stages("evaluate", lambda title, percent: shown.append(percent))
    for done, total in (0, 1), (0, 5), (1, 5), (5, 5):
        stages.advance("Auditing", done, total)
    assert shown == [20, 33, 85]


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
        child.Call(python, [], tmp_path).finish()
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
