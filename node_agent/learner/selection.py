"""Which engine runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from kiss_base.errors import InputError
from kiss_base.libraries import how_to_get
from node_agent.learner.engine import Engine
from node_agent.learner.settings import NetworkSettings
from node_agent.learner.state import LearnerState

if TYPE_CHECKING:
    from node_agent.learner.own_model import OwnModel


def make_engine(choice: str, state: LearnerState) -> Engine:
    """The engine named by `choice`; for "auto", the fused one wherever it applies."""
    obstacle = None
    if choice != "torch":
        obstacle = _obstacle_to_fused(state)
        if obstacle is None:
            from node_agent.learner.fused_engine import FusedEngine

            return FusedEngine(state)
        if choice == "fused":
            raise InputError(f"the fused engine cannot run: {obstacle}; use --engine torch")

    why = f", and the fused engine cannot run: {obstacle}" if obstacle else ""
    with _needing_torch(f"the torch engine needs PyTorch, which is not installed{why}"):
        from node_agent.learner.torch_engine import TorchEngine
    return TorchEngine(state)


def load_model(network: NetworkSettings, inputs: int) -> "OwnModel":
    """Runs the code that `network.model` names."""
    with _needing_torch("network.model needs PyTorch, which is not installed"):
        from node_agent.learner.own_model import OwnModel
    return OwnModel(network, inputs)


@contextmanager
def _needing_torch(cause: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise InputError(". ".join(filter(None, [cause, how_to_get("torch")]))) from None


def _obstacle_to_fused(state: LearnerState) -> str | None:
    if state.network.is_own:
        return f"it runs the transformer, and network.model is {state.network.model}"
    if state.network.layers != 1:
        return f"it runs one layer, and network.layers is {state.network.layers}"
    if state.settings.device != "cpu":
        return f"it runs on cpu, and learner.device is {state.settings.device!r}"
    try:
        import node_agent.learner._fused  # noqa: F401
    except ImportError:
        return "its C extension was not built (reinstall kiss-mac with a C compiler present)"
    return None
