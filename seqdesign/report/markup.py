"""The pieces of a page. Whatever they are given stays text."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from seqdesign.wording import html_table

_DOTS_AN_INCH = 150  # A picture prints well at this resolution.
_PIXELS_AN_INCH = 96  # as CSS defines them


def tag(name: str, text: object, kind: str = "") -> str:
    return f"<{name}{kind and f' class={kind}'}>{escape(str(text))}</{name}>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "") -> str:
    return f'<div class="scroll {kind}">{html_table(header, rows)}</div>'


def defined(terms: dict[str, str]) -> str:
    """Return a list of definitions. Each text goes on from its term, as one sentence."""
    sentences = (f"{tag('dfn', term)} {escape(text)}" for term, text in terms.items())
    return f"<p class=terms>{' '.join(sentences)}</p>"


def picture(text: str, draw: Callable[..., object], size: tuple[float, float] = (7, 3.2)) -> str:
    """Return the picture that ``draw(ax=...)`` makes, embedded in the page."""
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show every name in full
        figure = Figure(figsize=size, layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(data, format="png", dpi=_DOTS_AN_INCH)
    source = f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"
    return f'<img alt="{escape(text)}" width="{size[0] * _PIXELS_AN_INCH:.0f}" src="{source}">'
