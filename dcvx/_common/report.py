"""What a finished fit has proved."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Report:
    """What was proved about a fit, in your units. The optimum lies between `lower_bound` and `objective`.

    Attributes
    ----------
    status : str
        It is "optimal" if ``gap <= tol`` was proved. Otherwise it says why the fit stopped ("max_iter", "max_time",
        "stalled" or "paper_rule"), or how the model was derived ("compressed" or "smoothed"). A frontier with
        multiplicative errors is "stationary" at best, and its bounds are those of its last step.
    objective : float
        The objective of the returned fit, which is feasible.
    lower_bound : float
        The dual value of the multipliers. No feasible fit has a lower objective.
    gap : float
        (objective − lower_bound) / objective.
    n_iter : int
        The number of iterations.
    method : str
        The algorithm that was used.
    gamma : float
        The γ for which the bounds hold. With ``gamma=0``, it is the last one on the way to zero.
    seconds : float
        The time spent iterating, over all runs on the same store.
    n_rows : int
        The number of training rows.
    n_points : int
        The number of distinct points with positive weight, or of cells.
    reduced : bool
        Whether `max_points` put cells in the place of the rows. The bounds are then for the fit to the cells.
    block_size : int
        The number of points in a block.
    gamma_zero : str
        How an optimal fit with ``gamma=0`` ended. It is "proved" if the loss is within `tol` of `loss_lower_bound`, or
        is next to zero. It is "observed" if the loss only stopped falling with γ. For every other fit it is empty.
    loss_lower_bound : float
        With ``gamma=0``, no feasible fit has a lower loss, whatever its slopes. It is zero where no more is known.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor().fit(X, y)
    >>> model.report_.status, model.report_.gap <= model.tol
    ('optimal', True)
    """

    __module__ = "dcvx"  # pickles name it by its public path

    status: str
    objective: float
    lower_bound: float
    gap: float
    n_iter: int
    method: str
    gamma: float
    seconds: float
    n_rows: int
    n_points: int
    reduced: bool
    block_size: int
    gamma_zero: str = ""
    loss_lower_bound: float = 0.0
