"""Pictures of any fitted function beside its data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from dcvx._common.errors import InputError
from dcvx._dataflow.runners import local_runner
from dcvx._estimators.base import Regressor
from dcvx._frontier.model import FrontierModel
from dcvx._kernels.jit import Floats
from dcvx._model.interface import FittedModel, Observed
from dcvx.plot._axes import MOST_POINTS, labelled, marker_size, new_axes
from dcvx.plot._frontier import least_squares_residuals

_STEPS = 200  # A curve is drawn through this many points.
_TITLE_LENGTH = 32  # This many characters fit above a small picture.


def fit(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw the fit over the data, for a model with one or two features that are not linear.

    One feature gives a curve. Two give a map, on which each point has the colour of its target.

    Parameters
    ----------
    model : estimator
        A fitted or loaded estimator of dcvx.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
    >>> dcvx.plot.fit(model).get_xlabel()
    'x0'
    """
    fitted = model._fitted_model()
    labels = fitted.columns.convex_labels
    data, note = _shown(fitted)
    if len(labels) > 2:
        raise InputError(f"This model has {len(labels)} features, and fit draws one or two. Use slices.")
    ax = ax or new_axes()[0]
    if len(labels) == 1:
        return slices(model, [ax])[0]
    grid = np.stack(np.meshgrid(*(_span(column, _STEPS // 2) for column in data.X.T)), axis=-1)
    heights = _convex_function(fitted, grid.reshape(-1, 2)).reshape(grid.shape[:2])
    # Far from the data the planes can run off, so the colours follow the targets.
    levels = np.array(MaxNLocator(14).tick_values(*_span(data.target, 2)))
    colours = Normalize(levels[0], levels[-1])
    surface = ax.contourf(grid[..., 0], grid[..., 1], heights, levels, norm=colours, extend="both", alpha=0.75)
    few = data.sample(1000)
    ax.scatter(
        few.X[:, 0], few.X[:, 1], c=few.target, norm=colours, s=_marker_sizes(few), edgecolors="white", linewidths=0.3
    )
    ax.figure.colorbar(surface, ax=ax).set_label(_target_label(fitted), parse_math=False)
    return labelled(ax, labels[0], labels[1], note)


def slices(model: Regressor, ax: Sequence[Axes] | np.ndarray | None = None) -> list[Axes]:
    """Draw the fit along each feature, with the others at their medians.

    The points are partial residuals: each row's residual, added to the slice. For one feature they are the data.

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
    fitted = model._fitted_model()
    labels = fitted.columns.convex_labels
    data, note = _shown(fitted)
    axes = new_axes(len(labels)) if ax is None else list(np.ravel(np.array(ax, object)))[: len(labels)]
    middle = np.quantile(data.X, 0.5, axis=0, weights=data.weight, method="inverted_cdf")
    for feature, one in enumerate(axes):
        # With the points among the steps, a kink at one of them is not cut off.
        steps = np.unique(np.r_[_span(data.X[:, feature], _STEPS), data.X[:500, feature]])
        line = np.tile(middle, (len(steps), 1))
        line[:, feature] = steps
        heights = _convex_function(fitted, line)
        on_line = data.fitted if len(labels) == 1 else np.interp(data.X[:, feature], steps, heights)
        _scatter(one, data.X[:, feature], on_line + data.residual, data)
        one.plot(steps, heights, color="tab:red", linewidth=2)
        one.locator_params(axis="x", nbins=4 if len(axes) > 1 else "auto")  # Long numbers would overlap.
        y_label = _target_label(fitted) + ("\n(points: slice + residual)" if len(labels) > 1 else "")
        labelled(one, labels[feature], y_label, _held_fixed(labels, middle, feature), note)
    return axes


def residuals(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw each target less its fitted value, against that value.

    A pattern in the picture is something that the shape cannot follow. A frontier has the residuals of its least
    squares, in logarithms if its errors are multiplicative.

    Parameters
    ----------
    model : estimator
        A fitted or loaded estimator of dcvx.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
    >>> dcvx.plot.residuals(model).get_ylabel()
    'Residual'
    """
    fitted, ax = model._fitted_model(), ax or new_axes()[0]
    if isinstance(fitted, FrontierModel):
        return least_squares_residuals(model, ax)
    data, note = _shown(fitted)
    _scatter(ax, data.fitted, data.residual, data)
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
    text = f"At the median {labels[1 - feature]} = {medians[1 - feature]:,.4g}" if len(labels) == 2 else ""
    return text if 0 < len(text) <= _TITLE_LENGTH else "Other features at their medians"


def _convex_function(model: FittedModel, X: Floats) -> Floats:
    no_terms = np.zeros((len(X), model.columns.width - X.shape[1]))
    return model.surface.values(np.hstack([X, no_terms]), local_runner())


def _span(values: Floats, count: int) -> Floats:
    """Return even steps over the range of the values, or round them if they are all alike."""
    margin = 0.0 if np.ptp(values) > 1e-12 * np.abs(values).max() else max(1e-3 * abs(values[0]), 0.5)
    return np.linspace(values.min() - margin, values.max() + margin, count)


def _marker_sizes(data: Observed) -> Floats:
    """Give heavier points larger dots, within limits."""
    return marker_size(len(data.weight)) * np.clip(np.sqrt(data.weight / np.median(data.weight)), 0.3, 4)


def _scatter(ax: Axes, x: Floats, y: Floats, data: Observed) -> None:
    ax.scatter(x, y, s=_marker_sizes(data), alpha=0.7 if len(x) < 500 else 0.3, linewidths=0)


def _target_label(model: FittedModel) -> str:
    return str(model.columns.target or "y") + (" less the linear term" if model.columns.linear else "")
