"""CURVE keys, in ZeroMQ's certificate files: NAME.key is public, NAME.key_secret is not.

`zmq.auth` reads what is written here, and the other way round. Its own functions do not do the
job: `create_certificates` overwrites keys and leaves a secret readable by others, and
`load_certificate` checks neither a key's form nor the file's size, and cannot read UTF-16.
"""

import os
import re
import struct
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from kiss_base.errors import InputError, attempting
from kiss_base.files import decode_text, read_bytes
from kiss_base.logs import log
from slot_protocol import NODE_ID_RULE, is_node_id

PUBLIC_SUFFIX = ".key"
SECRET_SUFFIX = ".key_secret"
_MAX_FILE_BYTES = 65536
_ENTRY = re.compile(r"""^[ \t]*(public|secret)-key[ \t]*=[ \t]*["']?([^\s"']*)""", re.MULTILINE)
_KEY_LENGTH = 40


def write_key_pair(folder: Path, name: str) -> None:
    secret_path, public_path = (folder / (name + end) for end in (SECRET_SUFFIX, PUBLIC_SUFFIX))
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    _create(secret_path, f'# Secret key of {name}\n{text}    secret-key = "{secret}"\n', 0o600)
    try:
        _create(public_path, f"# Public key of {name}\n{text}", 0o644)
    except InputError:
        secret_path.unlink()
        raise


def _create(path: Path, text: str, mode: int) -> None:
    try:
        with open(path, "x", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(text)
    except OSError as error:
        if not isinstance(error, FileExistsError) and os.path.lexists(path):
            path.unlink()
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def read_public_key(path: Path) -> bytes:
    entries = _read_entries(path)
    if "secret" in entries:
        raise InputError(f"{path} holds a secret key; give the public {PUBLIC_SUFFIX} file")
    return _checked(entries, "public", path)


def read_secret_key(path: Path) -> bytes:
    secret = _checked(_read_entries(path), "secret", path)
    # Kubernetes and systemd hand secrets over readable by a group.
    if (mode := path.stat().st_mode & 0o777) & 0o027:
        raise InputError(f"{path} is open to other users (mode {mode:o}); run chmod 600 on it")
    return secret


def _read_entries(path: Path) -> dict[str, str]:
    data = read_bytes(path, _MAX_FILE_BYTES)
    # A key is ASCII, so no code page is guessed. The warning of a guess would quote the secret.
    text = decode_text(data, path) if b"\0" in data else data.decode("ascii", "ignore")
    entries = _ENTRY.findall(text.replace("\r", "\n"))
    if len(set(entries)) != len(dict(entries)):
        raise InputError(f"{path} holds more than one key; give each its own file")
    return dict(entries)


def _checked(entries: dict[str, str], kind: str, path: Path) -> bytes:
    """No error quotes the file, which may hold a secret."""
    if kind not in entries:
        raise InputError(f"{path} holds no {kind} key; `kiss keygen` makes the files")
    key = entries[kind].encode()
    with suppress(KeyError, struct.error):
        if len(key) == _KEY_LENGTH and z85.decode(key):
            return key
    raise InputError(f"{path} is damaged: its {kind} key is not {_KEY_LENGTH} characters of Z85")


class AllowList:
    """A folder of public keys, each named for its owner.

    The keys in `owners` may connect, and those in `honoured` may go on using a connection. Both
    are replaced and never changed, so any thread may read them.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with attempting(f"read the allow-list {folder}"):
            self._stamps = self._look()
        self.owners, problems = self._read()
        if problems:
            raise InputError(problems[0])
        if not self.owners:
            raise InputError(f"the allow-list {folder} has no {PUBLIC_SUFFIX} file")
        self.honoured = self._last_reviewed = self.owners
        self._trouble: OSError | None = None
        self._lock = threading.RLock()

    def refresh(self) -> None:
        """Whatever cannot be read now admits nobody."""
        with self._lock:
            try:
                stamps, self._trouble = self._look(), None
            except OSError as error:
                if self._trouble is None:
                    folder = str(self.folder)
                    log.warning("allow-list unreadable", folder=folder, cause=error.strerror)
                stamps, self._trouble = {}, error
            if stamps != self._stamps:
                self._stamps = stamps
                self.owners, problems = self._read()
                self.honoured = self.honoured | self.owners
                for problem in problems:
                    log.warning("key left out", cause=problem)

    def review(self) -> None:
        """Revoke the keys that two reviews in a row have missed.

        One miss may be a file that is being replaced. A folder that is there and cannot be read
        says nothing about its keys.
        """
        with self._lock:
            self.refresh()
            if self._trouble is None or isinstance(self._trouble, FileNotFoundError):
                honoured, self._last_reviewed = self._last_reviewed | self.owners, self.owners
                if honoured != self.honoured:
                    self.honoured = honoured

    def _look(self) -> dict[Path, tuple[int, int]]:
        stamps = {}
        for path in sorted(self.folder.iterdir()):
            if path.suffix == PUBLIC_SUFFIX and not path.name.startswith(".") and path.is_file():
                status = path.stat()
                stamps[path] = status.st_ctime_ns, status.st_size
        return stamps

    def _read(self) -> tuple[dict[bytes, str], list[str]]:
        files: dict[bytes, list[Path]] = {}
        problems = []
        for path in self._stamps:
            try:
                if not is_node_id(path.stem):
                    raise InputError(f"{path} is not named for an id, which is {NODE_ID_RULE}")
                files.setdefault(read_public_key(path), []).append(path)
            except InputError as error:
                problems.append(str(error))
        problems += [
            f"{paths[0]} and {paths[1]} hold the same key; each id needs its own"
            for paths in files.values()
            if len(paths) > 1
        ]
        return {key: paths[0].stem for key, paths in files.items() if len(paths) == 1}, problems


@dataclass(frozen=True)
class ServerKeys:
    secret: bytes = field(repr=False)
    allowed: AllowList


@dataclass(frozen=True)
class ClientKeys:
    secret: bytes = field(repr=False)
    server: bytes


def server_keys(key: Path | None, allow: Path | None) -> ServerKeys | None:
    if key is None and allow is None:
        return None
    if key is None or allow is None:
        raise InputError("keys need both --key, this side's secret key, and an allow-list")
    return ServerKeys(read_secret_key(key), AllowList(allow))


def client_keys(key: Path | None, server_key: Path | None) -> ClientKeys | None:
    if key is None and server_key is None:
        return None
    if key is None or server_key is None:
        raise InputError("keys need both --key, this side's secret key, and --server-key")
    return ClientKeys(read_secret_key(key), read_public_key(server_key))
