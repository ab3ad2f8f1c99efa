"""Roughly how long a run takes. It orders a sweep's runs and weighs its progress, and no more."""

from kiss_lab.runs.plan import RunPlan
from node_agent.learner.layout import weight_count
from node_agent.settings import NodeSettings

# CPU microseconds, rounded from runs in one process on an AMD EPYC. Only their ratios matter.
_NODE_SLOT = 6
_SLOWER_NODE_SLOTS = {"robust": 15, "aloha-qt": 25, "aloha-qtf": 35, ".onnx": 40, "dlma": 300}
_FUSED_PER_WEIGHT, _TORCH_PER_WEIGHT = 7e-5, 1.2e-3  # for each slot of an update's batch
_TORCH_ACTION, _TORCH_UPDATE = 150, 1200


def estimated_cost(plan: RunPlan) -> float:
    cost = 0.0
    for node in plan.nodes:
        join, leave = node.active
        slots = min(plan.slots if leave is None else leave, plan.slots) - join
        cost += max(slots, 0) * _node_slot(node.settings)
    return cost


def _node_slot(settings: NodeSettings) -> float:
    """A user's policy counts as a cheap one, and a user's model as the transformer of its sizes."""
    cost = _SLOWER_NODE_SLOTS.get(settings.policy_kind or "", _NODE_SLOT)
    if settings.policy != "kiss" and not (
        settings.policy == "robust" and settings.robust.predictor
    ):
        return cost
    network, learner = settings.network, settings.learner
    updates = learner.updates / learner.update_every
    work = learner.batch_size * weight_count(network)
    if settings.engine != "torch" and network.can_be_fused:
        return cost + updates * _FUSED_PER_WEIGHT * work
    return cost + _TORCH_ACTION + updates * (_TORCH_UPDATE + _TORCH_PER_WEIGHT * work)
