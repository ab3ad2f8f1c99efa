"""The state in a checkpoint of format 1, where the MAC held the formulation, as format 2 has it."""

from dataclasses import asdict

from kiss_base.seeds import random_stream
from node_agent.formulations.base import FormulationContext
from node_agent.formulations.observer import Observer
from node_agent.settings import NodeSettings
from node_agent.types import Action, SlotReport, State
from slot_protocol import Result

_HEARD = {0: Result.IDLE, 1: Result.SUCCESS, -1: Result.COLLISION}


def from_format_1(state: State, settings: NodeSettings) -> State:
    # Format 1 had no such setting, and reading a file must never run code that it names.
    settings = settings.model_copy(update={"formulation": None})
    mac, decision = dict(state["mac"]), state["decision"]
    buffer, channel, _, wait, action = observation = mac.pop("observation")
    # Only the next slot reads this report, and it reads neither `had_frame` nor `dropped`.
    last_slot = SlotReport(
        _HEARD[channel],
        action == Action.TX,
        False,
        bool(buffer),
        False,
        mac.pop("retries"),
        mac.pop("idle"),
    )
    formulation = Observer(FormulationContext(settings, random_stream(0, "", "")), last_slot).save()
    formulation |= {"observation": observation, "own": mac.pop("pacing", {})}
    if settings.mac.pacing.enabled:
        formulation["attributes"]["urgency"] = wait / settings.mac.pacing.scale
    return {key: value for key, value in state.items() if key != "decision"} | {
        "mac": mac | {"last_slot": asdict(last_slot)},
        "formulation": formulation,
        "transmit": None if decision is None else decision == Action.TX,
    }
