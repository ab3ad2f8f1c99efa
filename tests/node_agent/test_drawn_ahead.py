import numpy as np
import pytest

from node_agent.drawn_ahead import DrawnAhead


@pytest.mark.parametrize("kind", ["random", "standard_normal"])
def test_blocks_give_the_numbers_and_the_state_of_single_draws(kind):
    single, rng = np.random.default_rng(1), np.random.default_rng(1)
    ahead = DrawnAhead(rng, getattr(rng, kind))
    for count in 0, 1, 127, 128, 129, 5000:
        expected = [getattr(single, kind)() for _ in range(count)]
        assert [ahead.next() for _ in range(count)] == expected
        ahead.give_back()
        assert rng.bit_generator.state == single.bit_generator.state
