"""A run as daemons: one emulator process, and one agent process for each node."""

from contextlib import closing

from channel_emulator.recent import Progress
from channel_emulator.trace import TraceFollower
from kiss_base.conditions import Command
from kiss_base.errors import RunError
from kiss_lab.runners.processes import Child
from kiss_lab.runners.supervisor import Supervisor

_EXIT_WAIT_S = 60.0
_END_WAIT_S = 5.0


class DaemonRunner(Supervisor):
    name = Command.RUN
    _agents_dismissed = False

    def conduct(self, sockets: str) -> None:
        endpoint, log = f"{sockets}/channel", self.folder / "emulator.log"
        flags = [f"--bind={endpoint}", f"--out={self.folder}", "--set=emulator.on_timeout=fail"]
        self._emulator = self.start_channel("the emulator", "emulator", flags, log)
        for node in self.plan.nodes:
            self.start_agent(node, endpoint)
        self._heard_at = self.clock()
        with closing(TraceFollower(self.folder)) as self._trace:
            self.wait_until(lambda: not self.running)

    def has_finished(self, child: Child) -> bool:
        if child is self._emulator:
            slot: int = child.latest.get("progress", {}).get("slot", 0)
            return child.process.returncode == 0 and slot >= self.plan.slots
        if self._agents_dismissed:  # an agent logs either event only once its checkpoint is saved
            return "run ended" in child.latest or "agent stopped" in child.latest
        return super().has_finished(child)

    def check_progress(self) -> None:
        emulator = self._emulator
        if emulator.read_log():
            self._heard_at = self.clock()
        if wanted := self.latest_slots.maxlen:
            self.latest_slots.extend(self._trace.new_records(wanted))
        if event := emulator.latest.get("progress"):
            self.on_progress(Progress(*(event[name] for name in Progress._fields)))
        silence = self.clock() - self._heard_at
        # A suspension can cost an agent its connection, and with it the news of the run's end.
        if emulator not in self.running and silence > _END_WAIT_S and not self._agents_dismissed:
            self._agents_dismissed = True
            for agent in self.running:
                agent.process.terminate()
        if self.running and silence > _EXIT_WAIT_S + len(self.agents):
            stuck = self.running[0]
            raise RunError(f"{stuck.name} stopped responding; its log is {stuck.log}")
