import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    "old_way",
    [
        "from node_agent.mac.traffic.sources import make_traffic as old",
        "from node_agent.mac.traffic import sources; old = sources.make_traffic",
        "from node_agent.mac import traffic; old = traffic.sources.make_traffic",
        "import node_agent.mac.traffic.sources; old = node_agent.mac.traffic.sources.make_traffic",
    ],
)
def test_a_released_path_gives_the_same_objects(old_way):
    new_way = "from node_agent.traffic.sources import make_traffic as new"
    subprocess.run([sys.executable, "-c", f"{old_way}; {new_way}; assert old is new"], check=True)
