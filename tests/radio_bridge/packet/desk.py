"""Hosts with LoRa boards, in virtual time. Only the serial lines are not the real ones."""

import math
import random

from radio_bridge.packet.duty_cycle import DutyCycle
from radio_bridge.packet.radio import assemble
from radio_bridge.packet.transceiver import Transceiver
from radio_bridge.settings import BridgeSettings
from radio_bridge.stand_ins.hearing import who_hears_whom
from radio_bridge.stand_ins.meshcore import Boards

FAST = {"modem": "board", "lora": {"frequency_mhz": 869.525, "bandwidth_khz": 500}}


class Host:
    """It is its radio's line and its node. `plan(slot)` gives the frame to send, or None."""

    def __init__(self, desk, name, plan, settings, clock=lambda now: now, **role):
        self.name, self.plan, self.clock, self._desk = name, plan, clock, desk
        self.descriptor, self.openings = 0, 1
        self.unread, self.written = b"", []
        self.tamper = lambda data: data
        self.asleep_until = self._due = 0.0
        self.reports, self.lanes = {}, 0
        settings = BridgeSettings(**FAST | settings)
        part = 1 / 2 if role.get("with_node") else 1
        limit = settings.duty_cycle and DutyCycle(settings.duty_cycle, [], lambda *_: None, part)
        self.transceiver = Transceiver(settings, limit)
        rng = random.Random(f"{name} {desk.now}")
        self.radio = assemble(self, self.transceiver, settings, rng, **role)

    def read(self, now):
        data, self.unread = self.unread, b""
        return data

    def write(self, data):
        if data:
            self.written.append((self._desk.now, data))
            self._desk.boards.write(self.name, data, self._desk.now)

    @property
    def wake_at(self):
        return max(0 if self.unread else self._due, self.asleep_until)

    def poll(self):
        now = self.clock(self._desk.now)
        reports = self.radio.poll(now)
        lanes = self.radio.lanes
        if reports:
            opened = min(len(reports), lanes)
            counted = reports[lanes:] if lanes != self.lanes else reports
            self.reports |= {report.slot: report for report in counted}
            self.lanes = lanes
            for ahead in range(lanes - opened, lanes):
                frame = self.plan(reports[-1].slot + 1 + ahead)
                self.radio.act(frame is not None, frame, ahead)
        self._due = self._desk.now + min(self.radio.wake_at - now, 0.1)

    def results(self, since=0):
        return [report.result for slot, report in self.reports.items() if slot >= since]

    @property
    def slot(self):
        return max(self.reports) + 1

    @property
    def sent(self):
        return self._desk.boards.boards[self.name].counts["sent"]

    @property
    def faults(self):
        return self.radio.drops.counts


class Desk:
    def __init__(self, names=("ap", "a", "b"), hidden=()):
        self.now = 0.0
        self.boards = Boards(who_hears_whom(names, hidden), seed=1)
        self.hosts = {}

    def start(self, name, plan=lambda slot: None, settings=None, **role):
        self.hosts[name] = Host(self, name, plan, settings or {}, **role)
        return self.hosts[name]

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            hosts = self.hosts.values()
            soonest = min(self.boards.next_due, *(host.wake_at for host in hosts), math.inf)
            self.now = min(max(soonest, self.now) + 1e-6, end)
            for name, data in self.boards.advance(self.now):
                if (host := self.hosts.get(name)) and host.descriptor is not None:
                    host.unread += host.tamper(data)
            for host in hosts:
                if self.now >= host.wake_at:
                    host.poll()


def every(period, phase, size=0):
    """Sends the slot's number, with random bytes to make up `size`."""

    def plan(slot):
        if slot % period != phase:
            return None
        return slot.to_bytes(4) + random.Random(slot).randbytes(max(size - 4, 0))

    return plan
