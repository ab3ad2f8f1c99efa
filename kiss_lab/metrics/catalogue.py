"""Every figure of a summary, by name. All are over the second half of a run unless they say."""

from typing import NamedTuple

TOLD = "told N"  # how results mark a baseline that is told the number of nodes


class Metric(NamedTuple):
    label: str
    meaning: str


METRICS = {
    "throughput": Metric("Throughput", "Frames delivered per slot."),
    "time_throughput": Metric(
        "Throughput in time",
        "Frames delivered per length of a busy slot, when an idle one lasts channel.idle_slot.",
    ),
    "fairness": Metric("Fairness", "Jain's index of each node's frames per slot present."),
    "fairness_whole_run": Metric("Fairness, whole run", "The same, from slot 0."),
    "fairness_short": Metric("Fairness, short term", "Its mean over short windows."),
    "demand_fairness": Metric(
        "Fairness against demand",
        "Jain's index of each node's frames over its fair share, which is never more than it was "
        "offered. Saturated networks have none.",
    ),
    "attempt_probability": Metric("Attempt probability", "Transmissions per node and slot."),
    "failure_rate": Metric("Failure rate", "Share of transmissions that got nothing new through."),
    "slot_switch_rate": Metric(
        "Slot switching rate",
        "Share of ALOHA-Q's transmissions in another slot of the frame than the one before.",
    ),
    "collision_share": Metric("Collision share", "Share of slots with a collision."),
    "idle_share": Metric("Idle share", "Share of slots that were idle."),
    "empty_success_share": Metric(
        "Empty successes", "Share of slots won by a transmission that carried no frame."
    ),
    "success_share": Metric(
        "All successes", "Throughput, counting an empty transmission that got through as a frame."
    ),
    "success_fairness": Metric("Fairness of all successes", "Fairness, counted in the same way."),
    "empty_attempt_share": Metric(
        "Empty attempts", "Share of transmissions that carried no frame."
    ),
    "missed_share": Metric("Missed slots", "Share of nodes' slots in which they failed to act."),
    "offered_load": Metric("Offered load", "Frames that arrived at the nodes, per slot."),
    "delivered_share": Metric("Delivered share", "Frames delivered per frame that arrived."),
    "drop_share": Metric("Drop share", "Of the frames delivered or given up, the share given up."),
    "delay_mean": Metric("Mean delay", "Mean slots from a frame's arrival to its delivery."),
    "delay_p50": Metric("Median delay", "The median of that delay."),
    "delay_p95": Metric("Delay, 95th percentile", "Its 95th percentile."),
    "delay_p99": Metric("Delay, 99th percentile", "Its 99th percentile."),
    "deadline_share": Metric(
        "Deadlines met", "Of the frames that arrived, the share delivered within mac.deadline."
    ),
    "age_mean": Metric(
        "Mean age", "The age of information: slots since a node's newest delivered frame arrived."
    ),
    "age_peak": Metric("Peak age", "The mean of that age just before a delivery lowers it."),
    "energy_per_frame": Metric(
        "Energy per frame", "Energy of all transmitting, sensing and sleeping, per frame delivered."
    ),
    "slots_to_converge": Metric(
        "Slots to converge",
        "The slot from which throughput stays near its final value, fair or not.",
    ),
    "slots_to_converge_fairly": Metric(
        "Slots to converge fairly", "The slot from which the nodes' shares also stay fair."
    ),
    "nodes_present": Metric("Nodes present", "The mean number of nodes in a slot."),
}
