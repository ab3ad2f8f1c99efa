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
        ("node,lat,lon\n0,50.1,19.9\n", "add a row with the access point's own"),
        ("node,x,y\n0,11.40312,48.10277\n1,11.40351,48.10301\n", "look like degrees"),
        ("node;x;y\nap;-33,8688;151,2093\n0;-33,87;151,21\n", "look like degrees"),
        ("node,lat,lon\nap,1,2\n0,151.2,-33.8\n", "line 3: latitude '151.2' is not"),
        ("node,lat,lon\nap,1,2\n0,1 E,2 N\n", "line 3: latitude '1 E' is not"),
        ("node,lat,lon\nap,1,2\n0,,\n", "line 3: latitude '' is not"),
        ("node,lat,lon\nap,-33.8,151.2\n0,0,0\n", r"line 3: node 0 is 1\d,\d+ km from"),
        ("node,lat,lon\nap,1,2\n", "no positions"),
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


@pytest.mark.parametrize(
    "content",
    [
        "node,lat,lon\nap,45,11\n0,45.001,11\n1,45,10.999\n",
        "ID;Longitude (deg);Latitude (deg)\n0;11;45,001\n1;10,999;45\nAccess Point;11;45\n",
        "node,lat,lng\nAP,45° N,11° W\n0,45°0'3.6\u2033N,W11\n1,+45,-11.001\n",
        "node,lat,lon\nap,4.5E+01,-180\n0,45.001,180\n1,45,179.999\n",
        "node,east,north\nap,678000,5330000\n0,678000,5330111.13\n1,677921.15,5330000\n",
    ],
)
def test_places_are_counted_from_the_access_points_own(tmp_path, content):
    # At 45 degrees, a degree is 111,132 m of latitude and 78,847 m of longitude.
    found = places(tmp_path, content)
    assert [*found["0"], *found["1"]] == pytest.approx([0, 111.132, -78.847, 0], abs=0.005)
    assert len(found) == 2


def test_metres_that_look_like_degrees_can_be_declared(tmp_path):
    assert places(tmp_path, "x_m,y_m\n11.4031,48\n11.5,48\n")["0"] == (11.4031, 48)


@pytest.mark.parametrize(
    ("geometry", "warning"),
    [
        ("positions=[[10,0],[0,146]]", None),
        ("positions=[[10,0],[0,146],[0,5000]]", None),  # the run has no node 2
        ("radius_m=146", None),
        ("positions=[[10,0],[0,148]]", "node 1 is up to 148 m away, beyond the 147 m"),
        ("positions=[[678000,5330000],[678050,5330000]]", "nodes 0, 1 are up to 5,372,956 m"),
        ("radius_m=300", "radius_m places nodes up to 300 m away"),
        ("positions=[[11.40312,48.10277],[11.40351,48.10301]]", "not kilometres or degrees"),
        ("positions=[[0.05,0.1],[-0.08,0]]", "not kilometres or degrees"),
        ("positions=[[0,0],[50,0]]", "node 0 is less than a metre from the access point"),
        ("positions=[[50,0],[50,0]]", "nodes 0, 1 are each in exactly the same place"),
    ],
)
def test_a_run_warns_of_places_that_can_hardly_be_meant(kiss, geometry, warning):
    flags = "--in-process", "--nodes=2", "--slots=5", "--policy=p-aloha"
    done = kiss("run", *flags, f"--set=channel.geometry.{geometry}")
    assert done.code == 0
    assert warning in done.stderr if warning else "metre" not in done.stderr
    assert warning or "m away" not in done.stderr


def test_an_emulator_warns_too(start, endpoint):
    emulator = start("emulator", f"--bind={endpoint}", f"--set={KEY}={{far=[0,900]}}")
    emulator.wait_for("listening")
    assert "node far is up to 900 m away" in emulator.stderr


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


def test_a_sweep_warns_before_it_starts_and_not_for_each_seed(start, tmp_path):
    base = f'nodes = 1\nslots = 5\npolicy = "p-aloha"\n{KEY} = [[0, 900]]'
    (tmp_path / "sweep.toml").write_text(f"seeds = 2\n[base]\n{base}")
    sweep = start("sweep", "sweep.toml", "--jobs=1")
    assert (sweep.wait(), sweep.stderr.count("900 m away")) == (0, 1)
