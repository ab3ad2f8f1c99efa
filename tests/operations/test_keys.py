"""`kiss keygen`, the allow-list, and who may connect to what."""

import json
import shutil
from pathlib import Path

import pytest
import zmq.auth
from structlog.testing import capture_logs

from kiss_base.errors import InputError
from kiss_base.keys import AllowList, read_public_key, read_secret_key
from kiss_base.logs import configure_logs
from tests.processes import free_port

SERVER = "--key=keys/emulator.key_secret", "--allow=nodes"
OVER_TCP = f"--operator=tcp://127.0.0.1:{free_port()}"


@pytest.fixture(autouse=True)
def keys(kiss, tmp_path):
    assert kiss("keygen", "emulator", "a", "b", "late", "operator").code == 0
    for folder, names in ("nodes", "ab"), ("operators", ["operator"]):
        Path(folder).mkdir()
        for name in names:
            shutil.copy(f"keys/{name}.key", folder)
    return tmp_path / "keys"


def holding(name, server="emulator"):
    return f"--key=keys/{name}.key_secret", f"--server-key=keys/{server}.key"


def test_keys_are_private_standard_and_never_overwritten(kiss, keys):
    secret = keys / "a.key_secret"
    assert secret.stat().st_mode & 0o777 == 0o600
    pair = zmq.auth.load_certificate(secret)
    assert pair == (read_public_key(keys / "a.key"), read_secret_key(secret))
    for name in "a", "../up":
        assert kiss("keygen", "new", name).code == 2
    assert zmq.auth.load_certificate(secret) == pair
    assert not (keys / "new.key").exists()


def test_a_key_file_may_come_from_zeromq_or_through_windows(keys):
    public, _ = zmq.auth.create_certificates(keys, "theirs")
    expected = zmq.auth.load_certificate(public)[0]
    assert read_public_key(Path(public)) == expected
    Path(public).write_text(Path(public).read_text(), "utf-16", newline="\r\n")
    assert read_public_key(Path(public)) == expected


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig"])
def test_a_remark_beside_a_secret_key_does_not_bring_it_into_the_log(keys, encoding):
    configure_logs()
    path = keys / "a.key_secret"
    secret = read_secret_key(path)
    path.write_text(f"{path.read_text().rstrip()}  # Büro\n", encoding, newline="\r")
    with capture_logs() as logs:
        assert read_secret_key(path) == secret
    assert logs == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("emulator", SERVER[0]), "keys need both"),
        (("emulator", "--key=keys/a.key", SERVER[1]), "holds no secret key"),
        (("emulator", SERVER[0], "--allow=nowhere"), "cannot read the allow-list"),
        (("emulator", SERVER[0], "--allow=."), "has no .key file"),
        (("emulator", OVER_TCP), "open to the nodes"),
        (
            ("emulator", *SERVER, OVER_TCP, "--allow-operators=keys"),
            "an operator needs a key of its own",
        ),
        (("agent", "--id=a", holding("a")[0]), "keys need both"),
        (("agent", "--id=a", holding("a")[0], "--server-key=keys/b.key_secret"), "holds a secret"),
    ],
)
def test_a_wrong_call_is_refused(kiss, endpoint, arguments, cause):
    address = "--bind" if arguments[0] == "emulator" else "--connect"
    done = kiss(*arguments, address, endpoint)
    assert (done.code, cause in done.stderr) == (2, True), done.stderr


def test_an_exposed_or_damaged_secret_is_refused_without_being_shown(keys):
    path = keys / "a.key_secret"
    secret = read_secret_key(path).decode()
    path.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        read_secret_key(path)
    path.write_text(path.read_text().replace(secret, secret[:-1]))
    with pytest.raises(InputError, match="damaged") as error:
        read_secret_key(path)
    assert secret[:10] not in str(error.value)


def test_a_key_under_two_names_admits_neither():
    allowed = AllowList(Path("nodes"))
    shutil.copy("nodes/a.key", "nodes/c.key")
    allowed.refresh()
    assert list(allowed.owners.values()) == ["b"]
    with pytest.raises(InputError, match="hold the same key"):
        AllowList(Path("nodes"))


def test_only_a_listed_key_gets_in_and_only_under_its_own_id(net, keys):
    emulator = net.emulator(*SERVER)
    honest = net.agent("a", *holding("a"))
    misnamed, unlisted = net.agent("b", *holding("a")), net.agent("late", *holding("late"))
    keyless, misled = net.agent("b"), net.agent("b", *holding("b", server="a"))
    assert (misnamed.wait(), "its key belongs to another id" in misnamed.stderr) == (2, True)
    assert (unlisted.wait(), "not on the allow-list" in unlisted.stderr) == (2, True)
    for agent in keyless, misled:
        assert "key" in agent.wait_for("waiting for the channel to admit us")["cause"]
    net.runs_with("a")

    shutil.copy("keys/late.key", "nodes")
    net.agent("late", *holding("late"))
    net.runs_with(["a", "late"])
    logs = "".join(each.stderr for each in (emulator, honest, misnamed, unlisted, misled))
    assert not any(read_secret_key(path).decode() in logs for path in keys.glob("*_secret"))


def test_a_node_cannot_use_the_operators_endpoint(start, kiss, endpoint):
    address = f"tcp://127.0.0.1:{free_port()}"
    watched = f"--operator={address}", "--allow-operators=operators"
    start("emulator", f"--bind={endpoint}", *SERVER, *watched).wait_for("listening")
    done = kiss("status", address, "--json", "--timeout=120", *holding("operator"))
    assert json.loads(done.stdout)["nodes"] == []
    done = kiss("status", address, "--timeout=120", *holding("a"))
    assert (done.code, "not on the allow-list" in done.stderr) == (2, True)
    for arguments in (address,), (endpoint, *holding("a")):
        done = kiss("status", *arguments, "--timeout=0.5")
        assert (done.code, done.stdout) == (1, "")
