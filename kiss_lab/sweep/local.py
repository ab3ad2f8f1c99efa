"""Running jobs on this host. Each has its own process, so a crash takes no other with it."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from kiss_base.logs import configure_logs
from kiss_base.stop import Stop
from kiss_lab.sweep.expansion import Job
from kiss_lab.sweep.worker import Failure, Result, execute

Finishing = Generator[tuple[Job, Result | Failure], None, None]

POLL_S = 0.2


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_locally(
    jobs: Sequence[Job], scratch: Path, keep: bool, at_once: int | None, stop: Stop
) -> Finishing:
    """Yield each job as it ends. Its run folder is then `scratch / job.id`."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    waiting = deque(jobs)
    running: dict[Connection, tuple[Job, BaseProcess]] = {}
    try:
        while (waiting or running) and not stop.requested:
            while waiting and len(running) < (at_once or _usable_cores()):
                job = waiting.popleft()
                reader, writer = context.Pipe(duplex=False)
                child = context.Process(target=_work, args=(job, scratch / job.id, keep, writer))
                child.start()
                writer.close()
                running[reader] = job, child
            for ready in wait(list(running), POLL_S):
                assert isinstance(ready, Connection)
                job, process = running.pop(ready)
                ending = _collect(ready, process)
                # The signal that stops the sweep may have reached its workers too.
                if not (stop.requested and isinstance(ending, Failure)):
                    yield job, ending
    finally:
        for reader, (_, process) in running.items():
            process.kill()
            process.join()
            reader.close()


def _collect(reader: Connection, process: BaseProcess) -> Result | Failure:
    with reader:
        try:
            ending: Result | Failure = reader.recv()
        except (EOFError, OSError):
            process.join()
            code = process.exitcode or 0
            how = f"was killed: {signal.strsignal(-code)}" if code < 0 else f"exited with {code}"
            return Failure(f"its process {how}")
    process.kill()  # a thread that a policy left running would hold it for ever
    process.join()
    return ending


def _work(job: Job, folder: Path, keep: bool, writer: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # what a policy prints is no part of the sweep's result
    configure_logs()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    writer.send(execute(job.given, folder, keep))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
