"""A station on a scripted channel. Run under a release, it saves midway and prints the rest."""

import json
import sys
from pathlib import Path

import numpy as np

from node_agent import NodeSettings, Result
from node_agent.checkpoint import save_checkpoint
from node_agent.station import Station

SLOTS = 160


def live(station, first, last):
    """What the station sent in each slot, and what its policy was told."""
    log, learn = [], station.policy.learn

    def note(step):
        log.append([*step[:3], *step.observation])

    def apply_feedback(result):
        if hasattr(station, "observer"):  # which makes a Step only for a policy that needs one
            station.apply_feedback(result)
            note(station.observer.last_step())
        else:
            station.policy.learn = lambda step: (note(step), learn(step))
            station.settle(result)
            del station.policy.learn

    for slot in range(first, last):
        act, rng = station.act(slot), np.random.default_rng(slot)
        log.append([act.transmit, act.waited, act.offered, act.dropped])
        rivals = min(rng.poisson(0.7), 2)
        result = (Result.NO_ACK if rivals else Result.ACK) if act.transmit else Result(rivals)
        apply_feedback(Result.MISSED if rng.random() < 0.05 else result)
        if station.policy.owed_updates:
            station.train(station.policy.owed_updates)
    return log


if __name__ == "__main__":
    logs = []
    for index, (settings, saved_at) in enumerate(json.loads(sys.argv[1])):
        station = Station("a", 5, NodeSettings(**settings))
        live(station, 0, saved_at)
        if saved_at % 2:
            station.act(saved_at)  # a decision that still waits for its feedback
        save_checkpoint(station, Path(str(index)))
        logs.append(live(station, saved_at, SLOTS))
    print(json.dumps(logs))
