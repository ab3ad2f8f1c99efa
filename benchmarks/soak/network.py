"""An emulator and its agents, with keys, in a network namespace whose links can be cut."""

import ctypes
import http.client
import os
import shutil
import signal
import subprocess
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from kiss_base.keys import write_key_pair
from kiss_lab.runners.processes import Child

NODES = [str(number) for number in range(10)]
WITH_APPLICATION = NODES[:4]  # the others always have a synthetic frame
EMULATOR = "emulator"
_PORT, _METRICS_PORT = 5555, 9100
_CLONE_NEWNET = 0x40000000


def enter_own_namespace() -> None:
    """Nothing that this process starts can then reach, or be reached from, anywhere else."""
    if not (shutil.which("ip") and shutil.which("nft")):
        raise SystemExit("the soak needs the iproute2 and nftables packages")
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        cause = os.strerror(ctypes.get_errno())
        raise SystemExit(f"the soak needs root, to make a network namespace: {cause}")
    lines = ["link set lo up", *(f"address add {_address(node)}/32 dev lo" for node in NODES)]
    subprocess.run(["ip", "-batch", "-"], input="\n".join(lines), text=True, check=True)


def _address(node: str) -> str:
    """Each node reaches the emulator at an address of its own, which stands for its link."""
    return f"10.77.0.{int(node) + 1}"


class Counters(NamedTuple):
    """Those of the emulator since it started, and of each present node since it joined."""

    slots: float
    late: float
    delivered: dict[str, float]
    missed: dict[str, float]


class Network:
    def __init__(self, folder: Path, children: list[Child], seed: int, slot_ms: float) -> None:
        self.running: dict[str, Child] = {}
        self._folder, self._children = folder, children
        self._seed, self._slot_ms = seed, slot_ms
        (folder / "allowed").mkdir()
        for name in EMULATOR, *NODES:
            write_key_pair(folder, name)
        for node in NODES:
            shutil.copy(folder / f"{node}.key", folder / "allowed")

    def socket_of(self, node: str) -> str:
        return f"tcp://127.0.0.1:{6000 + int(node)}"

    def start(self, name: str) -> None:
        folder = self._folder
        if name == EMULATOR:
            arguments = [
                *("emulator", f"--bind=tcp://0.0.0.0:{_PORT}", f"--allow={folder}/allowed"),
                *(f"--slot-ms={self._slot_ms}", f"--metrics={_METRICS_PORT}"),
                *(f"--runs={folder}/runs", "--keep-age=8m"),
            ]
        else:
            arguments = [
                *("agent", f"--id={name}", "--preset=schedule", f"--state-dir={folder}/{name}"),
                f"--connect=tcp://{_address(name)}:{_PORT}",
                f"--server-key={folder}/{EMULATOR}.key",
                *([f"--app={self.socket_of(name)}"] if name in WITH_APPLICATION else []),
            ]
        arguments += [f"--key={folder}/{name}.key_secret", f"--seed={self._seed}"]
        self.running[name] = Child(name, arguments, folder / f"{name}.log")
        self._children.append(self.running[name])

    def end(self, name: str, how: signal.Signals) -> None:
        child = self.running.pop(name)
        child.process.send_signal(how)
        if child.process.wait(60) not in (0, -signal.SIGKILL):
            raise SystemExit(child.exit_reason())

    def cut(self, node: str | None) -> None:
        """Drop every packet on this node's link, and on no other."""
        rule = "" if node is None else f"ip addr {_address(node)} drop"
        rules = "\n".join(rule.replace("addr", end) for end in ("saddr", "daddr"))
        chain = f"chain input {{ type filter hook input priority 0\n{rules}\n}}"
        script = f"flush ruleset\ntable ip cut {{\n{chain}\n}}\n"
        subprocess.run(["nft", "-f", "-"], input=script, text=True, check=True)

    def check_alive(self) -> None:
        for child in self.running.values():
            if child.process.poll() is not None:
                raise SystemExit(child.exit_reason())

    def counters(self) -> Counters | None:
        """None while the emulator is away."""
        try:
            with closing(http.client.HTTPConnection("127.0.0.1", _METRICS_PORT, 2)) as connection:
                connection.request("GET", "/metrics")
                text = connection.getresponse().read().decode()
        except (OSError, http.client.HTTPException):
            return None
        found = {
            family.name.removeprefix("kiss_emulator_"): {
                "".join(sample.labels.values()): sample.value for sample in family.samples
            }
            for family in text_string_to_metric_families(text)
        }
        if "slots" not in found:
            return None
        slots, late = (sum(found[name].values()) for name in ("slots", "late_slots"))
        return Counters(slots, late, found["node_delivered"], found["node_missed"])
