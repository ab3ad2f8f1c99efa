"""The agent as a service: its state folder, its station and its daemon."""

from contextlib import ExitStack
from pathlib import Path

import structlog

from kiss_base.errors import InputError
from kiss_base.files import exclusive, make_folder
from kiss_base.logs import log
from kiss_base.seeds import draw_seed
from kiss_base.sockets import connected
from kiss_base.stop import Stop
from node_agent import checkpoint
from node_agent.application.settings import ApplicationSettings
from node_agent.daemon import AgentDaemon
from node_agent.daemon_settings import AgentSettings
from node_agent.settings import NodeSettings
from node_agent.station import Station
from node_agent.traffic.sources import Traffic
from slot_protocol import NODE_ID_RULE, Result, is_node_id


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
) -> None:
    if not is_node_id(node_id):
        raise InputError(f"{node_id!r} is not a node id, which is {NODE_ID_RULE}")
    structlog.contextvars.bind_contextvars(node=node_id)
    with ExitStack() as stack:
        socket = stack.enter_context(connected(endpoint))
        path = None
        if state_dir is not None:
            make_folder(state_dir)
            taken = f"another agent is using the state folder {state_dir}"
            stack.enter_context(exclusive(state_dir / ".lock", taken))
            path = state_dir / checkpoint.FILE_NAME
        port = None
        if application.bind is not None:
            from node_agent.application.port import open_port

            port = stack.enter_context(open_port(application, node_id))
        station = _open_station(node_id, seed, settings, port, path)
        log.info(
            "agent started",
            policy=settings.policy,
            engine=station.policy.engine_name,
            seed=station.seed,
            endpoint=endpoint,
        )
        daemon = AgentDaemon(station, socket, agent_settings, path, [port.pump] if port else [])
        daemon.run(stop)
    log.info(
        "run ended" if daemon.node.finished else "agent stopped",
        slots=sum(station.result_counts),
        acknowledged=station.result_counts[Result.ACK],
        missed=station.result_counts[Result.MISSED],
        updates=station.updates,
        skipped_updates=station.skipped_updates,
    )


def _open_station(
    node_id: str,
    seed: int | None,
    settings: NodeSettings,
    traffic: Traffic | None,
    path: Path | None,
) -> Station:
    if path is None or not path.exists():
        return Station(node_id, draw_seed() if seed is None else seed, settings, traffic)
    saved = checkpoint.read_checkpoint(path)
    station = Station(node_id, saved.seed, settings, traffic)
    checkpoint.resume(station, saved, path)
    log.info("resumed", checkpoint=str(path), slots=sum(station.result_counts))
    return station
