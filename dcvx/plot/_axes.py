"""What all pictures share."""

import math

from matplotlib.axes import Axes

MOST_POINTS = 5000  # More would only hide each other.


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
