"""Searches for the scheduler's weights for late feedback, from those for none."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from kiss_lab.runners.learning_pool import usable_cores
from kiss_lab.train.late_family import draw_late_network
from kiss_lab.train.search import Search
from node_agent.methods.robust import weights

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new .safetensors file")
    parser.add_argument("--generations", type=int, default=600)
    options = parser.parse_args()
    search = Search(weights.read(weights.SHIPPED), options.generations, 1, from_scratch=False)
    with options.out.open("xb") as file, ThreadPoolExecutor(usable_cores()) as pool:
        for _ in range(options.generations):
            search.advance(draw_late_network, pool)
        file.write(weights.encode(search.vector))
