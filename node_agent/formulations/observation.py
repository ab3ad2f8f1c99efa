"""The paper's five values, which make up an `Observation` under every formulation."""

from node_agent.types import IDLE, SENSE, SUCCESS, TX, SlotReport
from slot_protocol import Result

PAPER_FEATURES = {
    "buffer": "1 if a frame is waiting, else 0.",
    "channel": "After sensing: 0 idle, 1 success, -1 collision. "
    "After transmitting or missing the slot: -1.",
    "retries": "Failed attempts of the waiting frame. "
    "It returns to 0 when the frame is acknowledged, or dropped at the retry limit.",
    "idle_count": "Slots spent silent with a frame waiting. "
    "It returns to 0 on any transmission, and when the buffer is empty.",
    "action": "The action just taken: 0 transmit, 1 sense or a missed slot.",
}
_CHANNEL = dict.fromkeys(Result, -1) | {IDLE: 0, SUCCESS: 1}


def paper_values(slot: SlotReport, wait: float) -> tuple[int, int, int, float, int]:
    action = TX if slot.sent else SENSE
    return 1 if slot.has_frame else 0, _CHANNEL[slot.result], slot.retries, wait, action
