"""A user's torch module as an ONNX function of histories and a flat vector of weights."""

import io
import math
import warnings

import numpy as np
import onnx
import onnxruntime
import torch

from kiss_base.errors import InputError
from node_agent.exported.arithmetic import FLOAT, Graph
from node_agent.exported.graph import OPSET, OWN_MODEL, OWN_MODEL_DOMAIN
from node_agent.learner.layout import Floats
from node_agent.learner.own_model import OwnModel

_HISTORY, _WEIGHTS, _Q_VALUES = "kiss/history", "kiss/weights", "kiss/q_values"


def trace_model(model: OwnModel, mean: Floats) -> onnx.FunctionProto:
    with model.blamed("cannot be exported"):
        traced = _traced(model)
        _take_weights_as_input(traced.graph, model)
        session = onnxruntime.InferenceSession(traced.SerializeToString())
        # Tracing follows one path through the code, with one size of batch.
        histories = model.trial_histories(batch=64)
        (found,) = session.run(None, {_HISTORY: histories, _WEIGHTS: mean})
        with torch.no_grad():
            wanted = model(torch.tensor(mean), torch.from_numpy(histories)).numpy()
    if found.shape != wanted.shape or not np.allclose(found, wanted, rtol=1e-3, atol=1e-4):
        raise InputError(
            f"network.model {model.settings.model} cannot be exported: its graph gives other "
            "Q-values than its code; use torch.where rather than `if` on a tensor's values"
        )
    graph = traced.graph
    constants = [
        onnx.helper.make_node("Constant", [], [each.name], each.name, value=each)
        for each in graph.initializer
    ]
    return onnx.helper.make_function(
        OWN_MODEL_DOMAIN,
        OWN_MODEL,
        [_HISTORY, _WEIGHTS],
        [_Q_VALUES],
        [*constants, *graph.node],
        traced.opset_import,
    )


def _traced(model: OwnModel) -> onnx.ModelProto:
    """With each weight as an input of its own name. The newer exporter would need onnxscript."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of what may go wrong, which the caller checks
        torch.onnx.export(
            model.module,
            (torch.from_numpy(model.trial_histories(batch=1)),),
            file,  # type: ignore[arg-type]
            input_names=[_HISTORY],
            output_names=[_Q_VALUES],
            dynamic_axes={_HISTORY: {0: "batch"}, _Q_VALUES: {0: "batch"}},
            opset_version=OPSET,
            dynamo=False,
            do_constant_folding=False,
            keep_initializers_as_inputs=True,
        )
    return onnx.load_model_from_string(file.getvalue())


def _take_weights_as_input(graph: onnx.GraphProto, model: OwnModel) -> None:
    """Cut each weight from the flat vector, in place of the value that it had when traced."""
    cutting, start = Graph(), 0
    for name, shape in model.shapes.items():
        end = start + math.prod(shape)
        flat = cutting.slice(_WEIGHTS, 0, start, end)
        cutting.op("Reshape", flat, cutting.ints(*shape), name=name)
        start = end
    outputs = {name: (FLOAT, shape) for name, shape in model.shapes.items()}
    cuts = cutting.to_onnx("weights", {_WEIGHTS: (FLOAT, [start])}, outputs)
    constants = [each for each in graph.initializer if each.name not in model.shapes]
    graph.CopyFrom(
        onnx.helper.make_graph(
            [*cuts.node, *graph.node],
            graph.name,
            [graph.input[0], *cuts.input],
            graph.output,
            [*cuts.initializer, *constants],
        )
    )
