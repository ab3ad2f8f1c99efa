from pathlib import Path

import pytest

from kiss_lab.runs.plan import plan_run
from kiss_lab.settings import reference
from kiss_lab.settings.layers import gather
from kiss_lab.settings.resolve import resolve
from node_agent.station import Station


def test_each_source_overrides_those_before_it(tmp_path, monkeypatch):
    file = tmp_path / "settings.toml"
    file.write_text("preset = 'lite'\nnodes = 1\nslots = 1\nseed = 1\nnetwork.heads = 8")
    monkeypatch.setenv("KISS_SLOTS", "2")
    monkeypatch.setenv("KISS_SEED", "2")
    monkeypatch.setenv("KISS_LEARNER__GAMMA", "0.5")
    settings = resolve(gather(file, {"seed": 3, "nodes": None}, ["name = 007"]))
    network = settings.network
    assert (network.history, network.width, network.heads) == (10, 16, 8)
    assert (settings.nodes, settings.slots, settings.seed) == (1, 2, 3)
    assert (settings.learner.gamma, settings.name) == (0.5, "007")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_file_as_windows_saves_it_reads_the_same(tmp_path, encoding):
    file = tmp_path / "scenario.toml"
    text = 'name = "Kraków"\r\npolicy = "KISS"\r\ntraffic = "Low"\r\npreset = "Lite"\r\n'
    file.write_bytes(text.encode(encoding))
    clean = {"name": "Kraków", "policy": "kiss", "traffic": {"kind": "low"}, "preset": "lite"}
    assert resolve(gather(file)) == resolve(clean)


def test_a_scenario_saved_as_windows_1252_is_read(tmp_path):
    file = tmp_path / "scenario.toml"
    file.write_bytes('nodes = 2\nname = "Kraków"'.encode("cp1252"))
    assert gather(file)["name"] == "Kraków"


def test_a_policy_cannot_tell_the_size_of_its_network():
    def given_to_policy(nodes):
        node = plan_run({"nodes": nodes, "traffic": {"kind": "low"}}).nodes[0]
        assert (node.settings.traffic.rate, node.settings.traffic.load) == (0.1 / nodes, None)
        return Station("0", 1, node.settings).policy.settings

    assert given_to_policy(2) == given_to_policy(50)


def test_every_setting_has_help():
    assert [entry.key for entry in reference.entries() if not entry.meaning] == []


def test_the_reference_page_is_current():
    page = Path(__file__).parents[2] / "docs/settings.md"
    assert page.read_text() == reference.markdown(), "kiss settings --markdown > docs/settings.md"
