"""Pacing as a host's expressions. Tests hold them to `Pacing`."""

import math

from node_agent.exported.method import Wait
from node_agent.exported.rules import Rules
from node_agent.methods.paced.formulation import HOLDER_URGENCY, MAX_URGENCY
from node_agent.methods.paper.method import PaperMethod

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


class PacedMethod(PaperMethod):
    @property
    def wait(self) -> Wait:
        scale = self.settings.mac.pacing.scale
        return Wait("urgency", "has_frame * scale * urgency", scale, scale * MAX_URGENCY)

    def host_rules(self) -> Rules:
        pacing = self.settings.mac.pacing
        constants = pacing.model_dump(exclude={"enabled", "first_interval", "max_interval"}) | {
            "max_log_interval": math.log(pacing.max_interval),
            "max_urgency": MAX_URGENCY,
            "holder_urgency": HOLDER_URGENCY,
        }
        state = {
            "log_interval": math.log(pacing.first_interval),
            "waited": 0.0,
            "wins": pacing.lone_wins,
            "turn_used": 0,
        }
        return Rules(constants, state, _PACING_RULES)
