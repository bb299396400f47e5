"""What all pictures share."""

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, MaxNLocator, NullFormatter

from dcvx._common.errors import rounded
from dcvx._kernels.jit import Floats

F = TypeVar("F", bound=Callable[..., Any])

MOST_POINTS = 5000  # More would only hide each other.
_SKEW = 8  # Values are skewed if their upper half spans this many times as much as their lower half.
_LEAST_RATIO = 20  # Over a smaller ratio of the largest to the least, a logarithmic axis changes little.
_CHARACTERS_PER_TICK = 6  # Longer labels on the horizontal axis would run into each other.
_SHARED_SECTIONS = """Parameters
----------
model : {}
    A fitted or loaded estimator of dcvx.
ax : matplotlib.axes.Axes, optional
    Where to draw. By default a new figure is made.

Returns
-------
matplotlib.axes.Axes
    The axes that were drawn on.

"""


def picture_of(kind: str) -> Callable[[F], F]:
    """Give a function's docstring the sections that all pictures on one axes share, for a model of this kind."""

    def complete(draw: F) -> F:
        text = inspect.cleandoc(draw.__doc__ or "")  # Python drops docstrings under -OO.
        draw.__doc__ = text.replace("Examples\n", _SHARED_SECTIONS.format(kind) + "Examples\n")
        return draw

    return complete


def plain_number(value: float, _position: object) -> str:
    """Write a tick's label. Twelve digits hide the rounding errors of its value."""
    return rounded(value, 12)


def new_axes(count: int = 1) -> list[Axes]:
    """Make a new figure with this many axes, four to a row."""
    from matplotlib import pyplot  # Its import picks a backend, which a caller with an ax may not want.

    columns = min(count, 4)
    size = (6.4, 4.8) if count == 1 else (3.6 * columns, 3.0 * math.ceil(count / columns))
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(math.ceil(count / columns), columns, at + 1) for at in range(count)]


def labelled(ax: Axes, x: str, y: str, *notes: str) -> Axes:
    """Label the axes as plain text, since a dollar sign in a column's name must not start a formula."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    if any(notes):
        ax.set_title("\n".join(filter(None, notes)), fontsize="small", parse_math=False)
    return ax


def legend_above(ax: Axes) -> None:
    """Put the legend at the top right, since no place inside is sure to be free and a multiplier stands at the left."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small", borderaxespad=0)


def marker_size(count: int) -> float:
    """Choose the area of a dot, which is smaller where there are many."""
    return min(max(300 / math.sqrt(count), 5), 25)


def is_skewed(values: Floats) -> bool:
    """Tell whether values are never negative, and would crowd at the low end of a linear axis."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return bool(0 <= low < middle and high - middle > _SKEW * (middle - low) and high > _LEAST_RATIO * low)


def scale_for(axis: Axis, values: Floats) -> None:
    """Make an axis logarithmic if the values are skewed. Where some are zero, it is linear up to the small ones."""
    if not is_skewed(values):
        return
    set_scale = getattr(axis.axes, f"set_{'x' if axis is axis.axes.xaxis else 'y'}scale")
    if values.min() > 0:
        set_scale("log")
    else:
        set_scale("symlog", linthresh=np.quantile(values[values > 0], 0.05))


def plain_ticks(ax: Axes, most: int = 8) -> None:
    """Write the ticks as ordinary numbers, without powers of ten or a multiplier beside the axis."""
    for axis, scale in ((ax.xaxis, ax.get_xscale()), (ax.yaxis, ax.get_yscale())):
        low, high = sorted(axis.get_view_interval())
        if scale == "log":
            ticks = [step for step in round_steps(low, high) if low <= step <= high]
            if len(ticks) < 3:
                axis.set_major_locator(MaxNLocator(most))
            elif len(ticks) <= 1.5 * most:
                width = len(ticks) * len(rounded(ticks[-1])) if axis is ax.xaxis else 0
                is_crowded = width > _CHARACTERS_PER_TICK * most
                axis.set_major_locator(FixedLocator(ticks[::2] if is_crowded else ticks))
            axis.set_minor_formatter(NullFormatter())
        if scale != "linear" or 1e3 <= max(abs(low), abs(high)) < 1e9:
            axis.set_major_formatter(plain_number)


def round_steps(low: float, high: float) -> list[float]:
    """List 1, 2 and 5 times the powers of ten, from just below a positive `low` to just above `high`."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    steps = [first * 10.0**power for power in powers for first in (1, 2, 5)]
    return [step for step in steps if low / 2.5 < step < high * 2.5]
