"""A fit as one HTML page that needs no other file."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

from matplotlib.figure import Figure

from dcvx import __version__, plot
from dcvx._diagnostics.summary import fact_lines, html_tables
from dcvx._estimators import model_of
from dcvx._estimators.base import Regressor

_MOST_SLICES = 12
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em; color: #222 }
th { padding-right: 2em; vertical-align: top } img { max-width: 100% }
table { border-collapse: collapse; margin-bottom: 1.5em } thead { border-bottom: 1px solid }
thead th:last-child { padding-right: 0 } thead + tbody th { font-weight: normal }
.hint { background: #fff4d6; padding: .5em 1em }
"""


def html_report(estimator: Regressor) -> str:
    model = model_of(estimator)
    title = escape(f"{model.title} of {model.columns.target or 'y'}")
    parts = [
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style></head><body><h1>{title}</h1>',
        html_tables(fact_lines(model), model),
        *(f'<p class="hint">{escape(hint.worded(for_command=True))}</p>' for hint in model.hints()),
        *(f"<h2>{heading}</h2><p>{escape(text)}</p>" for heading, text in model.explanations().items()),
        *(
            f'<h2>{heading}</h2><p>{text}</p><img alt="{heading}" src="{image}">'
            for heading, text, image in _pictures(estimator)
        ),
        f"<p><small>Made by dcvx {__version__}.</small></p></body></html>",
    ]
    return "\n".join(parts)


def _pictures(estimator: Regressor) -> Iterator[tuple[str, str, str]]:
    model = model_of(estimator)
    n = len(model.columns.convex)
    yield from _own_pictures(estimator, leading=True)
    if n <= 2:
        text = "The points are the data, or a sample of them if they are many."
        text += " A point has the colour of its target, and the map that of the fit." * (n == 2)
        yield "The fit", text, _image(partial(plot.fit, estimator))
    if n >= 2:
        text = (
            "Each curve is a slice of the fit, with the other features at their medians. A point is not a target: it "
            "is a row's residual, added to the curve."
        )
        text += f" These are the first {_MOST_SLICES} of {n}." * (n > _MOST_SLICES)
        yield "Along each feature", text, _image(partial(plot.slices, estimator), min(n, _MOST_SLICES))
    text = "A pattern here is something that this shape cannot follow."
    yield "Residuals", text, _image(partial(plot.residuals, estimator))
    yield from _own_pictures(estimator, leading=False)


def _own_pictures(estimator: Regressor, leading: bool) -> Iterator[tuple[str, str, str]]:
    for name, heading, text, leads in model_of(estimator).pictures():
        if leads == leading:
            yield heading, text, _image(partial(getattr(plot, name), estimator))


def _image(draw: Callable[[Any], object], count: int = 1) -> str:
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure, file = Figure((7, 4.4) if count == 1 else (9.6, 3.3 * rows), layout="constrained"), io.BytesIO()
    axes = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    draw(axes if count > 1 else axes[0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # the name stands whole in the table
        figure.savefig(file, format="png", dpi=100, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
