"""What a notebook shows, in a real Jupyter kernel."""

import base64
import html

import pytest


@pytest.fixture(scope="module")
def run_cell(tmp_path_factory):
    """Gives the bundles that a cell displayed, and the text that it wrote."""
    pytest.importorskip("ipykernel")
    from jupyter_client import KernelManager

    folder = tmp_path_factory.mktemp("notebook")
    manager = KernelManager(transport="ipc", connection_file=str(folder / "kernel.json"))
    manager.start_kernel(cwd=str(folder))
    client = manager.client()

    def run(code):
        outputs = []
        reply = client.execute_interactive(code, timeout=300, output_hook=outputs.append)
        assert reply["content"]["status"] == "ok", reply["content"]
        contents = [output["content"] for output in outputs]
        written = "".join(content.get("text", "") for content in contents)
        return [content["data"] for content in contents if "data" in content], written

    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_a_run_shows_a_bar_and_its_report_shows_inline(run_cell):
    shown, written = run_cell(
        "from kiss_lab import simulate\n"
        "from kiss_lab.report import write_report\n"
        "settings = {'policy': 'tdma', 'slots': 300, 'name': '\"<b>', 'learner.gamma': 0.5}\n"
        "summary = simulate(settings, 'run')"
    )
    assert '<progress value="1.0000"' in shown[-1]["text/html"]
    assert "slot 300/300" in shown[-1]["text/plain"]
    assert "learner.gamma has no effect" in written
    assert "{" not in written
    (page,), _ = run_cell("page = write_report('run'); page")
    _, framed, _ = page["text/html"].partition("srcdoc=")[2].split('"')
    assert "<h1>&#34;&lt;b&gt;</h1>" in html.unescape(framed)
    (parent,), _ = run_cell("page.parent")
    assert "text/html" not in parent


def test_a_sweep_shows_a_bar_and_its_figure_shows_inline(run_cell):
    shown, written = run_cell(
        "from kiss_lab.report import plot_sweep\n"
        "from kiss_lab.sweep import run_sweep\n"
        "sweep = {'base': {'policy': 'tdma', 'slots': 50}, 'grid': {'nodes': [2, 3]}}\n"
        "plot_sweep(run_sweep(sweep, 'sweep', seeds=1, jobs=1))"
    )
    *bars, figure = shown
    assert [bar["text/plain"] for bar in (bars[1], bars[-1])] == ["runs 0/2", "runs 2/2"]
    assert base64.b64decode(figure["image/png"]).startswith(b"\x89PNG")
    assert "{" not in written
