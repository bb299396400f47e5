"""Pictures of any fitted function beside its data."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import BoundaryNorm
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, QhullError
from scipy.special import expit

from dcvx._common.errors import FitWarning, InputError, rounded
from dcvx._dataflow.runners import local_runner
from dcvx._estimators import model_of
from dcvx._estimators.base import Regressor
from dcvx._frontier.model import FrontierModel
from dcvx._kernels.jit import Floats
from dcvx._model.interface import FittedModel, Observed
from dcvx._model.sums.ensemble import Ensemble
from dcvx.plot._axes import (
    MOST_POINTS,
    is_skewed,
    labelled,
    marker_size,
    new_axes,
    picture_of,
    plain_number,
    plain_ticks,
    round_steps,
    scale_for,
)
from dcvx.plot._frontier import least_squares_residuals

_STEPS = 200  # A curve is drawn through this many points.
_MARGIN = 0.15  # A slice goes on by this share of its length where it leaves the data.
_THINNEST = 1e-6  # A slice that has a smaller share of a feature's range inside the data only touches them.
_TITLE_LENGTH = 32  # This many characters fit above a small picture.


@picture_of("estimator")
def fit(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw the fit over the data, for a model with one or two features that are not linear.

    One feature gives a curve. Two give a map, which is blank outside the data, and on which each point has the colour
    of its target. A skewed feature gets a logarithmic axis.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
    >>> dcvx.plot.fit(model).get_xlabel()
    'x0'
    """
    fitted = model_of(model)
    labels = fitted.columns.convex_labels
    data, note = _shown(fitted)
    if len(labels) > 2:
        raise InputError(f"This model has {len(labels)} features, and fit draws one or two. Use slices.")
    ax = ax or new_axes()[0]
    if len(labels) == 1:
        return slices(model, [ax])[0]
    for axis, column in zip((ax.xaxis, ax.yaxis), data.X.T, strict=True):
        scale_for(axis, column)
    x, y = np.meshgrid(_steps(ax.xaxis, data.X[:, 0], _STEPS // 2), _steps(ax.yaxis, data.X[:, 1], _STEPS // 2))
    heights = _convex_function(fitted, np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    levels = _colour_levels(data.target)
    colours = BoundaryNorm(levels, 256, extend="both")
    surface = ax.contourf(x, y, heights, levels, norm=colours, extend="both", alpha=0.75)
    surface.set_clip_path(Path(_outline(data.X)), ax.transData)
    ax.use_sticky_edges = False  # A margin keeps the outermost points whole.
    few = data.sample(1000)
    ax.scatter(
        few.X[:, 0], few.X[:, 1], _marker_sizes(few), few.target, norm=colours, edgecolors="white", linewidths=0.3
    )
    bar = ax.figure.colorbar(surface, ax=ax, format=FuncFormatter(plain_number))
    bar.set_label(_target_label(fitted), parse_math=False)
    plain_ticks(ax)
    return labelled(ax, labels[0], labels[1], note)


def slices(model: Regressor, ax: Sequence[Axes] | np.ndarray | None = None) -> list[Axes]:
    """Draw the fit along each feature, with the others at their medians.

    The points are partial residuals: each row's residual, added to the slice. For one feature they are the data.
    Where a slice leaves the convex hull of the data, it is dashed on grey, and has no points. A skewed feature gets a
    logarithmic axis, and an ensemble a band for its prediction interval.

    Parameters
    ----------
    model : estimator
        A fitted or loaded estimator of dcvx.
    ax : list of matplotlib.axes.Axes, optional
        Axes for each of the first features. By default a new figure is made, with axes for all of them.

    Returns
    -------
    list of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
    >>> len(dcvx.plot.slices(model))
    1
    """
    fitted = model_of(model)
    labels = fitted.columns.convex_labels
    data, note = _shown(fitted)
    axes = new_axes(len(labels)) if ax is None else list(np.ravel(np.array(ax, object)))[: len(labels)]
    middle = np.quantile(data.X, 0.5, axis=0, weights=data.weight, method="inverted_cdf")
    for feature, one in enumerate(axes):
        _draw_slice(fitted, one, data, middle, feature)
        if one.get_xscale() == "linear" and len(axes) > 1:
            one.locator_params(axis="x", nbins=4)  # Long numbers would overlap.
        plain_ticks(one, 8 if len(axes) == 1 else 4)
        y_label = _target_label(fitted) + ("\n(points: slice + residual)" if len(labels) > 1 else "")
        labelled(one, labels[feature], y_label, _held_fixed(labels, middle, feature), note)
    return axes


@picture_of("estimator")
def residuals(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw each target less its fitted value, against that value.

    A pattern in the picture is something that the shape cannot follow. A frontier has the residuals of its least
    squares, in logarithms if its errors are multiplicative.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
    >>> dcvx.plot.residuals(model).get_ylabel()
    'Residual'
    """
    fitted, ax = model_of(model), ax or new_axes()[0]
    if isinstance(fitted, FrontierModel):
        return least_squares_residuals(model, ax)
    data, note = _shown(fitted)
    scale_for(ax.xaxis, data.fitted)
    _scatter(ax, data.fitted, data.residual, data)
    plain_ticks(ax)
    ax.axhline(0, color="tab:red", linewidth=1)
    return labelled(ax, f"Fitted {_target_label(fitted)}", "Residual", note)


def _shown(model: FittedModel) -> tuple[Observed, str]:
    """Return the points to draw, and a note if they are not rows."""
    if (rows := model.observed_rows()) is not None:
        return rows.sample(MOST_POINTS), ""
    return model.observed().sample(MOST_POINTS), "The points are means of merged rows"


def _held_fixed(labels: list[str], medians: Floats, feature: int) -> str:
    """Say where the other features are held, with the value if there is one other and it fits."""
    if len(labels) == 1:
        return ""
    text = f"At the median {labels[1 - feature]} = {rounded(medians[1 - feature])}" if len(labels) == 2 else ""
    return text if 0 < len(text) <= _TITLE_LENGTH else "Other features at their medians"


def _draw_slice(model: FittedModel, ax: Axes, data: Observed, middle: Floats, feature: int) -> None:
    column = data.X[:, feature]
    low, high = _within_hull(data.X, middle, feature)
    shown = data.take(np.flatnonzero((low <= column) & (column <= high)))
    x = shown.X[:, feature]
    scale_for(ax.xaxis, x if len(x) else column)
    if low < high:  # It goes a little beyond the data, and through the points so that no kink is cut off.
        steps = np.r_[_steps(ax.xaxis, np.r_[low, high], _STEPS, _MARGIN), low, high, x[:500]]
        steps = np.unique(steps.clip(column.min(), column.max()))
    else:
        steps = np.unique(np.r_[_steps(ax.xaxis, column, _STEPS), x])
    line = np.tile(middle, (len(steps), 1))
    line[:, feature] = steps
    heights, is_inside = _convex_function(model, line), (low <= steps) & (steps <= high)

    if isinstance(model, Ensemble) and is_inside.any():
        ends = heights[is_inside] + _reach_of_intervals(model, line[is_inside])
        ax.fill_between(steps[is_inside], *ends, color="tab:red", alpha=0.15, linewidth=0)
    if len(x):
        y = shown.target if len(middle) == 1 else np.interp(x, steps, heights) + shown.residual
        _scatter(ax, x, y, shown)
        if ax.get_xscale() != "linear" and min(heights[is_inside].min(), y.min()) > 0:
            scale_for(ax.yaxis, y)
    ax.plot(steps[is_inside], heights[is_inside], color="tab:red", linewidth=2)
    if is_inside.any():
        ax.set_ylim(ax.get_ylim())  # However far the fit runs off outside the data, the picture stays with them.
    if not is_inside.all():
        ax.plot(steps, heights, "--", color="dimgray", linewidth=1, zorder=1)
        ax.set_xlim(steps[0], steps[-1])
        ax.set_facecolor("0.92")
        if low < high:
            ax.axvspan(low, high, color="white", zorder=0)


def _reach_of_intervals(model: Ensemble, X: Floats) -> Floats:
    """Return the two ends of the intervals less the predictions. Any linear terms are at their means."""
    terms = np.average(model.sample.X, axis=0, weights=model.sample.weight)[X.shape[1] :]
    rows = np.hstack([X, np.tile(terms, (len(X), 1))])
    return model.interval_ends(model.shown_coverage)(rows).T - model.surface.values(rows)


def _within_hull(X: Floats, point: Floats, feature: int) -> tuple[float, float]:
    """Find how far a point can move along a feature inside the convex hull of the rows. It is (∞, −∞) if nowhere.

    Each end is a linear program: the weighted mean of the rows that has the point's other features, and is extreme.
    """
    column, is_other = X[:, feature], (np.arange(len(point)) != feature) & (np.ptp(X, axis=0) > 0)
    if not is_other.any() or not np.ptp(column):
        return column.min(), column.max()
    offsets = (X - point)[:, is_other] / np.ptp(X, axis=0)[is_other]
    matrix, sides = np.vstack([offsets.T, np.ones(len(X))]), np.r_[np.zeros(is_other.sum()), 1]
    cost = (column - point[feature]) / np.ptp(column)
    least, greatest = (linprog(sign * cost, A_eq=matrix, b_eq=sides) for sign in (1, -1))
    if not (least.success and greatest.success) or -greatest.fun - least.fun < _THINNEST:
        return np.inf, -np.inf
    return least.x @ column, greatest.x @ column


def _outline(X: Floats) -> Floats:
    """Trace the convex hull of rows of two features, in short steps since a logarithmic axis bends its sides."""
    with suppress(QhullError):  # Rows on one line have no inside.
        X = X[ConvexHull((X - X.mean(axis=0)) / np.maximum(np.ptp(X, axis=0), 1e-300)).vertices]
        shares = expit(np.linspace(-12, 12, 100))[:, None]
        sides = np.roll(X, -1, axis=0) - X
        return np.vstack([corner + shares * side for corner, side in zip(X, sides, strict=True)])
    return X[:1]


def _colour_levels(targets: Floats) -> Floats:
    """Choose round levels that part the targets: by steps of 1, 2 and 5 if they are skewed, and otherwise evenly."""
    low, high = targets.min(), targets.max()
    if low > 0 and is_skewed(targets):
        return np.array(round_steps(low, high)[-30:])
    return np.array(MaxNLocator(14).tick_values(*_range_of(targets)))


def _convex_function(model: FittedModel, X: Floats) -> Floats:
    """Evaluate a model at these convex features, with any linear terms at zero."""
    no_terms = np.zeros((len(X), model.columns.width - X.shape[1]))
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The picture marks what is outside the data.
        return model.drawn_surface.values(np.hstack([X, no_terms]), local_runner())


def _steps(axis: Axis, values: Floats, count: int, margin: float = 0) -> Floats:
    """Return steps that are even on an axis, over the range of the values and a share of it on either side."""
    scale = axis.get_transform()
    low, high = scale.transform(np.array(_range_of(values)))
    return scale.inverted().transform(low + (high - low) * np.linspace(-margin, 1 + margin, count))


def _range_of(values: Floats) -> tuple[float, float]:
    """Return the least and the greatest value, or a range round them if they are all alike."""
    margin = 0.0 if np.ptp(values) > 1e-12 * np.abs(values).max() else max(1e-3 * abs(values[0]), 0.5)
    return values.min() - margin, values.max() + margin


def _marker_sizes(data: Observed) -> Floats:
    """Give heavier points larger dots, within limits."""
    return marker_size(len(data.weight)) * np.clip(np.sqrt(data.weight / np.median(data.weight)), 0.3, 4)


def _scatter(ax: Axes, x: Floats, y: Floats, data: Observed) -> None:
    ax.scatter(x, y, s=_marker_sizes(data), alpha=0.7 if len(x) < 500 else 0.3, linewidths=0)


def _target_label(model: FittedModel) -> str:
    return str(model.columns.target or "y") + (" less the linear term" if model.columns.linear else "")
