"""Allocating the learner's arrays, and checking the ones that come back from a checkpoint."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kiss_base.errors import InputError
from node_agent.learner.layout import Floats

_CACHE_LINE = 64


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line. Alignment changes the speed, never the results."""
    size = math.prod(shape)
    room = np.zeros(size + _CACHE_LINE // 4, np.float32)
    start = -room.ctypes.data % _CACHE_LINE // 4
    return room[start : start + size].reshape(shape)


def saved_floats(state: Mapping[str, Any], name: str, shape: tuple[int | None, ...]) -> Floats:
    """A finite float32 array of this shape, where None stands for any length."""
    array = state.get(name)
    if not isinstance(array, np.ndarray) or array.dtype != np.float32:
        raise InputError(f"the saved learner has no float32 array {name!r}")
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        needed = str(shape).replace("None", "any")
        raise InputError(
            f"the saved learner's {name!r} has shape {array.shape}, but these network settings"
            f" need {needed}; use the preset and settings that it was trained with"
        )
    if not np.isfinite(array).all():
        raise InputError(f"the saved learner's {name!r} holds values that are not finite")
    return array


def saved_count(state: Mapping[str, Any], name: str) -> int:
    value = state.get(name)
    if type(value) is not int or not 0 <= value < 2**63:
        raise InputError(f"the saved learner's {name!r} is not a count")
    return value
