"""The installer, with real venv and pip but tiny wheels and no index. See also `in_qgis/installing.py`."""

import os
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from geosynth.cli.own_wheel import zipped
from geosynth.qgis_plugin import installer
from geosynth.qgis_plugin.protocol import JobCancelled, JobError

pytestmark = pytest.mark.skipif(os.name == "nt", reason="The stand-ins for Python are shell scripts.")


def wheel(folder, name, version, modules, requires=""):
    info, file = f"{name}-{version}.dist-info", folder / f"{name}-{version}-py3-none-any.whl"
    files = {
        **{f"{name}/{module}.py": f"VERSION = '{version}'" for module in modules},
        f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requires}",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/RECORD": "",
    }
    folder.mkdir(exist_ok=True)
    file.write_bytes(zipped({path: text.encode() for path, text in files.items()}))
    return file


class Bench:
    def __init__(self, folder):
        self.home, self.packages, self.plugin = (
            folder / "é home",
            folder / "packages #1",
            folder / "[plug-in]",
        )
        self.home.mkdir()
        self.folder, self.percents = folder, [0]
        self.feedback = mock.Mock(
            isCanceled=lambda: False, progress=lambda: self.percents[-1], setProgress=self.percents.append
        )
        modules = ["cli/commands", "cli/qgis_bridge"]
        extra = "Provides-Extra: privacy\nRequires-Dist: opendp; extra == 'privacy'\n"
        self.build = {"wheel": wheel(self.plugin, "geosynth", "0.2", modules, extra).name, "digest": "first"}
        wheel(self.packages, "opendp", "1", ["prelude"])
        wheel(self.packages, "geosynth", "9", modules)  # the stranger's

    def install(self, base=sys.executable, packages=True):
        job = installer.Installer(self.home, self.folder, self.feedback)
        return job.install(base, str(self.packages) if packages else None)

    def stand_in(self, name, script):
        (self.folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.folder / name).chmod(0o700)
        return self.folder / name


@pytest.fixture
def bench(tmp_path, monkeypatch):
    made = Bench(tmp_path)
    monkeypatch.setattr(installer, "built_with", lambda: made.build)
    monkeypatch.setattr(installer, "__file__", str(made.plugin / "installer.py"))
    for name in [name for name in os.environ if name.startswith("PIP_") or name.upper().endswith("_PROXY")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    return made


@pytest.mark.slow
def test_the_carried_wheel_is_installed_and_only_a_whole_install_replaces_it(bench, monkeypatch):
    monkeypatch.setenv("PIP_TARGET", str(bench.folder / "elsewhere"))
    assert installer.installed_python(bench.home) is None
    first = bench.install()
    code = "import opendp.prelude, geosynth.cli.commands as ours; print(ours.VERSION)"
    assert subprocess.check_output([first, "-I", "-c", code], text=True).strip() == "0.2"
    assert installer.installed_python(bench.home) == first and not (bench.folder / "elsewhere").exists()
    assert bench.percents == sorted(bench.percents) and bench.percents[-1] == 90

    whole = set(bench.home.iterdir())
    bench.feedback.isCanceled = lambda: (
        bench.feedback.setProgressText.call_args.args == ("Fetching packages",)
    )
    with pytest.raises(JobCancelled):
        bench.install()
    assert installer.installed_python(bench.home) == first and set(bench.home.iterdir()) == whole

    bench.build["digest"], bench.feedback.isCanceled = "second", lambda: False
    assert installer.installed_python(bench.home) is None
    (bench.home / "env-left-by-a-crash").mkdir()
    second = bench.install()
    assert installer.installed_python(bench.home) == second
    assert list(bench.home.glob("env-*")) == [second.parents[1]]


@pytest.mark.slow
def test_with_no_network_it_says_so_and_leaves_nothing(bench, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("PIP_INDEX_URL", f"http://127.0.0.1:{closed.getsockname()[1]}/simple")
        monkeypatch.setenv("PIP_RETRIES", "1")
        with pytest.raises(
            JobError, match=r"could not be fetched\. Check the network.* Nothing was installed"
        ):
            bench.install(packages=False)
    assert not list(bench.home.iterdir())


def test_a_python_that_is_old_broken_or_missing_is_refused(bench, monkeypatch):
    unfit = [bench.stand_in("old", "echo 3 10"), bench.stand_in("broken", "exit 1"), bench.plugin]
    monkeypatch.setattr(installer, "candidates", lambda: unfit)
    for base in None, str(unfit[0]):
        with pytest.raises(JobError, match=r"No suitable Python was found.* 3\.11 or later.* python\.org"):
            bench.install(base)
    with pytest.raises(JobError, match="There is no Python at"):
        bench.install(str(bench.folder / "gone"))
    assert not list(bench.home.iterdir())


@pytest.mark.parametrize(
    ("versions", "chosen"), [(["3 99", "3 9", "3 12"], "3 12"), (["3 9", "3 99"], "3 99")]
)
def test_a_tested_python_goes_before_a_later_one(bench, monkeypatch, versions, chosen):
    script = 'case "$*" in *"-m venv"*) echo No space left on device; exit 1;; *) echo {};; esac'
    pythons = [bench.stand_in(version, script.format(version)) for version in versions]
    monkeypatch.setattr(installer, "candidates", lambda: pythons)
    with pytest.raises(JobError, match="The disk is full"):
        bench.install(None)
    assert bench.feedback.setProgressText.call_args.args[0].endswith(chosen) and not list(
        bench.home.iterdir()
    )


def test_pythons_are_sought_where_installers_put_them_and_qgiss_own_comes_last(tmp_path, monkeypatch):
    names = ["Programs/Python/Python313/python.exe", "bin/python3.12", "qgis/bin/python3"]
    for name in [*names, "bin/python3-config", "here/python"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    monkeypatch.setenv("PATH", os.pathsep.join([".", str(tmp_path / "qgis" / "bin"), str(tmp_path / "bin")]))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "qgis"))
    found = [one for one in map(Path.absolute, installer.candidates()) if tmp_path in one.parents]
    assert found == [tmp_path / name for name in names]
