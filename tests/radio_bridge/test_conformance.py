"""The emulator passes the drivers' conformance test, and drivers with a fault do not."""

import pytest

from radio_bridge import ConformanceError, Report, check_radios
from radio_bridge.emulator_radio import EmulatorRadio
from slot_protocol import Result
from tests.processes import PATIENCE_S


def test_the_emulator_conforms_in_lockstep(start, endpoint, opened):
    start("emulator", "--bind", endpoint, "--nodes", 3)
    radios = [opened(EmulatorRadio(endpoint)) for _ in range(3)]
    check_radios(radios, PATIENCE_S)
    assert radios[0].slot_us == 0


@pytest.mark.slow
def test_the_emulator_conforms_in_real_time(start, endpoint, opened):
    start("emulator", "--bind", endpoint, "--nodes", 3, "--slot-ms", 800)
    radios = [opened(EmulatorRadio(endpoint)) for _ in range(3)]
    check_radios(radios, PATIENCE_S)
    assert radios[0].slot_us == 800_000


class Loopback:
    """A perfect lockstep radio on a shared list, but for `fault`."""

    slot_us, max_frame_bytes, waitables = 0, 20, ()

    def __init__(self, channel, fault):
        self.channel, self.fault = channel, fault
        self.reports, self.action = [Report(Result.MISSED)], None
        channel.append(self)

    def poll(self, now):
        reports, self.reports = self.reports, []
        return [self.fault(report) for report in reports]

    def act(self, transmit, frame):
        self.action = (transmit, frame)
        if not all(radio.action for radio in self.channel):
            return
        frames = [radio.action[1] for radio in self.channel if radio.action[0]]
        for radio in self.channel:
            if radio.action[0]:
                report = Report(Result.ACK if len(frames) == 1 else Result.NO_ACK)
            elif len(frames) == 1:
                report = Report(Result.SUCCESS, frames[0])
            else:
                report = Report(Result.COLLISION if frames else Result.IDLE)
            radio.reports.append(report)
            radio.action = None

    def close(self):
        pass


def loopbacks(fault=lambda report: report):
    channel = []
    return [Loopback(channel, fault) for _ in range(3)]


def swapping(old, new):
    return lambda report: new if report == old else report


def test_a_driver_with_nothing_to_wait_on_conforms():
    radios = loopbacks()
    check_radios(radios)
    assert not any(radio.reports for radio in radios)


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        (swapping(Report(Result.MISSED), Report(Result.IDLE)), "first report"),
        (swapping(Report(Result.COLLISION), Report(Result.IDLE)), "two transmit"),
        (swapping(Report(Result.NO_ACK), Report(Result.ACK)), "two transmit"),
        (swapping(Report(Result.SUCCESS), Report(Result.SUCCESS, b"")), "empty transmission"),
        (lambda report: Report(report.result, report.frame and report.frame[:19]), "longest"),
        (lambda report: report.result, "not a Report"),
    ],
)
def test_a_fault_is_named(fault, complaint):
    with pytest.raises(ConformanceError, match=complaint):
        check_radios(loopbacks(fault))


def test_a_radio_that_hears_no_channel_fails_in_bounded_time(endpoint, opened):
    with pytest.raises(ConformanceError, match="radio 0 has given no report"):
        check_radios([opened(EmulatorRadio(endpoint)) for _ in range(3)], timeout_s=0.2)
