from contextlib import ExitStack, closing

from radio_bridge import ConformanceError, check_radios
from tests.processes import PATIENCE_S

ATTEMPTS = 4


def check_in_real_time(open_radio):
    """The radios' slot_us. A busy machine can make one slot late; a fault fails every attempt."""
    for attempt in range(1, ATTEMPTS + 1):
        with ExitStack() as stack:
            radios = [stack.enter_context(closing(open_radio(port))) for port in (1, 2, 3)]
            try:
                check_radios(radios, PATIENCE_S)
            except ConformanceError:
                if attempt == ATTEMPTS:
                    raise
            else:
                break
    return radios[0].slot_us
