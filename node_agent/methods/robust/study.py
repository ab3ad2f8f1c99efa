"""What the scheduler and the predictor have learned, told by what they do.

The meaning of a cell is in the weights, so the cases are things that happened to the node.
"""

from collections import defaultdict, deque
from collections.abc import Mapping

import numpy as np

from node_agent.exported.study import Finding, Study
from node_agent.exported.table import ENOUGH_VISITS, bin_of
from node_agent.learner.layout import Floats
from node_agent.methods.robust.predictor import FEATURES
from node_agent.methods.robust.weights import PHASE_CELLS
from node_agent.settings import NodeSettings
from node_agent.types import ACK, COLLISION, IDLE, MISSED, NO_ACK, SUCCESS
from slot_protocol import Result

_EARLIER = {
    ACK: "its frame got through",
    NO_ACK: "its frame failed",
    SUCCESS: "it heard a success",
    COLLISION: "it heard a collision",
    IDLE: "it heard nothing",
    MISSED: "it was not there",
}
_HELD_FROM = (0, 1, 2, 4, 8, 16, 32, 64, 128)
_HELD = ["0", "1", *(f"{n}-{2 * n - 1}" for n in _HELD_FROM[2:-1]), f"{_HELD_FROM[-1]}+"]
_FORECASTS = ["0-20%", "20-40%", "40-60%", "60-80%", "80-100%"]
_SENDS = "Transmit probability"


class RobustStudy(Study):
    def __init__(self, settings: NodeSettings) -> None:
        cycle, self._lags = settings.robust.cycle, settings.network.history
        self._has_predictor = settings.robust.predictor
        self._results = defaultdict[str, deque[Result]](lambda: deque([MISSED] * cycle, cycle))
        self._by_earlier = np.zeros((len(Result), 2))
        self._by_held = np.zeros((2, len(_HELD), 2))  # in another phase, and in its own
        self._by_forecast = np.zeros((len(_FORECASTS), 2))
        self._by_lag = np.zeros((self._lags, 2))  # oldest first
        self._slots = self._passed = 0
        self._forecast_sum = 0.0
        self._last_forecast: dict[str, int] = {}

    def add(
        self, node_id: str, memory: Mapping[str, Floats], has_frame: bool, result: Result
    ) -> None:
        results, passed = self._results[node_id], self._has_predictor and bool(memory["passing"][0])
        if has_frame and not passed:
            decision = 1, result is ACK or result is NO_ACK
            held = bin_of(_HELD_FROM, int((memory["phases"][::PHASE_CELLS] > 1 / 2).sum()))
            self._by_earlier[results[0]] += decision
            self._by_held[int(memory["mine"][0] > 1 / 2), held] += decision
        results.append(result)
        if not self._has_predictor:
            return
        spoilt = memory["history"][:: len(FEATURES)]
        if spoilt[-1] and node_id in self._last_forecast:  # 0 if the node could not tell
            self._by_forecast[self._last_forecast[node_id]] += 1, spoilt[-1] > 0
        forecast = 1 - float(memory["clear"][0])
        self._last_forecast[node_id] = min(int(forecast * len(_FORECASTS)), len(_FORECASTS) - 1)
        self._by_lag[spoilt > 0] += 1, forecast
        self._slots, self._passed = self._slots + 1, self._passed + passed
        self._forecast_sum += forecast

    def findings(self) -> list[Finding]:
        held, (other, own) = "Phases that it holds", self._by_held
        scheduler = [
            Finding(
                "The scheduler, by its memory",
                _SENDS,
                "One cycle earlier",
                list(_EARLIER.values()),
                self._by_earlier[list(_EARLIER)],
                "These count the slots that had a frame waiting and were not passed over.",
            ),
            Finding("The scheduler, in a phase that it holds", _SENDS, held, _HELD, own),
            Finding("The scheduler, in any other phase", _SENDS, held, _HELD, other),
        ]
        return scheduler + self._of_the_predictor() if self._has_predictor else scheduler

    def _of_the_predictor(self) -> list[Finding]:
        by_lag = self._by_lag[::-1]
        means = np.where(
            by_lag[:, 0] >= ENOUGH_VISITS, by_lag[:, 1] / np.maximum(by_lag[:, 0], 1), 0
        )
        usual = np.median(means)
        high = (usual + means.max()) / 2
        peaks = [str(lag + 1) for lag in np.flatnonzero(means > high)]
        remark = f"Its mean forecast is {self._forecast_sum / self._slots:.1%}. " + (
            f"After a spoilt slot it is mostly {usual:.1%}, and above {high:.1%} this many "
            f"slots later: {', '.join(peaks)}."
            if peaks
            else "Too few slots were spoilt to show what it makes of one."
        )
        return [
            Finding(
                "The predictor, against what came",
                "Share of slots spoilt",
                "Forecast of being spoilt",
                _FORECASTS,
                self._by_forecast,
                f"It passed over {self._passed / self._slots:.1%} of the slots. Another node's "
                "success counts as spoiling a slot that it suspects.",
            ),
            Finding(
                "The predictor, after a spoilt slot",
                "Mean forecast",
                "Slots since then",
                list(range(1, self._lags + 1)),
                by_lag,
                remark,
            ),
        ]
