import socket
from pathlib import Path

import pytest

QUICK = ("--policy=p-aloha", "--nodes=2", "--slots=20", "--in-process")


def assert_refused(result, cause):
    assert result.code == 2
    assert result.stdout == ""
    (line,) = result.stderr.splitlines()
    assert cause in line


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("run --set learner.batchsize=3", "did you mean 'learner.batch_size'?"),
        ("run --set gamma=0.9", "did you mean 'learner.gamma' or 'dlma.gamma'?"),
        ("run --set zzz=1", "unknown setting 'zzz'"),
        ("run --set learner.gamma", "KEY=VALUE"),
        ("run --set learner.gamma=2", "learner.gamma = 2: must be less than 1"),
        ("run --set learner.gamma=nan", "learner.gamma = nan"),
        ("run --set learner=3", "must be a table"),
        ("run --set network.heads=3", "must divide width"),
        ("run --set groups.0.nodes=3", "no group 0"),
        ("run --nodes 0", "nodes = 0"),
        ("run --nodes 1000000", "less than or equal to 1000"),
        ("run --nodes many", "'--nodes'"),
        ("run --nodez 3", "--nodez"),
        ("run --seed -1", "seed = -1"),
        ("run --preset lit", "did you mean 'lite'?"),
        ("run --policy p-alhoa", "did you mean 'p-aloha'?"),
        ("run --policy nowhere:Policy", "No module named 'nowhere'"),
        ("run --policy json:JSONDecoder", "not a subclass"),
        ("run --policy missing.onnx", "missing.onnx: No such file"),
        ("run --traffic heavy", "'saturated'"),
        ("run --engine fused --set network.layers=2", "one layer"),
        ("run --in-process --slot-ms 5", "need daemons"),
        ("run missing.toml", "missing.toml"),
        ("emulator --bind 5555", "not an endpoint"),
        ("agent --id a/b --connect ipc://none", "not a node id"),
        ("agent --id a --connect ipc://none --traffic low", "traffic.rate"),
        ("export missing -o out.onnx", "no such file"),
        ("export . -o out.onnx", "holds no checkpoint"),
        ("export . -o out.pt", "must end in .onnx"),
        ("fly", "'fly'"),
    ],
)
def test_a_wrong_call_gets_one_line_and_writes_nothing(kiss, tmp_path, command, cause):
    assert_refused(kiss(*command.split()), cause)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nodes = ", "not valid TOML"),
        ("slots = 1\nnodes =\xa03", "'nodes =\\xa03'"),
        ("", "is empty"),
        ("[lerner]\ngamma = 0.9", "did you mean 'learner'?"),
        ("nodes = true", "nodes = True"),
        ("format = 2", "format = 2"),
        ("[[groups]]\nnode = 3", "did you mean 'nodes'?"),
        ("[[groups]]\nslots = 3", "a group has no setting 'slots'"),
        ("[[groups]]\nname = 'fast'\nlearner.gama = 1", "group 'fast': unknown setting"),
        ("[[groups]]\njoin = 5", "no node would be present in slot 0"),
        ("[[groups]]\njoin = 5\nleave = 5", "would leave at slot 5"),
        ("[[groups]]\nnodes = 600\n[[groups]]\nnodes = 600", "the limit is 1,000"),
        ("nodes = 3\n[[groups]]", "has groups"),
        pytest.param("#" * 2_000_000, "larger than the limit", id="huge"),
    ],
)
def test_a_bad_scenario_gets_one_line(kiss, text, cause):
    Path("scenario.toml").write_text(text)
    assert_refused(kiss("run", "scenario.toml"), cause)


def test_a_run_that_cannot_fit_in_memory_is_refused(kiss, monkeypatch):
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": 250_000, "SC_PAGE_SIZE": 4096}.get)
    assert_refused(kiss("run", "--nodes=1000", "--preset=paper"), "this host has 1 GB")


def test_a_misspelt_environment_variable_is_named(kiss, monkeypatch):
    monkeypatch.setenv("KISS_NODEZ", "3")
    assert_refused(kiss("run"), "KISS_NODEZ")


def test_an_existing_run_is_never_overwritten(kiss, endpoint):
    assert kiss("run", *QUICK, "--out=run").code == 0

    def contents():
        return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}

    before = contents()
    assert_refused(kiss("run", *QUICK, "--out=run"), "run is not empty")
    assert_refused(kiss("emulator", "--bind", endpoint, "--out=run"), "run is not empty")
    assert_refused(kiss("run", *QUICK, "--out=run/summary.json"), "cannot make the folder")
    assert contents() == before


def test_export_names_what_it_cannot_use(kiss):
    kiss("run", *QUICK, "--out=run")
    assert_refused(kiss("export", "run", "-o", "a.onnx"), "no node of run ran the kiss policy")
    assert_refused(kiss("export", "run", "--node=1", "-o", "a.onnx"), "only a kiss node")
    assert_refused(kiss("export", "run", "--node=7", "-o", "a.onnx"), "no node '7'")
    assert_refused(kiss("export", "run/summary.json", "-o", "a.onnx"), "not a kiss checkpoint")
    Path("a.onnx").write_text("mine")
    assert_refused(kiss("export", "run", "-o", "a.onnx"), "a.onnx exists")
    assert Path("a.onnx").read_text() == "mine"


def test_an_address_in_use_is_named(kiss):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        assert_refused(kiss("emulator", "--bind", address, "--out=run"), "already in use")
    assert not Path("run").exists()


def test_an_ipc_address_never_replaces_a_file(kiss):
    Path("notes").write_text("mine")
    assert_refused(kiss("emulator", "--bind", "ipc://notes"), "not a socket")
    assert Path("notes").read_text() == "mine"
