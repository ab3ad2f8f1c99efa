"""From a run or sweep folder to a report folder."""

import html
import re
from pathlib import Path, PosixPath

from channel_emulator.trace import PARQUET_NAME
from channel_emulator.trace_segments import in_use
from kiss_base.errors import InputError
from kiss_base.files import check_writable, make_folder, write_together
from kiss_lab.report.page import GENERATOR_TAG, Page, to_html
from kiss_lab.report.run_page import node_page, radio_page, run_page
from kiss_lab.report.style import house_style
from kiss_lab.report.sweep_page import sweep_page
from kiss_lab.runs.folder import is_traceless_radio_run
from kiss_lab.sweep import is_sweep_folder, read_sweep
from node_agent.learning_curve import FILE_NAME as CURVE_NAME

PAGE_NAME = "report.html"
_FIGURE_IN_PAGE = re.compile(r'<figure id="([a-z0-9-]+)">')


class PagePath(PosixPath):
    """A path that a notebook shows as the report itself."""

    def _repr_html_(self) -> str | None:
        if self.name != PAGE_NAME or not self.is_file():  # a path made from this is of its class
            return None
        # In a frame, the page's styles and the notebook's leave each other alone.
        page = html.escape(self.read_text(encoding="utf-8"))
        look = "width: 100%; height: 45rem; border: 1px solid #ddd; resize: vertical"
        return f'<div><iframe sandbox title="Report" style="{look}" srcdoc="{page}"></iframe></div>'


def write_report(
    source: Path | str,
    out: Path | str | None = None,
    *,
    window: int | None = None,
    slots: slice | None = None,
) -> Path:
    """Write the page and its figures into `out` (default: SOURCE/report). Return the page.

    `window` is the number of slots in each point of a run's curves, and `slots` is the part of
    the run to report. A notebook shows the page in place of its path.
    """
    source = Path(source)
    if not source.is_dir():
        cause = "is a file" if source.exists() else "does not exist"
        raise InputError(f"{source} {cause}; name the folder of a run or a sweep")
    folder = source / "report" if out is None else Path(out)
    check_writable(folder, folder=True)
    earlier = _files_of_earlier_report(folder)
    with house_style():
        page = _page_of(source, window, slots)

    files = {PAGE_NAME: to_html(page).encode()}
    for plot in page.plots:
        files |= {f"{plot.name}.png": plot.png, f"{plot.name}.svg": plot.svg}
    for name in files.keys() - earlier:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists and is not a report's; choose another folder")
    write_files(folder, files)
    for name in earlier - files.keys():  # it would pass for a figure of this report
        (folder / name).unlink(missing_ok=True)
    return PagePath(folder / PAGE_NAME)


def write_files(folder: Path, files: dict[str, bytes]) -> None:
    make_folder(folder)
    write_together({folder / name: data for name, data in files.items()})


def _page_of(source: Path, window: int | None, slots: slice | None) -> Page:
    flag = "--window" if window is not None else "--slots" if slots else None
    if is_sweep_folder(source):
        if flag:
            raise InputError(f"{flag} applies to a run; a sweep's windows were fixed as it ran")
        return sweep_page(read_sweep(source), source.resolve().name)
    if is_traceless_radio_run(source):
        if flag:
            raise InputError(f"{flag} needs a trace, and this run of `kiss radio` has none")
        return radio_page(source)
    if (source / CURVE_NAME).is_file():
        if flag:
            raise InputError(f"{flag} needs a trace, and a node's state folder has none")
        return node_page(source)
    with in_use(source / PARQUET_NAME):
        return run_page(source, window, slots)


def _files_of_earlier_report(folder: Path) -> set[str]:
    """These are all that a new report may replace or remove."""
    page = folder / PAGE_NAME
    text = page.read_text(encoding="utf-8", errors="replace") if page.is_file() else ""
    if GENERATOR_TAG not in text:
        return set()
    figures = _FIGURE_IN_PAGE.findall(text)
    return {PAGE_NAME, *(f"{name}.{kind}" for name in figures for kind in ("png", "svg"))}
