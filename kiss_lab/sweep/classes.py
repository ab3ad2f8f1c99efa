"""Classes that a worker cannot import, as from a script or a notebook, sent by value."""

import hashlib
import importlib
import pickle
import re
from collections.abc import Mapping

from kiss_base.errors import InputError
from node_agent.settings.plugins import PLUGINS

# cloudpickle tags each class with a random UUID, which is no part of what the class does.
_CLASS_TAG = re.compile(rb"\x8c\x20[0-9a-f]{12}4[0-9a-f]{3}[89ab][0-9a-f]{15}")


def pack_class(name: str, kind: str) -> bytes:
    import cloudpickle

    found = PLUGINS[kind].load(name)
    try:
        packed: bytes = cloudpickle.dumps(found)
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{kind} {found.__name__} cannot be sent to the sweep's processes: "
            f"{error}; put it in a file, and name it as FILE.py:Class"
        ) from None
    return packed


def class_digest(packed: bytes) -> str:
    """It changes with the class's code, and with any value that the class refers to."""
    return hashlib.sha256(_CLASS_TAG.sub(b"", packed)).hexdigest()


def install_classes(classes: Mapping[str, bytes]) -> None:
    """Make each module:Class findable here. The bytes come from the sweep, never from a file."""
    for name, packed in classes.items():
        module, _, attribute = name.rpartition(":")
        setattr(importlib.import_module(module), attribute, pickle.loads(packed))
