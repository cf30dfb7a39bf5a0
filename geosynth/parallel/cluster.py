"""Running tasks on a Dask cluster whose workers come and go."""

import hashlib
import logging
import pickle
import ssl
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.resources import files
from importlib.resources.abc import Traversable
from itertools import islice
from typing import Any

from geosynth.errors import InputError, Note
from geosynth.progress import tell

POLL_SECONDS = 1.0
TASKS_PER_THREAD = 2
# How often a task is sent again after all the workers that it was meant for have gone.
MOST_RESENDS = 3


@dataclass(frozen=True, repr=False)
class _Parcel:
    """A pickled task. It has no repr, since a worker logs the arguments of a task that fails."""

    task: bytes
    code: str


@dataclass(frozen=True)
class _Errand:
    parcel: _Parcel
    workers: frozenset[str]
    resends: int = 0


def on_cluster(address: str, tasks: Iterable[Callable[[], Any]]) -> Generator[Any, None, None]:
    """The results, as they finish. Each task may go only to workers that were examined before it was sent."""
    parcels = (_Parcel(_pickled(task), fingerprint()) for task in tasks)
    running: dict[Future[Any], _Errand] = {}
    all_sent = False
    with connect(address) as client:
        with talking_to(client, address):
            roster = Roster(client, address)
        while running or not all_sent:
            with talking_to(client, address):
                threads = roster.usable()
            if workers := frozenset(threads):
                errands = _recall_stranded(running, workers)
                room = max(TASKS_PER_THREAD * sum(threads.values()) - len(running) - len(errands), 0)
                fresh = [_Errand(parcel, workers) for parcel in islice(parcels, room)]
                all_sent = all_sent or len(fresh) < room
                with talking_to(client, address):
                    running |= {_send(client, errand): errand for errand in errands + fresh}
            elif not running:
                time.sleep(POLL_SECONDS)
            for future in wait(running, POLL_SECONDS, FIRST_COMPLETED).done:
                del running[future]
                yield _result(future, address)


def _pickled(task: Callable[[], Any]) -> bytes:
    import cloudpickle  # It comes with Dask.

    return bytes(cloudpickle.dumps(task))


def _send(client: Any, errand: _Errand) -> Future[Any]:
    """The scheduler gives a lost worker's tasks to the others that are named here, and to no one else."""
    executor = client.get_executor(workers=sorted(errand.workers), allow_other_workers=False, pure=False)
    future: Future[Any] = executor.submit(_run_parcel, errand.parcel)
    return future


def _run_parcel(parcel: _Parcel) -> Any:
    # A worker that restarts at once, at the same address, can slip past the roster.
    if parcel.code != fingerprint():
        raise InputError(f"A Dask worker has restarted with another version of geosynth. {SAME_CODE}")
    return pickle.loads(parcel.task)()


def _recall_stranded(running: dict[Future[Any], _Errand], workers: frozenset[str]) -> list[_Errand]:
    """Take back the tasks whose workers have all gone, to be sent to those that are there now."""
    errands = []
    for future, errand in list(running.items()):
        if errand.workers.isdisjoint(workers) and not future.done():
            if errand.resends == MOST_RESENDS:
                raise _workers_killed()
            future.cancel()
            del running[future]
            errands.append(replace(errand, workers=workers, resends=errand.resends + 1))
    return errands


def _result(future: Future[Any], address: str) -> Any:
    from distributed import KilledWorker

    if future.cancelled():
        raise scheduler_lost(address)
    try:
        return future.result()
    except KilledWorker:
        raise _workers_killed() from None


def _workers_killed() -> InputError:
    return InputError(
        "One Dask worker after another died on the same part of the fit, most likely for lack of memory. "
        f"Give the workers more, or lower --region-size. {RESUME}"
    )


# Reaching a Dask scheduler, and saying why not if that fails.

CONNECT_SECONDS = 20
RESUME = "Then repeat the command: with a checkpoint, the regions that are finished are not fitted again."
TLS_SETTINGS = "distributed.comm.tls.ca-file, distributed.comm.tls.client.cert and its key"
_ENCRYPTED = ("tls://", "wss://")


def encrypted(address: str) -> bool:
    return address.startswith(_ENCRYPTED)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a `distributed.Client`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. From the geosynth folder, run: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(_why_not(address, error)) from None
    try:
        yield client
    finally:
        # A client that is closed while it looks for a lost scheduler logs a long traceback.
        dask_log = logging.getLogger("distributed.client")
        dask_log.addFilter(_without_traceback)
        try:
            client.close()
        finally:
            dask_log.removeFilter(_without_traceback)


def scheduler_lost(address: str) -> InputError:
    return InputError(f"The connection to the Dask scheduler at {address} was lost. Restart it. {RESUME}")


@contextmanager
def talking_to(client: Any, address: str) -> Iterator[None]:
    """Dask has many errors for a scheduler that is gone. A client that has noticed is no longer running."""
    if client.status != "running":
        raise scheduler_lost(address)
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) or client.status != "running":
            raise scheduler_lost(address) from None
        raise


def _without_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


def _why_not(address: str, error: Exception) -> str:
    if isinstance(error, TypeError) and "ssl_context" in str(error):
        return (
            f"{address} needs TLS, but Dask has no certificates here. Set {TLS_SETTINGS} in Dask's settings."
        )
    if isinstance(error, RuntimeError) and "encryption required" in str(error):
        return (
            f"Dask's settings require encryption, and {address} has none. Give --scheduler a tls:// address."
        )
    if isinstance(error, ImportError):
        return (
            f"The scheduler at {address} has a Dask that does not match this one. Install the same on both."
        )
    if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError | ssl.SSLError):
        return f"Dask's TLS certificates cannot be read. Check {TLS_SETTINGS} in Dask's settings."
    if _handshake_failed(error):
        return (
            f"The scheduler at {address} answers, but no TLS connection can be made. Check that it uses TLS, "
            f"and that its certificates belong with {TLS_SETTINGS} in Dask's settings."
        )
    hint = "Dask's TLS certificates" if encrypted(address) else "whether the cluster needs a tls:// address"
    return f"No Dask scheduler answers at {address}. Check --scheduler, and {hint}."


def _handshake_failed(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, ssl.SSLError) or isinstance(getattr(error, "real_error", None), ssl.SSLError):
            return True
        error = error.__cause__ or error.__context__
    return False


# Which of a Dask cluster's workers may be sent records.

# Long enough for a cluster that starts its workers on demand.
WAIT_MINUTES = 5.0
SAME_CODE = "Install the same geosynth there as here, from the same commit, and restart it."


class Roster:
    """A worker is asked for its code when it is first seen, and is used only if that is the same as ours."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._faults: dict[str, str | None] = {}
        self._started = self._warned_of_tls = False
        self._empty_since: float | None = None
        self._demand: Any = None
        self._warn_unless_encrypted(client.scheduler.address)
        self._check_scheduler()

    def usable(self) -> dict[str, int]:
        """The threads of each worker that may be used now. Raises if there has been none for too long."""
        threads: dict[str, int] = self._client.nthreads()
        # A worker that has left is forgotten, since another may come to its address.
        self._faults = {worker: fault for worker, fault in self._faults.items() if worker in threads}
        if newcomers := [worker for worker in threads if worker not in self._faults]:
            self._examine(newcomers)
        usable = {worker: threads[worker] for worker, fault in self._faults.items() if fault is None}
        if usable:
            self._started, self._empty_since, self._demand = True, None, None
        else:
            self._wait_for_workers()
        return usable

    def _check_scheduler(self) -> None:
        """The scheduler unpacks each task, so it needs geosynth too."""
        try:
            answer = self._client.run_on_scheduler(fingerprint)
        except OSError:
            raise
        except Exception as error:
            answer = error
        if fault := _fault(answer):
            raise InputError(f"The Dask scheduler at {self._address} {fault}. {SAME_CODE}")

    def _examine(self, workers: list[str]) -> None:
        for worker, answer in self._client.run(fingerprint, workers=workers, on_error="return").items():
            if isinstance(answer, OSError):
                continue  # It may just have left. If not, it is asked again.
            self._warn_unless_encrypted(worker)
            fault = self._faults[worker] = _fault(answer)
            if fault and not self._started:
                raise InputError(f"The Dask worker at {worker} {fault}. {SAME_CODE}")
            if fault:  # One latecomer should not cost the hours that the others have worked.
                _warn(f"The Dask worker at {worker} {fault}, so it is given no work. {SAME_CODE}")

    def _wait_for_workers(self) -> None:
        kind = "workers with the same geosynth" if self._faults else "workers"
        lack = f"The Dask cluster at {self._address} has no {kind}"
        if self._empty_since is None:
            self._empty_since = time.monotonic()
            _warn(f"{lack}. Waiting up to {WAIT_MINUTES:g} minutes for one.")
            # An adaptive cluster starts workers only while a task waits. This one holds no data.
            self._demand = self._client.submit(int, pure=False)
        elif time.monotonic() - self._empty_since > 60 * WAIT_MINUTES:
            raise InputError(f"{lack}. Start some with `dask worker`, or leave out --scheduler. {RESUME}")

    def _warn_unless_encrypted(self, address: str) -> None:
        if not encrypted(address) and not self._warned_of_tls:
            self._warned_of_tls = True
            _warn(
                f"The Dask cluster at {self._address} does not use TLS throughout, so confidential records "
                "travel to its workers unencrypted. Set it up for TLS, and give --scheduler a tls:// address."
            )


def _fault(answer: object) -> str | None:
    """What is wrong with a machine that gave this answer, or this error, when asked for its fingerprint."""
    if "No module named 'geosynth'" in str(answer):  # Dask passes it on as a plain Exception.
        return "has no geosynth"
    return None if answer == fingerprint() else "has another version of geosynth"


def _warn(text: str) -> None:
    tell([Note(text, warning=True)])


# Telling whether two machines have the same geosynth. The version number does not change with every edit.


def of_package(package: Traversable) -> str:
    """A hash of the modules' names and text. Git on Windows changes line endings, so those do not count."""
    digest = hashlib.sha256()
    for name, text in sorted(_modules(package, "")):
        digest.update(name.encode() + hashlib.sha256(text.replace(b"\r\n", b"\n")).digest())
    return digest.hexdigest()


def _modules(folder: Traversable, prefix: str) -> Iterator[tuple[str, bytes]]:
    for entry in folder.iterdir():
        if not entry.name.removesuffix(".py").isidentifier():
            continue  # Python cannot import it: an editor's backup, for example.
        if entry.is_dir():
            yield from _modules(entry, f"{prefix}{entry.name}/")
        elif entry.name.endswith(".py"):
            yield prefix + entry.name, entry.read_bytes()


# Taken on import, since a process goes on running the code that it loaded when the files are upgraded.
_LOADED = of_package(files("geosynth"))


def fingerprint() -> str:
    """Of the code in this process. Other machines are asked to run it; one that cannot has other code."""
    return _LOADED
