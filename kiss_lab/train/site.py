"""A user's sweep or scenario, as networks to train on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.random import Generator

from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_lab.runs.node_plan import NodePlan
from kiss_lab.runs.plan import RunPlan, plan_run
from kiss_lab.settings.layers import Layer, read_toml
from kiss_lab.settings.nested import flattened
from kiss_lab.settings.scenario_files import find_scenario, shipped
from kiss_lab.sweep.definition import Changes, read_definition
from kiss_lab.sweep.expansion import expand
from kiss_lab.train.network import NEVER, POLICIES, SATURATED, Network, Node, pacing_rule

MAX_NODE_SLOTS = 50_000_000
_MOST_EVENTS = 8
_SWEEP_KEYS = {"scenario", "seeds", "base", "grid", "variants"}
# Any other setting of the MAC, the traffic or the channel is refused, even one added later.
_MODELLED = (
    *("mac.max_retries", "mac.drop_at_retry_limit", "mac.queue", "mac.sensing", "mac.pacing."),
    "mac.empty_transmissions",  # none of the modelled policies sends without a frame
    *("traffic.kind", "traffic.load", "traffic.rate", "traffic.sigma", "traffic.correlation"),
    *("mac.keep", "mac.deadline", "traffic.period", "traffic.jitter"),
    *("channel.frame_loss", "channel.ack_loss", "channel.false_alarm", "channel.missed_detection"),
    *("channel.hidden", "channel.interference.", "channel.geometry.", "channel.feedback_delay"),
)
_OF_THE_PREDICTOR = ("network.", "learner.", "engine", "robust.threshold", "robust.usual_slots")


@dataclass(frozen=True)
class Site:
    networks: list[Network]
    weights: Path | None  # those that its nodes name
    seed: int | None

    def draw(self, rng: Generator, index: int) -> Network:
        network = self.networks[index % len(self.networks)]
        if network.channel.geometry.radius_m is None:
            return network
        return replace(network, placement_seed=int(rng.integers(2**32)))


def read_site(source: str, settings: Mapping[str, Any]) -> Site:
    """A name that is both a shipped sweep and a shipped scenario is the sweep."""
    is_name = source in shipped("sweep") and not Path(source).is_file()
    path = shipped("sweep")[source] if is_name else find_scenario(source)
    is_sweep = read_toml(path).keys() & _SWEEP_KEYS
    definition = read_definition(
        path if is_sweep else {"scenario": str(path)}, Changes(seeds=1, settings=settings)
    )
    definition = replace(definition, base={"preset": "robust"} | definition.base)
    expanded = expand(definition)
    plans = [plan_run(cell.jobs[0].given) for cell in expanded.cells]
    ours = [plan for plan in plans if any(map(_is_robust, plan.nodes))]
    if not ours:
        raise InputError(
            f"{source} has no robust node to train; drop its `preset` or `policy`, "
            "or add --set preset=robust"
        )
    networks = [network_of(plan) for plan in ours]
    named = {n.settings.robust.weights for plan in ours for n in plan.nodes if _is_robust(n)}
    if len(named) > 1:
        raise InputError("robust.weights differs between nodes, and a search has one start")

    if len(ours) < len(plans):
        log.warning("cases with no robust node are left out", cases=len(plans) - len(ours))
    for warning in dict.fromkeys([*expanded.warnings, *filter(None, map(_caveat, ours))]):
        log.warning(warning)
    weights = named.pop()
    return Site(networks, Path(weights) if weights else None, definition.base.get("seed"))


def _is_robust(node: NodePlan) -> bool:
    return node.settings.policy == "robust"


def _caveat(plan: RunPlan) -> str | None:
    given: list[Layer] = [plan.given, *plan.given.get("groups", [])]
    for key in (key for layer in given for key in flattened(layer)):
        if key.startswith(_OF_THE_PREDICTOR):
            return f"{key} has no effect: it is the predictor's, and the scheduler trains alone"
    foreseeable = plan.settings.channel.interference.duty or any(
        node.settings.policy == "tdma" for node in plan.nodes
    )
    if foreseeable and any(_is_robust(n) and n.settings.robust.predictor for n in plan.nodes):
        return (
            "robust.predictor is not modelled, and it would step around the bursts or the TDMA "
            "here; the scheduler trains alone, so check the result with `kiss run`"
        )
    return None


def network_of(plan: RunPlan) -> Network:
    if len(plan.nodes) * plan.slots > MAX_NODE_SLOTS:
        raise InputError(
            f"nodes times slots is {len(plan.nodes) * plan.slots:,}, and the limit in training is "
            f"{MAX_NODE_SLOTS:,}; use fewer slots"
        )
    _refuse_unmodelled(plan.settings.model_dump(include={"channel"}, exclude_defaults=True))
    nodes = [_node_of(node) for node in plan.nodes]
    if plan.settings.channel.feedback_delay and any(
        node.policy != "robust" or node.deadline or node.keeps_newest for node in nodes
    ):
        raise InputError(
            "the simulator of `kiss train` models channel.feedback_delay only if every node is "
            "robust, and has no mac.deadline or mac.keep"
        )
    events = {slot for node in nodes for slot in (node.join, node.leave) if slot < plan.slots}
    ends = {min(1000, plan.slots // 10), plan.slots // 2, plan.slots}
    ends |= events if len(events) <= _MOST_EVENTS else set()
    return Network(nodes, tuple(sorted(ends - {0})), plan.settings.channel, plan.seed)


def _refuse_unmodelled(changed: Layer) -> None:
    for key, value in flattened(changed).items():
        if not key.startswith(_MODELLED) and value != {}:
            raise InputError(f"the simulator of `kiss train` does not model {key}")


def _node_of(plan: NodePlan) -> Node:
    settings = plan.settings
    policy, mac, traffic = settings.policy, settings.mac, settings.traffic
    if policy not in POLICIES:
        raise InputError(
            f"the simulator of `kiss train` does not model policy = {policy}, which node "
            f"{plan.node_id} runs; it has {', '.join(POLICIES)}"
        )
    _refuse_unmodelled(settings.model_dump(include={"mac", "traffic"}, exclude_defaults=True))
    if policy == "paced-aloha" and mac.pacing.turn > 1:
        raise InputError("the simulator of `kiss train` does not model mac.pacing.turn")
    if mac.deadline and mac.queue > 1:
        raise InputError("the simulator of `kiss train` models mac.deadline only if mac.queue is 1")
    if not traffic.is_random and traffic.kind not in ("saturated", "periodic"):
        raise InputError(
            f"the simulator of `kiss train` does not model traffic.kind = {traffic.kind}"
        )
    period = (traffic.period or 0) if traffic.kind == "periodic" else 0
    rate = (traffic.rate or 0.0) if traffic.is_random else SATURATED
    backoff = settings.eb_aloha
    rules = {
        "p-aloha": (settings.p_aloha.p or 0.0,),
        "eb-aloha": (backoff.window, backoff.window << backoff.doublings, backoff.pause_when_empty),
        "paced-aloha": pacing_rule(mac.pacing),
    }
    join, leave = plan.active
    return Node(
        policy=policy,
        sensing=mac.sensing,
        join=min(join, NEVER),
        leave=min(leave or NEVER, NEVER),
        cycle=(settings.tdma.frame or 1) if policy == "tdma" else settings.robust.cycle,
        queue=mac.queue,
        max_retries=mac.max_retries,
        drop_at_retry_limit=mac.drop_at_retry_limit,
        rate=1 / period if period else rate,
        sigma=traffic.sigma,
        correlation=traffic.correlation,
        rule=rules.get(policy, ()),
        turns=tuple(settings.tdma.slots or ()),
        keeps_newest=mac.keep == "newest",
        deadline=mac.deadline or 0,
        period=period,
        jitter=traffic.jitter,
    )
