from typing import Any

from numpy.typing import NDArray

def play(
    weights: NDArray[Any],
    channel: NDArray[Any],
    stations: NDArray[Any],
    power: NDArray[Any],
    turns: bytes,
    ends: NDArray[Any],
    counts: NDArray[Any],
    seed: int,
    most_lanes: int,
    /,
) -> None:
    """Fill `counts`. native/simulator.h has the layout of each array."""
