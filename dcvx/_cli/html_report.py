"""A fit as one HTML page that needs no other file."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterator
from html import escape
from typing import Any

from matplotlib.figure import Figure

from dcvx import __version__, plot
from dcvx._diagnostics.summary import certificate_in_words, facts, hints
from dcvx._estimators.base import Regressor

_MOST_SLICES = 12
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em; color: #222 }
th { text-align: left; padding-right: 2em; vertical-align: top } img { max-width: 100% }
.hint { background: #fff4d6; padding: .5em 1em }
"""


def html_report(estimator: Regressor) -> str:
    model = estimator._fitted_model()
    title = escape(f"{model.options.shape.capitalize()} fit of {model.identity['target_name'] or 'y'}")
    rows = "".join(f"<tr><th>{label}</th><td>{escape(text)}</td></tr>" for label, text in facts(model).items())
    parts = [
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style></head><body><h1>{title}</h1>',
        f"<table>{rows}</table>",
        *(f'<p class="hint">{escape(hint)}</p>' for hint in hints(model)),
        f"<h2>What was proved</h2><p>{escape(certificate_in_words(model))}</p>",
        *(
            f'<h2>{heading}</h2><p>{text}</p><img alt="{heading}" src="{image}">'
            for heading, text, image in _pictures(estimator)
        ),
        f"<p><small>Made by dcvx {__version__}.</small></p></body></html>",
    ]
    return "\n".join(parts)


def _pictures(estimator: Regressor) -> Iterator[tuple[str, str, str]]:
    model = estimator._fitted_model()
    n, merged = len(model.columns.convex), " Rows that were merged appear once, at their mean."
    merged *= model.report.n_points < model.report.n_rows
    if n <= 2:
        text = (
            "The points are the data."
            if n == 1
            else "A point has the colour of its target, and the map that of the fit."
        )
        yield "The fit", text + merged, _image(lambda axes: plot.fit(estimator, axes[0]))
    if n >= 2:
        text = "The other features are at their medians, and the points are the residuals added to the slice."
        text += f" These are the first {_MOST_SLICES} of {n}." * (n > _MOST_SLICES)
        yield "Along each feature", text, _image(lambda axes: plot.slices(estimator, axes), min(n, _MOST_SLICES))
    text = "A pattern here is something that this shape cannot follow." + merged
    yield "Residuals", text, _image(lambda axes: plot.residuals(estimator, axes[0]))
    if model.identity["cross_validation"]:
        text = "To the left the fit follows the noise, and to the right it is too flat."
        yield "The choice of gamma", text, _image(lambda axes: plot.cv_curve(estimator, axes[0]))
    if model.report.n_iter:
        text = "The gap is proved only now and then, so it falls in steps."
        yield "Convergence", text, _image(lambda axes: plot.convergence(estimator, axes[0]))


def _image(draw: Callable[[list[Any]], object], count: int = 1) -> str:
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure, file = Figure((7, 4.4) if count == 1 else (9.6, 3 * rows), layout="constrained"), io.BytesIO()
    draw([figure.add_subplot(rows, columns, at + 1) for at in range(count)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # the name stands whole in the table
        figure.savefig(file, format="png", dpi=100, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
