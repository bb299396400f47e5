"""Pictures of how a certified fit was found."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dcvx._common.errors import InputError
from dcvx._estimators import model_of
from dcvx._estimators.base import Regressor
from dcvx._model.model import Model
from dcvx.plot._axes import labelled, legend_above, new_axes, picture_of, plain_ticks


@picture_of("ConvexRegressor or ConvexRegressorCV")
def convergence(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw the proved gap and the iterates' infeasibility by iteration, against `tol`.

    A fit that took a single iteration has no curve, and the axes then state its gap in words.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
    >>> dcvx.plot.convergence(model).get_yscale()
    'log'
    """
    if not isinstance(fitted := model_of(model), Model):
        raise InputError(f"A {type(model).__name__} proves no gap, so it has no convergence to draw.")
    ax, history, unit = ax or new_axes()[0], fitted.history, fitted.data.problem.units.y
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
        style = ".-" if len(values) < 50 else "-"
        ax.plot(np.arange(1, len(values) + 1), np.where(values > 0, values, np.nan), style, label=label)
    ax.axhline(fitted.options.tol, color="gray", linestyle="--", label="tol")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(ax)
    return labelled(ax, "Iteration", "")


@picture_of("ConvexRegressorCV")
def cv_curve(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw the held-out error of each candidate γ, and mark the chosen one.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[x] for x in range(20)], [(x - 10) ** 2 + 20 * (x % 2) for x in range(20)]
    >>> model = dcvx.ConvexRegressorCV(gammas=[0.1, 0.01, 0.001], cv=2).fit(X, y)
    >>> dcvx.plot.cv_curve(model).get_xlabel()
    'gamma'
    """
    fitted = model_of(model)
    if not isinstance(fitted, Model) or not (errors := fitted.figures.cv_errors):
        raise InputError("This model has no cross-validation curve. ConvexRegressorCV, or --gamma cv, makes one.")
    ax, gammas = ax or new_axes()[0], sorted(errors)
    ax.semilogx(gammas, [errors[gamma] for gamma in gammas], "o-")
    ax.axvline(fitted.options.gamma, color="tab:red", linewidth=1, label=f"Chosen: {fitted.options.gamma:g}")
    legend_above(ax)
    plain_ticks(ax)
    return labelled(ax, "gamma", f"Held-out mean {fitted.options.loss_function.error_name}")
