"""All that a host needs in order to run a stateful file, as JSON. docs/export.md explains it."""

from itertools import accumulate
from typing import Any

from node_agent.exported.description import DESCRIPTION_FORMAT, Description
from node_agent.exported.host import sensing_for_hosts
from node_agent.exported.stateful import StatefulGraph
from slot_protocol import Result

_PROCEDURE = [
    "Call the model once before each slot, also before a slot that the radio goes on to miss.",
    "Transmit if `transmit` is true. Otherwise sense.",
    "Take a frame off the queue when it is acknowledged.",
]
_GIVING_UP = (
    "To match the node that was trained, also give a frame up when it has failed "
    "`max_retries` + 1 times."
)


def stateful_description(about: Description, built: StatefulGraph) -> dict[str, Any]:
    state, noise = sum(built.state_parts.values()), sum(built.noise_parts.values())
    return {
        "format": DESCRIPTION_FORMAT,
        "format_version": about.format_version,
        "stateful": True,
        "formulation": about.formulation,
        "procedure": [*_PROCEDURE, _GIVING_UP] if about.mac.drop_at_retry_limit else _PROCEDURE,
        "inputs": {
            "state": _vector("float32", state, "Zeros at the start, then the last `next_state`."),
            "result": _vector("int64", 1, "The last slot's result, and MISSED at the start."),
            "buffer": _vector("int64", 1, "1 if a frame is waiting, else 0."),
            "noise": _vector("float32", noise, "Fresh standard normal values for each call."),
        },
        "outputs": {
            "transmit": _vector("bool", 1, "Whether to transmit in the coming slot."),
            "next_state": _vector("float32", state, "The `state` of the next call."),
        },
        "results": {result.name: result.value for result in Result},
        "sensing": sensing_for_hosts(about),
        "max_retries": about.mac.max_retries,
        "drop_at_retry_limit": about.mac.drop_at_retry_limit,
        "state_parts": _spans(built.state_parts),
        "noise_parts": _spans(built.noise_parts),
        "columns": [{"name": name, "meaning": text} for name, text in about.features.items()],
        "settings": about.model_dump(mode="json", exclude={"parameters"}),
    }


def _vector(element_type: str, size: int, meaning: str) -> dict[str, Any]:
    return {"type": element_type, "shape": [size], "meaning": meaning}


def _spans(sizes: dict[str, int]) -> dict[str, dict[str, int]]:
    ends = zip(sizes.items(), accumulate(sizes.values()), strict=True)
    return {name: {"start": end - size, "end": end} for (name, size), end in ends}
