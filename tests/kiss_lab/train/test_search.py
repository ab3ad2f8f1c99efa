"""The search that found the shipped weights."""

import platform
from concurrent.futures import ThreadPoolExecutor

import pytest

from kiss_lab.train.family import draw_network
from kiss_lab.train.search import Search, first_guess
from kiss_lab.train.training import SHIPPED_GENERATIONS, SHIPPED_SEED


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other libraries round otherwise")
def test_it_begins_as_it_did_when_it_found_the_shipped_weights():
    """Any change to the family, the score, the simulator or the search calls for new weights."""
    search = Search(first_guess(SHIPPED_SEED), SHIPPED_GENERATIONS, SHIPPED_SEED, from_scratch=True)
    with ThreadPoolExecutor(2) as pool:
        for _ in range(3):
            search.advance(draw_network, pool)
    assert search.scores == pytest.approx([-2.350303, -1.853559, -1.940731], abs=1e-5)
