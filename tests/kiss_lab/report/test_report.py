import base64
import json
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from channel_emulator.record import Outcome, SlotRecord
from channel_emulator.trace import TraceWriter, read_records
from kiss_lab import simulate
from kiss_lab.report import style, write_report
from kiss_lab.sweep import read_sweep
from node_agent.checkpoint import read_checkpoint
from node_agent.learning_curve import read_curve

NAMES = ["_under $\\nosuch{x}$", '<script>alert("站")</script>', "a\x07bell"]
SHOWN = [*NAMES[:2], "a\N{REPLACEMENT CHARACTER}bell"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts, self.figures = set(), [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "figure":
            self.figures.append(dict(attributes)["id"])

    def handle_data(self, data):
        self.texts.append(data.strip())


def svg_texts(path):
    return {"".join(text.itertext()) for text in ElementTree.parse(path).findall(".//{*}text")}


@pytest.fixture
def drawn(monkeypatch):
    """Each figure by name, kept instead of rendered."""
    figures = {}

    def keep(figure, name, title, caption):
        figures[name] = figure
        return style.Plot(name, title, caption, b"", b"")

    monkeypatch.setattr(style, "render", keep)
    return figures


@pytest.fixture(scope="module")
def mixed_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed") / "run"
    groups = [
        {"name": NAMES[0], "nodes": 2, "policy": "aloha-q"},
        {"name": NAMES[1], "nodes": 2, "preset": "lite"},
        {"name": NAMES[2], "nodes": 1, "policy": "eb-aloha", "join": 100},
    ]
    settings = {"name": NAMES[1], "description": "<img src=x>", "groups": groups}
    return folder, simulate({**settings, "slots": 400, "seed": 1}, folder)


def write_trace(folder, slots, settings="format = 1", ids=("north", "south"), killed=False):
    """The first node delivers in every fourth slot, and both collide in the slot after."""
    folder.mkdir()
    (folder / "settings.toml").write_text(settings)
    with TraceWriter(folder) as trace:
        for slot in range(slots):
            senders = [list(ids[:1]), list(ids), [], []][slot % 4]
            won = senders if len(senders) == 1 else []
            joined = [] if slot else list(ids)
            outcome = Outcome(min(len(senders), 2))
            delays = [1] * len(won)
            trace.add(
                SlotRecord(slot, outcome, len(ids), senders, [], won, delays, [], joined, [], 0, [])
            )
        trace.flush()
        stream = (folder / "trace.arrows").read_bytes()
    if killed:
        (folder / "trace.parquet").unlink()
        (folder / "trace.arrows").write_bytes(stream + b"\xff\xff\xff\xff\x80\x01")
    return folder


def test_a_run_gives_one_self_contained_page_in_which_names_stay_text(kiss, mixed_run, tmp_path):
    folder, summary = mixed_run
    with matplotlib.rc_context({"text.usetex": True}):  # as a researcher's matplotlibrc may
        assert kiss("report", folder, "--out", "out").code == 0
    out = tmp_path / "out"
    page = Page(out / "report.html")
    assert page.figures == [
        "over-time", "schedule-forming", "learning", "attempts", "raster", "shares",
        "shares-over-time", "failures", "delays", "weights-by-layer", "weights-by-node",
    ]  # fmt: skip
    assert all(link.startswith("data:") for link in page.links)
    embedded = [base64.b64decode(link.partition(",")[2]) for link in page.links]
    for name in page.figures:
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.svg").read_bytes() in embedded
    assert "script" not in page.tags
    assert {*NAMES, "<img src=x>", f"{summary['throughput']:.3f}"} <= set(page.texts)
    assert set(SHOWN) <= svg_texts(out / "shares.svg")
    assert "Slot switching rate" in svg_texts(out / "failures.svg")
    assert "Nodes present" in svg_texts(out / "over-time.svg")


def test_weights_are_those_of_the_first_learning_node(mixed_run, drawn, tmp_path):
    write_report(mixed_run[0], tmp_path)
    learned = read_checkpoint(mixed_run[0] / "nodes/2/checkpoint.safetensors").state["policy"]
    panels = drawn["weights-by-layer"].axes
    points = np.concatenate([axes.lines[0].get_xydata() for axes in panels])
    expected = np.column_stack([learned["mean"], np.exp(learned["log_std"])])
    assert sorted(points.tolist()) == sorted(expected.tolist())
    norms = next(axes for axes in panels if axes.get_title().startswith("layer norm"))
    assert norms.lines[0].get_xdata() == pytest.approx(1, abs=0.2)


def test_a_killed_lone_emulator_is_drawn_as_it_ran(drawn, tmp_path):
    folder = write_trace(tmp_path / "run", 400, "slots = 9000", killed=True)
    page = Page(write_report(folder))
    assert "400 of 9,000 slots" in page.text
    assert "no checkpoints" in page.text
    assert "weights-by-layer" not in page.figures

    def curves(name):
        return [[set(line.get_ydata()) for line in axes.lines] for axes in drawn[name].axes]

    assert curves("over-time")[0] == [{0.25}, {0.5}]  # and the optimum for two nodes
    assert curves("over-time")[1][:2] == [{0.5}, {0.5}]
    assert curves("attempts")[0] == [{0.375}, {0.5}]
    failed, _, delivered = (
        {(int(box.vertices[0, 0]), round(box.vertices[:4, 1].mean())) for box in marks.get_paths()}
        for marks in drawn["raster"].axes[1].collections
    )
    assert delivered == {(slot, 0) for slot in range(252, 400, 4)}
    assert failed == {(slot, row) for slot in range(253, 400, 4) for row in (0, 1)}
    bars = drawn["shares"].axes[0].collections[0].get_paths()
    assert [bar.vertices[:, 1].max() for bar in bars] == [1, 0]


def test_a_schedule_that_repeats_is_drawn_as_columns_from_start_to_end(drawn, tmp_path):
    write_report(write_trace(tmp_path / "run", 5003, "schedule.cycle = 12"))
    first, first_rate, last, _ = drawn["schedule-forming"].axes
    row = [to_rgb(colour) for colour in (style.BLUE, "#222222", "white", "white")] * 3
    for axes, (top, bottom) in ((first, (0, 240)), (last, (4920, 4992))):
        assert axes.get_ylim() == (bottom, top)
        assert np.allclose(axes.images[0].get_array(), [row] * ((bottom - top) // 12))
    assert set(first_rate.patches[0].get_data().values) == {0.25}


def test_the_delays_drawn_are_those_of_the_second_half(mixed_run, drawn, tmp_path):
    write_report(mixed_run[0], tmp_path)
    delays = np.array([d for slot in list(read_records(mixed_run[0]))[200:] for d in slot.delays])
    shares, edges, _ = drawn["delays"].axes[1].patches[0].get_data()
    assert edges[1:].tolist() == sorted(set(delays))
    assert shares == pytest.approx([(delays >= delay).mean() for delay in edges[1:]])


def test_each_group_gets_the_mean_of_its_nodes_curves(mixed_run, drawn, tmp_path):
    write_report(mixed_run[0], tmp_path)
    reward, loss, _ = drawn["learning"].axes
    assert [line.get_xdata()[-1] for line in reward.lines] == [400, 400, 300]
    learners = [read_curve(mixed_run[0] / "nodes" / node) for node in "23"]
    (line,) = loss.lines
    assert line.get_color() == style.COLOURS[1]
    assert line.get_ydata()[-1] == pytest.approx(np.mean([curve[-1].loss for curve in learners]))


def test_a_damaged_curve_costs_only_its_own_line(mixed_run, drawn, tmp_path):
    folder = shutil.copytree(mixed_run[0], tmp_path / "run")
    (folder / "nodes/2/learning.json").write_text('{"format": 1, "poi')
    page = Page(write_report(folder))
    assert "leave out 1 node" in page.text
    assert "learning" in page.figures


def test_a_state_folder_gives_the_curves_of_its_node(mixed_run, drawn, tmp_path):
    page = Page(write_report(mixed_run[0] / "nodes/2", tmp_path))
    assert page.figures == ["learning"]
    assert "400 slots" in page.text


def test_one_slot_of_one_node_renders(tmp_path):
    page = Page(write_report(write_trace(tmp_path / "run", 1, ids=("_only",))))
    assert "1 node · 1 slot" in page.text
    assert "_only" in svg_texts(tmp_path / "run/report/raster.svg")


def test_many_nodes_get_few_labels(drawn, tmp_path):
    write_report(write_trace(tmp_path / "run", 40, ids=sorted(map(str, range(1000)))))
    assert 5 <= len(drawn["raster"].axes[0].get_yticks()) <= 15
    assert 5 <= len(drawn["shares"].axes[0].get_xticks()) <= 16


def test_a_damaged_checkpoint_costs_only_the_weights(mixed_run, drawn, tmp_path):
    folder = shutil.copytree(mixed_run[0], tmp_path / "run")
    assert "weights-by-layer" in Page(write_report(folder)).figures
    (folder / "report/notes.png").write_text("mine")
    (folder / "nodes/2/checkpoint.safetensors").write_bytes(b"torn")
    page = Page(write_report(folder))
    assert "No weights are shown" in page.text
    assert "over-time" in page.figures
    assert not (folder / "report/weights-by-layer.png").exists()
    assert (folder / "report/notes.png").read_text() == "mine"


@pytest.mark.parametrize("name", ["report.html", "raster.png"])
def test_a_file_that_no_report_wrote_is_kept(kiss, drawn, tmp_path, name):
    write_trace(tmp_path / "run", 8)
    (tmp_path / name).write_text("mine")
    result = kiss("report", "run", "--out", ".")
    assert (result.code, (tmp_path / name).read_text()) == (2, "mine")
    assert name in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent"], "does not exist"),
        (["run/trace.parquet"], "is a file"),
        (["."], "not a run folder"),
        (["empty"], "no slots"),
        (["run", "--window", "0"], "window"),
        (["run", "--out", "page.html"], "takes a folder"),
    ],
)
def test_a_wrong_call_names_its_cause(kiss, tmp_path, arguments, cause):
    write_trace(tmp_path / "run", 8)
    write_trace(tmp_path / "empty", 0)
    result = kiss("report", *arguments)
    assert result.code == 2
    assert cause in result.stderr
    assert not list(tmp_path.glob("**/report"))


def sweep(kiss, tmp_path, text):
    (tmp_path / "sweep.toml").write_text(text, encoding="utf-8")
    kiss("sweep", "sweep.toml", "--out", "sweep", "--jobs", "1")
    return tmp_path / "sweep"


def test_a_sweep_over_nodes_keeps_its_variants_names(kiss, tmp_path):
    variants = "".join(
        f"[variants.{json.dumps(name)}]\npolicy = '{policy}'\n"
        for name, policy in zip(NAMES[:2], ("tdma", "aloha-q"), strict=True)
    )
    folder = sweep(kiss, tmp_path, f"seeds = 2\nbase.slots = 200\ngrid.nodes = [2, 4]\n{variants}")
    page = Page(write_report(folder))
    assert page.figures == ["throughput-fairness", "over-time", "attempts", "failures", "costs"]
    assert "script" not in page.tags
    assert f"{NAMES[0]} (told N) 4 2 1.000 ± 0.000" in " ".join(page.text.split())
    marked = [f"{name} (told N)" for name in NAMES[:2]]
    assert {*marked, "ALOHA optimum"} <= svg_texts(folder / "report/throughput-fairness.svg")
    assert "1/N" in svg_texts(folder / "report/attempts.svg")
    assert "Slot switching rate" in svg_texts(folder / "report/failures.svg")


def test_nodes_run_along_x_and_other_axes_tell_curves_apart(kiss, drawn, tmp_path):
    grid = "grid.p_aloha.p = [0.0, 1.0]\ngrid.nodes = [2, 1]"
    write_report(sweep(kiss, tmp_path, f"seeds = 1\nbase = {{slots=20, policy='p-aloha'}}\n{grid}"))
    figure = drawn["throughput-fairness"]
    silent, always, optimum = (line.get_xydata().tolist() for line in figure.axes[0].lines)
    assert (silent, always, optimum) == ([[1, 0], [2, 0]], [[1, 1], [2, 0]], [[1, 1], [2, 0.5]])
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    assert names == ["p_aloha.p = 0", "p_aloha.p = 1", "ALOHA optimum"]


@pytest.mark.parametrize(("grid", "axis"), [("grid.nodes = [2, 3]", 1), ("base.nodes = 2", 0)])
def test_each_seed_is_a_dot(kiss, drawn, tmp_path, grid, axis):
    text = f"seeds = 3\nbase.slots = 200\nbase.policy = 'p-aloha'\n{grid}"
    folder = sweep(kiss, tmp_path, text)
    write_report(folder)
    lines = drawn["throughput-fairness"].axes[0].lines
    (dots,) = (line for line in lines if line.get_linestyle() == "None")
    expected = read_sweep(folder).runs["throughput"].to_pylist()
    assert sorted(dots.get_xydata()[:, axis]) == sorted(expected)


def test_failed_runs_are_listed_and_groups_are_drawn(kiss, drawn, tmp_path):
    (tmp_path / "faulty_mac.py").write_text(
        "from node_agent.policies.base import Policy\n"
        "class Faulty(Policy):\n"
        "    def choose(self, observation, slot):\n"
        "        raise ValueError('<b>no</b>')\n"
    )
    groups = "base.groups = [{name='one', nodes=1}, {name='three', nodes=3}]"
    variants = "variants.good.policy = 'tdma'\nvariants.bad.policy = 'faulty_mac:Faulty'"
    page = Page(
        write_report(sweep(kiss, tmp_path, f"seeds=1\nbase.slots=40\n{groups}\n{variants}"))
    )
    assert "1 failed" in page.text
    assert "<b>no</b>" in page.text
    axes = drawn["groups"].axes[0]
    labels = [text.get_text() for text in axes.get_yticklabels()]
    assert labels == ["good: one (told N)", "good: three (told N)"]
    assert [bar.get_width() for bar in axes.patches] == [0.25, 0.75]
