"""A fit as one HTML page that needs no other file.

The page gives any warnings and then the answer: the planes, the firms in order, or the intervals. The pictures follow,
and how the model was fitted comes last.
"""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcvx import __version__, plot
from dcvx._common.errors import rounded
from dcvx._diagnostics.summary import coefficient_table, fact_lines, html_table
from dcvx._estimators import ConvexEnsemble, interval_function, model_of
from dcvx._estimators.base import Regressor
from dcvx._frontier.model import FrontierModel
from dcvx._kernels.jit import Floats
from dcvx._model.model import Model
from dcvx._model.sums.model import MaxAffine
from dcvx.plot._function import coverage_shown

_MOST_SLICES = 12
_MOST_PLANES = 40  # More planes than this are no answer that a person reads.
_MOST_FIRMS = 1000  # Of more firms than this, the page lists the best and the worst.
_MOST_FEATURES = 5  # A table of rows shows this many of their features.
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em; color: #222 }
img { max-width: 100% } .hint { background: #fff4d6; padding: .5em 1em }
.table { max-height: 27em; overflow: auto; margin-bottom: 1.5em; width: fit-content; max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums } th, td { padding: .1em .8em; vertical-align: top }
thead th { position: sticky; top: 0; background: #eee } thead + tbody th { font-weight: normal }
@media print { .table { max-height: none } }
"""


def html_report(estimator: Regressor, firm_names: Mapping[str, Sequence[Any]] | None = None) -> str:
    """Make the page. For a frontier, `firm_names` has any columns that tell the firms apart, by their headings."""
    model = model_of(estimator)
    title = escape(f"{model.title} of {model.columns.target or 'y'}")
    cautions = [model.shortfall(), *(hint.worded(for_command=True) for hint in model.hints())]
    facts = [line for line in fact_lines(model) if not line[0].startswith(("Plane ", "Linear"))]
    parts = [
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style></head><body><h1>{title}</h1>',
        *(f'<p class="hint">{escape(caution)}</p>' for caution in cautions if caution),
        _answer(estimator, firm_names or {}),
        coefficient_table(model),
        *(
            f'<h2>{heading}</h2><p>{text}</p><img alt="{heading}" src="{image}">'
            for heading, text, image in _pictures(estimator)
        ),
        f"<h2>The fit in figures</h2>{html_table(facts)}",
        *(f"<h2>{heading}</h2><p>{escape(text)}</p>" for heading, text in model.explanations().items()),
        f"<p><small>Made by dcvx {__version__}.</small></p></body></html>",
    ]
    return "\n".join(parts)


def _answer(estimator: Regressor, firm_names: Mapping[str, Sequence[Any]]) -> str:
    model = model_of(estimator)
    if isinstance(model, FrontierModel):
        return _firms(model, firm_names)
    facts = model.facts()
    lead = "".join(
        f"<p><b>{label}:</b> {escape(facts[label])}.</p>" for label in ("Held out", "Quality") if label in facts
    )
    if isinstance(estimator, ConvexEnsemble):
        return lead + _intervals(estimator)
    if isinstance(model, MaxAffine) or (isinstance(model, Model) and model.figures.n_planes and not model.smoothing):
        return lead + _planes(model)
    return lead


def _planes(model: MaxAffine | Model) -> str:
    intercepts, slopes = model.planes()
    extreme = "least" if model.identity.settings["shape"] == "concave" else "greatest"
    text = f"The fit is the {extreme} of these {len(intercepts):,} plane(s)"
    text += ", plus the linear term." if model.columns.linear else "."
    text += " A plane is its intercept plus each slope times its feature. <code>dcvx compress</code> prints all digits."
    if len(intercepts) > _MOST_PLANES:
        text += f" These are the first {_MOST_PLANES}."
    columns = [("Plane", range(1, len(intercepts) + 1)), ("Intercept", _aligned(intercepts))]
    columns += [(name, _aligned(column)) for name, column in zip(model.columns.convex_labels, slopes.T, strict=True)]
    return _section("The planes", text, columns, range(min(len(intercepts), _MOST_PLANES)))


def _firms(model: FrontierModel, names: Mapping[str, Sequence[Any]]) -> str:
    order, rank = model.ranking()
    text = f"The mean efficiency is {model.mean_efficiency:.1%}. Firms with equal scores share a rank."
    if not names:
        names = {"Firm": range(1, len(rank) + 1)}
        text += " They are numbered in the order in which they were fitted."
    if len(order) > _MOST_FIRMS:
        order = np.r_[order[: _MOST_FIRMS // 2], order[-_MOST_FIRMS // 2 :]]
        text += f" These are the best and the worst {_MOST_FIRMS // 2} of {len(rank):,}."
    target, efficiency = model.columns.target or "y", [f"{score:.1%}" for score in model.efficiency]
    columns = [("Rank", rank), *names.items(), ("Efficiency", efficiency), (target, _aligned(model.firms.y))]
    return _section(
        "The firms in order", text, [*columns, (f"{target} on the frontier", _aligned(model.frontier))], order
    )


def _intervals(ensemble: ConvexEnsemble) -> str:
    model, coverage = model_of(ensemble), coverage_shown(ensemble)
    X = model.sample.X
    predictions = model.surface.values(X)
    rows = np.argsort(predictions)[np.unique(np.linspace(0.05 * len(X), 0.95 * len(X), 10).astype(int))]
    low, high = interval_function(ensemble, coverage)(X[rows]).T
    features = zip(model.columns.convex_labels[:_MOST_FEATURES], X[rows].T, strict=False)
    cells = np.reshape(_aligned(np.r_[predictions[rows], low, high]), (3, -1))
    columns = [
        *((name, _aligned(column)) for name, column in features),
        *zip(("Prediction", "From", "To"), cells, strict=True),
    ]
    text = (
        f"About {coverage:.0%} of new targets should lie in their interval. These are some rows of the data, from a low "
        f"prediction to a high one. <code>dcvx predict --interval {coverage:.2g}</code> gives it for any row."
    )
    return _section("The intervals", text, columns, range(len(rows)))


def _section(heading: str, text: str, columns: Sequence[tuple[str, Any]], rows: Any) -> str:
    table = html_table([[str(cells[row]) for _, cells in columns] for row in rows], [name for name, _ in columns])
    return f'<h2>{heading}</h2><p>{text}</p><div class="table">{table}</div>'


def _aligned(values: Floats) -> list[str]:
    """Write a column with one number of decimals, which gives its typical value about four digits."""
    sizes = np.abs(values[np.abs(values) > 1e-6 * np.abs(values).max()])
    if not len(sizes) or not 1e-6 < (typical := np.median(sizes)) < 1e15:
        return [rounded(value) for value in values]
    decimals = 0 if (values == values.round()).all() else max(0, 3 - math.floor(math.log10(typical)))
    return [f"{value:z,.{decimals}f}" for value in values]


def _pictures(estimator: Regressor) -> Iterator[tuple[str, str, str]]:
    n = len(model_of(estimator).columns.convex)
    band = ""
    if isinstance(estimator, ConvexEnsemble):
        band = f" The band is the {coverage_shown(estimator):.0%} prediction interval."
    yield from _own_pictures(estimator, leading=True)
    if n <= 2:
        text = "The points are the data, or a sample of them if they are many."
        text += (
            band
            if n == 1
            else " A point has the colour of its target, and the map, which ends with the data, that of the fit."
        )
        yield "The fit", text, _image(partial(plot.fit, estimator))
    if n >= 2:
        text = (
            "Each curve is a slice of the fit, with the other features at their medians. A point is not a target: it "
            f"is a row's residual, added to the curve.{band} Where a curve is dashed on grey it has left the data, and "
            "should not be believed."
        )
        if n > _MOST_SLICES:
            text += f" These are the first {_MOST_SLICES} of {n}."
        yield "Along each feature", text, _image(partial(plot.slices, estimator), min(n, _MOST_SLICES))
    text = "A pattern here is something that this shape cannot follow."
    yield "Residuals", text, _image(partial(plot.residuals, estimator))
    yield from _own_pictures(estimator, leading=False)


def _own_pictures(estimator: Regressor, leading: bool) -> Iterator[tuple[str, str, str]]:
    for name, heading, text, leads in model_of(estimator).pictures():
        if leads == leading:
            yield heading, text, _image(partial(getattr(plot, name), estimator))


def _image(draw: Callable[[Any], object], count: int = 1) -> str:
    """Draw on a new figure with this many axes, and return it as the data of a PNG image."""
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure, file = Figure((7, 4.4) if count == 1 else (9.6, 3.3 * rows), layout="constrained"), io.BytesIO()
    axes = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    draw(axes if count > 1 else axes[0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # The name stands whole in the tables.
        figure.savefig(file, format="png", dpi=100, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
