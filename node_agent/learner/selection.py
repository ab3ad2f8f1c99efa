"""Which engine runs."""

from kiss_base.errors import InputError
from kiss_base.libraries import how_to_get
from node_agent.learner.engine import Engine
from node_agent.learner.state import LearnerState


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

    try:
        from node_agent.learner.torch_engine import TorchEngine
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        why = f", and the fused engine cannot run: {obstacle}" if obstacle else ""
        cause = f"the torch engine needs PyTorch, which is not installed{why}"
        raise InputError(". ".join(filter(None, [cause, how_to_get("torch")]))) from None
    return TorchEngine(state)


def _obstacle_to_fused(state: LearnerState) -> str | None:
    if state.network.layers != 1:
        return f"it runs one layer, and network.layers is {state.network.layers}"
    if state.settings.device != "cpu":
        return f"it runs on cpu, and learner.device is {state.settings.device!r}"
    try:
        import node_agent.learner._fused  # noqa: F401
    except ImportError:
        return "its C extension was not built (reinstall kiss-mac with a C compiler present)"
    return None
