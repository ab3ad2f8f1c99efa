"""Saturated `robust` stations on packet modems, beside the random access of the same modems.

All but ALOHA runs in real time, which takes about an hour. See docs/radio.md.
"""

import math
import subprocess
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.rows import Row
from channel_emulator.trace_file import PARQUET_NAME
from kiss_lab.runners.modem_air import BRIDGE_DEFAULTS, DIREWOLF, LORA
from kiss_lab.runners.processes import KISS
from kiss_lab.summary import Summary, summarise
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
_WINDOW, _SETTLED = 100, 0.8  # a run has settled once this many slots first reach this throughput


def measure(scratch: Path) -> list[Row]:
    return [*direwolf(scratch, hidden=False), *direwolf(scratch, hidden=True), *lora(scratch)]


def direwolf(scratch: Path, hidden: bool) -> list[Row]:
    name = f"4 Direwolfs, {'hidden' if hidden else 'all hearing'}"
    summary = run(folder := scratch / name, DIREWOLF, 4, hidden)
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
    return rows(name, folder, baselines)


def lora(scratch: Path) -> list[Row]:
    summary = run(folder := scratch / LORA, LORA, 12, hidden=True)
    own = BridgeSettings(**BRIDGE_DEFAULTS[LORA]).lora
    hertz = round(1000 * own.bandwidth_khz)
    tuning = Tuning(Tuning().frequency_hz, hertz, own.spreading_factor, own.coding_rate)
    goodput, load = max(
        (aloha_on_lora(12, tuning, summary["frame_bytes"], load, _ALOHA_S, SEED), load)
        for load in _LOADS
    )
    return rows("12 LoRa boards, hidden", folder, {f"ALOHA at a load of {load}": goodput})


def run(folder: Path, modem: str, nodes: int, hidden: bool) -> Summary:
    flags = [f"--modem={modem}", f"--nodes={nodes}", f"--seed={SEED}", f"--out={folder}"]
    flags += [f"--set=channel.hidden={[[node] for node in range(nodes)]}"] * hidden
    subprocess.run([*KISS, "radio", *flags], stdout=subprocess.DEVNULL, check=True)
    return summarise(folder)


def rows(name: str, folder: Path, baselines: dict[str, float]) -> list[Row]:
    summary = summarise(folder)
    goodput = summary["throughput"] * summary["capacity_bit_s"]
    delivered = [
        len(each) for each in pq.read_table(folder / PARQUET_NAME)["delivered"].to_pylist()
    ]
    full = np.convolve(delivered, np.ones(_WINDOW), "valid") >= _SETTLED * _WINDOW
    settled = full.argmax() + _WINDOW if full.any() else math.nan
    return [
        Row(f"{name}: throughput", summary["throughput"]),
        Row(f"{name}: fairness", summary["fairness"]),
        *(Row(f"{name}: goodput", goodput, "bit/s", *baseline) for baseline in baselines.items()),
        Row(f"{name}: time to settle", float(settled / summary["slots_per_s"] / 60), "min"),
    ]
