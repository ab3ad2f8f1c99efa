"""The random numbers that a fused engine would use next. Peeking does not use them up."""

import numpy as np

from node_agent.learner.engine import Draws
from node_agent.learner.layout import dropout_count


def peek_update(engine):
    return _peek(engine)[0]


def peek_action(engine):
    """The weights' noise and the dropout factors of `q_values`."""
    draws, dropout = _peek(engine)
    return draws.noise[0], dropout


def _peek(engine):
    state = engine._state
    batch_size, factors = state.settings.batch_size, dropout_count(state.network)
    draws = Draws(
        np.empty_like(state.posterior),
        np.empty((3, batch_size, factors), np.float32),
        np.empty(batch_size, np.int64),
    )
    for_action = np.empty(factors, np.float32)
    engine._kernel.peek_draws(**draws._asdict(), action_dropout=for_action)
    return draws, for_action
