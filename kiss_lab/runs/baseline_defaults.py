"""The only places where the size of a network reaches a node's settings."""

from kiss_lab.settings.layers import Layer
from kiss_lab.settings.model import Settings


def size_dependent_defaults(settings: Settings, index: int, nodes: int, sharing_load: int) -> Layer:
    """For node `index` of `nodes`: its own arrival rate, and what a baseline needs to know.

    `sharing_load` is how many nodes split `traffic.load`. No policy reads the rate.
    """
    extra: Layer = {}
    traffic = settings.traffic
    if traffic.is_random and traffic.rate is None and traffic.load is not None:
        extra["traffic"] = {"rate": traffic.load / sharing_load}
    if settings.policy == "p-aloha" and settings.p_aloha.p is None:
        extra["p_aloha"] = {"p": 1 / nodes}
    if settings.policy == "aloha-q" and settings.aloha_q.frame is None:
        extra["aloha_q"] = {"frame": nodes}
    if settings.policy == "tdma" and settings.tdma.slots is None:
        frame = settings.tdma.frame or nodes
        extra["tdma"] = {"frame": frame, "slots": [index % frame]}
    return extra
