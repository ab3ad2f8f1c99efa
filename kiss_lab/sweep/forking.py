"""A process that imports what a run needs once, and then forks a child for each run.

multiprocessing's own fork server would run the caller's script again in each child, and needs
a socket file, which a long TMPDIR rules out.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import cast

from kiss_base.logs import configure_logs
from kiss_base.notebook import in_notebook
from kiss_lab.runners.processes import blocking
from kiss_lab.sweep.worker import Failure, Result

Work = Callable[[], Result | Failure]

# These reach every process of a terminal's job. The sweep alone acts on them, and ends the rest.
_JOB_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class ForkServer:
    """Runs one job at a time. `connection` is ready to read when that job has ended."""

    def __init__(self) -> None:
        self.connection, theirs = multiprocessing.Pipe()
        # The mask is inherited, which shields the server until it can ignore these signals.
        with theirs, blocking(_JOB_SIGNALS):
            self.process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                stdout=2,  # what a policy prints is no part of the sweep's result
                pass_fds=[theirs.fileno()],
                env=_ONE_THREAD | dict(os.environ),
            )

    def submit(self, work: Work) -> None:
        with suppress(ConnectionError):  # a dead server shows in `collect`
            self.connection.send((work, in_notebook()))

    def collect(self) -> Result | Failure:
        return _receive(self.connection) or _death(self.process.wait())

    def close(self) -> None:
        """End the server, and any job that it is running."""
        self.connection.close()
        self.process.wait()


def serve() -> None:
    for number in _JOB_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _JOB_SIGNALS)
    context = multiprocessing.get_context("fork")
    with Connection(int(sys.argv[1])) as sweep, suppress(EOFError, ConnectionError):
        while True:
            task = sweep.recv()
            reader, writer = context.Pipe(duplex=False)
            child = context.Process(target=_work, args=(*task, writer, sweep))
            child.start()
            writer.close()
            try:
                if sweep in wait([reader, sweep]):  # the sweep has closed its end, or died
                    return
                if (ending := _receive(reader)) is None:
                    child.join()
                sweep.send(ending or _death(child.exitcode or 0))
            finally:
                child.kill()  # a thread that a policy left running would hold it for ever
                child.join()
                reader.close()


def _receive(connection: Connection) -> Result | Failure | None:
    """None if the process at the other end has died."""
    with suppress(EOFError, OSError):
        return cast("Result | Failure", connection.recv())
    return None


def _death(code: int) -> Failure:
    how = f"was killed: {signal.strsignal(-code)}" if code < 0 else f"exited with {code}"
    return Failure(f"its process {how}")


def _work(work: Work, for_notebook: bool, writer: Connection, sweep: Connection) -> None:
    sweep.close()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # so that one run can be ended by hand
    configure_logs(for_notebook=for_notebook)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    ending = work()
    with suppress(OSError):
        sys.stdout.flush()
    writer.send(ending)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
