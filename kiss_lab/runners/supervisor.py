"""What the runners that start processes share: the agents, and the loop that watches them all."""

import os
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from kiss_base.awake_clock import AwakeClock
from kiss_base.errors import RunError
from kiss_base.files import make_folder
from kiss_base.logs import log
from kiss_base.socket_folder import socket_folder
from kiss_base.stop import Stop
from kiss_lab.runners.base import OnProgress, Runner
from kiss_lab.runners.processes import Child, supervised
from kiss_lab.runs.folder import SETTINGS_NAME, node_folder, to_toml
from kiss_lab.runs.node_plan import NodePlan
from node_agent.settings.options import unread_option_warnings

_POLL_S = 0.05
# The processes of one run share the processors, so a slow slot is normal.
_TIMEOUT_S = 30.0


class _StoppedError(Exception):
    """A signal asked for the end of the run."""


class Supervisor(Runner):
    """A runner with an agent process for each node. A subclass provides their channel."""

    def run(self, folder: Path, stop: Stop, on_progress: OnProgress) -> None:
        self.folder, self.stop, self.on_progress = folder, stop, on_progress
        self.clock = AwakeClock()
        self.agents: dict[Child, NodePlan] = {}
        with socket_folder() as sockets, supervised() as self.running, suppress(_StoppedError):
            self.conduct(f"ipc://{sockets}")
        self._warn_of_unread_options()

    @abstractmethod
    def conduct(self, sockets: str) -> None:
        """Start the processes, with endpoints under `sockets`, and wait for the run's end."""

    @abstractmethod
    def check_progress(self) -> None:
        """Report how far the run is, or raise RunError if it stands still."""

    def has_finished(self, child: Child) -> bool:
        """Whether a child that has exited did all its work first."""
        return child.process.returncode == 0 and "run ended" in child.latest

    def wait_until(self, reached: Callable[[], bool]) -> None:
        while not reached():
            time.sleep(_POLL_S)
            exited = [child for child in self.running if child.process.poll() is not None]
            # After the polls, as a signal to the whole job may be what ended a child.
            if self.stop.requested:
                raise _StoppedError
            # Agents first: the failure of one is the likelier cause of its channel's.
            for child in sorted(exited, key=lambda child: child not in self.agents):
                child.read_log()
                if not self.has_finished(child):
                    raise RunError(child.exit_reason())
                self.running.remove(child)
            self.check_progress()

    def start_channel(self, name: str, command: str, flags: Sequence[str], log: Path) -> Child:
        """Start `kiss emulator` or `kiss bridge`, whose settings are in the section of its name."""
        flags = [*flags, f"--set={command}.progress_s=0.5"]
        if "timeout_s" not in getattr(self.plan.settings, command).model_fields_set:
            flags.append(f"--set={command}.timeout_s={_TIMEOUT_S}")
        return self._start(name, [command, *flags], self.folder, log)

    def start_agent(self, node: NodePlan, endpoint: str) -> None:
        """The agent gets a settings file of its own, which says nothing of the other nodes."""
        state = node_folder(self.folder, node.node_id)
        make_folder(state)
        own = node.settings.model_dump(mode="json")
        own |= {"seed": self.plan.seed, "agent": self.plan.settings.agent.model_dump(mode="json")}
        (state / SETTINGS_NAME).write_text(to_toml(own), encoding="utf-8")
        command = ["agent", f"--connect={endpoint}", f"--id={node.node_id}", f"--state-dir={state}"]
        agent = self._start(f"agent {node.node_id}", command, state, state / "agent.log")
        self.agents[agent] = node

    def _start(self, name: str, command: list[str], settings_in: Path, log: Path) -> Child:
        if self.stop.requested:
            raise _StoppedError
        flags = [f"--config={settings_in / SETTINGS_NAME}", f"--launcher={os.getpid()}"]
        self.running.append(Child(name, [*command, *flags], log))
        return self.running[-1]

    def _warn_of_unread_options(self) -> None:
        """Each agent logs at its end which options it read. One reader among them is enough."""
        given: set[str] = set()
        read: set[str] = set()
        for agent, node in self.agents.items():
            agent.read_log()
            for event in agent.latest.values():
                if "options_read" in event:
                    given.update(node.settings.options)
                    read.update(event["options_read"])
        for warning in unread_option_warnings(given, read):
            log.warning(warning)
