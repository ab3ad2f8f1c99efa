"""Radios that go by a long address and a short one, as in IEEE 802.15.4 and LoRaWAN."""

import re
from collections.abc import Iterator, Sequence

from node_agent.traffic.rows import Sender

# With -2, tshark adds the long address to each frame of a radio that it has seen use both.
WPAN_EXPORT = (
    'tshark -2 -r FILE -Y "wpan and not wpan.fcs_ok == 0" -T fields -E header=y '
    "-e frame.time_epoch -e wpan.src64 -e wpan.src16"
)
_SHORT = re.compile(r"0x[0-9a-f]{4}", re.IGNORECASE)
_LONG = re.compile(r"(\S+_|([0-9a-f]{2}:){3})[0-9a-f]{2}(:[0-9a-f]{2}){4}")  # or Vendor_0a:...


def pair_up(rows: Sequence[Sender]) -> tuple[list[Sender], list[str]]:
    """One sender for each radio, and the warnings.

    In `rows`, `mac` is the long address and `address` the short one. Either may be missing.
    """
    distinct = dict.fromkeys(rows)
    spelling = {name.lower(): name for row in reversed(distinct) for name in row}
    pairs = {row: (spelling[row.mac.lower()], spelling[row.address.lower()]) for row in distinct}
    both = [pair for pair in reversed(pairs.values()) if all(pair)]
    short_of, long_of = dict(both), {short: long for long, short in both}
    radios, only_long, only_short = {}, False, False
    for row, (long, short) in pairs.items():
        long = long or long_of.get(short, "")
        radios[row] = Sender(long or short, short_of.get(long, ""))
        only_long |= bool(long) and long not in short_of
        only_short |= bool(short) and not long
    warning = (
        "some senders have only a long address and some only a short one, so a radio that used "
        "both may have become two nodes; write both addresses in one of its rows"
    )
    return [radios[row] for row in rows], [warning] * (only_long and only_short)


def doubts_of_one_column(senders: Sequence[Sender]) -> Iterator[str]:
    names = {name for sender in set(senders) for name in sender}
    if any(map(_SHORT.fullmatch, names)) and any(map(_LONG.fullmatch, names)):
        yield (
            "the senders have short and long 802.15.4 addresses, so a radio that used both has "
            f"become two nodes; replay the output of: {WPAN_EXPORT}"
        )
