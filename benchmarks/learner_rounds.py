"""Timings that take turns, so that a slow spell of the machine hits a figure and its baseline."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

ROUNDS = 9

Timing = Callable[[], float]


def medians(timings: Mapping[str, Timing]) -> dict[str, float]:
    """Of ROUNDS rounds, after one to warm up."""
    rounds = [[timing() for timing in timings.values()] for _ in range(1 + ROUNDS)][1:]
    return dict(zip(timings, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def cpu_seconds(work: Callable[[], object], calls: int) -> float:
    """Those of one call. An extra call comes first, to fill the caches again."""
    work()
    start = time.process_time()
    for _ in range(calls):
        work()
    return (time.process_time() - start) / calls


class Worker:
    """A process that answers each line of its input with one timing."""

    def __init__(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin
        assert process.stdout
        self._name, self._requests, self._answers = process.args, process.stdin, process.stdout

    def ask(self) -> None:
        with suppress(BrokenPipeError):  # its end shows in `answer`
            self._requests.write(b"\n")

    def answer(self) -> float:
        if not (line := self._answers.readline()):
            sys.exit(f"{self._name!r} ended before it gave a timing")
        return float(line)

    def __call__(self) -> float:
        self.ask()
        return self.answer()


@contextmanager
def worker(*command: str, env: Mapping[str, str] | None = None) -> Iterator[Worker]:
    pipe = subprocess.PIPE
    with subprocess.Popen(command, bufsize=0, stdin=pipe, stdout=pipe, env=env) as process:
        yield Worker(process)


def serve(timing: Timing) -> None:
    for _ in sys.stdin:
        print(timing(), flush=True)
