"""Which of the settings that a user gave cannot have an effect, and why.

A new policy adds a row to `_POLICY_READS`, a new formulation one to `_FORMULATION_IGNORES`, and a
setting that depends on another one to `_NEEDS`.
In each table, a name stands for that setting and for all those under it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kiss_lab.settings.model import Settings
from kiss_lab.settings.nested import Layer, flattened
from node_agent.application.settings import ApplicationSettings
from node_agent.settings import NodeSettings
from node_agent.settings.presets import PRESETS

# A policy with no row, such as a user's own, is taken to read everything.
_POLICY_READS = {
    "kiss": "preset formulation schedule mac.pacing reward network learner engine",
    "robust": "preset robust network learner engine",
    "p-aloha": "p_aloha",
    "eb-aloha": "eb_aloha",
    "pseudo-bayesian": "pseudo_bayesian",
    "paced-aloha": "preset mac.pacing",
    "schedule-table": "preset formulation schedule",
    "aloha-q": "aloha_q",
    "aloha-qt": "aloha_qt",
    "aloha-qtf": "aloha_qtf",
    "tdma": "tdma",
    "dlma": "dlma",
    ".onnx": "formulation schedule mac.pacing",
    ".json": "formulation schedule mac.pacing",
    "kiss_lab.runners.external:External": "preset formulation schedule mac.pacing reward",
}
_READ_BY_POLICIES = " ".join(_POLICY_READS.values())

_PACING = (
    "mac.pacing.first_interval mac.pacing.max_interval mac.pacing.gain mac.pacing.idle_weight "
    "mac.pacing.win_weight mac.pacing.lone_wins mac.pacing.leak mac.pacing.slack "
    "mac.pacing.turn mac.pacing.scale reward.early reward.late"
)
_OF_THE_LINK = " ".join(
    f"application.{name}" for name in ApplicationSettings.model_fields if name != "pcap"
)
_DELAY_PENALTY = "reward.delay reward.grace reward.grace_std reward.delay_ramp"
# As with policies, a formulation with no row is taken to read everything.
_FORMULATION_IGNORES = {
    "paper": f"{_PACING} schedule",
    "paced": f"{_DELAY_PENALTY} schedule",
    "schedule": "mac.pacing reward",
}

_NODE = " ".join(["preset", *NodeSettings.model_fields])
_RUN = f"{_NODE} nodes slots seed groups energy metrics"
_RADIO = "bridge.driver bridge.rx bridge.tx bridge.threshold_db bridge.progress_s"
_SLOT_LAYOUT = "bridge.frame_bytes bridge.turnaround_ms bridge.guard_samples"
_SLOT_LAYOUT += " bridge.format bridge.interleave"
_COMMAND_READS = {
    "kiss run": f"{_RUN} channel agent emulator.slot_ms emulator.timeout_s",
    "a run in one process": f"{_RUN} channel",
    "kiss radio": f"{_RUN} agent bridge.threshold_db bridge.timeout_s {_SLOT_LAYOUT}",
    "kiss emulator": "nodes slots seed groups channel emulator energy metrics mac.sensing",
    "kiss agent": f"{_NODE} seed agent application",
    "kiss bridge": f"{_RADIO} slots bridge.options bridge.timeout_s",
    "an access point": f"{_RADIO} {_SLOT_LAYOUT}",
    "an access point with a node": f"{_RADIO} {_SLOT_LAYOUT} slots bridge.timeout_s",
    "kiss bridge --check": "bridge.driver bridge.rx bridge.tx",
    "kiss check-policy": _NODE,
}
_LABELS = "format name description"


def _can_be_empty(settings: Settings) -> bool:
    return settings.traffic.kind != "saturated" or settings.application.has_port


def _preset_shows(settings: Settings) -> bool:
    """False if the other settings spell out a different preset."""
    values, named = flattened(settings.model_dump()), flattened(PRESETS[settings.preset])
    defaults = flattened(NodeSettings().model_dump())
    for preset in PRESETS.values():
        other = defaults | flattened(preset)
        apart = [key for key, value in (defaults | named).items() if other[key] != value]
        if len(apart) > 2 and all(values[key] == other[key] for key in apart):
            return False
    return True


# The settings, what they need, and what to say when they lack it.
_NEEDS: tuple[tuple[str, Callable[[Settings], object], str], ...] = (
    ("preset", _preset_shows, "the other settings spell out another preset"),
    ("traffic", lambda s: not s.application.has_port, "the frames come from an application"),
    (
        "traffic.load traffic.rate traffic.sigma traffic.correlation",
        lambda s: s.traffic.is_random,
        "the traffic is {s.traffic.kind}, not random; use --traffic poisson",
    ),
    ("traffic.load", lambda s: s.traffic.rate is None, "traffic.rate takes its place"),
    ("traffic.correlation", lambda s: s.traffic.sigma, "traffic.sigma is 0"),
    (
        "traffic.kind",
        lambda s: not s.traffic.belies_its_kind,
        "{s.traffic.kind} names a load, and traffic.load or traffic.rate takes its place",
    ),
    (
        "traffic.file traffic.period traffic.slot_ms",
        lambda s: s.traffic.kind == "csv",
        "the traffic is {s.traffic.kind}, not csv",
    ),
    (
        "mac.empty_transmissions reward.empty_transmission reward.empty_sense "
        "eb_aloha.pause_when_empty dlma.learn_when_empty",
        _can_be_empty,
        "a saturated node's buffer is never empty",
    ),
    (
        "reward.empty_transmission",
        lambda s: s.mac.empty_transmissions,
        "mac.empty_transmissions is false",
    ),
    (
        "mac.pacing.enabled mac.pacing.scale",
        lambda s: s.policy != "paced-aloha",
        "paced-aloha always paces itself, and does not observe the urgency",
    ),
    ("mac.pacing.enabled", lambda s: not s.formulation, "`formulation` takes its place"),
    (
        _PACING,
        lambda s: s.formulation or s.mac.pacing.enabled or s.policy == "paced-aloha",
        "mac.pacing.enabled is false",
    ),
    (
        _DELAY_PENALTY,
        lambda s: s.formulation or not s.mac.pacing.enabled,
        "under mac.pacing, reward.late takes the place of the delay penalty",
    ),
    (
        "learner.gamma learner.tau learner.kl_weight learner.learning_rate learner.batch_size "
        "learner.final_learning_rate learner.decay_updates learner.update_every learner.clip_norm "
        "learner.adam_beta1 learner.adam_beta2 learner.adam_epsilon",
        lambda s: s.learner.updates,
        "learner.updates is 0",
    ),
    ("energy.sleep", lambda s: s.mac.sensing == "none", "mac.sensing is not none"),
    (
        "energy.sense channel.hidden channel.missed_detection",
        lambda s: s.mac.sensing != "none",
        "mac.sensing is none, so no node listens",
    ),
    (
        "channel.false_alarm channel.geometry.sense_dbm",
        lambda s: s.mac.sensing == "full",
        "mac.sensing is {s.mac.sensing}, so a collision sounds idle",
    ),
    ("learner.instruction_set", lambda s: s.engine != "torch", "the engine is torch"),
    (
        "channel.interference.burst_slots",
        lambda s: s.channel.interference.duty,
        "channel.interference.duty is 0",
    ),
    (
        "channel.geometry.placement",
        lambda s: s.channel.geometry.radius_m,
        "channel.geometry.radius_m is unset",
    ),
    ("nodes", lambda s: not s.groups, "the groups give the number of nodes"),
    (_OF_THE_LINK, lambda s: s.application.has_port, "there is no --app, --tun or --tnc"),
    (
        "application.queue",
        lambda s: s.application.bind or s.application.tun,
        "a TNC's frames wait with the client that sent them",
    ),
    ("application.clock_skew_s", lambda s: s.application.link_key, "there is no --link-key"),
    (
        "mac.queue",
        lambda s: not s.application.has_port,
        "real frames wait in application.queue",
    ),
    ("bridge.options", lambda s: s.bridge.driver.lower() != "iq", "the iq driver takes none"),
    (
        "bridge.rx bridge.tx bridge.threshold_db",
        lambda s: s.bridge.driver.lower() == "iq",
        "only the iq driver reads it",
    ),
)


class Verdict(NamedTuple):
    key: str
    value: Any
    unused_because: str | None


def judge(
    given: Layer, top: Settings, groups: Sequence[Settings], command: str
) -> Iterator[Verdict]:
    """Each setting in `given`, which resolves to `top`, and for its groups to `groups`."""
    own = [flattened(group.overrides) for group in top.groups] if groups else []
    for key, value in flattened(given).items():
        if value is None or _among(key, f"{_LABELS} groups"):
            continue
        takers = [top]
        if groups and _among(key, _NODE):
            takers = [group for group, keys in zip(groups, own, strict=True) if key not in keys]
        elif groups and _among(key, "channel energy"):
            takers = list(groups)
        reasons = [_reason(key, settings, command) for settings in takers]
        reason = reasons[0] if reasons else "every group sets its own"
        yield Verdict(key, value, reason if all(reasons) else None)
    for index, (settings, keys) in enumerate(zip(groups, own, strict=True)):
        for key, value in keys.items():
            yield Verdict(f"groups.{index}.{key}", value, _reason(key, settings, command))
    for index, group in enumerate(top.groups):
        if group.leave_every and group.leave is None:
            yield Verdict(f"groups.{index}.leave_every", group.leave_every, "`leave` is unset")
        if top.slots is not None and group.join >= top.slots:
            yield Verdict(f"groups.{index}", group.name, "it joins after the run's last slot")


def describe_unused(verdicts: Iterable[Verdict]) -> list[str]:
    """One line for each reason."""
    keys: dict[str, dict[str, None]] = {}
    for key, _, reason in verdicts:
        if reason is not None:
            keys.setdefault(reason, {})[key] = None
    return [
        f"{', '.join(unused)} {'has' if len(unused) == 1 else 'have'} no effect: {reason}"
        for reason, unused in keys.items()
    ]


def _reason(key: str, settings: Settings, command: str) -> str | None:
    if not _among(key, _COMMAND_READS[command]):
        return f"not used by {command}"
    policy = settings.policy
    reads = _POLICY_READS.get(policy) or _POLICY_READS.get(Path(policy).suffix.lower())
    if reads and _among(key, _READ_BY_POLICIES) and not _among(key, reads):
        return f"not read by the policy {Path(policy).name}"
    ignored = _FORMULATION_IGNORES.get(settings.formulation or "", "")
    if policy != "paced-aloha" and _among(key, ignored):
        return f"not read by the formulation {settings.formulation}"
    for names, is_met, reason in _NEEDS:
        if _among(key, names) and not is_met(settings):
            return reason.format(s=settings)
    return None


def _among(key: str, names: str) -> bool:
    return any(key == name or key.startswith(f"{name}.") for name in names.split())
