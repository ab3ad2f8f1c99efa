"""What a report holds, and its HTML. The template escapes every value."""

import base64
from dataclasses import dataclass, field
from importlib import resources
from importlib.metadata import version

import jinja2

from kiss_lab.report.style import Plot

GENERATOR_TAG = '<meta name="generator" content="kiss-mac report">'
MAX_TABLE_ROWS = 1000


@dataclass(frozen=True)
class Table:
    title: str
    heads: list[str]
    rows: list[list[str]]
    text_columns: tuple[int, ...] = (0,)  # the others hold numbers
    note: str = ""
    folded: bool = False


@dataclass
class Page:
    title: str
    description: str
    facts: list[str]
    notices: list[str] = field(default_factory=list)
    headlines: list[tuple[str, str, str]] = field(default_factory=list)  # name, value, remark
    plots: list[Plot] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    listings: dict[str, str] = field(default_factory=dict)


def to_html(page: Page) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    html = environment.from_string(template).render(
        page=page, generator=GENERATOR_TAG, version=version("kiss-mac"), max_rows=MAX_TABLE_ROWS
    )
    # A folder's name need not be valid UTF-8.
    return html.encode(errors="replace").decode()
