"""A survey of a radio, as a person reads it."""

from radio_bridge.iq.survey import Survey

# From these up, noise alone costs hardly a frame. docs/radio.md has the measurements.
CLEAN_SNR_DB = {"dqpsk": 13, "coded": 6}
_FADE_MARGIN_DB = 3
_CLIPPING_DBFS = -1.0
_MOST_CARRIER_OFFSET = 0.02  # of the sample rate
_FEWEST_DECODED = 0.99
_STALL_MS = 20  # above the median latency


def rows(found: Survey) -> list[tuple[str, str]]:
    def shown(value: float | None, form: str, unit: str = "") -> str:
        return "not measured" if value is None else f"{value:{form}} {unit}".strip()

    beacons = f"{found.beacons_decoded:,} of {found.beacons_due:,} decoded"
    if found.format:
        lanes = "1 lane" if found.lanes == 1 else f"{found.lanes} lanes"
        beacons += f" ({found.format}, {lanes}, turnaround {found.turnaround_now_ms:.1f} ms)"
    latency = shown(found.latency_ms, ".1f", "ms")
    if found.worst_latency_ms is not None:
        latency += f", at worst {found.worst_latency_ms:.1f} ms"
    return [
        ("Sample rate", shown(found.sample_rate, ",.0f", "samples/s")),
        ("Noise floor", shown(found.noise_floor_dbfs, ".1f", "dBFS")),
        ("Peak", shown(found.peak_dbfs, ".1f", "dBFS")),
        ("Beacons", beacons if found.beacons_due else "none"),
        ("Beacon SNR", shown(found.snr_db, ".1f", "dB")),
        ("Carrier offset", shown(found.carrier_offset_hz, "+z,.0f", "Hz")),
        ("Clock offset", shown(found.clock_offset_ppm, "+z.1f", "ppm")),
        ("Latency", latency),
        ("Use bridge.threshold_db", shown(found.threshold_db, "g")),
        ("Use bridge.turnaround_ms", shown(found.turnaround_ms, "d")),
    ]


def advice(found: Survey) -> list[str]:
    """What stands between this radio and a working network, other than a missing beacon."""
    said = []
    if found.interruptions:
        said.append(
            f"The stream of samples broke {found.interruptions} times. Lower the sample rate, or "
            "give this host less else to do."
        )
    if found.peak_dbfs > _CLIPPING_DBFS:
        said.append("The receiver clips. Lower --rx-gain here, or --tx-gain at the other radios.")
    if found.latency_ms is None and not found.lockstep:
        said.append(
            "The flowgraph reported no late burst, so the latency is unknown. It must read from "
            "this bridge's --tx, and write tx_late tags."
        )
    if (stall := (found.worst_latency_ms or 0) - (found.latency_ms or 0)) > _STALL_MS:
        said.append(
            f"This host stalled for about {stall:.0f} ms. Give it less else to do and check again, "
            "before you settle for so long a turnaround."
        )
    if found.turnaround_ms and (now := found.turnaround_now_ms) and now < found.turnaround_ms:
        said.append(
            f"The turnaround of {now:.1f} ms leaves this host too little margin. Set "
            f"bridge.turnaround_ms={found.turnaround_ms} at the access point."
        )
    return said + _about_beacons(found)


def _about_beacons(found: Survey) -> list[str]:
    if found.snr_db is None:
        return []
    said = []
    wanted = CLEAN_SNR_DB[found.format or "dqpsk"] + _FADE_MARGIN_DB
    wanted = max(wanted, round(found.threshold_db or 0) + _FADE_MARGIN_DB)
    if found.snr_db < wanted:
        said.append(f"The beacon should have {wanted} dB. Raise --tx-gain at the access point.")
    elif found.beacons_decoded < _FEWEST_DECODED * found.beacons_due:
        said.append(
            "The beacons are strong, yet some are missing. Look for late ones in the access "
            "point's log, and for other users of this frequency."
        )
    if abs(found.carrier_offset_hz or 0) > _MOST_CARRIER_OFFSET * found.sample_rate:
        said.append(
            f"The carriers are more than {_MOST_CARRIER_OFFSET:.0%} of the sample rate apart. Add "
            f"{found.carrier_offset_hz:+,.0f} Hz to --frequency here."
        )
    return said
