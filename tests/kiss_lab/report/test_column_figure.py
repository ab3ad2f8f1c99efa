"""One metric of a sweep, as a figure for one column of a paper."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from matplotlib.collections import LineCollection

from kiss_base.errors import InputError
from kiss_lab.report import plot_sweep
from kiss_lab.sweep import read_sweep, run_sweep
from tests.documents import examples

LONG = "_$\\nosuch$ <b>" + " a long name" * 9
SWEEP = {
    "base": {"slots": 120, "groups": [{"name": "few", "nodes": 1}, {"name": "many", "nodes": 3}]},
    "grid": {"mac.max_retries": [1, 6], "traffic.load": [0.4, 0.9]},
    "variants": {"Usual": {"policy": "eb-aloha"}, LONG: {"policy": "pseudo-bayesian"}},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep") / "out"
    run_sweep(SWEEP, folder, seeds=2, settings={"traffic.kind": "medium"}, jobs=1)
    return folder


def rows(table, **wanted):
    return [row for row in table.to_pylist() if wanted.items() <= row.items()]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("group", ["", "many"])
def test_the_points_and_the_bars_are_the_means_and_intervals_of_the_table(folder, group):
    fixed = {"variant": "Usual", "mac.max_retries": 6, "group": group}
    (axes,) = plot_sweep(folder, "delay_mean", "traffic.load", where=fixed).axes
    wanted = rows(read_sweep(folder).results, metric="delay_mean", **fixed)
    assert axes.lines[0].get_xydata().tolist() == [[r["traffic.load"], r["mean"]] for r in wanted]
    (bars,) = (each for each in axes.collections if isinstance(each, LineCollection))
    ends = [bar[:, 1].tolist() for bar in bars.get_segments()]
    assert ends == [[row["ci_low"], row["ci_high"]] for row in wanted]
    assert axes.get_ylim()[1] >= np.max(ends)


def test_what_is_not_along_x_gets_curves_or_bars_of_its_own(folder):
    tables, usual = read_sweep(folder), {"variant": "usual"}
    figure = plot_sweep(tables, "idle_share", "mac.max_retries", where=usual)
    assert legend(figure) == ["Usual, traffic.load = 0.4", "Usual, traffic.load = 0.9"]
    (axes,) = plot_sweep(tables, "delay_p95", "variant", where=usual).axes
    means = [
        row["mean"] for row in rows(tables.results, variant="Usual", metric="delay_p95", group="")
    ]
    assert [bar.get_width() for bar in axes.patches] == means
    assert axes.get_xlim()[1] > max(means) > 1
    one = {"variant": "Usual", "mac.max_retries": 1, "traffic.load": 0.9}
    line = plot_sweep(tables, "throughput", "slot", where=one).axes[0].lines[0]
    series = rows(tables.series, metric="throughput", **one)
    assert line.get_xydata().tolist() == [[row["slot"], row["mean"]] for row in series]


@pytest.mark.parametrize("x", [None, "variant", "slot"])
def test_long_names_stay_within_the_column(folder, x):
    figure = plot_sweep(folder, "throughput", x)
    figure.savefig(io.BytesIO(), format="png")
    drawn = figure.get_tightbbox()
    assert 0 <= drawn.x0 < drawn.x1 <= 3.5
    assert 0 <= drawn.y0 < drawn.y1 <= figure.get_figheight()
    assert figure.axes[0].get_window_extent().height / figure.dpi > 1.5


def assert_fit_for_print(path):
    pdf = Path(path).read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)  # 3.5 inches
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


def test_the_examples_on_the_page_write_pdf_with_embedded_truetype(kiss):
    sweep = {"base": {"slots": 50}, "grid": {"policy": ["tdma", "eb-aloha"], "nodes": [2, 3]}}
    run_sweep(sweep, "out", seeds=1, jobs=1)
    assert kiss(*shlex.split(examples("sweeps.md", "sh")[-1])[1:]).code == 0
    exec(examples("sweeps.md", "python")[-1], {})
    assert_fit_for_print("delay.pdf")
    assert_fit_for_print("restyled.pdf")
    assert kiss("report", "out", "--plot=throughput", "-o", "delay.pdf").code == 0
    kept = Path("restyled.pdf").read_bytes()
    assert (
        "is not a report's" in kiss("report", "out", "--plot=fairness", "-o", "restyled.pdf").stderr
    )
    assert Path("restyled.pdf").read_bytes() == kept
    assert (
        "out/report/fairness-by-policy.pdf"
        in kiss("report", "out", "--plot=fairness", "-xpolicy").stdout
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--plot thruput", "did you mean 'throughput'"),
        ("--plot slot_switch_rate", "not defined in any"),
        ("--plot fairness -x nodes", "use one of mac.max_retries, traffic.load, variant, slot"),
        ("--plot delay_p95 -x slot", "against slot"),
        ("--plot fairness --where traffic.load=.5", "it has 0.4, 0.9"),
        ("--plot fairness --where traffic.load=", "no value"),
        ("--plot fairness --where group=none", "it has few, many"),
        ("--plot fairness --where load", "KEY=VALUE"),
        ("--plot fairness --window 5", "apply to a run"),
        ("--plot fairness -o a.png", "FILE.pdf or a folder"),
        ("-x nodes", "only with --plot"),
        ("-o a.pdf", "add --plot"),
    ],
)
def test_a_wrong_call_names_its_cause(kiss, folder, flags, cause):
    result = kiss("report", folder, *flags.split())
    assert result.code == 2
    assert cause in result.stderr
    assert not (folder / "report").exists()


def test_only_a_sweep_can_be_plotted(tmp_path):
    with pytest.raises(InputError, match="not the folder of a sweep"):
        plot_sweep(tmp_path)
