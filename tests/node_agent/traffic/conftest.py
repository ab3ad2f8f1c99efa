import pytest

from node_agent.traffic.arrivals_file import read_arrivals


@pytest.fixture
def write(tmp_path):
    def to_file(content):
        path = tmp_path / "arrivals.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return to_file


@pytest.fixture
def read(write):
    """The frames of a file with times, by node and slot, and the whole reading."""

    def frames_and_arrivals(content, slot_ms=10):
        arrivals = read_arrivals(write(content), slot_ms)
        return {node: arrivals.of(node or "") for node in arrivals.by_node}, arrivals

    return frames_and_arrivals
