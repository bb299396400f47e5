"""Pictures of a fitted model, drawn with matplotlib on the `ax` that you give, or on a new one.

They show the training rows with any linear term taken off, or a sample of 5,000, so they stay quick at any size.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from dcvx._dataflow.placement import local_runner
from dcvx._estimators.base import Regressor
from dcvx._kernels.jit import Floats
from dcvx._model.interface import FittedModel, Observed
from dcvx._model.model import Model

__all__ = ["convergence", "cv_curve", "fit", "residuals", "slices"]

_MOST_POINTS, _STEPS = 5000, 200
_TITLE_LENGTH = 42  # characters that fit above a small picture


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
    labels, data, note = fitted.columns.convex_labels, *_shown(fitted)
    if len(labels) > 2:
        raise ValueError(f"This model has {len(labels)} features, and fit draws one or two. Use slices.")
    ax = ax or _new_axes()[0]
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
        few.X[:, 0], few.X[:, 1], c=few.target, norm=colours, s=_marker_size(few), edgecolors="white", linewidths=0.3
    )
    ax.figure.colorbar(surface, ax=ax).set_label(_target_label(fitted), parse_math=False)
    return _labelled(ax, labels[0], labels[1], note)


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
    labels, data, note = fitted.columns.convex_labels, *_shown(fitted)
    axes = _new_axes(len(labels)) if ax is None else list(np.ravel(np.array(ax, object)))[: len(labels)]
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
        y_label = _target_label(fitted) + "\n(points: slice + residual)" * (len(labels) > 1)
        _labelled(one, labels[feature], y_label, _held_fixed(labels, middle, feature), note)
    return axes


def residuals(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw each target less its fitted value, against that value.

    A pattern in the picture is something that the shape cannot follow.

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
    fitted, ax = model._fitted_model(), ax or _new_axes()[0]
    data, note = _shown(fitted)
    _scatter(ax, data.fitted, data.residual, data)
    ax.axhline(0, color="tab:red", linewidth=1)
    return _labelled(ax, f"Fitted {_target_label(fitted)}", "Residual", note)


def convergence(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw the proved gap and the iterates' infeasibility by iteration, against `tol`.

    A fit that took a single iteration has no curve, and the axes then state its gap in words.

    Parameters
    ----------
    model : ConvexRegressor or ConvexRegressorCV
        A fitted or loaded estimator.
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
    >>> dcvx.plot.convergence(model).get_yscale()
    'log'
    """
    if not isinstance(fitted := model._fitted_model(), Model):
        raise ValueError(f"A {type(model).__name__} proves no gap, so it has no convergence to draw.")
    ax, history, unit = ax or _new_axes()[0], fitted.history, fitted.data.problem.units.y
    ax.set_yscale("log")
    if fitted.report.n_iter <= 1:
        words = f"The fit took {'one' if fitted.report.n_iter else 'no'} iteration, and its proved gap is "
        ax.text(0.5, 0.5, f"{words}{fitted.report.gap:.1e}.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    lines = {
        "Proved gap": history["gap"],
        "Normalised infeasibility / spread of y": history["normalized_infeasibility"] / unit,
    }
    for label, values in lines.items():
        ax.plot(
            np.arange(1, len(values) + 1),
            np.where(values > 0, values, np.nan),
            "." * (len(values) < 50) + "-",
            label=label,
        )
    ax.axhline(fitted.options.tol, color="gray", linestyle="--", label="tol")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend_above(ax)
    return _labelled(ax, "Iteration", "")


def cv_curve(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw the held-out error of each candidate γ, and mark the chosen one.

    Parameters
    ----------
    model : ConvexRegressorCV
        A fitted or loaded estimator.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[x] for x in range(20)], [(x - 10) ** 2 + 20 * (x % 2) for x in range(20)]
    >>> model = dcvx.ConvexRegressorCV(gammas=[0.1, 0.01, 0.001], cv=2).fit(X, y)
    >>> dcvx.plot.cv_curve(model).get_xlabel()
    'gamma'
    """
    fitted = model._fitted_model()
    if not isinstance(fitted, Model) or not (search := fitted.identity["cross_validation"]):
        raise ValueError("This model has no cross-validation curve. ConvexRegressorCV, or --gamma cv, makes one.")
    ax, order, loss = ax or _new_axes()[0], np.argsort(search["gammas"]), fitted.options.loss
    ax.semilogx(np.array(search["gammas"])[order], np.array(fitted.identity["cv_errors"])[order], "o-")
    ax.axvline(fitted.options.gamma, color="tab:red", linewidth=1, label=f"Chosen: {fitted.options.gamma:g}")
    _legend_above(ax)
    return _labelled(ax, "gamma", "Held-out mean " + ("squared error" if loss == "squared" else f"{loss} loss"))


def _new_axes(count: int = 1) -> list[Axes]:
    from matplotlib import pyplot  # it picks a backend, which a caller with an ax may not want

    columns = min(count, 4)
    size = (6.4, 4.8) if count == 1 else (3.6 * columns, 3.0 * math.ceil(count / columns))
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(math.ceil(count / columns), columns, at + 1) for at in range(count)]


def _shown(model: FittedModel) -> tuple[Observed, str]:
    """The points to draw, and a note if they are not rows."""
    if (rows := model.observed_rows()) is not None:
        return rows.sample(_MOST_POINTS), ""
    return model.observed().sample(_MOST_POINTS), "The points are means of merged rows"


def _held_fixed(labels: list[str], medians: Floats, feature: int) -> str:
    others = [f"{label} = {medians[at]:,.4g}" for at, label in enumerate(labels) if at != feature]
    text = f"At the median {', '.join(others)}" if others else ""
    return text if len(text) <= _TITLE_LENGTH else "Other features at their medians"


def _legend_above(ax: Axes) -> None:
    """No place inside the axes is sure to be free."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small", borderaxespad=0)


def _convex_function(model: FittedModel, X: Floats) -> Floats:
    no_terms = np.zeros((len(X), model.columns.width - X.shape[1]))
    return model.surface.values(np.hstack([X, no_terms]), local_runner())


def _span(values: Floats, count: int) -> Floats:
    margin = 0.0 if np.ptp(values) > 1e-12 * np.abs(values).max() else max(1e-3 * abs(values[0]), 0.5)
    return np.linspace(values.min() - margin, values.max() + margin, count)


def _marker_size(data: Observed) -> Any:
    return np.clip(300 / math.sqrt(len(data.weight)), 5, 25) * np.clip(
        np.sqrt(data.weight / np.median(data.weight)), 0.3, 4
    )


def _scatter(ax: Axes, x: Floats, y: Floats, data: Observed) -> None:
    ax.scatter(x, y, s=_marker_size(data), alpha=0.7 if len(x) < 500 else 0.3, linewidths=0)


def _target_label(model: FittedModel) -> str:
    return str(model.columns.target or "y") + (" less the linear term" if model.columns.linear else "")


def _labelled(ax: Axes, x: str, y: str, *notes: str) -> Axes:
    """A dollar sign in a column's name must not start a formula."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    if any(notes):
        ax.set_title("\n".join(filter(None, notes)), fontsize="small", parse_math=False)
    return ax
