"""Random streams, each derived from (seed, owner, purpose) and from nothing else."""

import hashlib
import secrets

import numpy as np

MAX_SEED = 2**63 - 1


def draw_seed() -> int:
    """A fresh seed, short enough to copy from a log."""
    return secrets.randbits(32)


def random_stream(seed: int, owner: str, purpose: str) -> np.random.Generator:
    """The stream of one node (or of the channel) for one purpose."""
    digest = hashlib.sha256(f"{seed}/{owner}/{purpose}".encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest, "little")))
