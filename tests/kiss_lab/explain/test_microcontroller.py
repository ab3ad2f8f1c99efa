"""The header on a Cortex-M under QEMU, built by deploy/microcontroller/Makefile."""

import pytest

from channel_emulator.performance import fairness, throughput
from kiss_lab.explain.c_header import to_c_header
from node_agent.mac.settings import MacSettings
from node_agent.settings.presets import PRESETS
from testbed.cortex_m import in_python, make, missing_tools, on_core, train_and_explain
from tests.kiss_lab.explain.c_nodes import paper_table, schedule_table, scheduler_table

pytestmark = pytest.mark.skipif(
    bool(missing_tools()),
    reason=f"needs {' and '.join(missing_tools())}: apt install gcc-arm-none-eabi qemu-system-arm",
)


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "least"), [("adaptive", 0.33), ("schedule", 0.9)])
def test_a_network_on_a_cortex_m_shares_the_channel_as_in_python(tmp_path, preset, least):
    folder = train_and_explain({"preset": preset, "nodes": 10, "slots": 4000, "seed": 1}, tmp_path)
    network = {"nodes": 10, "slots": 16_000, "seed": 1}
    expected = in_python(folder, network)
    assert expected["throughput"] > least
    assert expected["fairness"] > 0.95
    for core in ("cortex-m0", "cortex-m4"):
        run = on_core(folder, core, network)
        print(core, run, expected)
        assert run["throughput"] == pytest.approx(throughput(run["delivered"], 8000), abs=1e-4)
        assert run["fairness"] == pytest.approx(fairness(run["delivered"]), abs=1e-4)
        assert {name: run[name] for name in expected} == pytest.approx(expected, abs=0.03)


def test_the_scheduler_on_a_cortex_m_shares_the_channel_as_in_python(tmp_path):
    (tmp_path / "table.json").write_text(scheduler_table().to_json())
    (tmp_path / "table.h").write_text(to_c_header(scheduler_table()))
    network = {"nodes": 6, "slots": 8000, "seed": 1}
    expected, run = in_python(tmp_path, network), on_core(tmp_path, "cortex-m0", network)
    assert min(expected.values()) > 0.9
    assert {name: run[name] for name in expected} == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("optimise", ["-O0", "-O3"])
@pytest.mark.parametrize("preset", ["lite", "turns", "schedule", "robust"])
def test_it_links_with_no_c_library_and_no_double_precision(tmp_path, preset, optimise):
    rules = MacSettings(**PRESETS[preset].get("mac", {}))
    table = {"schedule": schedule_table(), "robust": scheduler_table()}.get(
        preset, paper_table(rules)
    )
    (tmp_path / "table.h").write_text(to_c_header(table))
    make("size", tmp_path, core="cortex-m0", optimise=optimise)
    image = (tmp_path / "cortex-m0/node.elf").read_bytes()
    assert (b"__aeabi_fmul" in image) == (preset != "lite")
    assert b"__aeabi_d" not in image


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"core": "z80"}, "must be cortex-m0"),
        ({"table": "elsewhere"}, "elsewhere has no table.h"),
        ({"nodes": 100}, "lower NODES"),
        ({"slots": 10, "clock_mhz": 17}, "does not count instructions"),
    ],
)
def test_a_wrong_call_of_the_makefile_names_its_cause(tmp_path, variables, cause):
    (tmp_path / "table.h").write_text(to_c_header(schedule_table()))
    with pytest.raises(RuntimeError, match=cause):
        make("run", tmp_path, **variables)
