"""The course of `kiss train`: start or resume a search, save what it finds, and judge that."""

import hashlib
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import check_writable, exclusive, make_folder, write_atomically
from kiss_base.logs import log
from kiss_base.seeds import random_stream
from kiss_base.stop import stop_on_signals
from kiss_lab.runners.learning_pool import usable_cores
from kiss_lab.terminal.progress import ProgressDisplay
from kiss_lab.train import resuming
from kiss_lab.train.family import draw_network
from kiss_lab.train.figure import progress_png
from kiss_lab.train.late_family import draw_late_network
from kiss_lab.train.network import CANDIDATES
from kiss_lab.train.score import Doubles, measure, score
from kiss_lab.train.search import FAIRNESS_POWER, DrawNetwork, Search, first_guess
from kiss_lab.train.site import Site
from node_agent.methods.robust import weights

# With these, a search from the first guess ends at the shipped weights.
SHIPPED_GENERATIONS, SHIPPED_SEED = 7000, 1
# With these and that seed, a search from the shipped weights ends at those for late feedback.
LATE_GENERATIONS = 800
SITE_GENERATIONS = 200
HELD_OUT_NETWORKS = 96
_SAVE_EVERY_S = 30.0


class Verdict(NamedTuple):
    """Means over networks that the search never met. The last three are of the last window."""

    score: float
    carried: float
    fairness: float
    delay: float


class Trained(NamedTuple):
    weights: Path
    figure: Path
    generations: int
    verdicts: dict[str, tuple[Verdict, Verdict]]  # before and after, on "site" and on "family"


def train(
    site: Site | None,
    out: Path,
    generations: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    *,
    late_feedback: bool = False,
) -> Trained:
    """With no site it repeats a shipped search. Raises KeyboardInterrupt once a stop is saved."""
    figure, progress = out.with_suffix(".png"), out.with_suffix(".resume")
    _check_output(out, figure, progress)
    if seed is None:
        seed = SHIPPED_SEED if site is None or site.seed is None else site.seed
    delay = max(network.channel.feedback_delay for network in site.networks) if site else 0
    if site:
        start, usual = weights.read(site.weights or weights.shipped(delay)), SITE_GENERATIONS
    elif late_feedback:
        start, usual = weights.read(weights.SHIPPED), LATE_GENERATIONS
    else:
        start, usual = first_guess(seed), SHIPPED_GENERATIONS
    generations = generations or usual
    search = Search(start, generations, seed, from_scratch=not (site or late_feedback))
    draws: dict[str, DrawNetwork] = {"site": site.draw} if site else {}
    draws["family"] = draw_late_network if delay or late_feedback else draw_network
    described = repr([site and site.networks, start.tolist(), generations, seed])
    identity = hashlib.sha256(described.encode()).hexdigest()

    make_folder(out.parent)
    lock = out.with_name(f".{out.stem}.lock")
    with (
        exclusive(lock, f"another `kiss train` is writing {out}"),
        ThreadPoolExecutor(jobs or usable_cores()) as pool,
    ):
        try:
            if progress.exists():
                resuming.restore(search, identity, progress)
                log.info("resumed", generation=len(search.scores), of=generations)
            _advance(search, next(iter(draws.values())), pool, identity, progress)
            _write(figure, progress_png(search.scores, generations))
            if len(search.scores) < generations:
                log.warning("stopped; repeat the command to go on", saved=str(progress))
                raise KeyboardInterrupt
            both = start, search.vector
            verdicts = {name: _judge(both, draw, seed, pool) for name, draw in draws.items()}
            _write(out, weights.encode(search.vector))
            progress.unlink()
        finally:
            lock.unlink(missing_ok=True)
    return Trained(out, figure, generations, verdicts)


def _check_output(out: Path, figure: Path, progress: Path) -> None:
    if out.suffix != ".safetensors":
        raise InputError(f"-o {out}: the name must end in .safetensors")
    for path in (out, figure, progress):
        check_writable(path)
    for path in (out,) if progress.exists() else (out, figure):
        if path.exists():
            raise InputError(f"{path} exists, and training never overwrites; choose another -o")


def _write(path: Path, data: bytes) -> None:
    with attempting(f"write {path}", RunError):
        write_atomically(path, data)


def _advance(search: Search, draw: DrawNetwork, pool: Executor, identity: str, path: Path) -> None:
    """To the last generation, or to a signal."""
    with stop_on_signals() as stop, closing(ProgressDisplay("generation", "starting")) as display:
        saved = time.monotonic()
        while len(search.scores) < search.generations and not (stop.requested and search.scores):
            search.advance(draw, pool)
            recent = round(float(np.exp(np.mean(search.scores[-20:]))), 4)
            display.update(len(search.scores), search.generations, score=recent)
            if time.monotonic() - saved > _SAVE_EVERY_S:
                resuming.save(search, identity, path)
                saved = time.monotonic()
        resuming.save(search, identity, path)


def _judge(
    both: tuple[weights.Floats, weights.Floats], draw: DrawNetwork, seed: int, pool: Executor
) -> tuple[Verdict, Verdict]:
    candidates = np.tile(both, (CANDIDATES // 2, 1))

    def trial(index: int) -> Doubles:
        rng = random_stream(seed, "train", f"held out/{index}")
        network = draw(rng, index)
        counts = network.play(candidates, int(rng.integers(2**63)))
        figures = measure(network, counts)
        last = figures.carried[-1], figures.fairness[-1], figures.delay[-1]
        return np.array([score(network, counts, FAIRNESS_POWER), *last])

    means = np.mean(list(pool.map(trial, range(HELD_OUT_NETWORKS))), axis=0)
    means[0] = np.exp(means[0])
    return Verdict(*means[:, 0].tolist()), Verdict(*means[:, 1].tolist())
