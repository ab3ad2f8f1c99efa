"""An application that sends numbered frames, and keeps account of all that it is told."""

import threading
from collections import Counter

from node_agent.application import connect
from node_agent.application.client import Client

_MOST_AWAITED = 16


class Application(threading.Thread):
    def __init__(self, endpoint: str) -> None:
        super().__init__(daemon=True)
        self.sending = self.listening = True
        self.sent = 0
        self.awaited: set[int] = set()  # the tickets that have had no notice
        self.fates: Counter[str] = Counter()
        self.stray_notices = 0
        self.heard: Counter[tuple[str, bytes]] = Counter()
        self._endpoint = endpoint

    def run(self) -> None:
        with connect(self._endpoint, patience=300) as node:
            while self.listening:
                self._take_turn(node)

    def _take_turn(self, node: Client) -> None:
        while self.sending and len(self.awaited) < _MOST_AWAITED:
            self.awaited.add(node.send(b"%d" % self.sent))
            self.sent += 1
        if frame := node.receive(timeout=0.2):
            self.heard[frame] += 1
        while notice := node.notice(timeout=0):
            self.stray_notices += notice.ticket not in self.awaited
            self.awaited.discard(notice.ticket)
            self.fates[notice.fate.value] += 1
