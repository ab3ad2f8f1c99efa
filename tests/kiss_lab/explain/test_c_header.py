"""The header repeats the rules of Mac and Pacing in C. These tests hold the two together."""

import shutil
import subprocess

import numpy as np
import pytest

from kiss_lab.explain.c_header import size_in_bytes, to_c_header
from node_agent.mac.settings import MacSettings
from node_agent.mac.traffic.settings import TrafficSettings
from node_agent.mac.traffic.sources import make_traffic
from node_agent.policies.table import LAST_SLOTS, LookupTable
from node_agent.settings.presets import PRESETS
from node_agent.types import Action
from slot_protocol import Result
from tests.scripted import ScriptedNode

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

RESULTS = ["IDLE", "SUCCESS", "COLLISION", "ACK", "NO_ACK", "MISSED"]
MAIN = r"""
#include <stdio.h>
#include "table.h"
int main(void) {
    struct kiss_node node;
    int frame, bits, result;
    kiss_init(&node);
    printf("%zu\n", sizeof kiss_retries_from + sizeof kiss_idle_from + sizeof kiss_with_frame
                    + sizeof kiss_without_frame);
    while (scanf("%d %d %d", &frame, &bits, &result) == 3) {
        printf("%d %f ", kiss_should_transmit(&node, frame, (uint16_t)bits),
               frame ? (double)node.idle : 0.0);
        printf("%d\n", kiss_update(&node, frame, (enum kiss_result)result));
    }
}
"""


@pytest.mark.parametrize(
    "rules",
    [
        {"max_retries": 3},
        {"max_retries": 0, "listen_before_talk": True, "empty_transmissions": False},
        {"max_retries": 1, "drop_at_retry_limit": False},
        PRESETS["adaptive"]["mac"],
        PRESETS["turns"]["mac"],
    ],
    ids=["paper", "restricted", "keeping", "adaptive", "turns"],
)
def test_a_node_in_c_counts_and_decides_as_one_in_python(tmp_path, rules):
    rng, settings = np.random.default_rng(1), MacSettings(**rules)
    cells = rng.random((4, 2, 4)) * [0.1, 0.2, 0.4, 1]
    cells[0, 0, 2:] = 0, 1
    table = LookupTable(
        retries_from=[0, 2],
        idle_from=[0, 1.1, 2.7, 4],
        with_frame=dict(zip(LAST_SLOTS, cells.tolist(), strict=True)),
        without_frame=dict(zip(LAST_SLOTS, (0.1, 0.0, 0.2, 0.3), strict=True)),
        mac=settings,
    )
    traffic = make_traffic(TrafficSettings(kind="medium", rate=0.3), rng, "0")
    node = ScriptedNode(traffic, mac=settings)
    given, expected = [], []
    for slot in range(6000):
        seen, bits = node.observation, int(rng.choice([0, 65535, *rng.integers(65536, size=8)]))
        probability = table.transmit_probability(seen)
        wanted = bits < round(probability * 65535) or probability == 1
        action = Action.TX if wanted and node.mac.may_transmit() else Action.SENSE
        # A mixed channel, an empty one and a jammed one take the interval to both of its limits.
        odds = ([0.35, 0.35, 0.3], [1, 0, 0], [0.02, 0.02, 0.96])[slot // 1000 % 3]
        heard = rng.choice(RESULTS[:3], p=odds)
        name = ("ACK" if heard == "IDLE" else "NO_ACK") if action is Action.TX else heard
        name = "MISSED" if rng.random() < 0.02 else name
        node.play(action, Result[name])
        done = seen.buffer and name in ("ACK", "NO_ACK") and node.observation.retries == 0
        done = done and (name == "ACK" or settings.drop_at_retry_limit)
        given.append(f"{seen.buffer} {bits} {RESULTS.index(name)}")
        expected.append((action is Action.TX, seen.idle, done))

    (tmp_path / "table.h").write_text(to_c_header(table))
    (tmp_path / "main.c").write_text(MAIN)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    subprocess.run(["cc", *flags, "main.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.check_output(tmp_path / "main", input="\n".join(given), text=True)
    size, *lines = printed.splitlines()
    assert int(size) == size_in_bytes(table)
    np.testing.assert_allclose(np.loadtxt(lines), np.array(expected, float), atol=1e-3)
