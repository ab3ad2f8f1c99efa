import json
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.processes import wait_until


class Net:
    """Daemons on one endpoint, watched through the emulator's operator endpoint."""

    def __init__(self, start, kiss, endpoint):
        self.endpoint = endpoint
        self.operator = f"{endpoint}-operator"
        self._start, self._kiss = start, kiss

    def emulator(self, *flags, **options):
        own = f"--bind={self.endpoint}", f"--operator={self.operator}"
        return self._start("emulator", *own, *flags, **options)

    def agent(self, node_id, *flags, **options):
        own = f"--connect={self.endpoint}", f"--id={node_id}", "--policy=p-aloha", "--preset=lite"
        return self._start("agent", *own, "--seed=1", *flags, **options)

    def status(self):
        done = self._kiss("status", self.operator, "--json", "--timeout=120")
        assert done.code == 0, done.stderr
        return json.loads(done.stdout)

    def runs_with(self, node_ids, slots=20):
        """Wait until just these nodes are present, and then for some slots."""

        def just_these():
            report = self.status()
            return [n["id"] for n in report["nodes"] if n["present"]] == list(node_ids) and report

        first = wait_until(just_these, f"the nodes {node_ids}")["slot"]
        wait_until(lambda: self.status()["slot"] >= first + slots, "slots to pass")


@pytest.fixture
def net(start, kiss, endpoint):
    return Net(start, kiss, endpoint)


class Http:
    _opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(self, port, path):
        try:
            response = self._opener.open(f"http://127.0.0.1:{port}{path}", timeout=60)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode()

    def metrics(self, port):
        """Keyed by the name and then any label's value."""
        return {
            " ".join([sample.name, *sample.labels.values()]): sample.value
            for family in text_string_to_metric_families(self.get(port, "/metrics")[1])
            for sample in family.samples
        }


@pytest.fixture
def http():
    return Http()
