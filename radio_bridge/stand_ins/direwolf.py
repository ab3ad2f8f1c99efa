"""Real Direwolf modems with no sound card, whose audio a mixer adds together in real time."""

import os
import select
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from kiss_base.errors import InputError, RunError
from radio_bridge.stand_ins.hearing import Hearing
from radio_bridge.stand_ins.mixer import Mixer
from radio_bridge.stand_ins.terminal import Terminal

BIT_RATES = 1200, 9600
SAMPLE_RATE = 48_000

_BLOCK = SAMPLE_RATE // 100  # as much as Direwolf takes from a sound card at a time
_SIGNAL_RMS = 28_400  # of Direwolf's own output
_START_S = 60.0
_ASK_VERSION = b"\xc0\x06TNC:\xc0"
# Audio goes out through ALSA's file plug-in. The network ports are off, since Direwolf would bind
# them to every address, and its own pseudo-terminal would replace the user's /tmp/kisstnc.
_CONFIGURATION = """\
ADEVICE stdin file:'/dev/fd/{audio}',raw
ARATE {sample_rate}
MODEM {bit_rate}
SERIALKISS {device}
KISSPORT 0
AGWPORT 0
"""


def find_direwolf() -> str:
    if (program := shutil.which("direwolf")) is None:
        raise InputError("found no direwolf; on Debian, run `sudo apt install direwolf`")
    return program


class _Direwolf:
    """One process. It ends by itself once its audio input does, so it cannot be left behind."""

    def __init__(self, name: str, bit_rate: int) -> None:
        self.name, self.port = name, Terminal()
        self.audio, audio = os.pipe()
        self.words, words = os.pipe()
        hears, self._ear = os.pipe()
        reads, writes = os.pipe()
        text = _CONFIGURATION.format(
            audio=audio, sample_rate=SAMPLE_RATE, bit_rate=bit_rate, device=self.port.device
        )
        os.write(writes, text.encode())
        os.close(writes)
        self._process = subprocess.Popen(
            [find_direwolf(), "-t0", "-qhd", f"-c/dev/fd/{reads}"],
            stdin=hears,
            stdout=words,
            stderr=words,
            pass_fds=(audio, reads),
            process_group=0,  # Ctrl-C is for its parent to answer
        )
        for theirs in (audio, words, hears, reads):
            os.close(theirs)
        os.set_blocking(self._ear, False)
        self._last_words = b""

    def await_start(self) -> None:
        self.port.write(_ASK_VERSION)
        answer, deadline = b"", time.monotonic() + _START_S
        while answer.count(b"\xc0") < 2:
            wait = max(deadline - time.monotonic(), 0)
            readable, _, _ = select.select([self.port.fileno(), self.words], [], [], wait)
            if not readable:
                raise RunError(f"Direwolf {self.name} did not answer within {_START_S:g} s")
            if self.words in readable:
                self.read_words()
            answer += self.port.read()

    def read_words(self) -> None:
        """It prints every frame, of which only the end can explain a failure."""
        if not (words := os.read(self.words, 2**16)):
            lines = self._last_words.decode(errors="replace").split("\n")
            last = " ".join([line for line in lines if line.strip()][-3:])
            raise RunError(f"Direwolf {self.name} ended, and last printed: {last}")
        self._last_words = (self._last_words + words)[-1000:]

    def hear(self, audio: bytes) -> None:
        """A Direwolf that has fallen far behind loses audio, as it would from a sound card."""
        with suppress(BlockingIOError, BrokenPipeError):
            os.write(self._ear, audio)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self.port.close()
        for own in (self.audio, self.words, self._ear):
            os.close(own)


class Direwolfs:
    def __init__(self, modems: list[_Direwolf], mixer: Mixer) -> None:
        self._modems, self.mixer = {modem.name: modem for modem in modems}, mixer
        self.waitables = [fd for m in modems for fd in (m.audio, m.words, m.port.fileno())]
        self._began = time.monotonic()

    @property
    def next_due(self) -> float:
        return self._began + (self.mixer.mixed + _BLOCK) / SAMPLE_RATE

    def write(self, name: str, data: bytes, now: float) -> None:
        self._modems[name].port.write(data)

    def advance(self, now: float) -> list[tuple[str, bytes]]:
        readable, _, _ = select.select(self.waitables, [], [], 0)
        sample, to_hosts = round((now - self._began) * SAMPLE_RATE), []
        for name, modem in self._modems.items():
            if modem.audio in readable:
                self.mixer.play(name, os.read(modem.audio, 2**16), sample)
            if modem.words in readable:
                modem.read_words()
            if modem.port.fileno() in readable:
                to_hosts.append((name, modem.port.read()))
        while self.next_due <= now:
            for name, audio in self.mixer.mix(_BLOCK).items():
                self._modems[name].hear(audio)
        return to_hosts


@contextmanager
def direwolfs(hearing: Hearing, bit_rate: int, snr_db: float, seed: int) -> Iterator[Direwolfs]:
    with ExitStack() as stack:
        modems = [stack.enter_context(closing(_Direwolf(name, bit_rate))) for name in hearing]
        for modem in modems:
            modem.await_start()
        yield Direwolfs(modems, Mixer(hearing, _SIGNAL_RMS * 10 ** (-snr_db / 20), seed))
