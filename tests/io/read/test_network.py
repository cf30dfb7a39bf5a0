"""Nothing is fetched, whatever PROJ's settings or a file's contents say."""

import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pyproj
import pytest
import shapely

from tests.cases import layer, people, study, write_raster

BRITISH_GRID = 27700  # Its best link to longitude and latitude is a grid that PROJ would fetch.


@pytest.fixture
def server():
    """An address on this machine that has nothing, and the paths that it was asked for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as mock:
        threading.Thread(target=mock.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        yield f"http://127.0.0.1:{mock.server_port}", asked
        mock.shutdown()


@pytest.mark.slow
def test_no_grid_is_fetched_here_or_in_workers(server, tmp_path):
    address, asked = server
    variables = {
        "PROJ_NETWORK": "ON",
        "PROJ_NETWORK_ENDPOINT": address,
        "PROJ_USER_WRITABLE_DIRECTORY": str(tmp_path),
        "no_proxy": "127.0.0.1",
    }

    def python(*words):
        command = [sys.executable, *map(str, words)]
        return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)

    python("-c", f"import pyproj; pyproj.Transformer.from_crs(4326, {BRITISH_GRID}).transform(52, -1)")
    assert asked, "plain pyproj asks the mock, so it would see a request of ours"
    asked.clear()

    rng = np.random.default_rng(0)
    lonlat = rng.uniform([-1, 52], [-0.95, 52.04], (520, 2))
    layer(shapely.points(lonlat), 4326).to_crs(BRITISH_GRID).to_file(tmp_path / "points.gpkg")
    layer([shapely.box(-1.01, 51.99, -0.94, 52.05)], 4326).to_file(tmp_path / "area.gpkg")
    # Each region's worker takes its own places to the raster's CRS.
    height = write_raster(tmp_path / "height.tif", rng.random((20, 20)), -1.05, 52.1, 0.01, 4326)
    inputs = [tmp_path / "points.gpkg", "--area", tmp_path / "area.gpkg", "--covariates", height]
    flags = "--workers 2 --region-size 500 --finest-scale 120 --replicates 1 --draws 4 --no-membership"
    done = python("-m", "geosynth", "run", *inputs, *flags.split(), "--out", tmp_path / "release")
    assert done.returncode == 0, done.stderr
    assert "520 of 520" in done.stdout and "regions took" in done.stdout
    assert asked == []


@pytest.mark.parametrize("enabled", [True, False])
def test_the_callers_own_setting_is_left_as_it_was(enabled, monkeypatch):
    setting = {"enabled": enabled}
    points = people().to_crs(4326)
    monkeypatch.setattr(pyproj.network, "is_network_enabled", lambda: setting["enabled"])
    monkeypatch.setattr(pyproj.network, "set_network_enabled", lambda value: setting.update(enabled=value))
    study(points)
    assert setting["enabled"] == enabled


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(("kind", "key"), [("link", "href"), ("URL", "url")])
def test_a_link_to_a_crs_is_not_followed(server, tmp_path, monkeypatch, kind, key, last):
    address, asked = server
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    link = {"crs": {"properties": {"type": "proj4", key: f"{address}/crs"}, "type": kind}}
    content = json.loads(people(600).to_json(to_wgs84=True))
    (tmp_path / "points.geojson").write_text(json.dumps(content | link if last else link | content))
    with pytest.raises(ValueError, match="link"):
        study(tmp_path / "points.geojson")
    assert asked == []
