"""Running jobs on this host. Each has its own process, so a crash takes no other with it."""

from collections import deque
from collections.abc import Generator, Sequence
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path

from kiss_base.stop import Stop
from kiss_lab.runners.learning_pool import usable_cores
from kiss_lab.sweep.expansion import Job
from kiss_lab.sweep.forking import ForkServer
from kiss_lab.sweep.worker import Failure, Result, Saving, execute

Finishing = Generator[tuple[Job, Result | Failure], None, None]

POLL_S = 0.2


def run_locally(
    jobs: Sequence[Job],
    scratch: Path,
    keep: bool,
    at_once: int | None,
    stop: Stop,
    saving: Saving | None = None,
) -> Finishing:
    """Yield each job as it ends. Its run folder is then `scratch / job.id`."""
    waiting = deque(jobs)
    # Fewer runs than cores share them out, unless the user has said how much to do at once.
    threads = 1 if at_once or not jobs else max(1, usable_cores() // len(jobs))
    servers: list[ForkServer] = []
    running: dict[ForkServer, Job] = {}
    try:
        while (waiting or running) and not stop.requested:
            while len(servers) < min(at_once or usable_cores(), len(waiting) + len(running)):
                servers.append(ForkServer())
            for server in servers:
                if waiting and server not in running:
                    job = running[server] = waiting.popleft()
                    task = job.given, scratch / job.id, keep, job.classes, saving
                    server.submit(partial(execute, *task, threads=threads))
            ready = wait([server.connection for server in running], POLL_S)
            for server in [server for server in running if server.connection in ready]:
                job, ending = running.pop(server), server.collect()
                if server.process.returncode is not None:
                    servers.remove(server)
                    server.close()
                # The signal that stops the sweep may have reached its workers too.
                if not (stop.requested and isinstance(ending, Failure)):
                    yield job, ending
    finally:
        for server in servers:
            server.connection.close()  # all of them first, so that they end side by side
        for server in servers:
            server.close()
