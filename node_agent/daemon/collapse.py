"""What an agent can say of a collapse, from its own results alone."""

from functools import partial

from kiss_base.collapse import ADVISED_PRESET, CollapseWatch, advice
from node_agent.daemon.stations import Stations
from node_agent.settings import NodeSettings


def watch_for_collapse(stations: Stations) -> CollapseWatch:
    def read() -> tuple[int, ...]:
        counts = stations.counters()
        attempts, listened = counts["ack"] + counts["no_ack"], counts["idle"] + counts["success"]
        slots = attempts + listened + counts["collision"]
        return slots, attempts, counts["ack"], counts["collision"]

    return CollapseWatch(read, partial(_explain, stations.first.settings))


def _explain(
    settings: NodeSettings, slots: int, attempts: int, successes: int, collisions: int
) -> tuple[str, str]:
    if settings.mac.sensing != "full":
        cause = (
            f"mac.sensing is {settings.mac.sensing}, so a crowded slot sounds idle, and the nodes "
            "probably send too often. Or the access point is out of reach."
        )
    elif collisions >= (slots - attempts) / 2:
        cause = "Most slots are spoilt, so the nodes send too often, or something jams the channel."
    else:
        cause = (
            "Most slots sound clear, so there are probably nodes that this one cannot hear, or its "
            "radio misses collisions. Or the access point is out of reach."
        )
    return cause, advice(settings.formulation_name == ADVISED_PRESET)
