"""Running jobs on a Ray cluster. Inputs and results travel as values: no folder is shared."""

import logging
import socket
import tempfile
from collections import deque
from collections.abc import Sequence
from contextlib import chdir
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from kiss_base.errors import InputError, RunError
from kiss_base.files import read_bytes
from kiss_base.stop import Stop, stop_on_signals
from kiss_lab.settings.layers import Layer
from kiss_lab.sweep.expansion import Job
from kiss_lab.sweep.inputs import MAX_INPUT_BYTES, input_files, relocated
from kiss_lab.sweep.local import POLL_S, Finishing
from kiss_lab.sweep.worker import Failure, Result, execute

# The content of each file of a run folder, by its path in the folder.
Packed = dict[str, bytes]

_CONNECT_S = 5.0
_RETRIES_AFTER_A_LOST_WORKER = 2


def check_address(address: str) -> None:
    """Ray itself retries a wrong address for minutes, and takes "local" as an order to start."""
    if address == "auto":
        return
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not (host and port and parts.scheme in ("", "ray")):
        raise InputError(f"--ray {address}: use auto, HOST:PORT or ray://HOST:PORT")
    try:
        socket.create_connection((host, port), _CONNECT_S).close()
    except OSError as error:
        raise RunError(f"no Ray cluster answers at {address}: {error.strerror or error}") from None


def run_on_ray(
    jobs: Sequence[Job], scratch: Path, keep: bool, at_once: int | None, stop: Stop, address: str
) -> Finishing:
    """Yield each job as it ends. With `keep`, its run folder is then `scratch / job.id`."""
    ray, connected_here = _connect(address)
    remote = ray.remote(num_cpus=1, max_retries=_RETRIES_AFTER_A_LOST_WORKER)(_work)
    upload = cache(lambda path: ray.put(read_bytes(path, MAX_INPUT_BYTES)))
    release = version("kiss-mac")
    waiting = deque(jobs)
    running: dict[Any, Job] = {}
    try:
        with stop_on_signals() as signalled:  # ray.init has put in a SIGTERM handler of its own
            while (waiting or running) and not (stop.requested or signalled.requested):
                while waiting and len(running) < (at_once or len(jobs)):
                    job = waiting.popleft()
                    paths = input_files(job.given)
                    given = relocated(job.given, lambda path: _place(path, paths))  # noqa: B023
                    places = [_place(path, paths) for path in paths]
                    task = release, given, keep, job.classes, places, *map(upload, paths)
                    running[remote.remote(*task)] = job
                for reference in ray.wait(list(running), timeout=POLL_S)[0]:
                    job = running.pop(reference)
                    yield job, _collect(ray, reference, scratch / job.id)
    except ConnectionError as error:
        raise RunError(f"lost the Ray cluster at {address}: {_gist(error)}") from None
    finally:
        if connected_here:
            ray.shutdown()  # which also ends this sweep's tasks
        else:
            for reference in running:
                ray.cancel(reference, force=True)


def _connect(address: str) -> tuple[Any, bool]:
    try:
        import ray
    except ImportError:
        raise InputError("--ray needs Ray: in a checkout, pip install '.[ray]'") from None
    if ray.is_initialized():
        return ray, False
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except Exception as error:  # Ray has no common type for these
        raise RunError(f"cannot use the Ray cluster at {address}: {_gist(error)}") from None
    return ray, True


def _place(path: Path, among: list[Path]) -> Path:
    """Where an input goes, from a worker's folder. Two of one name must not meet."""
    return Path("inputs", str(among.index(path)), path.name)


def _collect(ray: Any, reference: Any, folder: Path) -> Result | Failure:
    try:
        returned: tuple[Result | Failure, Packed] = ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        return Failure(f"on the cluster: {_gist(error.cause)}")
    except ray.exceptions.RayError as error:
        return Failure(f"on the cluster: {type(error).__name__}: {_gist(error)}")
    ending, packed = returned
    for name, content in packed.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return ending


def _gist(error: BaseException) -> str:
    return " ".join(str(error).split())[:300]


def _work(
    release: str,
    given: Layer,
    keep: bool,
    classes: dict[str, bytes],
    places: list[Path],
    *contents: bytes,
) -> tuple[Result | Failure, Packed]:
    if (installed := version("kiss-mac")) != release:
        return Failure(f"the cluster has kiss-mac {installed}, and this host has {release}"), {}
    with tempfile.TemporaryDirectory(prefix="kiss-") as scratch, chdir(scratch):
        for place, content in zip(places, contents, strict=True):
            place.parent.mkdir(parents=True)
            place.write_bytes(content)
        folder = Path("run")
        ending = execute(given, folder, keep, classes)
        files = filter(Path.is_file, folder.rglob("*")) if keep else ()
        return ending, {str(path.relative_to(folder)): path.read_bytes() for path in files}
