"""A host of an exported file that knows its JSON description and nothing of kiss-mac."""

import math

import numpy as np
import onnxruntime

FUNCTIONS = {"exp": math.exp, "min": min, "max": max, "where": lambda c, a, b: a if c else b}


class Counters:
    def __init__(self, about):
        self.about = about
        self.names = {"__builtins__": FUNCTIONS} | about["constants"] | about["state"]
        self._after_slot = compile("\n".join(about["after_slot"]), "after_slot", "exec")
        self._row = compile(",".join(each["value"] for each in about["columns"]), "row", "eval")

    def may_transmit(self, has_frame):
        return bool(eval(self.about["may_transmit"], self.names, {"has_frame": has_frame}))

    def after_slot(self, event, had_frame):
        """Whether the frame is done with."""
        self.names |= dict.fromkeys(self.about["events"], 0) | {event: 1, "had_frame": had_frame}
        exec(self._after_slot, self.names)
        return bool(self.names["frame_done"])

    def row(self, has_frame):
        return eval(self._row, self.names, {"has_frame": has_frame})


class SaturatedHost:
    def __init__(self, model, about, rng):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(model, options)
        self._about, self._rng, self._counters = about, rng, Counters(about)
        self._history = np.zeros((1, *about["inputs"]["history"]["shape"][1:]), np.float32)

    def transmits(self):
        about, rng = self._about, self._rng
        if rng.random() < about["epsilon"]:
            wants = rng.random() < about["explore_tx"]
        else:
            noise = rng.standard_normal(about["inputs"]["noise"]["shape"], np.float32)
            inputs = {"history": self._history, "noise": noise}
            transmit, sense = self._session.run(list(about["outputs"]), inputs)[0][0]
            wants = transmit >= sense
        return bool(wants) and self._counters.may_transmit(1)

    def hear(self, event):
        self._counters.after_slot(event, 1)
        self._history[0] = [*self._history[0, 1:], self._counters.row(1)]


def throughput(hosts, slots):
    """Over the second half, on an ideal channel."""
    successes = []
    for _ in range(slots):
        sending = [host.transmits() for host in hosts]
        senders = min(sum(sending), 2)
        for host, sent in zip(hosts, sending, strict=True):
            events = (None, "ack", "no_ack") if sent else ("idle", "success", "collision")
            host.hear(events[senders])
        successes.append(senders == 1)
    return np.mean(successes[slots // 2 :])
