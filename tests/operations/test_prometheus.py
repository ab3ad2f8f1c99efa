"""The alert rules and the dashboard in deploy/, against promtool and a real Prometheus."""

import json
import math
import re
import shutil
import signal
import subprocess
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from kiss_base.sockets import connected
from tests.documents import DOCS
from tests.processes import free_port, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
PROMETHEUS = DEPLOY / "prometheus"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel.get("targets", ())]

needs_prometheus = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")),
    reason="needs the prometheus package",
)


@needs_prometheus
@pytest.mark.parametrize("check", ["check config prometheus.yml", "test rules alerts_test.yml"])
def test_promtool_accepts_the_files(check):
    done = subprocess.run(["promtool", *check.split()], cwd=PROMETHEUS, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_every_alert_has_a_case_and_is_in_the_manual():
    cases = yaml.safe_load((PROMETHEUS / "alerts_test.yml").read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    names = {rule["alert"] for rule in RULES}
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == names
    assert set(re.findall(r"`(Kiss\w+)`", (DOCS / "operations.md").read_text())) == names


@needs_prometheus
@pytest.mark.slow
def test_every_query_finds_data_on_a_running_network(net, start, http, tmp_path):
    ports = {job: free_port() for job in ("kiss-emulator", "kiss-agent", "kiss-bridge")}
    metrics = {job.removeprefix("kiss-"): f"--metrics={port}" for job, port in ports.items()}
    net.emulator("--slot-ms=20", "--runs=runs", metrics["emulator"])
    own = f"{net.endpoint}-bridge"
    radio = "--driver=emulator", f"--set=bridge.options.connect={net.endpoint}"
    start("bridge", f"--bind={own}", *radio, metrics["bridge"])
    saving = "--state-dir=a", "--set=agent.checkpoint_s=1"
    agent = net.agent("a", f"--connect={own}", f"--app={own}-app", *saving, metrics["agent"])

    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    for job in config["scrape_configs"]:
        job["static_configs"] = [{"targets": [f"127.0.0.1:{ports[job['job_name']]}"]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(PROMETHEUS / "alerts.yml", tmp_path)
    port = free_port()
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data"
    server = start(*flags, f"--web.listen-address=127.0.0.1:{port}", command=["prometheus"])
    wait_until(lambda: "Server is ready" in server.stderr, "Prometheus to start")

    def values(query):
        query = urlencode({"query": query.replace("$__rate_interval", "1m")})
        status, text = http.get(port, f"/api/v1/query?{query}")
        assert status == 200, text
        found = [float(series["value"][1]) for series in json.loads(text)["data"]["result"]]
        return [value for value in found if math.isfinite(value)]

    with connected(net.endpoint) as stranger:
        stranger.send(b"rubbish")  # a kind of dropped message has no series before its first
        # promtool's series are made up, so only here would a misspelt name or label show.
        expressions = " ".join(rule["expr"] for rule in RULES)
        for query in *QUERIES, *re.findall(r"\b(?:kiss_\w+|up)(?:\{.*?\})?", expressions):
            wait_until(lambda query=query: values(query), f"data for {query}")

    agent.signal(signal.SIGKILL)
    wait_until(lambda: values('up{job="kiss-agent"} == 0'), "a failed scrape")
    wait_until(lambda: values('ALERTS{alertname="KissDaemonDown", job="kiss-agent"}'), "an alert")
    rules = json.loads(http.get(port, "/api/v1/rules")[1])["data"]["groups"][0]["rules"]
    assert [rule["health"] for rule in rules] == ["ok"] * len(RULES)
