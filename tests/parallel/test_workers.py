"""Work in other processes gives the same files, and leaves nothing behind when it fails."""

import filecmp
import os
import re
import subprocess
import sys
import time
from functools import partial

import geopandas as gpd
import psutil
import pytest

import geosynth
from geosynth.parallel import executor
from geosynth.report.page import render
from tests.town import AREA, MARKS, town

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")


@pytest.mark.slow
def test_a_release_is_the_same_from_processes(tmp_path, monkeypatch):
    monkeypatch.setattr(executor, "WORTH_PROCESSES", 0)
    monkeypatch.setattr("geosynth.audit.assess.RECORDS_PER_TASK", 1)
    monkeypatch.setattr("geosynth.pipeline.publishing.ROWS_AT_ONCE", 70)  # only in this process
    centre = AREA.buffer(1).envelope.iloc[0].centroid.buffer(1500)
    zones = gpd.GeoDataFrame(
        {"zone": ["in", "out"]}, geometry=[centre, AREA.union_all() - centre], crs=AREA.crs
    )
    options = {**MARKS, "zones": zones, "by_place": {"zone": (zones, "zone")}, "replicates": 3, "draws": 20}
    for workers in 1, 2:
        audit = geosynth.run(town(300), AREA, out=tmp_path / str(workers), workers=workers, seed=2, **options)
    assert "Each record has a location, sex, tenure, age and zone." in " ".join(str(audit).split())
    # A run draws most of its report before the fitted map exists, which must change nothing.
    assert (tmp_path / "2/confidential/report.html").read_text(encoding="utf-8") == render(audit._report)
    # Rows that are written 70 at a time give the same table in other bytes, and so another checksum.
    pages = ((tmp_path / name / "confidential/report.html").read_text(encoding="utf-8") for name in "12")
    assert len({re.sub("SHA-256: [0-9a-f]{64}", "", page) for page in pages}) == 1
    files = [
        "public/README.md",
        *(f"confidential/{name}" for name in ("metrics.json", "risk.gpkg", "differences.gpkg")),
        *(f"confidential/{name}.tif" for name in ("intensity_sd", "exceedance_by_label", "marks")),
    ]
    assert filecmp.cmpfiles(tmp_path / "1", tmp_path / "2", files, shallow=False)[0] == files
    one, two = (gpd.read_file(tmp_path / name / "public/synthetic.gpkg", layer="synthetic") for name in "12")
    assert len(one) == 900 and one.equals(two)


@pytest.mark.slow
def test_ready_workers_take_small_work_and_outlive_bad_input():
    assert executor.Executor.for_records(10, 2).count == 1
    with pytest.raises(geosynth.InputError), executor.ready_workers(2):
        assert executor.Executor.for_records(10, 2).count == 2
        raise geosynth.InputError
    assert executor.Executor.for_records(10, 2).count == 1
    assert any(executor.Executor(2).in_order("", [lambda: "geosynth.pipeline.release" in sys.modules] * 20))


def test_a_workers_error_reaches_the_caller():
    with executor.Executor(2).meanwhile(partial(int, "x")) as result, pytest.raises(ValueError, match="'x'"):
        result()


def test_leaving_early_stops_the_worker(tmp_path):
    def endless():
        (tmp_path / "part").write_text(str(psutil.Process().pid))
        (tmp_path / "part").rename(tmp_path / "pid")
        time.sleep(300)

    with pytest.raises(KeyboardInterrupt), executor.Executor(2).meanwhile(endless):
        for _ in range(6000):
            if (tmp_path / "pid").exists():
                raise KeyboardInterrupt
            time.sleep(0.02)
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


def test_a_killed_worker_gets_a_message():
    with pytest.raises(geosynth.InputError, match=r"was killed.*--workers"):
        executor.Executor(2).in_order("", [partial(os._exit, 9)])


@pytest.mark.skipif(os.name != "posix", reason="closes the streams in a shell")
def test_workers_start_without_a_console():
    script = (
        "import sys; from geosynth.parallel.executor import Executor;"
        "results = Executor(2).in_order('', [int]);"
        "sys.exit(0 if (results, sys.stdout, sys.stderr) == ([0], None, None) else 7)"
    )
    assert subprocess.call(["sh", "-c", '"$0" -c "$1" >&- 2>&-', sys.executable, script]) == 0


def test_a_program_that_embeds_python_is_not_started_as_a_worker(monkeypatch):
    monkeypatch.setattr(sys, "executable", "C:/QGIS/bin/qgis-bin.exe")
    assert executor.Executor(2).in_order("", [os.getpid]) == [os.getpid()]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="names a pipe as a file")
def test_settings_from_a_pipe_are_not_lost_to_the_workers_head_start(tmp_path):
    command = [sys.executable, "-m", "geosynth", "run", "none.csv", "--settings", "/dev/stdin"]
    command += ["--out", tmp_path / "release"]
    done = subprocess.run(command, input="epsilon = 0.001", capture_output=True, text=True)
    assert done.returncode == 2 and "--epsilon must lie" in done.stderr
