"""The agent as a service: its state folder, its station and its daemon."""

import time
from contextlib import ExitStack
from pathlib import Path

import structlog

from kiss_base.dialling import dialled
from kiss_base.errors import InputError, RefusedError
from kiss_base.files import exclusive, make_folder
from kiss_base.keys import ClientKeys
from kiss_base.logs import log
from kiss_base.monitoring import MetricsAddress, Monitor, monitored
from kiss_base.sockets import TICK_S, tcp_host
from kiss_base.stop import Stop
from node_agent.application.dissector import Dissector
from node_agent.application.link import Link
from node_agent.application.opening import open_link
from node_agent.application.settings import ApplicationSettings
from node_agent.daemon.collapse import watch_for_collapse
from node_agent.daemon.health import agent_health
from node_agent.daemon.loop import AgentDaemon
from node_agent.daemon.settings import AgentSettings
from node_agent.daemon.stations import Stations
from node_agent.settings import NodeSettings
from node_agent.settings.options import unread_option_warnings
from slot_protocol import NODE_ID_RULE, Result, is_node_id

# A standing daemon never ends, so it says after this many slots which options it has not read.
_SLOTS_TO_READ_OPTIONS = 1000


def run_agent(
    endpoint: str,
    node_id: str,
    settings: NodeSettings,
    agent_settings: AgentSettings,
    application: ApplicationSettings,
    stop: Stop,
    *,
    seed: int | None,
    state_dir: Path | None,
    keys: ClientKeys | None = None,
    metrics: MetricsAddress | None = None,
    insecure: bool = False,
) -> None:
    if not is_node_id(node_id):
        raise InputError(f"{node_id!r} is not a node id, which is {NODE_ID_RULE}")
    structlog.contextvars.bind_contextvars(node=node_id)
    with ExitStack() as stack:
        tcp_host(endpoint)  # a wrong address is refused before anything slow
        if state_dir is not None:
            make_folder(state_dir)
            taken = f"another agent is using the state folder {state_dir}"
            stack.enter_context(exclusive(state_dir / ".lock", taken))
        monitor = stack.enter_context(monitored(metrics))
        link = None
        if application.has_port:
            link = stack.enter_context(open_link(application, node_id, insecure))
            if settings.mac.sensing == "none":
                log.warning("mac.sensing is none, so this node's ports can send but never receive")
        capture = None
        if application.pcap is not None:
            from kiss_base.capture.writer import capturing

            dissector = Dissector(link.in_clear if link else None)
            capture = stack.enter_context(capturing(Path(application.pcap), dissector))
        stations = Stations(node_id, seed, settings, link, state_dir, agent_settings.checkpoint_s)
        station = stations.first
        while link and not (link.is_ready() or stop.requested):
            time.sleep(TICK_S)
        dialler = stack.enter_context(dialled(endpoint, keys))
        daemon = AgentDaemon(station, dialler, capture, link, stations.open_lane)
        log.info(
            "agent started",
            policy=settings.policy,
            engine=station.policy.engine_name,
            seed=station.seed,
            endpoint=endpoint,
        )
        _run_and_save(daemon, stop, link, monitor, stations)
    log.info(
        "run ended" if daemon.node.finished else "agent stopped",
        slots=sum(stations.result_counts),
        acknowledged=stations.result_counts[Result.ACK],
        missed=stations.result_counts[Result.MISSED],
        updates=stations.updates,
        skipped_updates=stations.skipped_updates,
        options_read=sorted(station.options.asked),
    )


def _run_and_save(
    daemon: AgentDaemon, stop: Stop, link: Link | None, monitor: Monitor, stations: Stations
) -> None:
    station = daemon.node.station
    watch = watch_for_collapse(stations)
    each_turn = [link.poll] if link else []
    check_options_at: int | None = sum(station.result_counts) + _SLOTS_TO_READ_OPTIONS

    def beat(now: float) -> None:
        nonlocal check_options_at
        monitor.beat(now, lambda: agent_health(daemon, stations, link))
        ending = daemon.node.finished or stop.requested
        watch.tick(now, ending)
        if check_options_at is not None and (
            ending or sum(station.result_counts) >= check_options_at
        ):
            check_options_at = None
            for warning in unread_option_warnings(station.settings.options, station.options.asked):
                log.warning(warning)

    try:
        daemon.run(stop, each_turn, [beat, stations.tick])
    except RefusedError:
        # A refusal leaves the station sound. After any other error, the last checkpoint stands.
        if any(stations.result_counts):
            stations.save_now()
        raise
    finally:
        stations.wait()  # the state folder stays locked until nothing writes in it
    stations.save_now()
