"""What a bridge or an access point has measured of its radio."""

from kiss_base.monitoring import MetricFamily
from radio_bridge.iq.link import Link
from radio_bridge.iq.receiver import Receiver


def radio_metrics(link: Link, receiver: Receiver) -> list[MetricFamily]:
    """A gauge is left out until there is something to measure."""
    faults = link.drops.counts
    of_bursts = "of the latest beacons heard, or at an access point of the latest frames."
    values = [
        ("late_bursts_total", "Bursts that the radio dropped as late.", faults["late_burst"]),
        ("underflows_total", "Bursts in which the radio ran out of samples.", faults["underflow"]),
        ("noise_floor_dbfs", "The noise power, relative to full scale.", receiver.noise_floor_dbfs),
        ("snr_db", f"The median signal-to-noise ratio {of_bursts}", receiver.snr_db),
        ("carrier_offset_hertz", f"The median offset {of_bursts}", receiver.carrier_offset_hz),
    ]
    return [
        MetricFamily(f"kiss_bridge_{name}", meaning, value)
        for name, meaning, value in values
        if value is not None
    ]
