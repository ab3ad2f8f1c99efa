"""Runs every shape on every instruction set of the extension at argv[1], and prints how many.

A sanitized build fills its scratch memory with NaN, so finite results also show that no stage
reads what it did not write.
"""

import importlib.util
import itertools
import sys

import numpy as np

from tests.node_agent.learner.cases import SHAPES, filled_state, move_arrays
from tests.node_agent.learner.peeking import peek_update

spec = importlib.util.spec_from_file_location("node_agent.learner._fused", sys.argv[1])
sys.modules[spec.name] = extension = importlib.util.module_from_spec(spec)

from node_agent.learner.fused_engine import FusedEngine  # noqa: E402

cases = list(itertools.product(extension.instruction_sets(), SHAPES.values(), (1, 203)))
for instruction_set, case, slots in cases:
    state = move_arrays(filled_state(case, slots, instruction_set=instruction_set), 0)
    engine = FusedEngine(state)
    engine.store([1.0] * state.inputs, 0, 0.5, True)
    peek_update(engine)
    assert engine.train(2) == 2
    assert np.isfinite(engine.q_values()).all()
    state.posterior[0, 0] = np.nan
    assert engine.train(1) == 0
print(len(cases))
