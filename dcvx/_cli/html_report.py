"""A fit as one HTML page that needs no other file.

The page gives any warnings and then the answer: the planes, the firms in order, or the intervals. The pictures follow,
and how the model was fitted comes last.
"""

import base64
import io
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcvx import __version__, plot
from dcvx._diagnostics.summary import aligned, coefficient_table, fact_lines, html_table
from dcvx._estimators import model_of
from dcvx._estimators.base import Regressor
from dcvx._frontier.model import FrontierModel
from dcvx._model.interface import FittedModel, Picture
from dcvx._model.model import Model
from dcvx._model.sums.ensemble import Ensemble
from dcvx._model.sums.model import MaxAffine

_Cells = list[tuple[str, Any]]  # Each column is a heading and its cells.

_MOST_SLICES = 12
_MOST_PLANES = 40  # More planes than this are no answer that a person reads.
_MOST_FIRMS = 1000  # Of more firms than this, the page lists the best and the worst.
_MOST_FEATURES = 5  # A table of rows shows this many of their features.
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em; color: #222 }
img { max-width: 100% } .hint { background: #fff4d6; padding: .5em 1em }
.table { max-height: 28em; overflow: auto; width: fit-content; max-width: 100%; border: 1px solid #ccc }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .1em .8em; vertical-align: top }
thead th { position: sticky; top: 0; background: #eee } thead + tbody th { font-weight: normal }
@media print { .table { max-height: none } }
"""


def html_report(estimator: Regressor, firm_names: Mapping[str, Sequence[Any]] | None = None) -> str:
    """Make the page. For a frontier, `firm_names` has any columns that tell the firms apart, by their headings."""
    model = model_of(estimator)
    title = escape(f"{model.title} of {model.columns.target or 'y'}")
    cautions = [model.shortfall(), *(hint.worded(for_command=True) for hint in model.hints())]
    facts, terms = fact_lines(model), coefficient_table(model)
    # The planes and the linear term have tables of their own.
    others = [line for line in facts if not line[0].startswith(("Plane ", "...", "Linear"))]
    parts = [
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style></head><body><h1>{title}</h1>',
        *(f'<p class="hint">{escape(caution)}</p>' for caution in cautions if caution),
        *(f"<p><b>{label}:</b> {escape(text)}.</p>" for label, text in facts if label in ("Held out", "Quality")),
        _answer(model, firm_names or {}),
        terms and f"<h2>The linear term</h2>{terms}",
        *(_picture(estimator, picture) for picture in _pictures(model)),
        f"<h2>The fit in figures</h2>{html_table(others)}",
        *(f"<h2>{heading}</h2><p>{escape(text)}</p>" for heading, text in model.explanations().items()),
        f"<p><small>Made by dcvx {__version__}.</small></p></body></html>",
    ]
    return "\n".join(parts)


def _answer(model: FittedModel, firm_names: Mapping[str, Sequence[Any]]) -> str:
    """Give the table that a model is fitted for. A certified fit with a plane for each point has only its pictures."""
    if isinstance(model, FrontierModel):
        return _firms(model, firm_names)
    if isinstance(model, Ensemble):
        return _intervals(model)
    if isinstance(model, MaxAffine) or (isinstance(model, Model) and model.figures.n_planes and not model.smoothing):
        return _planes(model)
    return ""


def _planes(model: MaxAffine | Model) -> str:
    intercepts, slopes = model.planes()
    extreme = "least" if model.identity.settings["shape"] == "concave" else "greatest"
    text = f"The fit is the {extreme} of its planes{', plus the linear term' if model.columns.linear else ''}. "
    text += "A plane is its intercept plus each slope times its feature. <code>planes()</code> gives all the digits."
    if len(intercepts) > _MOST_PLANES:
        text += f" These are the first {_MOST_PLANES} of {len(intercepts):,}."
    columns: _Cells = [("Plane", range(1, len(intercepts) + 1)), ("Intercept", aligned(intercepts))]
    columns += zip(model.columns.convex_labels, map(aligned, slopes.T), strict=True)
    return _section("The planes", text, columns, range(min(len(intercepts), _MOST_PLANES)))


def _firms(model: FrontierModel, names: Mapping[str, Sequence[Any]]) -> str:
    order, rank = model.ranking()
    text = f"The mean efficiency is {model.mean_efficiency:.1%}. Firms with equal scores share a rank."
    if not names:
        names = {"Firm": range(1, len(rank) + 1)}
        text += " They are numbered in the order in which they were fitted."
    if len(order) > _MOST_FIRMS:
        order = np.r_[order[: _MOST_FIRMS // 2], order[-_MOST_FIRMS // 2 :]]
        text += f" The table has the best and the worst {_MOST_FIRMS // 2} of {len(rank):,}."
    else:
        text += f" The table has all {len(order):,}, and scrolls if they do not fit."
    target, efficiency = model.columns.target or "y", [f"{score:.1%}" for score in model.efficiency]
    columns: _Cells = [("Rank", rank), *names.items(), ("Efficiency", efficiency)]
    columns += [(target, aligned(model.firms.y)), (f"{target} on the frontier", aligned(model.frontier))]
    return _section("The firms in order", text, columns, order)


def _intervals(model: Ensemble) -> str:
    coverage, order = model.shown_coverage, np.argsort(model.surface.values(model.sample.X))
    X = model.sample.X[order[np.unique((np.linspace(0.05, 0.95, 10) * len(order)).astype(int))]]
    results = aligned(np.r_[model.surface.values(X), *model.interval_ends(coverage)(X).T])
    columns: _Cells = [*zip(model.columns.convex_labels[:_MOST_FEATURES], map(aligned, X.T), strict=False)]
    columns += zip(("Prediction", "Lower", "Upper"), np.reshape(results, (3, -1)), strict=True)
    text = f"About {coverage:.0%} of new targets should lie in their interval. These are some rows of the data, from a "
    text += f"low prediction to a high one. <code>dcvx predict --interval {coverage:.2g}</code> gives it for any row."
    if model.columns.width > len(columns) - 3:
        text += " Their predictions also depend on features that are not shown."
    return _section("The intervals", text, columns, range(len(X)))


def _section(heading: str, text: str, columns: _Cells, rows: Iterable[int]) -> str:
    table = html_table([[str(cells[row]) for _, cells in columns] for row in rows], [name for name, _ in columns])
    return f'<h2>{heading}</h2><p>{text}</p><div class="table">{table}</div>'


def _pictures(model: FittedModel) -> Iterator[Picture]:
    n, band = len(model.columns.convex), ""
    if isinstance(model, Ensemble):
        band = f" The band is the {model.shown_coverage:.0%} prediction interval."
    if isinstance(model, FrontierModel):  # Its own pictures are part of the answer, so they come first.
        yield from model.pictures()
    if n <= 2:
        colours = " A point has the colour of its target. The map has that of the fit, and ends where the data end."
        text = f"The points are the data, or a sample of them if they are many.{band if n == 1 else colours}"
        yield Picture("fit", "The fit", text)
    if n >= 2:
        text = (
            "Each curve is a slice of the fit, with the other features at their medians. A point is not a target: it "
            f"is a row's residual, added to the curve.{band} Where a curve is dashed on grey it has left the data, and "
            "should not be believed."
        )
        if n > _MOST_SLICES:
            text += f" These are the first {_MOST_SLICES} of {n}."
        yield Picture("slices", "Along each feature", text)
    yield Picture("residuals", "Residuals", "A pattern here is something that this shape cannot follow.")
    if not isinstance(model, FrontierModel):
        yield from model.pictures()


def _picture(estimator: Regressor, picture: Picture) -> str:
    """Draw a picture, and return its section with the image inside."""
    function, heading, caption = picture
    count = min(len(model_of(estimator).columns.convex), _MOST_SLICES) if function == "slices" else 1
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure, file = Figure((7, 4.4) if count == 1 else (9.6, 3.3 * rows), layout="constrained"), io.BytesIO()
    axes = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    getattr(plot, function)(estimator, axes if count > 1 else axes[0])
    if function in ("fit", "slices") and any(ax.get_xscale() != "linear" for ax in axes):
        caption += " A logarithmic axis bends straight lines, so it does not show the fit's shape."
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # The name stands whole in the tables.
        figure.savefig(file, format="png", dpi=100, metadata={"Software": None})
    image = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
    return f'<h2>{heading}</h2><p>{caption}</p><img alt="{heading}" src="{image}">'
