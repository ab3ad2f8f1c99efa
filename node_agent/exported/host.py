"""All that a host needs in order to run an exported file, as JSON. docs/onnx.md explains it.

The rules repeat those of the MAC and of the paper and paced formulations, as expressions that
Python and JavaScript read alike. Tests hold the two together. A stateful file is built from the
same expressions.
"""

import math
from typing import Any, NamedTuple

from node_agent.exported.description import DESCRIPTION_FORMAT, Description, noise_size
from node_agent.learner.layout import ACTIONS
from node_agent.mac.settings import PacingSettings
from node_agent.methods.paced.formulation import HOLDER_URGENCY, MAX_URGENCY
from node_agent.settings.plugins import PAPER_LIKE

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
EVENTS = {
    "idle": "The node sensed, and nobody transmitted.",
    "success": "The node sensed, and heard another node's transmission succeed.",
    "collision": "The node sensed, and heard a collision.",
    "ack": "The node transmitted, and was acknowledged.",
    "no_ack": "The node transmitted, and was not acknowledged.",
    "missed": "The node neither sensed nor transmitted. Exactly one of these six is 1.",
    "had_frame": "A frame was waiting when the slot began.",
}

_MAC_RULES = [
    "sent = ack + no_ack",
    "channel = where(idle, 0, where(success, 1, -1))",
    "kept_waiting = had_frame * (1 - sent)",
]
_DROPPING_RULES = [
    "frame_done = had_frame * where(retries >= max_retries, sent, ack)",
    "retries = where(frame_done, 0, retries + had_frame * sent)",
]
_KEEPING_RULES = [
    "frame_done = had_frame * ack",
    "count_ends = had_frame * where(retries >= max_retries, sent, ack)",
    "retries = where(count_ends, 0, retries + had_frame * sent)",
]
_IDLE_COUNT_RULES = ["idle_count = where(kept_waiting, idle_count + 1, 0)"]
_PACING_RULES = [
    "contended = where(turn_used, 0, 1 - missed)",
    "gained = where(turn_used, 0, 1 / (exp(log_interval) + slack))",
    "waited = where(kept_waiting, waited + gained, 0)",
    "rival_win = where(wins < lone_wins, contended * ack, 0)",
    "wins = where(contended * success, 0, wins + rival_win)",
    "evidence = collision + no_ack - idle_weight * idle + win_weight * rival_win",
    "log_interval = log_interval + contended * gain * (evidence - leak * log_interval)",
    "log_interval = min(max(log_interval, 0), max_log_interval)",
    "turn_used = where(ack + success, (turn_used + 1) % turn, 0)",
    "urgency = min(waited + (1 + slack) / (exp(log_interval) + slack), max_urgency)",
    "urgency = where(turn_used, ack * holder_urgency, urgency)",
]
FEATURE_VALUES = {
    "buffer": "has_frame",
    "channel": "channel",
    "retries": "retries",
    "idle_count": "idle_count",
    "urgency": "has_frame * scale * urgency",
    "action": "1 - sent",
}


class HostRules(NamedTuple):
    constants: dict[str, float]
    state: dict[str, float]  # the first values
    may_transmit: str
    after_slot: list[str]


def host_rules(about: Description) -> HostRules:
    mac = about.mac
    constants, state, rules = _paced(mac.pacing) if mac.pacing.enabled else _unpaced()
    conditions = ["(channel == 0)"] if mac.listen_before_talk else []
    conditions += [] if mac.empty_transmissions else ["has_frame"]
    retry_rules = _DROPPING_RULES if mac.drop_at_retry_limit else _KEEPING_RULES
    return HostRules(
        constants={"max_retries": mac.max_retries, **constants},
        state={"channel": -1, "retries": 0, **state},
        may_transmit=" * ".join(conditions) or "1",
        after_slot=[*_MAC_RULES, *retry_rules, *rules],
    )


def host_description(about: Description, takes_noise: bool) -> dict[str, Any]:
    network, width, rules = about.network, len(about.features), host_rules(about)
    inputs = {"history": _tensor("history", "batch", network.history, width)}
    if takes_noise:
        inputs["noise"] = _tensor("noise", noise_size(network, width))
    columns = [{"name": name, "meaning": meaning} for name, meaning in about.features.items()]
    if about.formulation in PAPER_LIKE:
        last_step = "the `value` of each of the `columns`."
        columns = [column | {"value": FEATURE_VALUES[column["name"]]} for column in columns]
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
        **rules._asdict(),
        "settings": about.model_dump(mode="json"),
    }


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


# Constants, the state's first values, and assignments.
_Rules = tuple[dict[str, float], dict[str, float], list[str]]


def _unpaced() -> _Rules:
    return {}, {"idle_count": 0}, _IDLE_COUNT_RULES


def _paced(pacing: PacingSettings) -> _Rules:
    constants = pacing.model_dump(exclude={"enabled", "first_interval", "max_interval"}) | {
        "max_log_interval": math.log(pacing.max_interval),
        "max_urgency": MAX_URGENCY,
        "holder_urgency": HOLDER_URGENCY,
    }
    state = {
        "log_interval": math.log(pacing.first_interval),
        "waited": 0,
        "wins": pacing.lone_wins,
        "turn_used": 0,
    }
    return constants, state, _PACING_RULES
