"""One HTML file that needs no other. All text is escaped, and the page may run no script."""

import base64
import io
import warnings
from collections.abc import Iterable
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.inference.diagnostics import FORMATS

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
img { max-width: 100% }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: 0.15rem 0.7rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child { text-align: left }
.warning { background: #fff4d6; border-left: 4px solid #c77c00; padding: 0.5rem 0.8rem }
"""


class Page:
    """Parts are added in order."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = escape(title), [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warnings(self, messages: Iterable[str]) -> None:
        self._parts += [f'<p class="warning">{escape(each)}</p>' for each in messages]

    def table(self, table: pd.DataFrame) -> None:
        style = {"float_format": "{:.4g}".format, "na_rep": "–", "index_names": False, "border": 0}
        self._parts.append(f"<div>{table.to_html(escape=True, formatters=FORMATS, **style)}</div>")

    def figure(self, figure: Figure, description: str) -> None:
        image = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure.savefig(image, format="png", dpi=100)
        data = base64.b64encode(image.getvalue()).decode()
        self._parts.append(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">')

    def html(self) -> str:
        head = ['<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">']
        head += [f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">']
        head += ['<meta name="viewport" content="width=device-width, initial-scale=1">']
        head += [f"<title>{self._title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>"]
        return "\n".join([*head, *self._parts, "</body>\n</html>\n"])
