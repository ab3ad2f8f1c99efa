"""The file in which an unfinished search waits."""

from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import write_atomically
from kiss_lab.train.search import Search

_ARRAYS = ("vector", "first_moment", "second_moment")


def save(search: Search, identity: str, path: Path) -> None:
    arrays = {name: getattr(search, name) for name in _ARRAYS} | {"scores": np.array(search.scores)}
    with attempting(f"write {path}", RunError):
        write_atomically(path, safetensors.numpy.save(arrays, {"search": identity}))


def restore(search: Search, identity: str, path: Path) -> None:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            if (file.metadata() or {}).get("search") != identity:
                raise InputError(
                    f"{path} holds another search, with other networks, weights, seed or "
                    "generations; repeat its command, delete it, or choose another -o"
                )
            arrays = {name: file.get_tensor(name) for name in (*_ARRAYS, "scores")}
        for name, array in arrays.items():
            shape = (
                (min(array.size, search.generations),) if name == "scores" else search.vector.shape
            )
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"{name} does not fit")
    except (OSError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise InputError(f"{path} is damaged ({error}); delete it to start again") from None
    search.vector, search.first_moment, search.second_moment = map(arrays.__getitem__, _ARRAYS)
    search.scores = arrays["scores"].tolist()
