"""One `paper` run on all cores, beside as many separate runs as there are cores."""

import sys
import time
from contextlib import ExitStack

from benchmarks.learner_rounds import medians, serve, worker
from benchmarks.rows import Row
from kiss_lab.runners.in_process import Network
from kiss_lab.runners.learning_pool import usable_cores
from kiss_lab.runs.plan import plan_run

NODES, SLOTS = 15, 10


def all_cores_row() -> Row:
    cores, network = usable_cores(), _learning_network()
    with ExitStack() as stack:
        runs = [stack.enter_context(worker(sys.executable, "-m", __name__)) for _ in range(cores)]

        def side_by_side() -> float:
            for run in runs:
                run.ask()
            return sum(run.answer() for run in runs)

        stack.enter_context(network.on_threads(cores))
        rates = medians({"one": lambda: _slots_per_second(network), "many": side_by_side})
    name = f"paper run of {NODES} nodes on {cores} cores"
    return Row(name, rates["one"], "slots/s", f"{cores} separate runs", rates["many"])


def _learning_network() -> Network:
    given = {"preset": "paper", "nodes": NODES, "seed": 1, "learner": {"epsilon": 0.0}}
    network = Network(plan_run(given | {"slots": 10**6}))
    while not network.stations[0].updates:
        network.step()
    return network


def _slots_per_second(network: Network) -> float:
    started = time.perf_counter()
    for _ in range(SLOTS):
        network.step()
    return SLOTS / (time.perf_counter() - started)


def main() -> None:
    network = _learning_network()
    serve(lambda: _slots_per_second(network))


if __name__ == "__main__":
    main()
