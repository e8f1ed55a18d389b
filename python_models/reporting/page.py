"""One self-contained HTML page. It has no script, and all text in it is escaped."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence

import matplotlib
from matplotlib.figure import Figure

from python_models import text

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem;
  color: #1c2530; background: white; overflow-wrap: anywhere }
h2 { margin: 2.2rem 0 .3rem; font-size: 1.15rem } p { margin: .3rem 0; color: #505b68 }
img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .9rem; border-bottom: 1px solid #dde2e8; text-align: right }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _escape(value: object) -> str:
    return html.escape(text.printable(text.cell(value)))


def heading(title: str, *notes: str, level: int = 2) -> str:
    return f"<h{level}>{_escape(title)}</h{level}>" + paragraphs(*notes)


def paragraphs(*notes: str) -> str:
    return "".join(f"<p>{_escape(note)}</p>" for note in notes if note)


def _row(values: Iterable[object], tag: str) -> str:
    cells = "".join(f"<{tag}>{_escape(value)}</{tag}>" for value in values)
    return f"<tr>{cells}</tr>"


def table(rows: Sequence[Iterable[object]]) -> str:
    """The first row is the header."""
    header = _row(rows[0], "th")
    body = "".join(_row(row, "td") for row in rows[1:])
    return f"<div><table>{header}{body}</table></div>"


def image(figure: Figure, description: str) -> str:
    """Text stays text in the SVG, so the browser's fonts draw any script."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    content = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{_escape(description)}" src="data:image/svg+xml;base64,{content}">'


def document(title: str, parts: list[str]) -> str:
    head = f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{POLICY}">'
    head += f'<meta name="viewport" content="width=device-width"><title>{_escape(title)}</title>'
    start = f'<!doctype html>\n<html lang="en"><head>{head}<style>{STYLE}</style></head><body>'
    body = "\n".join(parts)
    return f"{start}\n{body}\n</body></html>\n"
