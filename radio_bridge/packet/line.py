"""The serial line or TCP connection to a modem, which is opened again whenever it breaks."""

import errno
import math
import os
import select
import socket
import termios
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import serial

from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_base.sockets import tcp_host

_RETRY_S = 0.5
_CONNECT_S = 3.0
_GIVE_UP_MS = 10_000  # on a host that has gone without a word
_READ_BYTES = 65536
_ADVICE = {
    errno.EACCES: "; join the group that owns it, which is dialout on Debian",
    errno.EWOULDBLOCK: "; another program has it open",
}

_Port = serial.Serial | socket.socket


class Line:
    """A modem that cannot be opened at first is an InputError. Later, nothing raises or blocks."""

    def __init__(self, address: str, baud: int) -> None:
        self.openings = 1
        self._address, self._baud = address, baud
        try:
            self._port: _Port | None = self._open()
        except OSError as error:
            raise InputError(f"cannot open the modem {address}: {_cause(error)}") from None
        self._opener = ThreadPoolExecutor(1)
        self._opening: Future[_Port] | None = None
        self._retry_at = -math.inf

    @property
    def descriptor(self) -> int | None:
        """None while the line is broken."""
        return None if self._port is None else self._port.fileno()

    def read(self, now: float) -> bytes:
        if self._port is None:
            self._reopen(now)
            return b""
        data = b""
        try:
            # A terminal gives its bytes in small pieces, and none if it has none.
            while len(data) < _READ_BYTES and select.select([self._port], [], [], 0)[0]:
                if not (piece := os.read(self._port.fileno(), _READ_BYTES)):
                    raise OSError("it has gone")
                data += piece
        except BlockingIOError:
            pass
        except OSError as error:
            self._break(_cause(error))
        return data

    def write(self, data: bytes) -> None:
        """What cannot go at once must not go later, in another station's slot."""
        if self._port is None or not data:
            return
        try:
            if os.write(self._port.fileno(), data) < len(data):
                raise BlockingIOError
        except BlockingIOError:
            self._break("it takes no more bytes")
        except OSError as error:
            self._break(_cause(error))

    def close(self) -> None:
        self._opener.shutdown()
        if self._opening is not None and self._opening.exception() is None:
            self._port, self._opening = self._opening.result(), None
        self._close_port()

    def _open(self) -> _Port:
        return _connected(self._address) if "://" in self._address else self._serial_port()

    def _serial_port(self) -> serial.Serial:
        try:
            port = serial.Serial(self._address, self._baud, timeout=0, exclusive=True)
        except serial.SerialException as error:
            raise error if error.errno else OSError("it is not a serial device") from None
        except (ValueError, termios.error) as error:
            raise OSError(str(error.args[-1])) from None
        # An FTDI chip otherwise holds bytes for up to 16 ms.
        with suppress(ValueError, NotImplementedError):
            port.set_low_latency_mode(True)
        return port

    def _reopen(self, now: float) -> None:
        if self._opening is None:
            if now >= self._retry_at:
                self._opening = self._opener.submit(self._open)
        elif self._opening.done():
            opening, self._opening, self._retry_at = self._opening, None, now + _RETRY_S
            if opening.exception() is None:
                self._port = opening.result()
                self.openings += 1
                log.info("modem is back", modem=self._address)

    def _break(self, cause: str) -> None:
        log.warning("modem lost; waiting for it", modem=self._address, cause=cause)
        # Closing a serial port waits until all that was written has been sent.
        if isinstance(self._port, serial.Serial):
            with suppress(OSError, termios.error):
                self._port.reset_output_buffer()
        self._close_port()

    def _close_port(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()


def _connected(address: str) -> socket.socket:
    try:
        host = tcp_host(address)
    except InputError:
        host = None
    if host is None:
        raise InputError(f"{address!r} is not a modem; use a serial device or tcp://HOST:PORT")
    try:
        connection = socket.create_connection((host, int(address.rpartition(":")[2])), _CONNECT_S)
    except UnicodeError:
        raise OSError("its host name has no address") from None
    connection.setblocking(False)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _GIVE_UP_MS)
    return connection


def _cause(error: OSError) -> str:
    """pyserial's own texts repeat the device's name and the error's number."""
    if error.errno is None or error.errno < 0:
        return error.strerror or str(error)
    return os.strerror(error.errno) + _ADVICE.get(error.errno, "")
