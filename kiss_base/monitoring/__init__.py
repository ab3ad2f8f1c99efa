"""What a daemon tells its supervisors: systemd, health probes and Prometheus.

A daemon holds `monitored(...)` open and calls `beat` from its loop a few times a second. All that
is served was read in that call, so a scrape never touches the loop's state, and a loop that hangs
turns unhealthy.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from kiss_base.monitoring.monitor import Health, MetricFamily, MetricsAddress, Monitor

__all__ = ["Health", "MetricFamily", "MetricsAddress", "Monitor", "monitored"]


@contextmanager
def monitored(address: MetricsAddress | None = None) -> Iterator[Monitor]:
    monitor = Monitor()
    with ExitStack() as stack:
        if address is not None:
            from kiss_base.monitoring.server import serving

            stack.enter_context(serving(address, monitor))
            monitor.served = True
        stack.callback(monitor.stopping)
        yield monitor
