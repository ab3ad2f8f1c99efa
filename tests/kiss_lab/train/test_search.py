"""The search that found the shipped weights."""

import platform
from concurrent.futures import ThreadPoolExecutor

import pytest

from kiss_lab.train.family import draw_network
from kiss_lab.train.search import FIRST_ROUND, Search, first_guess
from kiss_lab.train.training import SHIPPED_GENERATIONS, SHIPPED_SEED
from node_agent.methods.robust import weights


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other libraries round otherwise")
@pytest.mark.parametrize(
    ("done", "scores"),
    [(0, [-2.350303, -1.853559, -1.940731]), (FIRST_ROUND, [-0.767993, -0.648971, -0.525416])],
)
def test_each_round_begins_as_it_did_when_it_found_the_shipped_weights(done, scores):
    """Any change to the family, the score, the simulator or the search calls for new weights.

    The shipped weights stand in for those with which the first round ended.
    """
    start = weights.read(weights.SHIPPED) if done else first_guess(SHIPPED_SEED)
    search = Search(start, SHIPPED_GENERATIONS, SHIPPED_SEED, from_scratch=True, scores=[0] * done)
    with ThreadPoolExecutor(2) as pool:
        for _ in scores:
            search.advance(draw_network, pool)
    assert search.scores[done:] == pytest.approx(scores, abs=1e-5)
