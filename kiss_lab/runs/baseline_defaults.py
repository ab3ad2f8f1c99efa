"""The only places where the size of a network reaches a node's settings."""

from kiss_lab.settings.layers import Layer
from kiss_lab.settings.model import Settings


def with_node_count(settings: Settings, nodes: int) -> Settings:
    """`node_count` is set for a user's policy just if it is told. Results are marked by this."""
    told = settings.node_count if settings.told_node_count else None
    if settings.told_node_count and settings.policy_kind is None:
        told = told or nodes
    return settings.model_copy(update={"node_count": told})


def size_dependent_defaults(settings: Settings, index: int, nodes: int, sharing_load: int) -> Layer:
    """For node `index` of `nodes`: its own arrival rate, and what a baseline needs to know.

    `sharing_load` is how many nodes split `traffic.load`. No policy reads the rate.
    """
    extra: Layer = {}
    traffic = settings.traffic
    if traffic.is_random and traffic.rate is None and traffic.load is not None:
        extra["traffic"] = {"rate": traffic.load / sharing_load}
    nodes = settings.node_count or nodes
    if settings.policy == "p-aloha" and settings.p_aloha.p is None:
        extra["p_aloha"] = {"p": 1 / nodes}
    if settings.policy == "aloha-q" and settings.aloha_q.frame is None:
        extra["aloha_q"] = {"frame": nodes}
    if settings.policy == "tdma" and settings.tdma.slots is None:
        frame = settings.tdma.frame or nodes
        extra["tdma"] = {"frame": frame, "slots": [index % frame]}
    return extra
