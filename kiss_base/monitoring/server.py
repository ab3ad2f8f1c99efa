"""The HTTP endpoint of a daemon: /metrics, /healthz and /readyz."""

import socket
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from kiss_base.errors import attempting
from kiss_base.listening import listening_address
from kiss_base.logs import log
from kiss_base.monitoring.monitor import MetricsAddress, Monitor

STUCK_AFTER_S = 30.0
_TEXT = "text/plain; version=0.0.4; charset=utf-8"


class _Collector(Collector):
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def collect(self) -> Iterator[CounterMetricFamily | GaugeMetricFamily]:
        latest = self._monitor.latest
        for name, text, value, label in latest[1].metrics if latest else ():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            if isinstance(value, Mapping):
                family = kind(name, text, labels=[label])
                for key, each in value.items():
                    family.add_metric([key], each)
                yield family
            else:
                yield kind(name, text, value)


class _Server(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, host: str, port: int, monitor: Monitor) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self._monitor = monitor
        self._registry = CollectorRegistry()
        self._registry.register(_Collector(monitor))
        ProcessCollector(registry=self._registry)

    def answer(self, path: str) -> tuple[HTTPStatus, bytes]:
        if path == "/metrics":
            return HTTPStatus.OK, generate_latest(self._registry)
        if path not in ("/healthz", "/readyz"):
            return HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n"
        if self._monitor.latest is None:
            return HTTPStatus.SERVICE_UNAVAILABLE, b"starting\n"
        read_at, health = self._monitor.latest
        if (age := time.monotonic() - read_at) > STUCK_AFTER_S:
            return HTTPStatus.SERVICE_UNAVAILABLE, f"stuck for {age:.0f} s\n".encode()
        good = health.ready or path == "/healthz"
        status = HTTPStatus.OK if good else HTTPStatus.SERVICE_UNAVAILABLE
        return status, f"{health.state}\n".encode()

    def handle_error(self, *_: object) -> None:
        """A client that hangs up is not worth a traceback in the log."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 5

    def do_GET(self) -> None:
        status, body = self.server.answer(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", _TEXT)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object, **__: object) -> None:
        """Probes come every few seconds."""


@contextmanager
def serving(address: MetricsAddress, monitor: Monitor) -> Iterator[None]:
    host, port = listening_address(
        "--metrics", address.text, public=address.public, public_flag="--public-metrics"
    )
    text = f"{host}:{port}" if address.text.isdecimal() else address.text
    with attempting(f"serve metrics on {text}"):
        server = _Server(host, port, monitor)
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        log.info("serving metrics", url=f"http://{text}/metrics")
        try:
            yield
        finally:
            server.shutdown()
