"""Nothing that fails after the fit costs it, and no worker outlives the job."""

import os
import re
import signal
import subprocess
import sys
import time
import warnings

import psutil
import pytest

import geosynth
from geosynth.cli import main
from geosynth.parallel.executor import Executor
from geosynth.pipeline import outputs, rasters
from tests.town import AREA, town

QUICK = {"categorical": ["sex"], "finest_scale": 1000, "draws": 4, "replicates": 2, "workers": 1}
SECRET = "480123.5"


def fail(*_, **__):
    raise OverflowError(SECRET)


@pytest.mark.slow
@pytest.mark.parametrize("raster_step", ["posterior_maps", "write_raster"])
def test_a_release_goes_on_without_a_plot_or_the_rasters(tmp_path, monkeypatch, raster_step):
    real, calls = getattr(rasters, raster_step), iter([raster_step == "write_raster"])
    monkeypatch.setattr(
        rasters,
        raster_step,
        lambda *given, **named: (real if next(calls, 0) else fail)(*given, **named),
    )
    monkeypatch.setattr("geosynth.report.charts.counts", fail)
    with pytest.warns(geosynth.GeosynthWarning) as caught:
        geosynth.run(town(80), AREA, out=tmp_path, membership=False, **QUICK)
    said = " ".join(str(warning.message) for warning in caught)
    assert re.search(r"The rasters could not be drawn \(OverflowError\).*geosynth sample", said)
    page = (tmp_path / "confidential/report.html").read_text(encoding="utf-8")
    assert all("real counts" in text and "could not be drawn" in text for text in (said, page))
    assert SECRET not in said + page and not list(tmp_path.rglob("*.tif"))
    assert len(geosynth.load(tmp_path / "confidential/model.geosynth").sample(1)) == 80
    assert (tmp_path / "public/README.md").exists() and (tmp_path / "confidential/release.qgs").exists()


@pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
@pytest.mark.parametrize("error", [MemoryError, ZeroDivisionError])
def test_any_other_failure_after_the_fit_keeps_the_model(tmp_path, monkeypatch, error):
    def stop(*_):
        raise error

    monkeypatch.setattr(outputs, "write_audit", stop)
    with pytest.raises((geosynth.InputError, ZeroDivisionError), match=r"geosynth sample.*is \S+") as caught:
        geosynth.run(town(80), AREA, out=tmp_path / "out", membership=False, **QUICK)
    (kept,) = tmp_path.iterdir()
    assert str(kept) in " ".join([str(caught.value), *getattr(caught.value, "__notes__", [])])
    assert os.name == "nt" or kept.stat().st_mode & 0o077 == 0
    assert main(["sample", str(kept), "--replicates", "2", "--out", str(tmp_path / "out")]) == 0


def test_no_librarys_warning_reaches_the_console(monkeypatch, capfd):
    def warn(*_, **__):
        warnings.warn(f"invalid value {SECRET}", RuntimeWarning, stacklevel=1)
        warnings.warn("One of ours.", geosynth.GeosynthWarning, stacklevel=1)

    monkeypatch.setattr("geosynth.cli.commands.execute", warn)
    assert main(["fit"]) == 0
    assert capfd.readouterr().err == "Warning: One of ours.\n"

    def is_shown():
        with warnings.catch_warnings(record=True) as shown:
            warnings.warn("invalid value", RuntimeWarning, stacklevel=1)
        return bool(shown)

    assert Executor(2).in_order("", [is_shown]) == [False]


def with_workers(tmp_path):
    """The demo in a process group of its own, and its two workers as soon as they exist."""
    command = [sys.executable, "-m", "geosynth", "demo", "--workers", "2", "--out", tmp_path / "out"]
    job = psutil.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(workers := [one for one in job.children() if "--process-name" in one.cmdline()]) < 2:
        assert job.poll() is None
        time.sleep(0.005)
    return job, workers


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
@pytest.mark.parametrize("delay", [0, 0.3])
def test_ctrl_c_as_the_workers_start_prints_one_line(tmp_path, delay):
    job, _ = with_workers(tmp_path)
    time.sleep(delay)
    os.killpg(job.pid, signal.SIGINT)
    assert job.communicate(timeout=120)[1] == "geosynth: interrupted; no unfinished output was written.\n"
    assert job.returncode == 130


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="kills a process")
def test_workers_end_with_a_main_process_that_is_killed(tmp_path):
    job, _ = with_workers(tmp_path)
    time.sleep(1)
    job.kill()
    job.communicate(timeout=60)  # The pipe closes with the last of them. joblib alone would wait 300 seconds.
