"""How the stations of an agent's further lanes follow from its first."""

from pathlib import Path

from kiss_base.seeds import MAX_SEED, random_stream
from node_agent.mac.mac import Mac
from node_agent.station import Station


def lane_seed(first: Station, lane: int) -> int:
    return int(random_stream(first.seed, first.node_id, f"lane {lane}").integers(MAX_SEED))


def lane_folder(folder: Path, lane: int) -> Path:
    return folder / f"lane-{lane}" if lane else folder


def shared_mac(first: Station) -> Mac | None:
    """None if each lane makes its own traffic, which is right only where time plays no part."""
    traffic, mac = first.settings.traffic, first.settings.mac
    is_timeless = traffic.kind == "saturated" or (traffic.is_random and not traffic.correlation)
    return None if is_timeless and mac.deadline is None and mac.keep == "oldest" else first.mac
