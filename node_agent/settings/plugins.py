"""The names that the `policy` and `formulation` settings accept."""

from kiss_base.plugins import Plugins
from node_agent.learner.settings import MODELS
from node_agent.traffic.settings import SOURCES

POLICIES = Plugins(
    "policy",
    "kiss_mac.policies",
    built_in={
        "kiss": "node_agent.policies.kiss:KissPolicy",
        "robust": "node_agent.methods.robust.policy:RobustPolicy",
        "p-aloha": "node_agent.policies.aloha:PAloha",
        "eb-aloha": "node_agent.policies.aloha:EbAloha",
        "dcf": "node_agent.policies.dcf:Dcf",
        "pseudo-bayesian": "node_agent.policies.pseudo_bayesian:PseudoBayesian",
        "paced-aloha": "node_agent.methods.paced.aloha:PacedAloha",
        "schedule-table": "node_agent.methods.schedule.fixed_rule:ScheduleTable",
        "aloha-q": "node_agent.policies.aloha_q:AlohaQ",
        "aloha-qt": "node_agent.policies.aloha_qt:AlohaQt",
        "aloha-qtf": "node_agent.policies.aloha_qtf:AlohaQtf",
        "tdma": "node_agent.policies.tdma:Tdma",
        "dlma": "node_agent.policies.dlma:Dlma",
    },
    by_suffix={
        ".onnx": "node_agent.policies.exported:ExportedPolicy",
        ".json": "node_agent.policies.table:TablePolicy",
    },
)

FORMULATIONS = Plugins(
    "formulation",
    "kiss_mac.formulations",
    built_in={
        "paper": "node_agent.methods.paper.formulation:PaperFormulation",
        "paced": "node_agent.methods.paced.formulation:PacedFormulation",
        "schedule": "node_agent.methods.schedule.formulation:ScheduleFormulation",
        "robust": "node_agent.methods.robust.formulation:RobustFormulation",
    },
)

PLUGINS = {
    "policy": POLICIES,
    "formulation": FORMULATIONS,
    "traffic.kind": SOURCES,
    "network.model": MODELS,
}

# The policies that hold the paper's Bayesian learner.
LEARNERS = ("kiss", "robust")
