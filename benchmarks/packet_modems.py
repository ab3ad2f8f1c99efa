"""Saturated `robust` stations on packet modems, beside the random access of the same modems.

All but ALOHA runs in real time, which takes about an hour. See docs/radio.md.
"""

import json
import subprocess
from pathlib import Path

from benchmarks.rows import Row
from kiss_lab.runners.modem_air import BRIDGE_DEFAULTS, DIREWOLF, LORA
from kiss_lab.runners.processes import KISS
from kiss_lab.summary import Summary
from radio_bridge.settings import BridgeSettings
from radio_bridge.stand_ins.lora import Tuning
from testbed.random_access import aloha_on_lora, csma_on_direwolf

SEED = 931
_CSMA_S, _ALOHA_S = 300, 10 * 3600
# Each is KISS's persistence and slot time.
_DIREWOLFS_OWN = 63, 10
_BEST_WHEN_HEARING = 15, 3  # of eight that were tried
_BEST_WHEN_HIDDEN = 15, 10  # which offers ALOHA's best load
_LOADS = 0.3, 0.4, 0.5, 0.6, 0.7, 0.8


def measure(scratch: Path) -> list[Row]:
    return [*direwolf(scratch, hidden=False), *direwolf(scratch, hidden=True), *lora(scratch)]


def direwolf(scratch: Path, hidden: bool) -> list[Row]:
    name = f"4 Direwolfs, {'hidden' if hidden else 'all hearing'}"
    summary = run(scratch, DIREWOLF, 4, hidden)
    bridge = BridgeSettings(**BRIDGE_DEFAULTS[DIREWOLF])
    tuned = _BEST_WHEN_HIDDEN if hidden else _BEST_WHEN_HEARING
    baselines = {
        baseline: csma_on_direwolf(
            4,
            hidden,
            summary["frame_bytes"],
            _CSMA_S,
            bit_rate=bridge.bit_rate,
            tx_delay=bridge.tx_delay_ms // 10,
            tx_tail=bridge.tx_tail_ms // 10,
            persistence=persistence,
            slot_time=slot_time,
        )
        for baseline, (persistence, slot_time) in {"CSMA": _DIREWOLFS_OWN, "tuned": tuned}.items()
    }
    return _rows(name, summary, baselines)


def lora(scratch: Path) -> list[Row]:
    summary = run(scratch, LORA, 12, hidden=True)
    own = BridgeSettings(**BRIDGE_DEFAULTS[LORA]).lora
    hertz = round(1000 * own.bandwidth_khz)
    tuning = Tuning(Tuning().frequency_hz, hertz, own.spreading_factor, own.coding_rate)
    goodput, load = max(
        (aloha_on_lora(12, tuning, summary["frame_bytes"], load, _ALOHA_S, SEED), load)
        for load in _LOADS
    )
    return _rows("12 LoRa boards, hidden", summary, {f"ALOHA at a load of {load}": goodput})


def run(scratch: Path, modem: str, nodes: int, hidden: bool) -> Summary:
    flags = [f"--modem={modem}", f"--nodes={nodes}", f"--seed={SEED}", "--json"]
    flags += [f"--set=channel.hidden={[[node] for node in range(nodes)]}"] * hidden
    folder = scratch / f"{modem}{'-hidden' * hidden}"
    summary: Summary = json.loads(
        subprocess.check_output([*KISS, "radio", *flags, f"--out={folder}"])
    )
    return summary


def _rows(name: str, summary: Summary, baselines: dict[str, float]) -> list[Row]:
    goodput = summary["throughput"] * summary["capacity_bit_s"]
    settled = {
        "time to settle": summary["slots_to_converge"],
        "time to settle fairly": summary["slots_to_converge_fairly"],
    }
    return [
        Row(f"{name}: throughput", summary["throughput"]),
        Row(f"{name}: fairness", summary["fairness"]),
        *(Row(f"{name}: goodput", goodput, "bit/s", *baseline) for baseline in baselines.items()),
        *(
            Row(f"{name}: {what}", slots / summary["slots_per_s"] / 60, "min")
            for what, slots in settled.items()
            if slots is not None
        ),
    ]
