"""All that a host needs in order to run a plain file, as JSON. docs/export.md explains it."""

from typing import Any

from node_agent.exported.description import DESCRIPTION_FORMAT, Description
from node_agent.exported.method import method_of_file
from node_agent.exported.rules import EVENTS, mac_rules, transmit_rule
from node_agent.learner.layout import ACTIONS
from node_agent.mac.sensing import SOUNDS_IDLE

_TENSORS = {
    "history": "The last observations, oldest slot first, and zeros before the first slot. "
    "Each is as it stands after its slot.",
    "noise": "Fresh standard normal values for each decision. One draw serves the batch.",
    "q_values": "The value of transmitting, then of sensing.",
}
_PROCEDURE = [
    "Start with the variables in `state` and a history of zeros.",
    "In each slot, with probability `epsilon`, want to transmit with probability `explore_tx`. "
    "Otherwise run the network, and want to transmit unless the second Q-value is the larger.",
    "Transmit if you want to and `may_transmit` is not 0. Otherwise sense.",
    "Set the `events`, each to 0 or 1, and carry out the assignments of `after_slot` in order.",
    "If `frame_done` is not 0, take the frame off the queue. Then take in new frames.",
]
_EXPRESSIONS = (
    "Expressions use real numbers, + - * / %, comparisons, exp, min, max and "
    "where(condition, then, otherwise). They read the `constants`, the `state`, the `events`, "
    "earlier assignments and has_frame, which is 1 if a frame is waiting now, else 0."
)


def host_description(about: Description, takes_noise: bool) -> dict[str, Any]:
    network, width, method = about.network, len(about.features), method_of_file(about)
    mac, own = mac_rules(about.mac), method.host_rules()
    unheard = [result.name.lower() for result in SOUNDS_IDLE[about.mac.sensing]]
    sensing = [rule for event in unheard for rule in (f"idle = idle + {event}", f"{event} = 0")]
    inputs = {"history": _tensor("history", "batch", network.history, width)}
    if takes_noise:
        inputs["noise"] = _tensor("noise", about.noise_size(width))
    columns = [{"name": name, "meaning": meaning} for name, meaning in about.features.items()]
    if method.host_values:
        last_step = "the `value` of each of the `columns`."
        columns = [column | {"value": method.host_values[column["name"]]} for column in columns]
    else:
        last_step = "the `columns`, computed as the `formulation` computes them."
    return {
        "format": DESCRIPTION_FORMAT,
        "format_version": about.format_version,
        "formulation": about.formulation,
        "procedure": [*_PROCEDURE, f"Drop the oldest row of the history, and append {last_step}"],
        "inputs": inputs,
        "outputs": {"q_values": _tensor("q_values", "batch", ACTIONS)},
        "columns": columns,
        "epsilon": about.epsilon,
        "explore_tx": about.explore_tx,
        "expressions": _EXPRESSIONS,
        "events": EVENTS,
        "sensing": sensing_for_hosts(about),
        "constants": mac.constants | own.constants,
        "state": mac.state | own.state,
        "may_transmit": transmit_rule(about.mac),
        "after_slot": [*sensing, *mac.after_slot, *own.after_slot],
        "settings": about.model_dump(mode="json", exclude={"parameters"}),
    }


def sensing_for_hosts(about: Description) -> dict[str, Any]:
    """The results in `taken_for_idle` need not be told from an idle slot."""
    sensing = about.mac.sensing
    return {"kind": sensing, "taken_for_idle": [result.name for result in SOUNDS_IDLE[sensing]]}


def summary_for_people(about: Description) -> dict[str, str]:
    """Entries of the file's metadata. No program reads these."""
    listed = " ".join(
        f"Column {index}, {name}: {meaning}"
        for index, (name, meaning) in enumerate(about.features.items())
    )
    return {
        "kiss.history": f"float32 [batch, history, columns]. {_TENSORS['history']} {listed}",
        "kiss.noise": f"float32, absent with --mean. {_TENSORS['noise']}",
        "kiss.q_values": f"float32 [batch, 2]. {_TENSORS['q_values']} "
        "Transmit unless the second is the larger.",
    }


def _tensor(name: str, *shape: str | int) -> dict[str, Any]:
    return {"type": "float32", "shape": list(shape), "meaning": _TENSORS[name]}
