"""The baseline: a large matrix product in the faster of numpy and torch, in a worker of its own."""

import os
import sys
from contextlib import AbstractContextManager

import numpy as np

from benchmarks.learner_rounds import Worker, cpu_seconds, serve, worker

_SIZE = 1024
FLOPS = 2 * _SIZE**3
# Read when the libraries load. Left alone, OpenBLAS uses AVX2 on a CPU that it does not know.
_CHOICES = {
    "avx512": {"OPENBLAS_CORETYPE": "SkylakeX", "MKL_ENABLE_INSTRUCTIONS": "AVX512"},
    "avx2": {"OPENBLAS_CORETYPE": "Haswell", "MKL_ENABLE_INSTRUCTIONS": "AVX2"},
}


def sgemm_worker(instruction_set: str) -> AbstractContextManager[Worker]:
    env = dict(os.environ) | _CHOICES.get(instruction_set, {})
    return worker(sys.executable, "-m", __name__, env=env)


def main() -> None:
    import torch

    torch.set_num_threads(1)
    array = np.random.default_rng(0).standard_normal((_SIZE, _SIZE), np.float32)
    tensor = torch.from_numpy(array)
    products = (lambda: array @ array), (lambda: tensor @ tensor)
    serve(lambda: min(cpu_seconds(product, calls=2) for product in products))


if __name__ == "__main__":
    main()
