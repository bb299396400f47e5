"""Pictures of a frontier and its firms."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dcvx._common.errors import InputError
from dcvx._estimators import model_of
from dcvx._estimators.base import Regressor
from dcvx._frontier.model import FrontierModel
from dcvx._kernels.jit import Ints
from dcvx.plot._axes import MOST_POINTS, labelled, legend_above, marker_size, new_axes, picture_of, plain_ticks


@picture_of("StochasticFrontier")
def frontier(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw each firm's target against the frontier's value for that firm, in the colour of its efficiency.

    Examples
    --------
    >>> import dcvx
    >>> model = dcvx.StochasticFrontier(decomposition="envelope").fit([[1], [2], [3], [4]], [1.0, 2.1, 1.9, 3.6])
    >>> dcvx.plot.frontier(model).get_xlabel()
    'y on the frontier'
    """
    (fitted, firms), ax = _frontier_of(model), ax or new_axes()[0]
    best, target = fitted.frontier[firms], fitted.columns.target or "y"
    size, efficiency = marker_size(len(firms)), fitted.efficiency[firms]
    colours = Normalize(min(efficiency.min(), 0.9), 1)
    dots = ax.scatter(best, fitted.firms.y[firms], size, efficiency, norm=colours, linewidths=0)
    ends = best.min(), best.max()
    ax.plot(ends, ends, color="tab:red", linewidth=1, label="The frontier")
    if not fitted.specification.error_term.is_linear:
        ax.loglog()
    ax.figure.colorbar(dots, ax=ax, label="Efficiency", format=FuncFormatter(_percent))
    legend_above(ax)
    plain_ticks(ax)
    return labelled(ax, f"{target} on the frontier", f"Actual {target}")


@picture_of("StochasticFrontier")
def residual_distribution(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw a histogram of a frontier's residuals, with the density of the estimated noise and inefficiency.

    Examples
    --------
    >>> import dcvx
    >>> model = dcvx.StochasticFrontier(decomposition="envelope").fit([[1], [2], [3], [4]], [1.0, 2.1, 1.9, 3.6])
    >>> dcvx.plot.residual_distribution(model).get_xlabel()
    'Residual, in ln y'
    """
    (fitted, firms), ax = _frontier_of(model), ax or new_axes()[0]
    residuals, split, side = fitted.residuals[firms], fitted.decomposition, fitted.specification.side
    bins = np.clip(round(1.5 * math.sqrt(len(firms))), 5, 60)
    ax.hist(residuals, bins, weights=fitted.firms.weight[firms], density=True, alpha=0.6, label="Firms")
    if any(split) and not fitted.specification.is_envelope:
        steps = np.linspace(*ax.get_xlim(), 400)
        ax.plot(steps, np.exp(split.log_density(side * steps)), color="black", label="Noise and inefficiency")
    ax.axvline(fitted.surface.shift, color="tab:red", linewidth=1, label="The frontier")
    legend_above(ax)
    unit = fitted.specification.error_term.unit.format(fitted.columns.target or "y")
    return labelled(ax, f"Residual, in {unit}", "Density")


@picture_of("StochasticFrontier")
def efficiencies(model: Regressor, ax: Axes | None = None) -> Axes:
    """Draw the firms' efficiencies, from the highest to the lowest.

    Examples
    --------
    >>> import dcvx
    >>> model = dcvx.StochasticFrontier(decomposition="envelope").fit([[1], [2], [3], [4]], [1.0, 2.1, 1.9, 3.6])
    >>> dcvx.plot.efficiencies(model).get_ylabel()
    'Efficiency'
    """
    fitted, ax = _frontier_of(model)[0], ax or new_axes()[0]
    scores = np.sort(fitted.efficiency[fitted.firms.weight > 0])[::-1]
    shown = np.linspace(0, len(scores) - 1, min(len(scores), MOST_POINTS), dtype=int)
    ax.plot(shown + 1, scores[shown], ".", markersize=6 if len(scores) < 200 else 2)
    ax.axhline(fitted.mean_efficiency, color="gray", linestyle="--", label=f"Mean: {fitted.mean_efficiency:.1%}")
    ax.set_ylim(min(ax.get_ylim()[0], 0.9), 1.005)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(_percent)
    legend_above(ax)
    return labelled(ax, "Rank", "Efficiency")


def least_squares_residuals(model: Regressor, ax: Axes) -> Axes:
    """Draw a frontier's residuals, in the units in which they are meant to be alike for all firms."""
    fitted, firms = _frontier_of(model)
    error_term, target = fitted.specification.error_term, fitted.columns.target or "y"
    ax.scatter(fitted.frontier[firms], fitted.residuals[firms], marker_size(len(firms)), alpha=0.7, linewidths=0)
    ax.axhline(0, color="gray", linewidth=1)
    ax.set_xscale("linear" if error_term.is_linear else "log")
    plain_ticks(ax)
    return labelled(ax, f"{target} on the frontier", f"Residual, in {error_term.unit.format(target)}")


def _percent(share: float, _position: object) -> str:
    return f"{100 * share:g}%"


def _frontier_of(model: Regressor) -> tuple[FrontierModel, Ints]:
    """Return an estimator's frontier, and the firms to draw."""
    if not isinstance(fitted := model_of(model), FrontierModel):
        raise InputError(f"This picture is for a StochasticFrontier, and the model is a {type(model).__name__}.")
    return fitted, np.random.default_rng(0).permutation(np.flatnonzero(fitted.firms.weight))[:MOST_POINTS]
