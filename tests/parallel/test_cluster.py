"""Dask clusters that are empty, unencrypted, lost, or that have other code. All are on this machine."""

import shutil
import subprocess
import threading
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from distributed import KilledWorker, LocalCluster, Security

import geosynth
from geosynth import GeosynthWarning, InputError
from geosynth.parallel import cluster as dask_cluster
from geosynth.parallel.cluster import fingerprint
from geosynth.parallel.executor import Executor

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

PACKAGE = Path(geosynth.__file__).parent
# The workers are threads of this process, so tests and tasks share these.
ANSWERS = {}
HOOKS = {}


def answer(dask_worker=None):
    """Stands in for the fingerprint, which would be the same for all threads."""
    found = None if dask_worker is None else ANSWERS.get(getattr(dask_worker, "name", "scheduler"))
    if isinstance(found, Exception):
        raise found
    return found or fingerprint()


def missing(module):
    """As Dask reports a function that a machine cannot import."""
    return Exception(repr(ModuleNotFoundError(f"No module named '{module}'")))


def hook(name):
    return HOOKS[name]()


def worker_name():
    from distributed import get_worker

    return get_worker().name


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.setattr(dask_cluster, "POLL_SECONDS", 0.02)
    monkeypatch.setattr(dask_cluster, "CONNECT_SECONDS", 2)
    clusters = []

    def start(workers, protocol="tcp", **options):
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
        local |= {"worker_dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
        size = {"n_workers": workers, "threads_per_worker": 1, "processes": False}
        clusters.append(LocalCluster(protocol=protocol, **size, **local, **options))
        return clusters[-1]

    yield start
    for cluster in clusters:
        cluster.close()
    ANSWERS.clear()
    HOOKS.clear()


def run(cluster, *tasks):
    return Executor(1, cluster.scheduler_address).in_order("", tasks)


def tasks_received(cluster):
    return cluster.scheduler.n_tasks


def test_a_cluster_without_workers_says_so_and_gives_up(start, monkeypatch):
    monkeypatch.setattr(dask_cluster, "WAIT_MINUTES", 0)
    waiting = pytest.warns(GeosynthWarning, match=r"has no workers\. Waiting")
    with waiting, pytest.raises(InputError, match=r"has no workers\. Start some"):
        run(start(0), int)


def test_an_adaptive_cluster_is_still_woken(start):
    cluster = start(0)
    cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
    with pytest.warns(GeosynthWarning, match="has no workers"):
        assert run(cluster, int) == [0]


def test_losing_every_worker_does_not_hang(start, monkeypatch):
    monkeypatch.setattr(dask_cluster, "WAIT_MINUTES", 0)
    cluster = start(1)
    results = Executor(1, cluster.scheduler_address).each(enumerate([int] * 9))
    next(results)
    cluster.sync(cluster.workers[0].close)
    with pytest.raises(InputError, match="has no workers"):
        list(results)


def test_plain_tcp_draws_a_warning_before_anything_is_sent(start):
    cluster = start(1)
    with pytest.raises(GeosynthWarning, match="does not use TLS"), warnings.catch_warnings():
        warnings.simplefilter("error", GeosynthWarning)
        run(cluster, int)
    assert tasks_received(cluster) == 0


def tls_settings(folder, name):
    """Dask's settings for a cluster whose machines all share one fresh certificate."""
    cert, key = str(folder / f"{name}.pem"), str(folder / f"{name}.key")
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    subprocess.run([*make, "-out", cert, "-keyout", key], check=True, capture_output=True)
    own = {role: {"cert": cert, "key": key} for role in ("client", "scheduler", "worker")}
    return {"distributed.comm.tls.ca-file": cert} | {
        f"distributed.comm.tls.{role}": own[role] for role in own
    }


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make certificates")
def test_tls_needs_the_clusters_certificates_and_then_draws_no_warning(start, tmp_path):
    with dask.config.set(tls_settings(tmp_path, "ours")), warnings.catch_warnings():
        warnings.simplefilter("error", GeosynthWarning)
        cluster = start(1, "tls", security=Security())
        assert run(cluster, int) == [0]
    with dask.config.set(tls_settings(tmp_path, "others")), pytest.raises(InputError, match="no TLS conn"):
        run(cluster, int)


@pytest.mark.parametrize(
    ("settings", "protocol", "cause"),
    [
        ({}, "tls", "no certificates"),
        ({"tls.ca-file": "absent.pem", "tls.client.cert": "absent.pem"}, "tls", "cannot be read"),
        ({"require-encryption": True}, "tcp", "require encryption"),
    ],
)
def test_a_tls_problem_gets_its_real_cause(start, settings, protocol, cause):
    address = start(0).scheduler_address.replace("tcp", protocol)
    settings = {f"distributed.comm.{name}": value for name, value in settings.items()}
    with dask.config.set(settings), pytest.raises(InputError, match=cause):
        Executor(1, address).in_order("", [int])


@pytest.mark.parametrize(
    ("machine", "found", "fault"),
    [
        (1, "other", "worker at .* has another version"),
        (1, missing("geosynth"), "worker at .* has no geosynth"),
        (1, missing("geosynth.parallel.cluster"), "has another version"),
        ("scheduler", missing("geosynth"), "scheduler at .* has no geosynth"),
    ],
)
def test_other_code_is_refused_before_anything_is_sent(start, monkeypatch, machine, found, fault):
    monkeypatch.setattr(dask_cluster, "fingerprint", answer)
    cluster, ANSWERS[machine] = start(2), found
    with pytest.raises(InputError, match=fault):
        run(cluster, int)
    assert tasks_received(cluster) == 0


def test_latecomers_are_examined_and_take_over(start, monkeypatch):
    monkeypatch.setattr(dask_cluster, "fingerprint", answer)
    cluster, ANSWERS[1], gate = start(1), "other", threading.Event()
    HOOKS["held up"] = lambda: gate.wait() and worker_name()
    tasks = [worker_name, *[partial(hook, "held up")] * 8]
    results = Executor(1, cluster.scheduler_address).each(enumerate(tasks))
    try:
        assert next(results) == (0, 0)
        cluster.scale(3)
        cluster.wait_for_workers(3)
        cluster.sync(cluster.workers[0].close, executor_wait=False)
    finally:
        gate.set()
    with pytest.warns(GeosynthWarning, match="another version of geosynth, so it is given no work"):
        assert dict(results) == dict.fromkeys(range(1, 9), 2)


def test_a_task_that_kills_its_workers_gets_a_message(start):
    def die():
        raise KilledWorker("task", SimpleNamespace(address="a worker"), 3)

    HOOKS["die"] = die
    with pytest.raises(InputError, match=r"died.*--region-size"):
        run(start(1), partial(hook, "die"))


def test_a_lost_scheduler_gets_a_message(start):
    cluster = start(1)
    results = Executor(1, cluster.scheduler_address).each(enumerate([int] * 9))
    next(results)
    cluster.close()
    with pytest.raises(InputError, match="was lost"):
        list(results)


def test_the_fingerprint_follows_the_code_and_not_its_line_endings(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "geosynth", ignore=shutil.ignore_patterns("__pycache__"))
    module = copy / "model" / "mcmc" / "hmc.py"
    module.write_bytes(module.read_text(encoding="utf-8").replace("\n", "\r\n").encode())
    (copy / "._errors.py").touch()
    assert dask_cluster.of_package(copy) == fingerprint()
    module.write_bytes(module.read_bytes() + b"STEPS = 1\n")
    assert dask_cluster.of_package(copy) != fingerprint()
