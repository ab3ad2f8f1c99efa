"""From a checkpoint to an ONNX model."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnx.inliner

from kiss_base.blame import describe_exception
from kiss_base.errors import InputError
from kiss_base.logs import log
from node_agent.checkpoint.file import Checkpoint
from node_agent.checkpoint.graph_check import check_graph
from node_agent.exported import description
from node_agent.exported.graph import OPSET, OWN_MODEL_DOMAIN, build_graph
from node_agent.exported.host import host_description, summary_for_people
from node_agent.exported.method import Method, method_of
from node_agent.exported.stateful import build_stateful_graph
from node_agent.exported.stateful_host import stateful_description
from node_agent.learner.arrays import saved_floats
from node_agent.learner.selection import load_model
from node_agent.learner.settings import MODELS, TRANSFORMER, NetworkSettings
from node_agent.learner.state import check_same_tensors
from node_agent.settings.plugins import FORMULATIONS
from node_agent.types import State


def export_model(
    checkpoint: Checkpoint,
    mean: bool = False,
    *,
    stateful: bool = False,
    formulation: str | None = None,
    model: str | None = None,
) -> onnx.ModelProto:
    """The node's mixed strategy, or with `mean` the policy of its mean weights.

    With `stateful` the model is the whole node, and otherwise only its network. A file never loads
    code, so a `model` of the user's own must be named again, and with `stateful` a `formulation`.
    """
    node, settings = f"node {checkpoint.node_id}", checkpoint.settings
    is_users = settings.formulation_name not in FORMULATIONS.built_in
    method = Method(settings) if is_users else method_of(settings)
    if settings.policy != method.policy:
        raise InputError(
            f"{node} ran the policy {settings.policy}; "
            f"only a {method.policy} node has a network to export"
        )
    if method.is_whole and not stateful:
        raise InputError(
            f"{node} ran the policy {settings.policy}, whose decisions rest on its memory and not "
            "on one network; export the whole node with --stateful"
        )
    if is_users and stateful:
        method = _users_method(checkpoint, formulation)
    elif formulation and FORMULATIONS.canonical(formulation) != settings.formulation_name:
        raise InputError(f"{node} ran {settings.formulation_name}; leave --formulation out")

    learned, inputs = method.freeze(checkpoint.state["policy"], len(checkpoint.features))
    about = _describe(
        checkpoint, method, learned["epsilon"] if learned and not mean else 0, stateful
    )
    functions = []
    if learned and settings.network.is_own:
        functions = [_users_model(checkpoint, learned, inputs, model)]
        about.own_weights = learned["mean"].size
    elif model:
        raise InputError(f"{node} ran no network.model of your own; leave --model out")
    shape = (about.weight_count(inputs),)
    weights = saved_floats(learned, "mean", shape) if learned else None
    std = np.exp(saved_floats(learned, "log_std", shape)) if learned and not mean else None
    if mean and not learned:
        log.warning(f"--mean has no effect: {node} has no Bayesian network")
    if weights is not None and not stateful:
        graph = build_graph(settings.network, inputs, weights, std)
        for_hosts = host_description(about, not mean)
        return _model(graph, functions, about, for_hosts, summary_for_people(about))
    try:
        built = build_stateful_graph(about, weights, std, method)
    except Exception as error:
        if not is_users:
            raise
        raise InputError(f"the method of {formulation}: {describe_exception(error)}") from error
    whole = _model(built.graph, functions, about, stateful_description(about, built), {})
    if is_users:
        # The check builds a node, which must not load a model that only the checkpoint names.
        harmless = method.settings.model_copy(update={"network": NetworkSettings()})
        check_graph(whole.SerializeToString(), harmless)
    return whole


def _users_model(
    checkpoint: Checkpoint, learned: State, inputs: int, name: str | None
) -> onnx.FunctionProto:
    network = checkpoint.settings.network
    if not name or MODELS.canonical(name) == TRANSFORMER:
        raise InputError(
            f"node {checkpoint.node_id} ran the network.model {network.model}, whose Python code a "
            "file never loads; name it again in `kiss export --model FILE.py:Class`, which writes "
            "an ONNX file that runs and can be explained without it"
        )
    model = load_model(network.model_copy(update={"model": name}), inputs)
    check_same_tensors(learned.get("network"), model)
    from node_agent.checkpoint.traced_model import trace_model  # only this needs torch

    return trace_model(model, saved_floats(learned, "mean", (None,)))


def _users_method(checkpoint: Checkpoint, formulation: str | None) -> Method:
    if not formulation:
        raise InputError(
            f"node {checkpoint.node_id} ran the formulation {checkpoint.settings.formulation}, "
            "whose Python code a file never loads; for --stateful, name it again with "
            "--formulation, or else export this node without it"
        )
    method = method_of(checkpoint.settings.model_copy(update={"formulation": formulation}))
    if type(method).observe is Method.observe:
        raise InputError(
            f"the Python code of {formulation} cannot be put into a graph; give the class a "
            "`method` with an `observe` (see docs/policies.md), or leave --stateful out"
        )
    return method


def _describe(
    checkpoint: Checkpoint, method: Method, epsilon: float, stateful: bool
) -> description.Description:
    settings, name = method.settings, checkpoint.settings.formulation_name
    rules = settings.model_dump(include=description.NODE_RULES)
    rules |= {"mac": settings.effective_mac, "formulation": Path(name).name}
    rules["network"]["model"] = Path(settings.network.model).name
    if name in FORMULATIONS.built_in:
        del rules["options"]  # they had no part in the features
    return description.Description(
        node_id=checkpoint.node_id,
        slots_trained=sum(checkpoint.state["result_counts"]),
        epsilon=epsilon,
        explore_tx=settings.learner.explore_tx,
        features=checkpoint.features,
        stateful=stateful,
        parameters=list(method.parameters),
        **rules,
    )


def _model(
    graph: onnx.GraphProto,
    functions: list[onnx.FunctionProto],
    about: description.Description,
    for_hosts: dict[str, Any],
    for_people: dict[str, str],
) -> onnx.ModelProto:
    opsets = [onnx.helper.make_opsetid("", OPSET)]
    model = onnx.helper.make_model(
        graph,
        opset_imports=opsets,
        ir_version=onnx.helper.find_min_ir_version_for(opsets),
        producer_name="kiss-mac",
        producer_version=version("kiss-mac"),
        doc_string="A KISS channel-access policy (arXiv:2606.00266). The metadata has its layout.",
    )
    if functions:  # inlined, since not every runtime has functions
        model.functions.extend(functions)
        model.opset_import.append(onnx.helper.make_opsetid(OWN_MODEL_DOMAIN, 1))
        model = onnx.inliner.inline_local_functions(model)
        del model.opset_import[len(opsets) :]
    onnx.helper.set_model_props(
        model,
        {
            description.VERSION_KEY: str(about.format_version),
            description.SETTINGS_KEY: json.dumps(description.for_files(about)),
            description.DESCRIPTION_KEY: json.dumps(for_hosts, indent=2),
            **for_people,
        },
    )
    return model
