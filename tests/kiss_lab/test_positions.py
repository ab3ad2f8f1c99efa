"""Node positions from a CSV file."""

import gzip
import json

import pytest

from channel_emulator.media.positions_file import read_positions
from channel_emulator.settings import MAX_NODES
from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.settings.layers import gather
from kiss_lab.settings.resolve import resolve

SITE = "node,x,y\n0,10,0\n1,-100,0\n2,1200,20.5\n"
PLACES = {"0": (10, 0), "1": (-100, 0), "2": (1200, 20.5)}
RUN = {"nodes": 3, "slots": 200, "seed": 1, "policy": "p-aloha"}
KEY = "channel.geometry.positions"


def places(tmp_path, content):
    path = tmp_path / "site.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return {row["node"]: (row["x"], row["y"]) for row in read_positions(path)}


@pytest.mark.parametrize(
    "content",
    [
        SITE,
        SITE.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(SITE.encode(), mtime=0),
        "x,y\n10,0\n-1e2,0\n1.200E+03,20.5\n",
        "Büro\n\nY (m);ID;X (m);Raum\n0;0,00;10;\n;;;\n0;1;-100;ü\n20,5;2;1.200;\n".encode(
            "cp1252"
        ),
        'Node ID,east,north\n2,"1,200.0",20.500\n# a remark\n0,+10 m,.0\n1,\u2212100,0\n',
        ",x,y\n0,10.000,0\n1,-100.000,0\n2,1 200,20.500\n",
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, content):
    assert places(tmp_path, content) == PLACES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no header with columns named x and y"),
        ("node,lat,lon\n0,50.1,19.9\n", "not degrees"),
        ("node,x (km),y (km)\n0,1,2\n", "another unit"),
        ("node,x,y\n", "a header and no positions"),
        ("station,x,y\n3,1,2\n", "a column 'station' and none named node"),
        ("node,x,east,y\n0,1,2,3\n", "two columns give the x"),
        ("node,x,y\n0,1,2\n0,3,4\n", "line 3: node 0 already has a position, in line 2"),
        ("node,x,y\n,1,2\n", "line 2: node '' is not an id"),
        ("node,x,y\n0,1\n", "line 2: y '' is not a number"),
        ("node,x,y\n0,nan,1\n", "x 'nan' is not a number"),
        ("node,x,y\n0,1e99,1\n", "x '1e99' is not a number"),
        ("node,x,y\n0,1.2.3,1\n", "x '1.2.3' is not a number"),
        ("node,x,y\n0,1,5,2,5\n", "5 cells, where the header has 3"),
        ("node;x;y\n0;1.200;3\n", "x '1.200' may have a decimal mark or a thousands mark"),
        ("x,y\n" + "1,2\n" * (MAX_NODES + 1), "more than the limit"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_doubtful_table_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        places(tmp_path, content)


def test_a_run_equals_one_with_the_same_positions_and_repeats_without_the_file(tmp_path):
    (tmp_path / "site.csv").write_text(SITE)
    (tmp_path / "scenario.toml").write_text(f'{KEY} = "site.csv"')
    traced = simulate(RUN, tmp_path / "run", scenario=tmp_path / "scenario.toml")["trace_sha256"]
    (tmp_path / "site.csv").unlink()
    assert traced == simulate(RUN | {KEY: list(PLACES.values())})["trace_sha256"]
    assert traced == simulate(tmp_path / "run/settings.toml")["trace_sha256"]
    assert traced != simulate(RUN)["trace_sha256"]


def test_a_file_on_the_command_line_replaces_all_the_scenarios_positions(tmp_path):
    (tmp_path / "site.csv").write_text(SITE)
    (tmp_path / "scenario.toml").write_text(f"{KEY} = {{ roof = [0, 30] }}")
    given = gather(tmp_path / "scenario.toml", {}, [f"{KEY}={tmp_path / 'site.csv'}"])
    assert resolve(given).channel.geometry.positions == PLACES


def test_a_sweep_runs_again_only_where_the_positions_changed(kiss, tmp_path):
    base = "".join(f"{key} = {json.dumps(RUN[key])}\n" for key in ("nodes", "slots", "policy"))
    grid = f'{KEY} = ["a.csv", "b.csv"]'
    (tmp_path / "sweep.toml").write_text(f"seeds = 1\n[base]\n{base}[grid]\n{grid}\n")
    (tmp_path / "a.csv").write_text(SITE)
    (tmp_path / "b.csv").write_text(SITE.replace("1200", "12"))

    def runs():
        done = kiss("sweep", "sweep.toml", "--out=out", "--jobs=1")
        assert done.code == 0, done.stderr
        assert "b.csv" in done.stdout
        return {path.name for path in (tmp_path / "out/finished").glob("*.json")}

    first = runs()
    (tmp_path / "a.csv").write_text(SITE.replace(",", ";"))
    (tmp_path / "b.csv").write_text(SITE.replace("1200", "13"))
    assert (len(first), len(runs() - first)) == (2, 1)
