"""The scheduler's weights: their sizes, what they stand for, and their file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from kiss_base.errors import InputError

Floats = NDArray[np.float32]

# kiss_lab/train/native/simulator.h has the same sizes.
RESULTS = 5  # those of slot_protocol.Result but MISSED, in its order
UNUSED = RESULTS  # one more event: an idle slot with nothing to send
EVENTS = RESULTS + 1
PHASE_CELLS = 4  # for each phase of the cycle
CELLS = PHASE_CELLS + 2  # with those that every slot moves
AVERAGES = 2 * RESULTS + 3
INPUTS = AVERAGES + PHASE_CELLS + 3
HIDDEN = 16
TERMS = CELLS + 1
REVIEW_SLOTS = 16
# In cycles, for each average and for youth. Without a bound, the search makes nodes that stop
# yielding with age, as no run in training is long enough to show the harm.
LONGEST_SPANS = np.array([16] * AVERAGES + [2])

SHAPES = {
    "cell_rate": (EVENTS, CELLS),
    "cell_target": (EVENTS, CELLS),
    "span": (AVERAGES + 1,),
    "hidden": (HIDDEN, INPUTS),
    "direct": (2, INPUTS),
    "output": (2, TERMS, HIDDEN + 1),
}
_ENDS = np.cumsum([math.prod(shape) for shape in SHAPES.values()]).tolist()
COUNT: int = _ENDS[-1]

SHIPPED = Path(__file__).with_name("weights.safetensors")
# Those lean on the last slot's result, and share badly when it comes late.
SHIPPED_FOR_DELAY = SHIPPED.with_name("late.safetensors")
_FORMAT, _VERSION = "kiss-scheduler", "1"
_MAX_FILE_BYTES = 1 << 24
_MAX_MAGNITUDE = 1e4


class Weights(NamedTuple):
    """As the scheduler uses them. The search and the file hold one vector of unbounded numbers."""

    kept: Floats  # an event turns a cell into `kept * cell + added`
    added: Floats
    span: Floats  # in cycles: of each average, and then of the node's youth
    hidden: Floats
    direct: Floats  # from the inputs to each head's constant term
    output: Floats  # the last of each row is a bias

    @classmethod
    def of(cls, vector: Floats) -> "Weights":
        """Any axes before the last are kept."""
        rate, target, span, *network = split(vector).values()
        step = _sigmoid(rate)
        bounded = 1 - step, step * _sigmoid(target), LONGEST_SPANS * _sigmoid(span)
        return cls(*(part.astype(np.float32) for part in bounded), *network)


def split(vector: Floats) -> dict[str, Floats]:
    """Views of the vector's parts."""
    parts = zip(SHAPES.items(), [0, *_ENDS], _ENDS, strict=False)
    return {
        name: vector[..., start:end].reshape(*vector.shape[:-1], *shape)
        for (name, shape), start, end in parts
    }


def _sigmoid(x: Floats) -> NDArray[np.float64]:
    return 0.5 + 0.5 * np.tanh(x.astype(np.float64) / 2)


def shipped(feedback_delay: int) -> Path:
    return SHIPPED_FOR_DELAY if feedback_delay else SHIPPED


def encode(vector: Floats) -> bytes:
    # With more than one entry, the metadata's order would differ from one writing to the next.
    return safetensors.numpy.save(split(vector), {_FORMAT: _VERSION})


def read(path: Path) -> Floats:
    try:
        if not path.is_file():
            raise InputError("there is no such file")
        if path.stat().st_size > _MAX_FILE_BYTES:
            raise InputError("it is far too large")
        with safetensors.safe_open(path, "numpy") as file:
            version = (file.metadata() or {}).get(_FORMAT)
            if version is None:
                raise InputError("it was not written by `kiss train`")
            if version != _VERSION:
                raise InputError(f"its version is not {_VERSION}; it may need a later kiss-mac")
            return checked({name: file.get_tensor(name) for name in SHAPES})
    except (InputError, OSError, TypeError, safetensors.SafetensorError) as error:
        raise InputError(f"cannot read the scheduler's weights in {path}: {error}") from None


def checked(parts: Mapping[str, object]) -> Floats:
    """The vector that `split` gave these parts of."""
    flat = []
    for name, shape in SHAPES.items():
        part = parts.get(name)
        if not isinstance(part, np.ndarray) or part.shape != shape or part.dtype.kind != "f":
            raise InputError(f"{name!r} is not an array of floats with the shape {shape}")
        if not (abs(part) <= _MAX_MAGNITUDE).all():
            raise InputError(f"{name!r} holds a value that is not within ±{_MAX_MAGNITUDE:g}")
        flat.append(part.ravel())
    return np.concatenate(flat, dtype=np.float32)
