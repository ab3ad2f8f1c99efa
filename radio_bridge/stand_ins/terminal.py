"""A pseudo-terminal that plays a modem's serial port."""

import os
import tty
from contextlib import suppress


class Terminal:
    """The modem's end. A host opens `device`, and may close it and open it again."""

    def __init__(self) -> None:
        # The host's end stays open here too, as a terminal with none would read as an error.
        self._own, self._hosts = os.openpty()
        tty.setraw(self._hosts)
        os.set_blocking(self._own, False)
        self.device = os.ttyname(self._hosts)

    def fileno(self) -> int:
        return self._own

    def read(self) -> bytes:
        with suppress(BlockingIOError):
            return os.read(self._own, 4096)
        return b""

    def write(self, data: bytes) -> None:
        """There is no flow control, so what the host has no room for is lost."""
        with suppress(BlockingIOError):
            os.write(self._own, data)

    def close(self) -> None:
        os.close(self._own)
        os.close(self._hosts)
